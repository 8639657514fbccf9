"""A chart is designed here for a run in which none, or only part of one, was given."""

from __future__ import annotations

import math
from fractions import Fraction

import jax

from jaxspc.charts import Chart, Cusum
from jaxspc.charts.base import FieldRole, require_runnable
from jaxspc.charts.cusum_pair import CusumPair
from jaxspc.core import is_user_defined
from jaxspc.design.calibration import calibrate
from jaxspc.design.likelihood_ratio import likelihood_ratio_k
from jaxspc.exact import arl
from jaxspc.io.options import option
from jaxspc.monitoring.cache import cached
from jaxspc.monitoring.observations import field_value, location_and_scale
from jaxspc.processes import Normal, Process
from jaxspc.runtime.programs import program

DEFAULT_ARL0 = 370.0
# Past this many standard deviations a doubling is so plain that a chart for it would miss much.
PLAINEST_DOUBLING = 5.0
# A complete chart, and notes on whatever was chosen for it.
Designed = tuple[Chart, tuple[str, ...]]


@program()
def _distance_to_reference(before: Process, after: Process, mean: float) -> jax.Array:
    return likelihood_ratio_k(before, after, center=mean)


def _plain(chart: Chart) -> Chart:
    return jax.tree.map(lambda field: field if getattr(field, "ndim", 0) else float(field), chart)


def _on_lattice(reference: float, process: Process) -> float:
    """Round a reference value for counts, so that the lattice of their sums stays coarse."""
    if not process.discrete:
        return reference
    # Rare events need a finer one, for the reference to stay apart from the mean.
    allowed = abs(reference - float(process.moments()[0])) / 20
    if abs(round(reference, 2) - reference) <= allowed:
        return round(reference, 2)
    near = (float(Fraction(reference).limit_denominator(2**power)) for power in range(5, 40))
    return next((one for one in near if abs(one - reference) <= allowed), reference)


def _reference(process: Process, changed: float) -> float:
    """Return the observation at which the likelihood ratio of this change is 1."""
    mean, after = float(process.moments()[0]), process.replace(**{process.shift_field(): changed})
    distance = float(_distance_to_reference(process, after, mean))
    if not distance > 0:
        raise ValueError(f"change_to must differ from the in-control value, got {changed:g}")
    return _on_lattice(mean + math.copysign(distance, after.moments()[0] - mean), process)


def _for_change(chart: Chart, process: Process, changed: float) -> Chart:
    """Set a CUSUM's k for this change. An upper chart, the default, turns to the change's side."""
    if not chart.has_field("head_start") or "k" not in chart.missing():
        raise ValueError(f"{option('change_to')} sets the k of a CUSUM; leave out {option('k')}")
    reference, mean = _reference(process, changed), float(process.moments()[0])
    side = "upper" if reference > mean else "lower"
    if (chart.side(), side) == ("lower", "upper"):
        raise ValueError(
            f"{option('sided', 'lower')} looks away from {option('change_to', changed)}"
        )
    chart = chart if chart.side() == "two" else chart.replace(sided=side)
    center = field_value(chart, "center")
    if not center and (side == "lower" or chart.side() == "two"):
        center = round(mean, 2) if process.discrete and round(mean, 2) > reference else mean
    return chart.replace(k=round(abs(reference - center), 14), center=center)


def _doubled_and_halved(process: Process) -> list[float] | None:
    """Return the high and low reference values for a doubling and a halving, if those suit.

    For a probability it is the odds that double.
    """
    if process.standardised or process.is_sample_variance:
        return None
    name, (mean, sd) = process.shift_field(), map(float, process.moments())
    now, is_chance = float(getattr(process, name)), process.domains[name].high == 1
    changes = [f * now / (1 + (f - 1) * now * is_chance) for f in (2, 0.5)]
    try:
        references = sorted((_reference(process, one) for one in changes), reverse=True)
    except ValueError:
        return None
    return references if 2 * (references[0] - mean) <= PLAINEST_DOUBLING * sd else None


def _pair(process: Process, references: list[float], arl0: float) -> Chart:
    """Calibrate an upper and a lower CUSUM that each give half of the false alarms."""
    high, low = references
    upper = float(calibrate(Cusum(high), 2 * arl0, process=process).h)
    lower = float(calibrate(Cusum(0.0, sided="lower", center=low), 2 * arl0, process=process).h)
    # The ARL is exact if a sum that signals has emptied the other. Each sample that it took
    # to get there lowered their total by high - low.
    most = float(getattr(process, "n", math.inf))
    lower = max(lower, upper * low / high if upper > lower + high - low else 0.0)
    if lower > upper + high - low:
        upper = max(
            upper, lower * (most - high) / (most - low) if most < math.inf else lower - high + low
        )
    return CusumPair(high, upper, low, lower)


