"""The cost an hour from simulated cycles, and its minimum by stochastic approximation."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart
from jaxspc.core import Value, all_valid
from jaxspc.design.economic.costs import Costs, Cycle, HourlyCost, account
from jaxspc.design.economic.setting import Coordinates, Optimum, Setting, is_normal, normal_means
from jaxspc.processes import Change, Normal
from jaxspc.runtime.programs import program
from jaxspc.simulation.gradients.perturbation import sensitivities
from jaxspc.simulation.gradients.walks import Totals, Walker, walk_from_start
from jaxspc.simulation.paths import change_times
from jaxspc.simulation.random import seed_from

STEPS = 160
# Each step simulates this share of the cycles that price a design.
_CYCLES_A_STEP = 1 / 100
_FIRST_RATE = 0.08
# In-control runs are long, so their estimate is renewed only every few steps.
_STEPS_A_RENEWAL = 5
_IN_CONTROL_RUNS = 256


def _walker(chart: Chart, change: Change, sample_size: Value, interval: Value) -> Walker:
    if is_normal(change):
        return Walker(chart, normal_means(change, sample_size, interval), restarts=True)
    return Walker(chart, change.with_fields(interval=interval), restarts=True, subgroup=sample_size)


def _step_limit(change: Change, interval: Value) -> Array:
    """A cycle that outlasts any shift time by 100,000 samples is taken never to end."""
    latest = change.time.quantile(1 - 8 * jnp.finfo(jnp.result_type(float)).eps ** 0.75)
    return jnp.minimum(latest / interval + 1e5, 1e9).astype(jnp.int32)


def _account_for(
    costs: Costs, change: Change, sample_size: Value, interval: Value, means: Totals, time: Array
) -> HourlyCost:
    # The delay is taken cycle by cycle, which leaves out the large spread of the shift time.
    cycle = Cycle(change.time.moments()[0], interval * means.samples - time, means.false_alarms)
    return account(costs, cycle, sample_size, interval)


def simulated_cost(runs: int, inputs: Any, key: Array) -> HourlyCost:
    """For one design; NaN if it is invalid or a cycle did not end."""
    (chart, change, costs, sample_size, interval), seed = inputs, seed_from(key)
    valid = all_valid(inputs) & (sample_size >= 1) & (interval > 0)
    limit = jnp.where(valid, _step_limit(change, interval), 0)
    totals = walk_from_start(_walker(chart, change, sample_size, interval), seed, runs, limit)
    cycles = totals, change_times(change, seed, jnp.arange(runs))
    price = partial(_account_for, costs, change, sample_size, interval)
    means = jax.tree.map(jnp.mean, cycles)
    # The delta method: each cycle's first-order effect on the total.
    effects = jax.vmap(lambda *cycle: jax.jvp(price, means, cycle)[1].total)(*cycles)
    return dataclasses.replace(price(*means), stderr=effects.std(ddof=1) / runs**0.5)


_simulated_cost = program("runs")(simulated_cost)


@program("runs", "layout")
def _cost_gradient(runs: int, layout: tuple, point: Array, model: Any, key: Array) -> Array:
    """An estimate of the gradient of the logarithm of the cost an hour."""
    (chart, change, costs, sample_size), seed = model, seed_from(key)
    unpack = partial(Coordinates(*layout).unpack, chart)

    def walker(point: Array) -> Walker:
        chart, interval = unpack(point)
        return _walker(chart, change, sample_size, interval)

    limit = _step_limit(change, unpack(point)[1])
    found = sensitivities(walker, point, seed, runs, "left", limit)
    means, slopes = jax.tree.map(partial(jnp.mean, axis=-1), tuple(found))
    time = change_times(change, seed, jnp.arange(runs)).mean()

    def log_cost(moved: Array) -> Array:
        near = jax.tree.map(lambda mean, slope: mean + slope @ (moved - point), means, slopes)
        return jnp.log(_account_for(costs, change, sample_size, unpack(moved)[1], near, time).total)

    return jax.grad(log_cost)(point)


def _in_control_walker(layout: tuple, model: Any, point: Array) -> Walker:
    chart, change, _, sample_size = model
    chart = Coordinates(*layout).unpack(chart, point)[0]
    if is_normal(change):
        return Walker(chart, Normal())
    return Walker(chart, change.with_fields(after=change.before, time=1e18), subgroup=sample_size)


@program("layout")
def _arl0(layout: tuple, point: Array, model: Any, key: Array, limit: Value) -> Array:
    """An estimate of the in-control ARL; NaN if a run outlasts `limit`."""
    walker = _in_control_walker(layout, model, point)
    return walk_from_start(walker, seed_from(key), _IN_CONTROL_RUNS, limit).samples.mean()


@program("layout")
def _arl0_and_gradient(layout: tuple, point: Array, model: Any, key: Array, limit: Value) -> Array:
    """Like `_arl0`, followed by its gradient."""
    # Given a subgroup's other units, the right-hand estimator would divide by tiny chances.
    side = "right" if is_normal(model[1]) else "left"
    walker = partial(_in_control_walker, layout, model)
    found = sensitivities(walker, point, seed_from(key), _IN_CONTROL_RUNS, side, limit)
    return jnp.append(found.totals.samples.mean(), found.derivatives.samples.mean(axis=-1))


class _Shortfall(NamedTuple):
    """A linear model of log(floor / in-control ARL), made at `origin`."""

    origin: np.ndarray
    value: float
    slope: np.ndarray

    def at(self, point: np.ndarray) -> float:
        return self.value + self.slope @ (point - self.origin)


# The coordinate that moves to meet a floor: the chart's last free field, its limit if that is free.
_LIMIT = -2


class SimulatedRoute:
    """Adam with a falling rate, and the average of its later points (Polyak and Juditsky, 1992).

    Where a floor on the in-control ARL binds, the limit follows the floor, and the other
    coordinates follow the gradient along it. All sample sizes share their random numbers.
    """

    def __init__(self, setting: Setting, key: Array, runs: int) -> None:
        import optax

        self.setting, self.runs = setting, runs
        self.layout = (*setting.coordinates[:2], None, None)
        self.keys = [jax.random.fold_in(key, number) for number in range(STEPS + 2)]
        self.optimiser = optax.adam(optax.cosine_decay_schedule(_FIRST_RATE, STEPS, 0.1), b1=0.7)
        self.update = jax.jit(self.optimiser.update)
        self.binding: dict[int, bool] = {}

    def _model(self, sample_size: int) -> tuple:
        return *self.setting[:3], float(sample_size)

    def _price(self, sample_size: int, point: np.ndarray, key: Array) -> HourlyCost:
        chart, change, costs, _, coordinates = self.setting
        chart, interval = coordinates.unpack(chart, point)
        return _simulated_cost(self.runs, (chart, change, costs, float(sample_size), interval), key)

    def _average(
        self,
        estimate: Any,
        sample_size: int,
        point: np.ndarray,
        keys: Iterable[Array],
        limit: float,
    ) -> np.ndarray:
        """The mean over batches of in-control runs, until the keys or the budget run out."""
        found, model, samples = [], self._model(sample_size), 0.0
        for key in keys:
            found.append(np.ravel(estimate(self.layout, point, model, key, int(min(limit, 1e9)))))
            samples += found[-1][0] * _IN_CONTROL_RUNS
            if not samples < 100 * self.runs:
                break
        return np.mean(found, axis=0)

    def _shortfall(self, sample_size: int, point: np.ndarray, keys: list[Array]) -> _Shortfall:
        floor: Any = self.setting.min_arl0
        # A run this long shows that the floor is far from binding.
        limit = floor * (15 + math.log(len(keys)))
        means = self._average(_arl0_and_gradient, sample_size, point, keys, limit)
        if not np.isfinite(means).all():
            return _Shortfall(point, -math.inf, np.zeros_like(point))
        return _Shortfall(point, math.log(floor / means[0]), -means[1:] / means[0])

    def _onto_floor(self, point: np.ndarray, shortfall: _Shortfall, binds: bool) -> np.ndarray:
        """A damped Newton step to the floor: from below, and also from above if it `binds`."""
        _, _, low, high = self.setting.coordinates
        if point.size > 1 and shortfall.slope[_LIMIT] and (binds or shortfall.at(point) > 0):
            point = point.copy()
            point[_LIMIT] -= np.clip(shortfall.at(point) / shortfall.slope[_LIMIT], -0.2, 0.2)
        return np.clip(point, low, high)

    def best(self, sample_size: int, start: np.ndarray) -> Optimum:
        floor, (_, _, low, high) = self.setting.min_arl0, self.setting.coordinates
        cycles, model = max(int(self.runs * _CYCLES_A_STEP), 16), self._model(sample_size)
        point, state = start, self.optimiser.init(jnp.asarray(start))
        shortfall, pressure = _Shortfall(start, -math.inf, np.zeros_like(start)), 0.0
        history = []
        for step, key in enumerate(self.keys[:STEPS]):
            gradient = np.array(_cost_gradient(cycles, self.layout, point, model, key))
            if not np.isfinite(gradient).all():
                return Optimum(start, math.inf, False)
            if floor is not None and step % _STEPS_A_RENEWAL == 0:
                shortfall = self._shortfall(sample_size, point, [key])
            binds = False
            if point.size > 1 and shortfall.slope[_LIMIT] and shortfall.at(point) > -0.3:
                multiplier = -gradient[_LIMIT] / shortfall.slope[_LIMIT]
                # Its running mean says whether the cost presses the limit against the floor.
                pressure += (multiplier - pressure) / 10
                if binds := bool(pressure > 0):
                    gradient += multiplier * shortfall.slope
            change, state = self.update(gradient, state)
            point = self._onto_floor(
                np.clip(point + np.asarray(change), low, high), shortfall, binds
            )
            history.append((point, gradient, shortfall.at(point), binds))

        points, gradients, gaps, bound = map(np.array, zip(*history[STEPS // 2 :], strict=True))
        if np.median(gaps) > 0.05:
            return Optimum(start, math.inf, False)
        point, noise = points.mean(axis=0), gradients.std(axis=0) / math.sqrt(len(gradients))
        # Stationary, but for a gradient that presses a coordinate against its bound.
        free_move = np.clip(point - gradients.mean(axis=0), low, high) - point
        converged = bool(np.all(np.abs(free_move) <= 4 * noise + 0.01))
        self.binding[sample_size] = bound.mean() > 0.5
        cost = float(self._price(sample_size, point, self.keys[-1]).total)
        return Optimum(point, cost if math.isfinite(cost) else math.inf, converged)

    def report(self, sample_size: int, point: np.ndarray) -> tuple[np.ndarray, HourlyCost, float]:
        """The final point, and its cost and in-control ARL on numbers that had no part in it."""
        floor = self.setting.min_arl0
        if floor is not None:
            shortfall = self._shortfall(sample_size, point, self.keys[:STEPS])
            point = self._onto_floor(point, shortfall, self.binding[sample_size])
        fresh = (jax.random.fold_in(self.keys[-2], number) for number in range(STEPS))
        (arl0,) = self._average(_arl0, sample_size, point, fresh, max(25 * (floor or 0), 2e6))
        return point, self._price(sample_size, point, self.keys[-2]), float(arl0)
