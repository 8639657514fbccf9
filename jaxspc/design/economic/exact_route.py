"""The exact cost an hour, and its minimum by autodiff."""

from __future__ import annotations

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart
from jaxspc.core import Value
from jaxspc.design.economic.costs import Costs, Cycle, HourlyCost, account
from jaxspc.design.economic.setting import Coordinates, Optimum, Setting, is_normal, normal_means
from jaxspc.exact import arl
from jaxspc.exact.averages import measured
from jaxspc.exact.measures import Case
from jaxspc.exact.repair_cycle import RepairCycle
from jaxspc.processes import Change, Exponential
from jaxspc.runtime.programs import program

# Stands in for the logarithm of a cost that no resolution can settle.
_OUT_OF_REACH = 1e3
# A long step can land on the plateau where the chart never signals, so each solve keeps to a box.
_BOX, _MOST_BOXES = 0.5, 60


def has_exact_cost(change: Change) -> bool:
    return is_normal(change) and type(change.time) is Exponential


def require_exact(change: Change) -> None:
    if not has_exact_cost(change):
        raise ValueError(
            "the exact cost needs normal units and an exponential time to the shift; "
            f"for {change!r} simulate it, with method='simulation' and a key"
        )


def exact_cost(
    chart: Chart, change: Change, costs: Costs, sample_size: Value, interval: Value
) -> HourlyCost:
    means = measured(RepairCycle(), Case(chart, normal_means(change, sample_size, interval)))
    time = change.time.mean
    early_samples = 1 / jnp.expm1(interval / time)
    delay = interval * (early_samples + means[..., 0]) - time
    return account(costs, Cycle(time, delay, means[..., 1]), sample_size, interval)


def _log_cost(
    layout: tuple, point: Array, chart: Chart, change: Change, costs: Costs, sample_size: Value
) -> Array:
    chart, interval = Coordinates(*layout).unpack(chart, point)
    return jnp.log(exact_cost(chart, change, costs, sample_size, interval).total)


def _log_arl0(layout: tuple, point: Array, chart: Chart) -> Array:
    return jnp.log(jnp.minimum(arl(Coordinates(*layout).unpack(chart, point)[0]), 1e300))


@program("function", "layout")
def _with_gradient(function: Value, layout: tuple, arguments: tuple) -> tuple[Array, Array]:
    return jax.value_and_grad(partial(function, layout))(*arguments)


class ExactRoute:
    """Sequential quadratic programming on exact values and gradients."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    def _evaluate(self, function: Value, point: np.ndarray, *rest: Value) -> tuple[float, Value]:
        layout = (*self.setting.coordinates[:2], None, None)
        value, gradient = _with_gradient(function, layout, (point, self.setting.chart, *rest))
        if np.isnan(value):
            # Outside jit the resolution is chosen to suit the chart.
            slow = jax.value_and_grad(partial(function, layout))
            value, gradient = slow(point, self.setting.chart, *rest)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return _OUT_OF_REACH, np.zeros_like(point)
        return float(value), np.array(gradient, float)

    def best(self, sample_size: int, start: np.ndarray) -> Optimum:
        from scipy.optimize import minimize

        _, change, costs, min_arl0, coordinates = self.setting
        floors = []
        if min_arl0 is not None:
            # The margin keeps the solver's last digits on the right side of the floor.
            least = math.log(min_arl0) + 1e-10
            floors = [
                {
                    "type": "ineq",
                    "fun": lambda point: self._evaluate(_log_arl0, point)[0] - least,
                    "jac": lambda point: self._evaluate(_log_arl0, point)[1],
                }
            ]
        point, settled = start, False
        for _ in range(_MOST_BOXES):
            low = np.maximum(point - _BOX, coordinates.low)
            high = np.minimum(point + _BOX, coordinates.high)
            found = minimize(
                lambda point: self._evaluate(_log_cost, point, change, costs, float(sample_size)),
                point,
                jac=True,
                method="SLSQP",
                bounds=list(zip(low, high, strict=True)),
                constraints=floors,
                options={"ftol": 1e3 * jnp.finfo(jnp.result_type(float)).eps, "maxiter": 200},
            )
            settled, point = np.abs(found.x - point).max() < 0.9 * _BOX, found.x
            if settled:
                break
        feasible = all(floor["fun"](point) > -1e-6 for floor in floors)  # type: ignore[operator]
        if not feasible or found.fun >= _OUT_OF_REACH:
            return Optimum(start, math.inf, False)
        return Optimum(point, math.exp(found.fun), bool(settled and found.success))

    def report(self, sample_size: int, point: np.ndarray) -> tuple[np.ndarray, HourlyCost, float]:
        """The final point, its cost and its in-control ARL."""
        chart, change, costs, _, coordinates = self.setting
        chart, interval = coordinates.unpack(chart, point)
        return point, exact_cost(chart, change, costs, sample_size, interval), float(arl(chart))
