"""`hourly_cost` prices a way of running a chart, and `economic_design` finds the cheapest."""

from __future__ import annotations

import dataclasses
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart, require_chart
from jaxspc.charts.units import units_among
from jaxspc.core import (
    Domain,
    Integer,
    Real,
    all_valid,
    batch_shape,
    checked,
    is_traced,
    one_of,
    require_complete,
    shown_models,
    whole_number,
)
from jaxspc.core.display import Table, Tabulated
from jaxspc.design.economic import search
from jaxspc.design.economic.costs import Costs, HourlyCost
from jaxspc.design.economic.exact import exact_cost, has_exact_cost, time_to_shift
from jaxspc.design.economic.problem import (
    CostPerHour,
    EconomicProblem,
    SearchSpace,
    economic_problem,
    with_sample_size,
)
from jaxspc.design.economic.simulated import StochasticApproximation, simulated_cost
from jaxspc.design.exact.constrained import minimise_constrained
from jaxspc.design.exact.evaluator import Accuracy, ExactEvaluator
from jaxspc.design.problem import Metric, value_of
from jaxspc.numerics.constrained import Minimum
from jaxspc.processes import Change, Source, change_in
from jaxspc.runtime import entry_point
from jaxspc.runtime.programs import program
from jaxspc.simulation.batches import MAX_RUNS, for_each, run_count
from jaxspc.simulation.gradients.coverage import require_smooth
from jaxspc.simulation.random import as_key

METHODS = ("exact", "simulation")
DEFAULT_RUNS = 200_000
LARGEST_SAMPLE = 10_000
_SIZE, _POSITIVE = Domain(1, low_included=True), Domain(0)


@dataclasses.dataclass(frozen=True)
class EconomicDesign(Tabulated):
    """The cheapest way found to run a chart.

    Attributes:
        chart: in the units in which it was given, by default standard deviations of the mean.
        arl0: the in-control ARL. By simulation it is an estimate, NaN if too long to simulate.
        converged: whether the search for `sample_size` ended at a stationary point.
        tried: the lowest cost an hour at each sample size that was searched.
    """

    chart: Chart
    sample_size: int
    interval: float
    cost: HourlyCost
    arl0: float
    converged: bool
    tried: dict[int, float]

    def _table(self) -> Table:
        found = {
            "sample size": self.sample_size,
            "interval": self.interval,
            "in-control ARL": self.arl0,
            **self.cost._table().values,
            "converged": self.converged,
        }
        return Table("Economic design", shown_models(chart=self.chart) | found)


def _require_model(chart: Chart, process: Source, costs: Costs) -> None:
    """Refuse arguments of the wrong kind. The chart may still lack fields."""
    require_chart(chart)
    if chart.sampling() is not None:
        raise ValueError("the cost model has one sampling interval, got a chart with Vsi")
    change = change_in(process) if isinstance(process, Source) else None
    if change is None or change.time_distribution() is None:
        raise ValueError(
            "process must be a Change at a random time, such as "
            f"Change(0.0, 2.0, Exponential(20)), got {process!r}"
        )
    if not isinstance(costs, Costs):
        raise ValueError(f"costs must be a Costs, got {costs!r}")
    chart.check()
    require_complete(change)
    require_complete(costs)


def _require_method(chart: Chart, change: Change, method: str, key: Integer | None) -> None:
    one_of(method, "method", METHODS)
    if method == "exact":
        if key is not None:
            raise ValueError("key needs method='simulation', got method='exact'")
        if not has_exact_cost(change):
            raise ValueError(
                "the exact cost needs normal units and an exponential time to the shift; "
                f"for {change!r} simulate it, with method='simulation' and a key"
            )
        return
    require_smooth(chart.with_fields(**dict.fromkeys(chart.missing(), 0.5)), change)
    for process in (*change.component_processes(), time_to_shift(change)):
        if not process.defines("moments"):
            raise ValueError(f"the cost model needs {type(process).__name__} to define moments()")


def _required_key(key: Integer | None) -> Array:
    if key is None:
        raise ValueError("key must be given for method='simulation', such as key=0")
    return as_key(key)


@program("runs")
def _simulated_costs(runs: int, inputs: tuple[Chart, CostPerHour], key: Array) -> HourlyCost:
    return for_each(partial(simulated_cost, runs), inputs, key)


