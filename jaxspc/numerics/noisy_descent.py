"""Optax on a simulated function, whose slopes are wide differences on common random numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxspc.core import RealArray

if TYPE_CHECKING:
    import optax

Function = Callable[[np.ndarray], float]
Projection = Callable[[np.ndarray], np.ndarray]

_FIRST_WIDTH = 0.2
# A difference is narrowed if the function changes by more than this across it.
_LARGEST_CHANGE = 0.15
# Noise hides a second difference below this.
_LEAST_SECOND_DIFFERENCE = 0.004
_NEGLIGIBLE_GAIN = 2e-4
_SMALL_GAIN = 4e-3
# In widths of a difference.
_LONGEST_MOVE = 3.0
# Steps without a new lowest point before the default optimiser, or a user's, gives up.
_PATIENCE = 3
_USERS_PATIENCE = 25


class _Quadratic(NamedTuple):
    """A parabola along each coordinate at `point`. A slope that presses against a bound is 0."""

    point: np.ndarray
    value: float
    slope: np.ndarray
    curvature: np.ndarray

    def at(self, trial: RealArray) -> RealArray:
        move = trial - self.point
        return self.value + move @ (self.slope + self.curvature * move / 2)

    def gain(self) -> float:
        """Return how far the parabolas' lowest point lies below `value`."""
        return float(np.sum(self.slope**2 / self.curvature) / 2)


def _parabola(
    function: Function, project: Projection, point: np.ndarray, axis: int, width: float
) -> tuple[float, float, float]:
    """Return the slope and curvature along an axis, and the width of difference that served."""
    value = function(point)
    for attempt in range(5):
        width /= 3 if attempt else 1
        offset = width * np.eye(len(point))[axis]
        sides = [project(point - offset), project(point + offset)]
        changes = [(side[axis] - point[axis], function(side) - value) for side in sides]
        changes = [(run, rise) for run, rise in changes if abs(run) > width / 20]
        if all(abs(rise) < _LARGEST_CHANGE for _, rise in changes):
            break
    changes = [(run, rise) for run, rise in changes if math.isfinite(rise)]
    least_curvature = _LEAST_SECOND_DIFFERENCE / width**2
    if len(changes) == 2:
        (left, fall), (right, rise) = changes
        curvature = 2 * (rise / right - fall / left) / (right - left)
        return rise / right - curvature * right / 2, max(curvature, least_curvature), width
    # At a bound, only a way down from it counts.
    slope = next((rise / run for run, rise in changes if rise < 0), 0.0)
    return slope, 3 * least_curvature, width


def _feasible_start(function: Function, project: Projection, dimensions: int) -> np.ndarray:
    """Return the origin, or the nearest of a few other points if the function is infinite there."""
    for offset in (0.0, -0.5, 0.5, -1.0, 1.0, -2.0, 2.0, -4.0):
        point = project(np.full(dimensions, offset))
        if math.isfinite(function(point)):
            break
    return point


def noisy_minimum(
    function: Function,
    project: Projection,
    dimensions: int,
    *,
    optimiser: optax.GradientTransformation | None,
    max_steps: int,
    progress: Callable[[], object] | None,
) -> tuple[np.ndarray, bool]:
    """Return the best point found from the origin, and whether nothing is to be gained near it.

    Args:
        function: the logarithm of an objective, or inf. It is asked again for the same points, so
            it should remember them.
        project: brings a point within the bounds.
        optimiser: None takes damped Newton steps along each coordinate.
    """
    import optax

    is_default = optimiser is None
    default = optax.chain(optax.sgd(0.9), optax.clip(_LONGEST_MOVE))
    transformation = optax.with_extra_args_support(optimiser or default)
    point = _feasible_start(function, project, dimensions)
    if math.isinf(function(point)):
        return point, False
    widths, state = np.full(dimensions, _FIRST_WIDTH), transformation.init(point)
    best, idle_steps = None, 0
    for _ in range(max_steps):
        parabolas = [_parabola(function, project, point, *pair) for pair in enumerate(widths)]
        slope, curvature, widths = np.array(parabolas).T
        here = _Quadratic(point, function(point), slope, curvature)
        if progress is not None:
            progress()
        if best is None or here.value < best.value:
            best, idle_steps = here, 0
        else:
            idle_steps += 1
        if here.gain() < _NEGLIGIBLE_GAIN and here.value < best.value + _SMALL_GAIN:
            return point, True
        if idle_steps >= (_PATIENCE if is_default else _USERS_PATIENCE):
            break

        gradient = slope / curvature / widths if is_default else slope
        update, state = transformation.update(
            gradient, state, point, value=here.value, grad=gradient, value_fn=here.at
        )
        move = np.asarray(update) * (widths if is_default else 1)
        # The coordinates interact, so the default's step may overshoot.
        ceiling = here.value + _SMALL_GAIN / 2 if is_default else math.inf
        for _ in range(4):
            trial = project(point + move)
            if function(trial) < ceiling:
                point = trial
                break
            move = move / 2
    assert best is not None
    return best.point, best.gain() < _SMALL_GAIN
