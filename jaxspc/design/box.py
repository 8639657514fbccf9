"""Scaled coordinates for a design's free fields, in which each has a range of about 1."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxspc.charts.base import unit_of
from jaxspc.core import Value


class Box(NamedTuple):
    """For each free field, where a search starts and the ends that it keeps to."""

    start: tuple[Value, ...]
    low: tuple[Value, ...]
    high: tuple[Value, ...]


def _placed(free: tuple[str, ...], task: Any, z: Any) -> Iterator[tuple[Value, list[Value]]]:
    """Each field at `z` or at the start, with its part of the box. Ranges follow earlier fields."""
    chart = task.chart
    for index, name in enumerate(free):
        guess, low, high = search = chart.search(name, task.arl0, task.process)
        unit = lax.stop_gradient(unit_of(*search))
        if name in task.bounds:
            low = jnp.maximum(low, task.bounds[name][0])
            high = jnp.minimum(high, task.bounds[name][1])
        guess = jnp.clip(guess, low, high)
        origin = jnp.where(jnp.isfinite(low), low, guess)
        is_bounded = jnp.isfinite(high) & jnp.isfinite(low)
        span = jnp.where(is_bounded, high - low, jnp.maximum(guess - origin, 0.5 * unit))
        span = jnp.maximum(span, 1e-12 * unit)
        value = guess if z is None else origin + span * z[index]
        chart = chart.with_fields(**{name: value})
        yield value, [(end - origin) / span for end in (guess, low, high)]


def box_of(free: tuple[str, ...], task: Any) -> Box:
    return Box(*zip(*(ends for _, ends in _placed(free, task, None)), strict=True))


def free_fields(free: tuple[str, ...], place: tuple[Any, tuple[Value, ...]]) -> list[Value]:
    return [value for value, _ in _placed(free, *place)]


def fields_and_slopes(free: tuple[str, ...], place: tuple[Any, tuple[Value, ...]]) -> tuple:
    """The fields, and for each coordinate how they all move with it."""
    task, z = place

    def along(index: int) -> list[Value]:
        def moved(value: Value) -> list[Value]:
            return free_fields(free, (task, (*z[:index], value, *z[index + 1 :])))

        return jax.jvp(moved, (z[index],), (jnp.ones_like(z[index]),))[1]

    return free_fields(free, place), [along(index) for index in range(len(free))]
