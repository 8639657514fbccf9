"""`calibrate`: solve a chart's missing field for its in-control behaviour."""

from __future__ import annotations

from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspc.charts.base import Chart, require_chart
from jaxspc.charts.randomised import lacks_chance
from jaxspc.charts.units import stated_process
from jaxspc.core import (
    Domain,
    ElementError,
    Value,
    array_module,
    checked,
    first_of,
    is_traced,
    one_of,
    require_complete,
)
from jaxspc.design.counts.steps import BRINK, NEVER
from jaxspc.design.field_search import FieldSearch, Goal, with_field
from jaxspc.design.head_start import tied, untied
from jaxspc.design.implicit import differentiable, frozen
from jaxspc.design.sharing import parts_to_share, shared_limits
from jaxspc.design.two_targets import Aims, two_fields
from jaxspc.design.unbiased import two_limits, unbiased_limits
from jaxspc.exact.averages import SAMPLE_NUMBER, trustworthy, unresolved
from jaxspc.exact.distribution import Distribution, Points
from jaxspc.exact.measures import Case, Measure
from jaxspc.exact.starts import STARTS, mean_from
from jaxspc.numerics.absorbing import precision
from jaxspc.processes import Normal, Process, as_process
from jaxspc.processes.agreement import agrees
from jaxspc.processes.finite import padded
from jaxspc.runtime import as_jax, columns_of, solve

ChartT = TypeVar("ChartT", bound=Chart)
RUN_LENGTH = Domain(1)


def require_one_route(key: Any, runs: Any, **exact_settings: Any) -> None:
    """Refuse settings of simulation beside those of the exact methods."""
    if key is None and runs is not None:
        raise ValueError("runs needs a key, which asks for simulation: add key=0")
    for name, value in exact_settings.items():
        if key is not None and value is not None:
            raise ValueError(f"{name} is for the exact methods, and a key asks for simulation")


def in_control_setting(
    chart: ChartT, process: Any, simulated: bool = False
) -> tuple[ChartT, Process]:
    """Check a chart that may lack fields, and centre it on the in-control process."""
    require_chart(chart)
    chart.check()
    if process is None:
        return chart, stated_process(chart) or Normal()
    process = as_process(process)
    require_complete(process)
    if simulated and not process.defines("moments"):
        return chart, process
    if not is_traced(process):
        agrees(process)
    return chart.centred_on(process), padded(process)


def _unreachable(search: FieldSearch, goal: Goal, request: str, last: float, side: int) -> str:
    """`last` is where the search ended."""

    def reached(value: float) -> float:
        case = with_field(goal.case, search.field, float(value))
        found = np.ravel(search.measure.evaluate(case))[0] if np.isfinite(value) else np.nan
        if search.is_probability:
            return 0.0 if np.isnan(found) else 0 - np.expm1(found)
        return np.inf if np.isnan(found) else found

    what = "in-control ATS" if search.field == "warning" else "in-control ARL"
    if search.is_probability:
        what = f"chance of a signal within {goal.case.query.values[0]:.0f} samples"
    opening = f"{request} cannot be reached by {goal.case.chart!r}"
    if side == BRINK:
        return (
            f"{opening} on {goal.case.source!r}: at {search.field}={last:.6g} it can never signal, "
            f"and just inside that the {what} changes too steeply to be computed. Ask for more "
            "false alarms, or give the chart a longer memory"
        )
    if side == NEVER:
        sides = [reached(last + way * 1e-4 * abs(last)) for way in (-1, 1)]
        if min(sides) == np.inf or max(sides) == 0:
            return f"{opening} on {goal.case.source!r}: it can never signal, at any {search.field}"
        extreme = f"least positive {what} is {max(sides):.6g}"
        if not search.is_probability:
            extreme = f"largest finite {what} is {min(sides):.6g}"
        return (
            f"{opening} on {goal.case.source!r}: its {extreme}, and from {search.field}="
            f"{last:.6g} on it can never signal"
        )
    ends = [reached(bound) for bound in search.range(goal)[0][1:]]
    what = what.replace("chance", "chances") if search.is_probability else f"{what}s"
    return f"{opening}: varying {search.field} gives {what} from {min(ends):.6g} to {max(ends):.6g}"


def solve_field(search: FieldSearch, goal: Goal, request: tuple[str, Value] | None) -> Value:
    """The field's value. A failure is NaN under a trace or without a `request` to quote."""
    if is_traced(goal):
        value, side, size = columns_of(solve(search, lax.stop_gradient(goal)))
        xp = array_module(value)
        return differentiable(search, goal, [xp.where(xp.asarray(side) == 0, value, np.nan)], size)[
            0
        ]
    value, side, _ = columns_of(solve(search, goal))
    if request is None or not (side != 0).any():
        return array_module(value).where(side != 0, np.nan, value)
    failed = np.asarray(side != 0)
    if (lost := np.isnan(value)).any():
        raise unresolved(search.specialise(goal).measure, first_of(goal, lost).case, lost)
    one, asked, last, side = first_of((goal, request[1], value, side), failed)
    reason = f"{request[0]} cannot be reached by any {search.field}"
    message = _unreachable(search, one, f"{request[0]}={asked:g}", last, side)
    raise ElementError(message, reason, failed)


