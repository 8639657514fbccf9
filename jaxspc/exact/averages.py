"""`arl`, `ats` and `delay`."""

from __future__ import annotations

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts import Chart
from jaxspc.charts.base import require_runnable
from jaxspc.charts.rounding import precise_enough
from jaxspc.charts.units import in_control_for
from jaxspc.core import (
    Bool,
    Domain,
    ElementError,
    Numbers,
    Real,
    RealArray,
    absolute,
    array_module,
    batch_shape,
    checked,
    first_of,
    is_double,
    is_traced,
)
from jaxspc.exact.chain import BY_SIMULATION, no_exact_method
from jaxspc.exact.cross_check import cross_check, has_own_update
from jaxspc.exact.distribution import CentralMoment, Delay
from jaxspc.exact.measures import MOST_STEPS, Case, Measure, ZeroState
from jaxspc.exact.solvers import ChainSolver, no_resolution, solve_scalar, solver_for
from jaxspc.exact.starts import mean_from
from jaxspc.processes import Process, Source, as_process, as_source, change_in, drift_in
from jaxspc.processes.agreement import agrees, undeclared_edge
from jaxspc.processes.finite import padded
from jaxspc.runtime import as_jax, elementwise, entry_point

Grid = tuple[int, int, int]
SAMPLE_NUMBER = Domain(1, low_included=True, integer=True)


def unresolved(solver: ChainSolver, one: Case, failed: np.ndarray) -> ElementError:
    """Return the error for elements that no resolution could solve. `one` is the first of them."""
    subject = f" for {one.chart!r} on {one.source!r}"
    if solver.nodes is not None:
        problem, remedy = f"nodes={solver.nodes} is too coarse", "; raise it or omit it"
    else:
        problem = f"{no_resolution(solver.sizes)} gives an accurate result"
        remedy = f" ({solver.algorithm.advice})" * bool(solver.algorithm.advice)
    if not is_double():
        remedy += "; float32 may be too coarse for it, so try JAX_ENABLE_X64=1"
    if solver.nodes is None:
        remedy += f"; {BY_SIMULATION}"
    if cause := undeclared_edge(one.source.component_processes()[0]):
        remedy = f": {cause}"
    return ElementError(problem + subject + remedy, problem + remedy, failed)


def _exact_for_a_drift(solver: ChainSolver, case: Case) -> ChainSolver | None:
    """Return the solver fixed at its exact size for a drift in counts, so that it never refines."""
    drift = drift_in(case.source)
    if drift is None or not drift.process.discrete or solver.algorithm.tolerance:
        return None
    if solver.nodes or is_traced(case) or batch_shape(case):
        return None
    required_nodes = elementwise(type(solver).required_nodes, case, solver)
    size = next(
        (size for size in solver.sizes if size >= max(required_nodes, solver.usual_size)), None
    )
    return None if size is None else solver.fixed_at(size)


def _out_of_range(
    one: Case, nodes: int | None, failed: np.ndarray, is_exact: bool
) -> ElementError | None:
    """Return the error for a drift that ends in an invalid process, or None for another cause."""
    if (drift := drift_in(one.source)) is None:
        return None
    name = drift.process.shift_field()
    domain, origin = drift.process.domains[name], getattr(drift.process, name)
    bound = domain.high if drift.slope > 0 else domain.low
    if not (drift.slope and abs(bound - origin) < MOST_STEPS * absolute(drift.slope)):
        return None
    if not is_exact:
        measured(CentralMoment(2), Case(one.chart, drift.process), nodes)
    reason = f"the drift carries {type(drift.process).__name__}.{name} out of its range"
    return ElementError(
        f"{reason}: under {drift!r} it reaches {bound:g} after "
        f"{(bound - origin) / drift.slope:.6g} samples, when {one.chart!r} may not have signalled "
        "yet. Take a gentler slope, or a Change",
        reason,
        failed,
    )


def _zero_state_arl(nodes: int | None, chart: Chart, process: Process) -> Real:
    """Return the ARL from the chart's start without any check of a user's code, or NaN."""
    case = padded(Case(chart, process)) if process.finite else Case(chart, process)
    return solver_for(ZeroState(), case, nodes).evaluate(case)


def _needs_cross_check(chart: Chart, process: Process) -> bool:
    return process.has_atoms() or solver_for(ZeroState(), Case(chart, process)).needs_cross_check


