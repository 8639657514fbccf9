"""Optax on a simulated objective, whose slopes are wide differences on common random numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

# The first width of a difference, and the most that the log objective may change across one.
_WIDTH, _STEEPEST = 0.2, 0.15
# Noise hides a second difference below this, and a gain below the next.
_LEAST_BEND, _NEGLIGIBLE_GAIN, _SMALL_GAIN = 0.004, 2e-4, 4e-3
_LONGEST_MOVE = 3.0
# Steps without a new lowest point before a search gives up: the default one's, and a user's.
_PATIENCE, _USERS_PATIENCE = 3, 25


class Surface(Protocol):
    def height(self, z: np.ndarray) -> float: ...

    def within_bounds(self, z: np.ndarray) -> np.ndarray: ...


class _Local(NamedTuple):
    """A parabola along each coordinate. The slope is 0 where it presses against a bound."""

    height: float
    slope: np.ndarray
    curvature: np.ndarray

    def gain(self) -> float:
        return float(np.sum(self.slope**2 / self.curvature) / 2)


def _parabola(
    surface: Surface, z: np.ndarray, axis: int, widths: np.ndarray
) -> tuple[float, float]:
    """The slope and the curvature. It narrows `widths[axis]` where the surface is steep."""
    height = surface.height(z)
    for attempt in range(5):
        widths[axis] /= 3 if attempt else 1
        offset = widths[axis] * np.eye(len(z))[axis]
        sides = [surface.within_bounds(z + sign * offset) for sign in (-1, 1)]
        found = [(side[axis] - z[axis], surface.height(side) - height) for side in sides]
        found = [(run, rise) for run, rise in found if abs(run) > widths[axis] / 20]
        if all(abs(rise) < _STEEPEST for _, rise in found):
            break
    found = [(run, rise) for run, rise in found if math.isfinite(rise)]
    least = _LEAST_BEND / widths[axis] ** 2
    if len(found) == 2:
        (left, fall), (right, rise) = found
        curvature = 2 * (rise / right - fall / left) / (right - left)
        return rise / right - curvature * right / 2, max(curvature, least)
    # At a bound, only a way down from it counts.
    return (found[0][1] / found[0][0] if found and found[0][1] < 0 else 0.0), 3 * least


def _feasible_start(surface: Surface, size: int) -> np.ndarray:
    """The chart's own guess, or failing that the nearest of a few others."""
    for step in (0.0, -0.5, 0.5, -1.0, 1.0, -2.0, 2.0, -4.0):
        if math.isfinite(surface.height(z := surface.within_bounds(np.full(size, step)))):
            break
    return z


def minimise(
    surface: Surface, size: int, chosen: Any, max_steps: int, progress: Callable[[], Any] | None
) -> tuple[np.ndarray, bool]:
    """The best place, and whether nothing more is to be gained near it.

    The default optimiser is given each slope over its curvature, in widths of a difference.
    """
    import optax

    default = optax.chain(optax.sgd(0.9), optax.clip(_LONGEST_MOVE))
    optimiser = optax.with_extra_args_support(chosen or default)
    z, widths = _feasible_start(surface, size), np.full(size, _WIDTH)
    if math.isinf(surface.height(z)):
        return z, False
    state, best, idle = optimiser.init(z), None, 0
    for _ in range(max_steps):
        slope, curvature = np.array([_parabola(surface, z, i, widths) for i in range(size)]).T
        here = _Local(surface.height(z), slope, curvature)
        if progress is not None:
            progress()
        if here.gain() < _NEGLIGIBLE_GAIN and (
            best is None or here.height < best[1].height + _SMALL_GAIN
        ):
            return z, True
        best, idle = (
            ((z, here), 0) if best is None or here.height < best[1].height else (best, idle + 1)
        )
        if idle >= (_PATIENCE if chosen is None else _USERS_PATIENCE):
            break

        def model(trial: Any, z: np.ndarray = z, here: _Local = here) -> Any:
            return here.height + (trial - z) @ (here.slope + here.curvature * (trial - z) / 2)

        given = slope / curvature / widths if chosen is None else slope
        update, state = optimiser.update(
            given, state, z, value=here.height, grad=given, value_fn=model
        )
        move = np.asarray(update) * (widths if chosen is None else 1)
        # The fields interact, so the default's step may overshoot.
        ceiling = here.height + _SMALL_GAIN / 2 if chosen is None else math.inf
        for _ in range(4):
            if surface.height(trial := surface.within_bounds(z + move)) < ceiling:
                z = trial
                break
            move = move / 2
    assert best is not None
    return best[0], best[1].gain() < _SMALL_GAIN