@partial(jax.jit, static_argnums=1)
def nan_outside(value: Value, domain: Domain) -> Value:
    return jnp.where(domain.contains(value), value, jnp.nan)


def _valid_or_nan(value: Any, name: str, domain: Domain) -> Value:
    value = checked(value, name, domain)
    return nan_outside(value, domain) if is_traced(value) else value


def _within(horizon: Value, chance: Value, case: Case) -> tuple[Measure, Goal]:
    xp = array_module((horizon, chance))
    query = Points(xp.asarray(horizon)[..., None])
    return Distribution("log_sf"), Goal(case._replace(query=query), -horizon / xp.log1p(-chance))


def _has_two_conditions(
    chart: Chart, fields: list[str], arl1: Value, shift: Value, unbiased: Any, grid: Any
) -> bool:
    """Whether a second condition is asked for. It must suit the `fields` that are missing."""
    if shift is not None and arl1 is None:
        raise ValueError("shift says where arl1 is to be met, so it needs arl1")
    if arl1 is None and not unbiased:
        return False
    if grid is not None or (unbiased and arl1 is not None):
        raise ValueError("give only one of arl1, unbiased and grid")
    if not unbiased and len(fields) != 2:
        raise ValueError(
            f"with arl1, calibrate solves for two fields left as None, but {chart!r} "
            f"lacks {' and '.join(fields) or 'none'}"
        )
    return True


def _with_plain_limit(
    chart: ChartT, process: Process, targets: dict[str, Value], **options: Any
) -> ChartT:
    """A randomised chart with the fields that it would have if it tossed no coin."""
    names = [name for name in chart.missing() if name not in ("gamma", "warning")]
    unused = {name: 0.0 for name in chart.missing() if name not in names}
    targets = {
        name: x if is_traced(x) else np.asarray(x) for name, x in targets.items() if x is not None
    }
    plain, process, targets = frozen((chart.with_fields(**unused), process, targets))
    plain = calibrate(plain, process=process, **targets, **options)
    names += ["head_start"] * ("head_start_share" in targets)
    return chart.with_fields(**{name: getattr(plain.owner_of(name), name) for name in names})


