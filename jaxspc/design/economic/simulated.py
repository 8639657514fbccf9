"""The cost an hour from simulated cycles, and its minimum by stochastic approximation."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart
from jaxspc.core import Integer, Real, RealArray, all_valid
from jaxspc.design.economic.costs import Cycle, HourlyCost, cost_of_cycles
from jaxspc.design.economic.exact import has_normal_units, normal_means, time_to_shift
from jaxspc.design.economic.problem import (
    CostPerHour,
    EconomicProblem,
    FieldsAndInterval,
    SearchSpace,
    floor_of,
    with_sample_size,
)
from jaxspc.numerics.constrained import Minimum
from jaxspc.processes import Normal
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
# The entry that moves to meet a floor: the chart's last missing field, its limit if that is one.
_LIMIT = -2


def _walker(chart: Chart, cost: CostPerHour) -> Walker:
    if has_normal_units(cost.change):
        means = normal_means(cost.change, cost.sample_size, cost.interval)
        return Walker(chart, means, restarts=True)
    units = cost.change.with_fields(interval=cost.interval)
    return Walker(chart, units, restarts=True, subgroup=cost.sample_size)


def _most_samples(cost: CostPerHour) -> Array:
    """Return the length of a cycle that is taken never to end: 100,000 samples past any shift."""
    nearly_one = 1 - 8 * jnp.finfo(jnp.result_type(float)).eps ** 0.75
    latest = time_to_shift(cost.change).quantile(nearly_one)
    return jnp.minimum(latest / cost.interval + 1e5, 1e9).astype(jnp.int32)


def _cost_from_means(cost: CostPerHour, means: Totals, shift_time: Array) -> HourlyCost:
    # The delay is taken cycle by cycle, which leaves out the large spread of the shift's time.
    delay = cost.interval * means.samples - shift_time
    assert means.false_alarms is not None
    cycle = Cycle(time_to_shift(cost.change).moments()[0], delay, means.false_alarms)
    return cost_of_cycles(cost.costs, cycle, cost.sample_size, cost.interval)


def simulated_cost(runs: int, inputs: tuple[Chart, CostPerHour], key: Array) -> HourlyCost:
    """Return the cost of one design. It is NaN if that is invalid, or a cycle did not end."""
    (chart, cost), seed = inputs, seed_from(key)
    is_valid = all_valid(inputs) & (cost.sample_size >= 1) & (cost.interval > 0)
    most_samples = jnp.where(is_valid, _most_samples(cost), 0)
    totals = walk_from_start(_walker(chart, cost), seed, runs, most_samples)
    cycles = totals, change_times(cost.change, seed, jnp.arange(runs))
    price, means = partial(_cost_from_means, cost), jax.tree.map(jnp.mean, cycles)
    # The delta method: each cycle's first-order effect on the total.
    effects = jax.vmap(lambda *cycle: jax.jvp(price, means, cycle)[1].total)(*cycles)
    return dataclasses.replace(price(*means), stderr=effects.std(ddof=1) / runs**0.5)


_compiled_cost = program("runs")(simulated_cost)


@program("runs", "variables")
def _log_cost_gradient(
    runs: int, variables: FieldsAndInterval, problem: EconomicProblem, point: RealArray, key: Array
) -> Array:
    """Estimate the gradient of the logarithm of the cost an hour."""
    seed, cost = seed_from(key), variables.placed(problem, point).objective

    def walker(point: Array) -> Walker:
        placed = variables.placed(problem, point)
        return _walker(placed.chart, placed.objective)

    found = sensitivities(walker, jnp.asarray(point), seed, runs, "left", _most_samples(cost))
    means, slopes = jax.tree.map(partial(jnp.mean, axis=-1), tuple(found))
    shift_time = change_times(cost.change, seed, jnp.arange(runs)).mean()

    def log_cost(moved: Array) -> Array:
        near = jax.tree.map(lambda mean, slope: mean + slope @ (moved - point), means, slopes)
        moved_cost = variables.placed(problem, moved).objective
        return jnp.log(_cost_from_means(moved_cost, near, shift_time).total)

    return jax.grad(log_cost)(point)


def _in_control_walker(
    variables: FieldsAndInterval, problem: EconomicProblem, point: RealArray
) -> Walker:
    chart, change = variables.placed(problem, point).chart, problem.objective.change
    if has_normal_units(change):
        return Walker(chart, Normal())
    never = change.with_fields(after=change.before, time=1e18)
    return Walker(chart, never, subgroup=problem.objective.sample_size)


class _Arl(NamedTuple):
    """An estimate of the in-control ARL, which is NaN if a run was too long, and its gradient."""

    value: Real
    gradient: Real = 0.0


@program("variables")
def _arl0(
    variables: FieldsAndInterval,
    problem: EconomicProblem,
    point: RealArray,
    key: Array,
    most: Integer,
) -> _Arl:
    walker = _in_control_walker(variables, problem, point)
    return _Arl(walk_from_start(walker, seed_from(key), _IN_CONTROL_RUNS, most).samples.mean())


@program("variables")
def _arl0_and_gradient(
    variables: FieldsAndInterval,
    problem: EconomicProblem,
    point: RealArray,
    key: Array,
    most: Integer,
) -> _Arl:
    # Given a subgroup's other units, the right-hand estimator would divide by tiny chances.
    side = "right" if has_normal_units(problem.objective.change) else "left"
    walker = partial(_in_control_walker, variables, problem)
    found = sensitivities(walker, jnp.asarray(point), seed_from(key), _IN_CONTROL_RUNS, side, most)
    return _Arl(found.totals.samples.mean(), found.derivatives.samples.mean(axis=-1))


class _Shortfall(NamedTuple):
    """A linear model of log(floor / in-control ARL), made at `origin`."""

    origin: np.ndarray
    value: float
    slope: np.ndarray

    @classmethod
    def none(cls, point: np.ndarray) -> _Shortfall:
        """Return the model of a floor that is far from binding."""
        return cls(point, -math.inf, np.zeros_like(point))

    def at(self, point: np.ndarray) -> float:
        return self.value + self.slope @ (point - self.origin)

    def follows_limit(self) -> bool:
        return self.slope.size > 1 and self.slope[_LIMIT] != 0


class _Step(NamedTuple):
    point: np.ndarray
    gradient: np.ndarray
    shortfall: float
    binds: bool


class StochasticApproximation:
    """Adam with a falling rate, and the average of its later points (Polyak and Juditsky, 1992).

    Where a floor on the in-control ARL binds, the limit follows the floor, and the other
    variables follow the gradient along it. All sample sizes share their random numbers.
    """

    def __init__(self, problem: EconomicProblem, space: SearchSpace, key: Array, runs: int) -> None:
        import optax

        self.problem, self.space, self.runs, self.floor = problem, space, runs, floor_of(problem)
        keys = [jax.random.fold_in(key, number) for number in range(STEPS + 2)]
        *self.step_keys, self.report_key, self.price_key = keys
        self.optimiser = optax.adam(optax.cosine_decay_schedule(_FIRST_RATE, STEPS, 0.1), b1=0.7)
        self.update = jax.jit(self.optimiser.update)
        self.binds_at_size: dict[int, bool] = {}

    def _price(self, problem: EconomicProblem, point: np.ndarray, key: Array) -> HourlyCost:
        placed = self.space.variables.placed(problem, point)
        return _compiled_cost(self.runs, (placed.chart, placed.objective), key)

    def _mean_arl(
        self,
        estimate: Callable[..., _Arl],
        problem: EconomicProblem,
        point: np.ndarray,
        keys: Iterable[Array],
        most_samples: float,
    ) -> _Arl:
        """Average batches of in-control runs, until the keys or the budget of samples run out."""
        batches, samples = [], 0.0
        for key in keys:
            batch = estimate(self.space.variables, problem, point, key, int(min(most_samples, 1e9)))
            batches.append(batch)
            samples += float(batch.value) * _IN_CONTROL_RUNS
            if not samples < 100 * self.runs:
                break
        return _Arl(*(np.mean(parts, axis=0) for parts in zip(*batches, strict=True)))

    def _shortfall(
        self, problem: EconomicProblem, point: np.ndarray, keys: list[Array]
    ) -> _Shortfall:
        if self.floor is None:
            return _Shortfall.none(point)
        # A run this long shows that the floor is far from binding.
        most_samples = self.floor * (15 + math.log(len(keys)))
        arl, gradient = self._mean_arl(_arl0_and_gradient, problem, point, keys, most_samples)
        if not (np.isfinite(arl) and np.isfinite(gradient).all()):
            return _Shortfall.none(point)
        return _Shortfall(point, math.log(self.floor / arl), np.asarray(-gradient / arl))

    def _onto_floor(self, point: np.ndarray, shortfall: _Shortfall, binds: bool) -> np.ndarray:
        """Take a damped Newton step to the floor: from below, and from above too if it binds."""
        if shortfall.follows_limit() and (binds or shortfall.at(point) > 0):
            point = point.copy()
            point[_LIMIT] -= np.clip(shortfall.at(point) / shortfall.slope[_LIMIT], -0.2, 0.2)
        return self.space.clip(point)

    def _descend(self, problem: EconomicProblem, point: np.ndarray) -> list[_Step] | None:
        """Return the steps from this point, or None if the cost cannot be simulated on the way."""
        cycles, variables = max(int(self.runs * _CYCLES_A_STEP), 16), self.space.variables
        state, mean_multiplier, steps = self.optimiser.init(jnp.asarray(point)), 0.0, []
        for count, key in enumerate(self.step_keys):
            gradient = np.array(_log_cost_gradient(cycles, variables, problem, point, key))
            if not np.isfinite(gradient).all():
                return None
            if count % _STEPS_A_RENEWAL == 0:
                shortfall = self._shortfall(problem, point, [key])
            binds = False
            if shortfall.follows_limit() and shortfall.at(point) > -0.3:
                multiplier = -gradient[_LIMIT] / shortfall.slope[_LIMIT]
                # Its running mean says whether the cost presses the limit against the floor.
                mean_multiplier += (multiplier - mean_multiplier) / 10
                if binds := bool(mean_multiplier > 0):
                    gradient += multiplier * shortfall.slope
            change, state = self.update(gradient, state)
            point = self._onto_floor(self.space.clip(point + np.asarray(change)), shortfall, binds)
            steps.append(_Step(point, gradient, shortfall.at(point), binds))
        return steps

    def minimise(self, sample_size: int, start: np.ndarray) -> Minimum:
        problem = with_sample_size(self.problem, sample_size)
        later = (self._descend(problem, start) or [])[STEPS // 2 :]
        if not later or np.median([step.shortfall for step in later]) > 0.05:
            return Minimum(start, math.inf, False)
        point = np.mean([step.point for step in later], axis=0)
        gradients = np.array([step.gradient for step in later])
        noise = gradients.std(axis=0) / math.sqrt(len(later))
        # The point is stationary, but for a gradient that presses a variable against its bound.
        free_move = self.space.clip(point - gradients.mean(axis=0)) - point
        converged = bool(np.all(np.abs(free_move) <= 4 * noise + 0.01))
        self.binds_at_size[sample_size] = 2 * sum(step.binds for step in later) > len(later)
        cost = float(self._price(problem, point, self.price_key).total)
        return Minimum(point, cost if math.isfinite(cost) else math.inf, converged)

    def report(self, sample_size: int, point: np.ndarray) -> tuple[np.ndarray, HourlyCost, float]:
        """Return the final point, and its cost and in-control ARL on fresh random numbers."""
        problem = with_sample_size(self.problem, sample_size)
        shortfall = self._shortfall(problem, point, self.step_keys)
        point = self._onto_floor(point, shortfall, self.binds_at_size[sample_size])
        fresh = (jax.random.fold_in(self.report_key, number) for number in range(STEPS))
        arl0 = self._mean_arl(_arl0, problem, point, fresh, max(25 * (self.floor or 0), 2e6))
        return point, self._price(problem, point, self.report_key), float(arl0.value)