def is_shewhart(chart: Chart) -> bool:
    """Tell whether a chart plots each observation, with limits in standard deviations."""
    return chart.is_shewhart_type and chart.has_center_and_scale


def is_plain_shewhart(chart: Chart) -> bool:
    """Tell whether a chart is `Shewhart` itself without runs rules, whose ARL is 1 / P(signal)."""
    return is_shewhart(chart) and not is_user_defined(chart) and not chart.runs_rule_names()


def usual_fields(chart: Chart, process: Process | None) -> dict[str, float]:
    """Choose the missing fields other than the limit, for a shift of one standard deviation."""
    missing, usual = chart.missing(), {"lam": 0.2, "k": 0.5}
    if process is not None and "k" in missing and "center" in chart.owner_of("k").defaults:
        mean, sd = map(float, process.moments())
        usual |= {"k": sd / 2, "center": field_value(chart, "center") or mean}
        if process.discrete:
            digits = 1 if sd > 0.5 else 2
            usual |= {
                "k": max(round(sd / 2, digits), 0.01),
                "center": round(usual["center"], digits),
            }
    if chart.limit_field() not in missing or not (opened := {"lam", "k"} & set(missing)):
        return {}
    return {name: value for name, value in usual.items() if name in opened or name == "center"}


def _completed(
    chart: Chart | None, process: Process | None, arl0: float | None, change_to: float | None
) -> Designed:
    """Return the chart with all that it lacks filled in, and notes that say so.

    `process` is that of the chart's observations, or None for standardised normal ones.
    """
    if chart is not None and not chart.missing() and change_to is None:
        if arl0 is not None:
            raise already_complete()
        return chart, ()
    goal, notes = DEFAULT_ARL0 if arl0 is None else arl0, []
    if change_to is not None:
        chart = _for_change(Cusum() if chart is None else chart, process or Normal(), change_to)
        notes.append("k is that of the likelihood-ratio CUSUM for the change that was named")
        if not chart.missing():
            return chart, tuple(notes)
    elif chart is None:
        if process is not None and (references := _doubled_and_halved(process)):
            return _pair(process, references, goal), (
                "no chart was given, so the likelihood-ratio CUSUMs for a doubling and a halving "
                f"were designed, for ARL0 {goal:g} together; {option('change_to', 'X')} looks for "
                "one change",
            )
        chart = Cusum(sided="two")
        chart = calibrate(chart.replace(**usual_fields(chart, process)), goal, process=process)
        return _plain(chart), (
            f"no chart was given, so a two-sided CUSUM was designed for ARL0 {goal:g}",
        )
    lacks_warning_limit = [*map(chart.role_of, chart.missing())] == [FieldRole.WARNING_LIMIT]
    if lacks_warning_limit and arl0 is None:
        inner = chart.with_fixed_intervals()
        inner = inner if process is None else inner.centred_on(process)
        goal = float(arl(inner, process or 0.0))
    usual = usual_fields(chart, process)
    solved = " and ".join(name for name in chart.missing() if name not in usual)
    measure = "ATS" if solved == "warning" else "ARL"
    notes.append(f"calibrated {solved} for an in-control {measure} of {goal:g}")
    return _plain(calibrate(chart.replace(**usual), goal, process=process)), tuple(notes)


@cached
def ready_chart(
    chart: Chart | None, process: Process | None, arl0: float | None, change_to: float | None
) -> Designed:
    """Complete the chart for observations from this process, centre it on them, and check it."""
    basis = Normal() if process is None and change_to is not None else process
    chart, notes = _completed(chart, basis, arl0, change_to)
    if process is not None:
        moments = location_and_scale(process)
        if moments is not None and not (process.standardised and moments == (0.0, 1.0)):
            chart = chart.centred_on(process)
    require_runnable(chart, Normal() if process is None else process)
    return chart, notes


def already_complete() -> ValueError:
    """Make the error for an ARL that is asked of a chart which has its limit."""
    return ValueError(
        f"{option('arl0')} sets the limit of a chart that lacks one; this one is complete"
    )
