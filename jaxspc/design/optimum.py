"""`design`: the chart that detects an unknown shift soonest, at a given in-control ARL."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from jaxspc.charts import Chart
from jaxspc.charts.units import Units, own_units
from jaxspc.core import (
    Domain,
    Integer,
    Real,
    checked,
    one_of,
    require,
    require_complete,
    suggestion,
    whole_number,
)
from jaxspc.design import solvers
from jaxspc.design.calibration import (
    RUN_LENGTH,
    checked_or_nan,
    completed,
    in_control_setting,
    warning_equation,
)
from jaxspc.design.criteria import best_aats
from jaxspc.design.head_start import tied, untied
from jaxspc.design.objectives import MeanOverPrior
from jaxspc.design.priors import ShiftFunction, Shifts, as_prior
from jaxspc.design.problem import (
    Bounds,
    DesignProblem,
    Equation,
    Metric,
    MissingFields,
    OptimiserOptions,
    RunLengthTarget,
    calibrated_field,
    free_fields,
)
from jaxspc.design.result import Design
from jaxspc.exact.starts import STARTS
from jaxspc.processes import Normal, Process
from jaxspc.runtime import as_jax, entry_point
from jaxspc.runtime.devices import by_way_of_the_host

if TYPE_CHECKING:
    import optax

DEFAULT_RUNS = 20_000
_ANY_BOUND = Domain(low_included=True, high_included=True)


def _checked_bounds(bounds: Bounds | None, chart: Chart, units: Units) -> Bounds:
    """Return the bounds of the chart's free fields, in the standard units of the search."""
    free, standard = free_fields(chart), {}
    for name, ends in (bounds or {}).items():
        if name not in free:
            raise ValueError(
                f"bounds must name free fields ({', '.join(free)}), got {name!r}"
                + suggestion(name, free)
            )
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise ValueError(f"bounds[{name!r}] must be (low, high), got {ends!r}")
        low, high = (checked(end, f"bounds[{name!r}]", _ANY_BOUND) for end in ends)
        require(high > low, f"the upper bound of {name}", "above the lower one", high)
        standard[name] = units.reduced(chart, name, low), units.reduced(chart, name, high)
    return standard


def _in_control_equations(chart: Chart, arl0: Real) -> tuple[Equation, ...]:
    """State that the ARL, and the ATS if the warning limit is missing, equal `arl0`."""
    missing, limit = MissingFields.of(chart), calibrated_field(chart)
    if not any(missing):
        raise ValueError(f"design chooses the fields left as None, but {chart!r} lacks none")
    if missing.chances:
        raise ValueError("design the plain chart, and then calibrate Randomised for its k")
    limits = [] if limit is None else [RunLengthTarget(limit, arl0)]
    return *limits, *(warning_equation(name, arl0) for name in missing.warnings)


def _require_iraats(in_control: Process, start: str) -> None:
    if not in_control.is_gaussian:
        raise ValueError("criterion='iraats' is defined for normal data only; leave out process")
    if start == "cyclical":
        raise ValueError("criterion='iraats' is defined from start='steady', got 'cyclical'")


