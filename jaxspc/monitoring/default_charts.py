"""The chart for a run in which none, or only part of one, was given."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import jax

from jaxspc.charts import Chart, Cusum, Vsi
from jaxspc.charts.cusum_pair import CusumPair
from jaxspc.design.calibration import calibrate
from jaxspc.design.likelihood_ratio import likelihood_ratio_k
from jaxspc.exact import arl
from jaxspc.monitoring.cache import cached
from jaxspc.processes import Process, SampleVariance
from jaxspc.runtime.programs import program

DEFAULT_ARL0 = 370.0
# Past this many standard deviations a doubling is so plain that a chart for it would miss much.
PLAINEST_DOUBLING = 5.0


@program()
def _distance_to_reference(before: Process, after: Process, mean: float) -> jax.Array:
    return likelihood_ratio_k(before, after, center=mean)


def _plain(chart: Chart) -> Chart:
    return jax.tree.map(lambda field: field if getattr(field, "ndim", 0) else float(field), chart)


def _on_lattice(reference: float, process: Process) -> float:
    """Sums of counts are analysed on a lattice, which a reference of few digits keeps coarse."""
    if not process.discrete:
        return reference
    # Rare events need a finer one, for the reference to stay apart from the mean.
    allowed = abs(reference - float(process.moments()[0])) / 20
    if abs(round(reference, 2) - reference) <= allowed:
        return round(reference, 2)
    near = (float(Fraction(reference).limit_denominator(2**power)) for power in range(5, 40))
    return next((one for one in near if abs(one - reference) <= allowed), reference)


def _reference(process: Process, changed: float) -> float:
    """The observation at which the likelihood ratio of this change is 1."""
    mean, after = float(process.moments()[0]), process.replace(**{process.shift_field(): changed})
    distance = float(_distance_to_reference(process, after, mean))
    if not distance > 0:
        raise ValueError(f"change_to must differ from the in-control value, got {changed:g}")
    return _on_lattice(mean + math.copysign(distance, after.moments()[0] - mean), process)


def _for_change(chart: Chart, process: Process, changed: float) -> Chart:
    """An upper chart, which is the default, turns to the side of the change."""
    if not chart.has_field("head_start") or "k" not in chart.missing():
        raise ValueError("--change-to sets the k of a CUSUM; leave out --k")
    reference, mean = _reference(process, changed), float(process.moments()[0])
    side = "upper" if reference > mean else "lower"
    if (chart.side(), side) == ("lower", "upper"):
        raise ValueError(f"--sided lower looks away from --change-to {changed:g}")
    chart = chart if chart.side() == "two" else chart.replace(sided=side)
    center = float(getattr(chart.owner_of("center"), "center"))  # noqa: B009
    if not center and (side == "lower" or chart.side() == "two"):
        center = round(mean, 2) if process.discrete and round(mean, 2) > reference else mean
    return chart.replace(k=round(abs(reference - center), 14), center=center)


def _doubled_and_halved(process: Process) -> list[float] | None:
    """The references for a doubling and a halving, of the odds for a probability; high first."""
    if process.standardised or isinstance(process, SampleVariance):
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
    """Each side gives half of the false alarms."""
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


def usual_fields(chart: Chart, process: Process | None) -> dict[str, float]:
    """Values for what is open besides the limit: those for a shift of one standard deviation."""
    missing, usual = chart.missing(), {"lam": 0.2, "k": 0.5}
    if process is not None and "k" in missing and "center" in chart.owner_of("k").defaults:
        mean, sd = map(float, process.moments())
        usual |= {"k": sd / 2, "center": float(getattr(chart.owner_of("k"), "center")) or mean}  # noqa: B009
        if process.discrete:
            digits = 1 if sd > 0.5 else 2
            usual |= {
                "k": max(round(sd / 2, digits), 0.01),
                "center": round(usual["center"], digits),
            }
    if chart.limit_field() not in missing or not (opened := {"lam", "k"} & set(missing)):
        return {}
    return {name: value for name, value in usual.items() if name in opened or name == "center"}


@cached
def completed(
    chart: Chart | None, process: Any, arl0: float | None, change_to: float | None
) -> tuple[Chart, tuple[str, ...]]:
    """The chart with all that it lacks filled in, and notes that say so.

    `process` is that of the chart's observations, or None for standardised normal ones.
    """
    if chart is not None and not chart.missing() and change_to is None:
        if arl0 is not None:
            raise ValueError(
                "--arl0 sets the limit of a chart that lacks one; this one is complete"
            )
        return chart, ()
    goal, notes = DEFAULT_ARL0 if arl0 is None else arl0, []
    if change_to is not None:
        chart = _for_change(Cusum() if chart is None else chart, process, change_to)
        notes.append("k is that of the likelihood-ratio CUSUM for the change that was named")
        if not chart.missing():
            return chart, tuple(notes)
    elif chart is None:
        if process is not None and (references := _doubled_and_halved(process)):
            return _pair(process, references, goal), (
                "no chart was given, so the likelihood-ratio CUSUMs for a doubling and a halving "
                f"were designed, for ARL0 {goal:g} together; --change-to X looks for one change",
            )
        chart = Cusum(sided="two")
        chart = calibrate(chart.replace(**usual_fields(chart, process)), goal, process=process)
        return _plain(chart), (
            f"no chart was given, so a two-sided CUSUM was designed for ARL0 {goal:g}",
        )
    if isinstance(chart, Vsi) and chart.missing() == ["warning"] and arl0 is None:
        inner = chart.chart if process is None else chart.chart.centred_on(process)
        goal = float(arl(inner, process or 0.0))
    usual = usual_fields(chart, process)
    solved = " and ".join(name for name in chart.missing() if name not in usual)
    measure = "ATS" if solved == "warning" else "ARL"
    notes.append(f"calibrated {solved} for an in-control {measure} of {goal:g}")
    return _plain(calibrate(chart.replace(**usual), goal, process=process)), tuple(notes)