@entry_point
def hourly_cost(
    chart: Chart,
    process: Change,
    costs: Costs,
    *,
    sample_size: Real,
    interval: Real | None = None,
    method: str = "exact",
    key: Integer | None = None,
    runs: int = DEFAULT_RUNS,
) -> HourlyCost:
    """Return the long-run cost an hour of charting the standardised means of samples.

    Definition:
        total = E[cost_cycle] / E[hours_cycle]

    A cycle runs in control until the shift, then out of control until a sample signals it, is
    measured, and the cause is found and mended. The chart starts anew after each false alarm.
    `process` describes single units, and the time until they shift. `interval` is by default that
    of `process`. The exact cost is batched and differentiable; `method="simulation"` averages
    `runs` cycles.

    Result:
        total, stderr: the cost an hour, and its standard error; 0 where it is exact.
        sampling, false_alarms, repairs, in_control, out_of_control, stopped: its parts.
        cycle_time, delay: the mean hours between repairs, and from a shift to its signal.
        false_alarms_per_cycle: their mean number.

    Source:
        Duncan (1956) and Fu and Hu (1997).

    Example:
        >>> import jaxspc as spc
        >>> costs = spc.Costs(per_sample=1, per_unit=0.1, false_alarm=50, out_of_control=100)
        >>> shift = spc.Change(0.0, 2.0, spc.Exponential(20))
        >>> print(f"{spc.hourly_cost(spc.Shewhart(3), shift, costs, sample_size=5).total:.2f}")
        4.45
    """
    _require_model(chart, process, costs)
    require_complete(chart)
    _require_method(chart, process, method, key)
    size = checked(
        sample_size, "sample_size", dataclasses.replace(_SIZE, integer=method != "exact")
    )
    interval = process.interval if interval is None else checked(interval, "interval", _POSITIVE)
    batch_shape((chart, process, costs, size, interval))
    mean, sd = process.before.moments()
    standard = units_among(chart, mean, sd, size).standardised(chart)
    inputs = standard, CostPerHour(process, costs, size, interval)
    if method == "exact":
        valid = all_valid(inputs) & _SIZE.contains(size)
        cost = exact_cost(standard, process, costs, size, interval)
        return jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), cost)
    cost = _simulated_costs(run_count(runs, inputs, least=2), inputs, _required_key(key))
    if not is_traced(cost) and np.isnan(cost.total).any():
        raise ValueError(f"{chart!r} missed the shift for 100,000 samples, too long to simulate")
    return cost


def _no_optimum(cause: str) -> ValueError:
    return ValueError(f"there is no finite optimum: {cause}")


def _require_trade_offs(costs: Costs, size_is_free: bool, interval_is_free: bool) -> None:
    if interval_is_free and costs.out_of_control <= costs.in_control:
        raise _no_optimum(
            "an hour out of control costs no more than one in control, so sampling never pays; "
            "raise out_of_control"
        )
    if interval_is_free and costs.per_sample + costs.per_unit == 0:
        raise _no_optimum(
            "samples are free, so a shorter interval is always better; give per_sample or "
            "per_unit, or fix the interval"
        )
    if size_is_free and costs.per_unit + costs.measure_time == 0:
        raise _no_optimum(
            "units are free, so a larger sample is always better; give per_unit, measure_time or "
            "max_sample_size"
        )


class _ExactSearch:
    """Minimises the exact cost, with the interface of `StochasticApproximation`."""

    def __init__(self, problem: EconomicProblem, space: SearchSpace) -> None:
        self.problem, self.space = problem, space
        self.evaluator = ExactEvaluator(accuracy=Accuracy.STRICT)

    def minimise(self, sample_size: int, start: np.ndarray) -> Minimum:
        problem, (variables, low, high) = with_sample_size(self.problem, sample_size), self.space
        return minimise_constrained(problem, self.evaluator, variables, start, low, high)

    def report(self, sample_size: int, point: np.ndarray) -> tuple[np.ndarray, HourlyCost, float]:
        """Return the final point, its cost and its in-control ARL."""
        chart, process, _, cost, _ = self.space.variables.placed(self.problem, point)
        found = exact_cost(chart, cost.change, cost.costs, sample_size, cost.interval)
        return point, found, float(self.evaluator.evaluate(Metric(), chart, process))


def _require_interior(
    design: EconomicDesign, costs: Costs, space: SearchSpace, point: np.ndarray
) -> None:
    """Refuse a design that is only a step on the way to a limit."""
    names, cost = space.variables.names, design.cost
    interval_is_free = space.low[-1] < space.high[-1]
    avoidable = cost.total if interval_is_free else cost.total - cost.sampling
    if (names or interval_is_free) and avoidable >= (1 - 1e-4) * costs.out_of_control:
        raise _no_optimum(
            "no design costs less than never signalling and staying out of control, at "
            f"{costs.out_of_control:g} an hour"
        )
    *fields_are_lowest, interval_is_lowest = point < space.low + 0.1
    if interval_is_free and interval_is_lowest:
        raise _no_optimum("the cost keeps falling as the interval shrinks; fix the interval")
    is_lowest = dict(zip(names, fields_are_lowest, strict=True))
    if is_lowest.get(design.chart.limit_field()) and design.arl0 < 2.1:
        raise _no_optimum(
            "false alarms cost so little that it is best to search after every sample; raise "
            "false_alarm, or give min_arl0"
        )