@entry_point
@by_way_of_the_host
def design(
    chart: Chart,
    arl0: Real,
    shifts: Shifts,
    weight: ShiftFunction | None = None,
    *,
    process: Process | Real | None = None,
    start: str = "zero",
    head_start_share: Real | None = None,
    criterion: str = "mean",
    method: str | None = None,
    optimizer: optax.GradientTransformation | None = None,
    bounds: Bounds | None = None,
    max_steps: int = 2000,
    nodes: int | None = None,
    shift_nodes: int | None = None,
    progress: Callable[[], object] | None = None,
    key: Integer | None = None,
    runs: int | None = None,
) -> Design:
    """Choose the missing fields that detect shifts soonest, at an in-control ARL of `arl0`.

    Definition:
        minimise E[weight(delta) ARL(delta)] with ARL_0 = arl0

    The mean is over the prior of the shift. For a `Vsi` chart the ATS is minimised, and a missing
    warning limit keeps the in-control ATS at `arl0`. The minimum is a local one. The result is
    batched by broadcasting or `vmap`, and differentiable.

    Args:
        shifts: a prior, or a list, for the parameter of `process` that shifts.
        process: the in-control process, N(0, 1) by default.
        start: "zero", "steady" or "cyclical": the state of the chart when the shift arrives.
            `arl0` is always the zero-state ARL.
        head_start_share: keeps the head start at this share of the limit, such as 0.5.
        criterion: "mean", or "iraats" to minimise `iraats`.
        method: "illinois", the default for one free field, or "optax".
        optimizer, max_steps: any Optax optimiser, in place of L-BFGS. It sees the log of the
            objective, and each field scaled to a range of about 1.
        bounds: `(low, high)` for free fields, by name. An EWMA's `lam` is at least 0.002.
        nodes: as in `arl`.
        shift_nodes: quadrature points on each piece of the prior: chosen for concrete input, and
            40 under a trace.
        progress: called after each Optax step on concrete input.
        key, runs: a key asks for simulation, which serves every chart and process. Each chart
            that is tried is calibrated on `runs` runs, by default 20,000. The input must be
            concrete.

    Result:
        chart, objective, stderr: the best chart, its objective, and the standard error of that,
            which is 0 without simulation.
        converged, method, evaluations, free: how it was found, and the fields that were optimised.
        profile(values): the objective along the first free field, with the limit calibrated anew.

    Source:
        Huang, Shu and Jiang.

    Example:
        >>> import jaxspc as spc
        >>> best = spc.design(spc.Cusum(), 400, spc.Uniform(0.5, 4), weight=lambda d: 1 + d**2)
        >>> print(f"{best.chart.k:.4f} {best.chart.h:.4f} {best.objective:.2f}")
        0.8211 2.6920 19.38
    """
    illinois = method == "illinois" or None
    evaluator = solvers.evaluator_for(key, runs, DEFAULT_RUNS, nodes, illinois=illinois)
    given, in_control = in_control_setting(chart, process, simulated=key is not None)
    prior, arl0 = as_prior(shifts), checked_or_nan(arl0, "arl0", RUN_LENGTH)
    require_complete(prior)
    one_of(start, "start", STARTS)
    one_of(criterion, "criterion", ("mean", "iraats"))
    one_of(method, "method", (None, "illinois", "optax"))
    max_steps = whole_number(max_steps, "max_steps", 1, 10**9)
    if shift_nodes is not None:
        shift_nodes = whole_number(shift_nodes, "shift_nodes", 1, 1000)

    chart, units = given, Units()
    objective = MeanOverPrior(prior, Metric(start, timed=chart.sampling() is not None), weight)
    if criterion == "iraats":
        _require_iraats(in_control, start)
        units = own_units(chart, None if process is None else in_control)
        chart, in_control = units.standardised(chart), Normal()
        benchmark = partial(best_aats, chart, arl0)
        objective = MeanOverPrior(prior, Metric("steady", timed=True), weight, benchmark)
    chart = tied(chart, head_start_share)
    equations = _in_control_equations(chart, arl0)
    bounds = _checked_bounds(bounds, chart, units)
    problem = DesignProblem(chart, in_control, equations, objective, bounds)

    options = OptimiserOptions(method, optimizer, max_steps, progress, shift_nodes)
    optimum, method, solved, evaluator = solvers.minimise(problem, evaluator, options)
    best = untied(completed(chart, optimum.fields, in_control, simulated=key is not None))
    if not units.is_standard():
        lacking = given if head_start_share is None else given.with_fields(head_start=None)
        best = units.completed(lacking, best)
    optimum = as_jax(optimum._replace(fields={}))
    return Design(
        chart=best,
        objective=optimum.objective,
        converged=optimum.converged,
        evaluations=optimum.evaluations,
        method=method,
        free=problem.free_fields(),
        _problem=solved,
        _evaluator=evaluator,
        _stderr=optimum.stderr,
        _units=None if units.is_standard() else units,
    )
