"""Coordinates for a problem's free fields, in which each has a range of about 1.

These are functions of one element. The range of each field may depend on the earlier ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxspc.charts.base import Search, unit_of
from jaxspc.core import Real
from jaxspc.design.problem import Calibration

# A number for each free field.
Coordinates = tuple[Real, ...]


class Box(NamedTuple):
    """The coordinates at which a search starts, and the bounds that it keeps to."""

    start: Coordinates
    low: Coordinates
    high: Coordinates


def _placed(problem: Calibration, point: Coordinates | None) -> Iterator[tuple[Real, Search]]:
    """Yield each free field at the point, or else at its guess, and its range in coordinates."""
    chart = problem.chart
    for index, name in enumerate(problem.free_fields()):
        guess, low, high = chart.search(name, problem.target.arl, problem.process)
        unit = lax.stop_gradient(unit_of(guess, low, high))
        if name in problem.bounds:
            least, most = problem.bounds[name]
            low, high = jnp.maximum(low, least), jnp.minimum(high, most)
        guess = jnp.clip(guess, low, high)
        origin = jnp.where(jnp.isfinite(low), low, guess)
        is_bounded = jnp.isfinite(high) & jnp.isfinite(low)
        span = jnp.where(is_bounded, high - low, jnp.maximum(guess - origin, 0.5 * unit))
        span = jnp.maximum(span, 1e-12 * unit)
        value = guess if point is None else origin + span * point[index]
        chart = chart.with_fields(**{name: value})
        yield value, Search(*((end - origin) / span for end in (guess, low, high)))


def box_of(problem: Calibration) -> Box:
    return Box(*zip(*(ends for _, ends in _placed(problem, None)), strict=True))


def fields_at(place: tuple[Calibration, Coordinates]) -> list[Real]:
    """Return the free fields of a problem at a point."""
    return [value for value, _ in _placed(*place)]


def fields_and_jacobian(
    place: tuple[Calibration, Coordinates],
) -> tuple[list[Real], list[list[Real]]]:
    """Return the free fields at a point, and for each coordinate their derivatives in it."""
    problem, point = place

    def along(index: int) -> list[Real]:
        def moved(value: Real) -> list[Real]:
            return fields_at((problem, (*point[:index], value, *point[index + 1 :])))

        return jax.jvp(moved, (point[index],), (jnp.ones_like(point[index]),))[1]

    return fields_at(place), [along(index) for index in range(len(point))]
