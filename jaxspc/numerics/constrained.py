"""The minimum of a smooth function of a few numbers, under bounds and inequality constraints."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

# Maps a point to a value and its gradient. They may be NaN or infinite where it cannot be computed.
WithGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]

# A long step can land on a plateau, so each solve keeps within this distance of its start.
_TRUST_RADIUS = 0.5
_MOST_SOLVES = 60
# Stands in for a value that cannot be computed.
_LARGE = 1e3
# Keeps the solver's last digits on the right side of a constraint.
_MARGIN = 1e-10


class Minimum(NamedTuple):
    """The best point found. The value is infinite if no point met the constraints."""

    point: np.ndarray
    value: float
    converged: bool


def _finite(function: WithGradient, offset: float = 0.0) -> WithGradient:
    def call(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(point)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value - offset, gradient
        return _LARGE, np.zeros_like(point)

    return call


def constrained_minimum(
    objective: WithGradient,
    constraints: Sequence[WithGradient],
    start: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> Minimum:
    """Minimise by SciPy's sequential quadratic programming, keeping each constraint at least 0.

    The coordinates and the values should be on a scale of about 1, as logarithms are.
    """
    from scipy.optimize import minimize

    slacks = [_finite(constraint, _MARGIN) for constraint in constraints]
    inequalities = [
        {"type": "ineq", "fun": lambda x, f=slack: f(x)[0], "jac": lambda x, f=slack: f(x)[1]}
        for slack in slacks
    ]
    options = {"ftol": 1e3 * jnp.finfo(jnp.result_type(float)).eps, "maxiter": 200}
    point = start
    for _ in range(_MOST_SOLVES):
        box = np.maximum(point - _TRUST_RADIUS, low), np.minimum(point + _TRUST_RADIUS, high)
        found = minimize(
            _finite(objective),
            point,
            jac=True,
            method="SLSQP",
            bounds=list(zip(*box, strict=True)),
            constraints=inequalities,
            options=options,
        )
        is_interior = np.abs(found.x - point).max() < 0.9 * _TRUST_RADIUS
        point = found.x
        if is_interior:
            break
    if found.fun >= _LARGE or any(slack(point)[0] <= -1e-6 for slack in slacks):
        return Minimum(start, math.inf, False)
    return Minimum(point, found.fun, bool(is_interior and found.success))