@entry_point
def economic_design(
    chart: Chart,
    process: Change,
    costs: Costs,
    *,
    min_arl0: float | None = None,
    sample_size: int | None = None,
    max_sample_size: int | None = None,
    interval: float | None = None,
    method: str = "exact",
    key: Integer | None = None,
    runs: int = DEFAULT_RUNS,
) -> EconomicDesign:
    """Find the sample size n, interval t and missing chart fields with the lowest `hourly_cost`.

    Definition:
        minimise total(chart, n, t) with ARL_0 >= min_arl0

    Args:
        min_arl0: a floor on the in-control ARL.
        sample_size, interval: fix these. So does a `Change` with an interval other than 1.
        max_sample_size: at most 10,000.
        method: "exact" needs normal units and an exponential time to the shift. "simulation"
            takes any continuous ones, and a `key`.
        runs: the cycles that price each design by simulation. The search's effort grows with it.

    Result:
        chart, sample_size, interval: the design.
        cost, arl0: its `hourly_cost`, and its in-control ARL.
        converged, tried: whether the search converged, and the sample sizes that it tried.

    Source:
        Duncan (1956); the floor is from Saniga (1989), and the search by simulation from
        Fu and Hu (1997).

    Example:
        >>> import jaxspc as spc
        >>> costs = spc.Costs(per_sample=1, per_unit=0.1, false_alarm=50, out_of_control=100)
        >>> shift = spc.Change(0.0, 2.0, spc.Exponential(20))
        >>> best = spc.economic_design(spc.Shewhart(), shift, costs)
        >>> print(f"{best.sample_size} {best.interval:.2f} {best.chart.limit:.2f}")
        6 0.80 3.14
    """
    _require_model(chart, process, costs)
    _require_method(chart, process, method, key)
    least = None if min_arl0 is None else checked(min_arl0, "min_arl0", Domain(1))
    spacing = None if interval is None else checked(interval, "interval", _POSITIVE)
    inputs = chart, process, costs, least, spacing
    if is_traced(inputs) or batch_shape(inputs):
        raise ValueError("economic_design takes one concrete problem; hourly_cost takes batches")
    floor = None if least is None else float(least)
    interval = None if spacing is None else float(spacing)
    if interval is None and process.interval != 1:
        interval = float(process.interval)
    largest = LARGEST_SAMPLE
    if max_sample_size is not None:
        largest = whole_number(max_sample_size, "max_sample_size", 1, LARGEST_SAMPLE)
    sizes = 1, largest
    if sample_size is not None:
        sizes = (fixed := whole_number(sample_size, "sample_size", 1, largest)), fixed
    unbounded = sample_size is None and max_sample_size is None
    _require_trade_offs(costs, unbounded, interval is None)
    free_alarms = costs.false_alarm == 0 and not (costs.stop_for_search and costs.false_alarm_time)
    if free_alarms and floor is None and chart.limit_field() in chart.missing():
        raise _no_optimum(
            "false alarms are free, so a narrower limit is always better; give false_alarm or "
            "min_arl0"
        )

    mean, sd = map(float, process.before.moments())
    units = units_among(chart, mean, sd, sizes[0])
    standard = units.standardised(chart)
    guess = search.first_guess(process, costs, sizes, interval, floor)
    objective = CostPerHour(process, costs, float(guess.sample_size), guess.interval)
    problem = economic_problem(standard, objective, floor)
    space, start = search.search_space(standard, process, guess, interval is not None)
    solver: _ExactSearch | StochasticApproximation = _ExactSearch(problem, space)
    if method == "simulation":
        runs = whole_number(runs, "runs", 1000, MAX_RUNS)
        solver = StochasticApproximation(problem, space, _required_key(key), runs)
    size, found = search.best_sample_size(solver.minimise, guess.sample_size, start, sizes)
    if math.isinf(found[size].value):
        wanted = "" if floor is None else f" with an in-control ARL of at least {floor:g}"
        raise ValueError(f"no setting of {chart!r}{wanted} was found that signals this shift")
    if unbounded and size == LARGEST_SAMPLE:
        raise _no_optimum(f"the cost still falls at samples of {size:,}; give max_sample_size")

    point, cost, arl0 = solver.report(size, found[size].point)
    best = space.variables.placed(problem, point)
    fields = {
        name: float(units.restored(chart, name, value_of(best.chart, name)))
        for name in space.variables.names
    }
    design = EconomicDesign(
        chart=chart.replace(**fields),
        sample_size=size,
        interval=float(best.objective.interval if interval is None else interval),
        cost=jax.tree.map(float, cost),
        arl0=arl0,
        converged=found[size].converged,
        tried={n: found[n].value for n in sorted(found)},
    )
    _require_interior(design, costs, space, point)
    return design
