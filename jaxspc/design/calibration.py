"""`calibrate`: states the equations that a chart's missing fields must meet, and solves them."""

from __future__ import annotations

from functools import partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart, require_chart
from jaxspc.charts.units import stated_process
from jaxspc.core import (
    Domain,
    Integer,
    Real,
    checked,
    is_traced,
    one_of,
    require_complete,
    suggestion,
)
from jaxspc.design import solvers
from jaxspc.design.constraints import (
    AlarmShare,
    ShiftedTarget,
    Unbiased,
    UnitMeanInterval,
    limits_to_balance,
)
from jaxspc.design.head_start import tied, untied
from jaxspc.design.problem import (
    Equation,
    Fields,
    Metric,
    MissingFields,
    RunLengthTarget,
    calibrated_field,
    calibration,
    free_fields,
    geometric_arl,
)
from jaxspc.exact.averages import SAMPLE_NUMBER, trustworthy
from jaxspc.exact.chain import Case
from jaxspc.exact.starts import STARTS
from jaxspc.numerics.absorbing import precision
from jaxspc.processes import Normal, Process, as_process
from jaxspc.processes.agreement import agrees
from jaxspc.processes.finite import padded
from jaxspc.runtime import as_jax, entry_point

ChartT = TypeVar("ChartT", bound=Chart)

RUN_LENGTH = Domain(1)
PROBABILITY = Domain(0, 1)
DEFAULT_RUNS = 100_000


@partial(jax.jit, static_argnums=1)
def _nan_outside(value: Real, domain: Domain) -> Array:
    return jnp.where(domain.contains(value), value, jnp.nan)


def checked_or_nan(value: Real | None, name: str, domain: Domain) -> Real:
    """Refuse a concrete argument that is out of range, and make a traced one NaN."""
    number = checked(value, name, domain)
    return _nan_outside(number, domain) if is_traced(number) else number


def in_control_setting(
    chart: ChartT, process: Process | Real | None, simulated: bool = False
) -> tuple[ChartT, Process]:
    """Check a chart that may lack fields, and centre it on the in-control process."""
    require_chart(chart)
    chart.check()
    if process is None:
        return chart, stated_process(chart) or Normal()
    in_control = as_process(process)
    require_complete(in_control)
    if simulated and not in_control.defines("moments"):
        return chart, in_control
    if not is_traced(in_control):
        agrees(in_control)
    return chart.centred_on(in_control), padded(in_control)


def completed(chart: Chart, fields: Fields, process: Process, simulated: bool) -> Chart:
    """Return the chart with its solved fields as JAX arrays, once it has passed the last checks."""
    is_sound = simulated or trustworthy(Case(chart.with_fields(**fields), process))
    if is_sound is not True:
        fields = {name: x * jnp.where(is_sound, 1.0, jnp.nan) for name, x in fields.items()}
    if simulated or is_traced(fields) or any(map(np.ndim, fields.values())):
        # This validates the chart, and gives its defaults the batch's shape.
        chart = chart.replace(**fields)
    return chart.with_fields(**as_jax(fields))


def _in_control_target(
    arl0: Real | None,
    median: Real | None,
    false_alarm: Real | None,
    horizon: Real | None,
    start: str,
) -> tuple[Real, Metric] | None:
    """Return the ARL and the metric that the arguments ask for, or None if they ask for none."""
    targets = {"arl0": arl0, "median": median, "false_alarm": false_alarm}
    given = [name for name, value in targets.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"give one of arl0, median and false_alarm, got {' and '.join(given)}")
    if (false_alarm is None) != (horizon is None):
        raise ValueError(
            "false_alarm and horizon go together: a probability, within so many samples"
        )
    if not given:
        return None
    if arl0 is not None:
        return checked_or_nan(arl0, "arl0", RUN_LENGTH), Metric(start)
    if start != "zero":
        raise ValueError(f"start={start!r} goes with arl0 only")
    chance: Real
    if median is not None:
        # A little above one half, so that rounding cannot make the median one larger.
        chance, horizon = (
            0.5 + precision(1e-11, 1e-5),
            checked_or_nan(median, "median", SAMPLE_NUMBER),
        )
    else:
        chance = checked_or_nan(false_alarm, "false_alarm", PROBABILITY)
        horizon = checked_or_nan(horizon, "horizon", SAMPLE_NUMBER)
    return geometric_arl(chance, horizon), Metric(horizon=horizon)


def _alarm_share(first: str, second: str, share: Real | None) -> AlarmShare:
    share = checked_or_nan(0.5 if share is None else share, "share", PROBABILITY)
    return AlarmShare(first, second, share)


def _no_parts_to_share(chart: Chart) -> ValueError:
    return ValueError(
        f"share= needs a Joint, Individuals or CusumPair with both limits left out, got {chart!r}"
    )