def read_rightly(case: Case, nodes: int | None = None, arl: Real | None = None) -> Bool:
    """Return where a user's update passes `cross_check`, given any zero-state `arl` of the case."""
    holds: Bool = True
    if has_own_update(case.chart):
        for process in (*case.source.component_processes(), case.in_control):
            if process is not None and _needs_cross_check(case.chart, process):
                known = arl if process is case.source else None
                holds &= cross_check(case.chart, process, partial(_zero_state_arl, nodes), known)
    return holds


def trustworthy(case: Case) -> Bool:
    """Return where the result of a search passes all checks. Concrete input must pass them."""
    return _valid_input(case) & read_rightly(case)


def _valid_input(case: Case) -> Bool:
    """Return where the precision suffices, and the methods of a user's processes agree."""
    converged = precise_enough(case.chart, case.source)
    for process in (*case.source.component_processes(), case.in_control):
        converged = converged if process is None else converged & agrees(process)
    return converged


def padded_case(case: Case) -> Case:
    """Return the case with its lists padded, so that few programs serve lists of any length."""
    case = padded(case) if case.source.component_processes()[0].finite else case
    return case if is_traced(case.chart) else case._replace(chart=case.chart.padded())


@entry_point
def measured(
    measure: Measure, case: Case, nodes: int | None = None, grid: Grid | None = None
) -> RealArray:
    """Evaluate a measure: without NaN if the case is concrete, and on the host if it is there."""
    solved = padded_case(case)
    solver = solver_for(measure, solved, nodes, grid)
    exact = _exact_for_a_drift(solver, solved)
    converged, values = _valid_input(case), (exact or solver).evaluate(solved)
    if not is_traced(values) and array_module(values).isnan(values).any():
        failed = np.asarray(np.isnan(values).reshape(*batch_shape(case), -1).any(axis=-1))
        one = first_of(case, failed)
        error = _out_of_range(one, nodes, failed, exact is not None)
        raise error or unresolved(solver.specialise(solved), one, failed)
    converged &= read_rightly(case, nodes, values if measure == ZeroState() else None)
    if converged is True:
        return values
    # A product, so that the derivatives are NaN too.
    converged = jnp.broadcast_to(converged, shape := batch_shape(case))
    return values * jnp.where(converged, 1.0, jnp.nan).reshape(
        shape + (1,) * (values.ndim - len(shape))
    )


def as_jax_array(values: RealArray) -> Array:
    """Return a result as users get it: a JAX array, even if it was computed on the host."""
    return cast(Array, as_jax(values))


def _baseline(chart: Chart, source: Source, in_control: Process | Numbers | None) -> Process:
    """Return the process before a shift or a drift that starts late."""
    if (drift := drift_in(source)) is not None:
        in_control = drift.process if in_control is None else in_control
    elif not isinstance(source, Process):
        raise ValueError(
            f"process must be a distribution or a Drift here, got a {type(source).__name__}, "
            "which has a time of its own"
        )
    elif in_control is None:
        in_control = in_control_for(chart, source)
    baseline = as_process(in_control, "in_control")
    require_runnable(chart, baseline)
    return baseline


def _has_early_limits(chart: Chart) -> bool:
    return getattr(chart.recursion(), "settles", None) is not None


def mean_case(
    chart: Chart,
    process: Source | Numbers,
    start: str,
    in_control: Process | Numbers | None,
    timed: bool,
) -> tuple[Measure, Case]:
    """Check the arguments of `arl` or `ats`, and state what is to be measured."""
    measure, source = mean_from(start, timed), as_source(process)
    require_runnable(chart, source)
    if start == "cyclical" and drift_in(source) is not None and _has_early_limits(chart):
        raise no_exact_method("a drift from the cyclical steady state under limits that vary")
    if start != "zero":
        return measure, Case(chart, source, _baseline(chart, source, in_control))
    if change_in(source) is not None and chart.sampling() is not None:
        raise no_exact_method("a Change at a given time under variable sampling intervals")
    return measure, Case(chart, source)


def _mean(measure: Measure, case: Case, nodes: int | None, grid: Grid | None) -> Array:
    solver = solver_for(measure, case, nodes, grid)
    value = solve_scalar(solver, jax.tree.leaves(case))
    is_trusted = solver.layout.user_code is None and is_double()
    if value is not None and (is_trusted or _valid_input(case) is True):
        if solver.needs_cross_check:
            read_rightly(case, nodes, value if measure == ZeroState() else None)
        return value
    return as_jax_array(measured(measure, case, nodes, grid))