def calibrate(
    chart: ChartT,
    arl0: Value = None,
    *,
    process: Any = None,
    ats0: Value = None,
    median: Value = None,
    false_alarm: Value = None,
    horizon: Value = None,
    arl1: Value = None,
    shift: Value = None,
    unbiased: bool | str = False,
    head_start_share: Value = None,
    share: Value = None,
    start: str = "zero",
    nodes: int | None = None,
    grid: tuple[int, int, int] | None = None,
    key: Any = None,
    runs: int | None = None,
) -> ChartT:
    """The chart with its missing field solved for. Differentiable, and batched by broadcasting.

    Definition:
        E_0[L] = arl0
        or P_0(L <= horizon) = false_alarm

    L is the run length, and the index 0 means in control. On counts the ARL is a step function, and
    the result is the smallest limit that meets the target; `arl` gives the value reached. A
    `Randomised` chart meets it exactly.

    Args:
        arl0, median, false_alarm, horizon: one target: the in-control ARL, the median run length,
            or the probability of a signal within `horizon` samples.
        process: the in-control process; by default N(0, 1), or `Normal(center, scale)` for a chart
            that states a scale.
        ats0: the in-control ATS to which a `Vsi` chart's missing warning limit is solved as well;
            by default `arl0`.
        arl1, shift: a second condition, for a second field: the ARL when the field of the process
            that shifts is `shift`. Where two charts meet both targets, that with the smaller field
            is taken. By default `shift` is the one for which the CUSUM's `k` is best.
        unbiased: finds a `lower` and an `upper` limit at which the ARL is greatest in control. In
            place of True it takes the name of the process's field that is to vary, such as "sd".
            A `Joint` or `Individuals` may then lack the limit of its first part too.
        head_start_share: keeps the head start at this share of the limit, such as 0.5.
        share: for a `Joint`, `Individuals` or `CusumPair` that lacks both limits, the first part's
            share of the false alarms, by default half: their ARLs are as `1 - share` to `share`.
        start, nodes, grid: as in `arl`.
        key, runs: a key asks for simulation, which serves every chart and process. The target is
            then met to the standard error of `runs` runs, by default 100,000. The input must be
            concrete.

    Source:
        The root is found by the Illinois method of Dowell and Jarratt (1971).

    Example:
        >>> import jaxspc as spc
        >>> print(f"{spc.calibrate(spc.Cusum(k=0.5), arl0=370).h:.4f}")
        4.0954
    """
    require_one_route(key, runs, nodes=nodes, grid=grid, arl1=arl1, unbiased=unbiased or None)
    chart, process = in_control_setting(chart, process, simulated=key is not None)
    if lacks_chance(chart) and not unbiased and set(chart.missing()) - {"gamma", "warning"}:
        # The limit is the least that suffices without a coin; the coin then closes the gap.
        first = {"arl0": arl0, "median": median, "false_alarm": false_alarm, "horizon": horizon}
        first |= {"arl1": arl1, "shift": shift, "head_start_share": head_start_share}
        chart = _with_plain_limit(
            chart, process, first, start=start, nodes=nodes, key=key, runs=runs
        )
        arl1 = shift = head_start_share = None
    chart = tied(chart, head_start_share)
    one_of(start, "start", STARTS)
    targets = {"arl0": arl0, "median": median, "false_alarm": false_alarm}
    named = [name for name, value in targets.items() if value is not None]
    lacks_warning = chart.sampling() is not None and "warning" in chart.missing()
    fields = [name for name in chart.missing() if not (lacks_warning and name == "warning")]
    has_third = unbiased and two_limits(chart)[1] is not None
    parts = parts_to_share(chart, process, None if has_third else share)
    if unbiased and not has_third and share is not None:
        raise ValueError("unbiased limits settle their own shares: leave out share")
    share = _valid_or_nan(0.5 if share is None else share, "share", Domain(0, 1))
    has_two = _has_two_conditions(chart, fields, arl1, shift, unbiased, grid)
    if (len(fields) > 1 and not parts and not has_two) or not chart.missing():
        raise ValueError(
            f"calibrate solves for one field left as None, but {chart!r} lacks "
            + (
                f"{' and '.join(fields)}; design chooses several, and arl1= or unbiased= sets two"
                if fields
                else "none"
            )
        )
    if len(named) != 1 and (fields or named or ats0 is None):
        raise ValueError(
            f"give one of arl0, median and false_alarm, got {' and '.join(named) or 'none'}"
        )
    if (false_alarm is None) != (horizon is None):
        raise ValueError(
            "false_alarm and horizon go together: a probability, within so many samples"
        )
    if ats0 is not None and not lacks_warning:
        raise ValueError("ats0 needs a Vsi chart whose warning is left as None")
    if start != "zero" and (median is not None or false_alarm is not None):
        raise ValueError(f"start={start!r} goes with arl0 only")

    if key is not None:
        from jaxspc.design.simulated import verbs

        wanted = targets | {"horizon": horizon, "ats0": ats0}
        if parts:
            chart = verbs.with_first_limit(chart, parts[0], wanted, share, key, runs)
        return untied(verbs.calibrate(chart, process, wanted, start, key, runs))

    mean = partial(mean_from, start)
    case = Case(chart, process, None if start == "zero" else process)
    if arl0 is not None:
        arl0 = _valid_or_nan(arl0, "arl0", RUN_LENGTH)
    solved: dict[str, Value] = {}
    if fields:
        measure: Measure
        if median is not None:
            # A hair above one half, so that rounding cannot make the median one larger.
            measure, goal = _within(
                _valid_or_nan(median, "median", SAMPLE_NUMBER), 0.5 + precision(1e-11, 1e-5), case
            )
        elif false_alarm is not None:
            chance = _valid_or_nan(false_alarm, "false_alarm", Domain(0, 1))
            measure, goal = _within(_valid_or_nan(horizon, "horizon", SAMPLE_NUMBER), chance, case)
        else:
            measure, goal = mean(), Goal(case, arl0)
        if parts and not has_two:
            return completed(
                chart, shared_limits(measure, goal, share, nodes, solve_field), process
            )
        if unbiased:
            solved = unbiased_limits(measure, goal, unbiased, share, nodes, solve_field)
        elif arl1 is not None:
            domain = process.domains[process.shift_field()]
            shift = None if shift is None else _valid_or_nan(shift, "shift", domain)
            aims = Aims(goal, _valid_or_nan(arl1, "arl1", RUN_LENGTH), shift)
            solved = two_fields((measure, mean()), aims, nodes, solve_field)
        else:
            search = FieldSearch.of(fields[0], measure, goal.case, nodes, grid)
            solved = {fields[0]: solve_field(search, goal, (named[0], targets[named[0]]))}
        case = case._replace(chart=case.chart.with_fields(**solved))
    if lacks_warning:
        if ats0 is not None:
            arl0 = _valid_or_nan(ats0, "ats0", Domain(0))
        elif arl0 is None:
            arl0 = FieldSearch.of("warning", mean(), case, nodes, grid).measure.evaluate(
                with_field(case, "warning", 0.0),
            )
        search = FieldSearch.of("warning", mean(timed=True), case, nodes, grid)
        value = solve_field(search, Goal(case, arl0), ("ats0", arl0))
        case = case._replace(chart=case.chart.with_fields(warning=value))
    values = {name: getattr(case.chart.owner_of(name), name) for name in chart.missing()}
    return untied(completed(chart, solved | values, process))


def completed(chart: ChartT, values: dict[str, Value], process: Process) -> ChartT:
    """The chart with its solved fields, as JAX arrays."""
    if (converged := trustworthy(Case(chart.with_fields(**values), process))) is not True:
        values = {
            name: value * jnp.where(converged, 1.0, jnp.nan) for name, value in values.items()
        }
    if not is_traced(values) and not any(map(np.ndim, values.values())):
        return chart.with_fields(**as_jax(values))
    return chart.replace(**values).with_fields(**as_jax(values))