def _unbiased_equations(
    chart: Chart,
    process: Process,
    target: tuple[Real, Metric],
    varied: bool | str,
    share: Real | None,
) -> list[Equation]:
    """State the equations of two unbiased limits, and of any limit of the chart's first part."""
    ends, first_limit = limits_to_balance(chart)
    if varied is True:
        varied = ends.watched if ends.watched in process.domains else process.shift_field()
    if not isinstance(varied, str) or varied not in process.domains:
        raise ValueError(
            f"unbiased must be True or a field of the process ({', '.join(process.domains)}), "
            f"got {varied!r}{suggestion(varied, process.domains)}"
        )
    equations = [RunLengthTarget(ends.upper, *target), Unbiased(ends.lower, varied, target[1])]
    if first_limit is not None:
        return [*equations, _alarm_share(first_limit, ends.upper, share)]
    if share is not None:
        if not chart.parts_alone(process):
            raise _no_parts_to_share(chart)
        raise ValueError("unbiased limits settle their own shares: leave out share")
    return equations


def _limit_equations(
    chart: Chart,
    process: Process,
    target: tuple[Real, Metric],
    arl1: Real | None,
    shift: Real | None,
    share: Real | None,
) -> list[Equation]:
    """State the equations of the control limit, and of a second field if two are missing."""
    parts, limit, free = chart.parts_alone(process), calibrated_field(chart), free_fields(chart)
    if share is not None and not parts:
        raise _no_parts_to_share(chart)
    if arl1 is not None:
        if limit is None or len(free) != 1:
            lacks = " and ".join(MissingFields.of(chart).limits) or "none"
            raise ValueError(
                f"with arl1, calibrate solves for two fields left as None, but {chart!r} "
                f"lacks {lacks}"
            )
        if shift is not None:
            shift = checked_or_nan(shift, "shift", process.domains[process.shift_field()])
        arl1 = checked_or_nan(arl1, "arl1", RUN_LENGTH)
        after = ShiftedTarget(free[0], arl1, shift, Metric(target[1].start))
        return [RunLengthTarget(limit, *target), after]
    if parts:
        first, second = (part.field for part in parts)
        return [RunLengthTarget(second, *target), _alarm_share(first, second, share)]
    if free:
        raise ValueError(
            f"calibrate solves for one field left as None, but {chart!r} lacks "
            f"{' and '.join(MissingFields.of(chart).limits)}; design chooses several, and arl1= or "
            "unbiased= sets two"
        )
    return [] if limit is None else [RunLengthTarget(limit, *target)]


def warning_equation(name: str, ats0: Real | None, start: str = "zero") -> Equation:
    """State the equation of a warning limit. Without `ats0`, the ATS is to equal the ARL."""
    if ats0 is None:
        return UnitMeanInterval(name)
    return RunLengthTarget(name, ats0, Metric(start, timed=True))


@entry_point
def calibrate(
    chart: ChartT,
    arl0: Real | None = None,
    *,
    process: Process | Real | None = None,
    ats0: Real | None = None,
    median: Real | None = None,
    false_alarm: Real | None = None,
    horizon: Real | None = None,
    arl1: Real | None = None,
    shift: Real | None = None,
    unbiased: bool | str = False,
    head_start_share: Real | None = None,
    share: Real | None = None,
    start: str = "zero",
    nodes: int | None = None,
    grid: tuple[int, int, int] | None = None,
    key: Integer | None = None,
    runs: int | None = None,
) -> ChartT:
    """Return the chart with its missing field solved for. It is batched and differentiable.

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
    evaluator = solvers.evaluator_for(
        key, runs, DEFAULT_RUNS, nodes, grid, arl1=arl1, unbiased=unbiased or None
    )
    centred, process = in_control_setting(chart, process, simulated=key is not None)
    template = tied(centred, head_start_share)
    one_of(start, "start", STARTS)
    missing = MissingFields.of(template)
    if shift is not None and arl1 is None:
        raise ValueError("shift says where arl1 is to be met, so it needs arl1")
    if (arl1 is not None) + bool(unbiased) + (grid is not None) > 1:
        raise ValueError("give only one of arl1, unbiased and grid")
    if not any(missing) and not unbiased and arl1 is None and share is None:
        raise ValueError(f"calibrate solves for one field left as None, but {centred!r} lacks none")
    if ats0 is not None and not missing.warnings:
        raise ValueError("ats0 needs a Vsi chart whose warning is left as None")
    target = _in_control_target(arl0, median, false_alarm, horizon, start)

    equations: list[Equation] = []
    if target is None:
        is_warning_alone = not (missing.limits or missing.chances or unbiased)
        if ats0 is None or not is_warning_alone or arl1 is not None or share is not None:
            raise ValueError("give one of arl0, median and false_alarm, got none")
    elif unbiased:
        equations += _unbiased_equations(template, process, target, unbiased, share)
    else:
        equations += _limit_equations(template, process, target, arl1, shift, share)
        equations += [RunLengthTarget(name, *target) for name in missing.chances]
    for name in missing.warnings:
        if ats0 is not None:
            ats0 = checked_or_nan(ats0, "ats0", Domain(0))
        elif target is not None and arl0 is not None:
            ats0 = target[0]
        equations.append(warning_equation(name, ats0, start))

    fields = solvers.solve_equations(calibration(template, process, *equations), evaluator)
    return cast(ChartT, untied(completed(template, fields, process, simulated=key is not None)))