@entry_point
def arl(
    chart: Chart,
    process: Source | Numbers = 0.0,
    *,
    start: str = "zero",
    in_control: Process | Numbers | None = None,
    nodes: int | None = None,
    grid: tuple[int, int, int] | None = None,
) -> Array:
    """The average run length: the expected number L of samples up to the first signal.

    Definition:
        ARL_zero = E[L]
        ARL_steady = lim_(n -> inf) D_n
        ARL_cyclical = (sum_n P_0(L >= n) D_n) / (sum_n P_0(L >= n))

    D is the `delay` of a shift at sample n, and P₀ the probability in control.

    Args:
        chart: any chart; its numeric fields broadcast against those of the process.
        process: a distribution, a `Drift`, a `Change`, or a mean shift of N(0, 1).
        start: "zero" for a fresh chart; "steady" for one that has run in control for a long time
            without a false alarm; or "cyclical" for one that each false alarm in that time has
            restarted, with its head start and early limits (and a time series with it).
        in_control: the process during that time. By default it is the standard form of `process`,
            such as N(0, 1) or a mean of 1, at the chart's centre and scale, or the process from
            which a `Drift` sets out. Counts have no standard form.
        nodes: the resolution. It is chosen for concrete input; under `jit` the default covers
            ordinary charts, and an element that it does not cover is NaN.
        grid: for an `AdaptiveCusum`, the Markov chain of Luo, Li and Wang (2009) in place of the
            default method, such as `(30, 30, 40)`: cells of the sum below and above the warning
            limit, and of the estimate. It may have six million matrix entries.

    Source:
        Page (1954); the two steady states are those of Crosier (1986).

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.Cusum(k=0.5, h=4)
        >>> print(f"{spc.arl(chart, 1.0):.2f} {spc.arl(chart, 1.0, start='steady'):.2f}")
        8.38 7.72
    """
    return _mean(*mean_case(chart, process, start, in_control, False), nodes, grid)


@entry_point
def ats(
    chart: Chart,
    process: Source | Numbers = 0.0,
    *,
    start: str = "zero",
    in_control: Process | Numbers | None = None,
    nodes: int | None = None,
    grid: tuple[int, int, int] | None = None,
) -> Array:
    """The average time to signal.

    Definition:
        ATS_zero = E[t_0 + t_1 + ... + t_(L-1)]
        ATS_steady = E[t (t / 2 + R)] / E[t]

    L is the run length, and t the interval that follows a sample: 1 without `Vsi`. The second is
    the adjusted ATS, from a shift that falls anywhere between two samples. There t is an interval
    in the in-control steady state, and R the time from the next sample to the signal. Without `Vsi`
    it is the steady-state ARL less 1/2. The arguments are those of `arl`.

    Source:
        Reynolds, Amin, Arnold and Nachlas (1988).

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.Vsi(spc.Cusum(k=1, h=2.2137), warning=-0.9014)
        >>> print(spc.ats(chart, [0, 1]).round(1))
        [400.    3.4]
    """
    return _mean(*mean_case(chart, process, start, in_control, True), nodes, grid)


@entry_point
def delay(
    chart: Chart,
    process: Source | Numbers,
    *,
    at: Numbers,
    in_control: Process | Numbers | None = None,
    nodes: int | None = None,
) -> Array:
    """The mean delay in detecting a shift, where sample `at` is the first to come from `process`.

    Definition:
        D = E[L - at + 1 | L >= at]

    L is the run length. The delay is the zero-state ARL at 1, and tends to the steady-state ARL.
    Under a `Drift`, sample `at` has moved by one slope. `in_control` is as in `arl`.

    Source:
        Pollak (1985).

    Example:
        >>> import jaxspc as spc
        >>> print(spc.delay(spc.Cusum(k=0.5, h=4), 1.0, at=[1, 50]).round(2))
        [8.38 7.72]
    """
    source, sample = as_source(process), checked(at, "at", SAMPLE_NUMBER)
    require_runnable(chart, source)
    valid = SAMPLE_NUMBER.contains(sample) if is_traced(sample) else True
    sample = sample if valid is True else jnp.where(valid, jnp.floor(sample), 1.0)
    case = Case(chart, source, _baseline(chart, source, in_control), sample)
    found = _mean(Delay(), case, nodes, None)
    return found if valid is True else jnp.where(valid, found, jnp.nan)
