"""Proportions and rates are counts, each with its own trials or exposure.

A likelihood-ratio CUSUM takes each sample's score. Any other chart takes the count in its own
standard deviations from its own mean.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import repeat
from typing import ClassVar

import numpy as np

from jaxspc.charts import Chart
from jaxspc.charts.units import stated
from jaxspc.core import Domain, suggestion
from jaxspc.design.estimated.sigma import mean_range
from jaxspc.io.options import option
from jaxspc.io.samples import Samples
from jaxspc.io.tables.totals import SIZE_ROLES, role_of
from jaxspc.monitoring import checks, findings
from jaxspc.monitoring.baseline import single
from jaxspc.monitoring.default_charts import (
    Designed,
    is_plain_shewhart,
    is_shewhart,
    ready_chart,
)
from jaxspc.monitoring.denominators import Denominators
from jaxspc.monitoring.dynamic import discretised
from jaxspc.monitoring.findings import Finding, Subject
from jaxspc.monitoring.models import fitting
from jaxspc.monitoring.models.base import (
    Bounds,
    ChartInput,
    DataModel,
    Description,
    Estimates,
    Events,
    Fit,
    exact_arl,
    present,
)
from jaxspc.monitoring.models.sized.counting import CountFamily
from jaxspc.monitoring.models.sized.cusums import RateCusum, RateCusumPair
from jaxspc.monitoring.models.sized.design import (
    Scoring,
    designed,
    mixed_arl,
    shewhart_arl,
)
from jaxspc.monitoring.observations import (
    Observations,
)
from jaxspc.monitoring.settings import Settings
from jaxspc.monitoring.state import InControl, State
from jaxspc.numerics.carrying import Law
from jaxspc.processes import Binomial, NegativeBinomial, Normal, Poisson, Process

LANEY = "laney"
NAMES = {"out_of": ("binomial", LANEY), "exposure": ("poisson", "negative-binomial", LANEY)}
CHANGED_SIZES = 2.0


@dataclass(frozen=True)
class RateEstimates(Estimates):
    """A rate or proportion with its family, Laney's `dispersion` if any, and the range of sizes."""

    family: CountFamily
    is_estimated: bool
    dispersion: float | None
    size_range: tuple[float, float] | None


def _parts(in_control: InControl) -> tuple[CountFamily, Denominators]:
    assert in_control.denominators is not None
    return CountFamily.of(in_control.known_process()), in_control.denominators


def _suits(process: Process | str, role: str) -> bool:
    """Tell whether a process, or its name, is one of counts with this kind of size."""
    if isinstance(process, str):
        return process in NAMES[role]
    if role == "out_of":
        return process.binomial_trials() is not None
    return process.poisson_mixing_shape() is not None


def _known(data: Samples, role: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the counts and sizes of the samples that have both."""
    return data.values[data.present], data.sides[role][data.present]


def _per_unit(role: str, rate: float) -> Process:
    return Binomial(1, rate) if role == "out_of" else Poisson(rate)


def _laney(family: CountFamily, counts: np.ndarray, sizes: np.ndarray) -> float:
    """Estimate the sd of the standardised counts by their moving range (Laney, 2002)."""
    factor = float(np.abs(np.diff(family.standardised(counts, sizes))).mean() / mean_range(2))
    if factor < 1e-9:
        raise ValueError("the baseline's rates do not vary, so Laney's chart has no limits")
    return factor


def _shows_each_value(chart: Chart) -> bool:
    return is_shewhart(chart.unwrapped())


def _bounds(chart: Chart, family: CountFamily, typical: float, sizes: np.ndarray) -> Bounds:
    if _shows_each_value(chart):
        return Bounds(0.0, 1.0 if family.is_binomial else None)
    if chart.has_field("k"):
        return Bounds()
    # An average weighs a large sample's rate by more than 1, and so may pass either end.
    largest = np.max(sizes, initial=typical)
    weight = float(family.sd(typical) / typical * largest / family.sd(largest))
    high = family.rate + weight * (1 - family.rate) if family.is_binomial else None
    return Bounds(family.rate * (1 - weight), high)


def _chart_name(chart: Chart, family: CountFamily, mix: Denominators) -> str | None:
    if not is_shewhart(chart):
        return "CUSUM" if isinstance(chart, Scoring) else None
    letter = "p" if family.is_binomial else "u"
    return f"Laney {letter}'" if mix.dispersion else letter


def _columns(data: Samples, role: str, rate: float) -> dict[str, np.ndarray]:
    sizes = data.sides[role]
    return {"events": data.values, role.replace("_", " "): sizes, "expected": rate * sizes}


class Sized(DataModel):
    """Counts come with trials or exposures. The state's process is that of one trial or unit."""

    name = LANEY
    classes = (RateCusum, RateCusumPair)
    roles: ClassVar = dict.fromkeys(SIZE_ROLES, "sizes")
    charts_residuals = True

    def prepare(self, settings: Settings, data: Samples) -> tuple[Settings, Samples]:
        role, process = role_of(data), settings.process
        kept = settings.state.denominators if settings.state else None
        if kept and role != kept.role:
            raise ValueError(f"the state is that of counts with sizes: give {option(kept.role)}")
        if role is None:
            raise ValueError(
                f"this chart needs each sample's size: give {option('out_of')} or "
                f"{option('exposure')}"
            )
        if process is not None and not _suits(process, role):
            raise ValueError(
                f"with {option(role)} the process is {' or '.join(NAMES[role])}, got {process!r}"
                f"{suggestion(process, NAMES[role])}; "
                f"{option('target')} gives the {'proportion' if role == 'out_of' else 'rate'}"
            )
        if (settings.sigma, settings.estimator) != (None, None) or settings.units == "data":
            raise ValueError(
                "a count's spread follows from its size: leave out the sigma, estimator and units"
            )
        if settings.target is not None:
            if process not in (None, NAMES[role][0]):
                raise ValueError(f"give either the target or the process {process!r}, not both")
            domain = Domain(0, 1) if role == "out_of" else Domain(0)
            process = _per_unit(role, single(settings.target, "target", domain))
        elif isinstance(process, Process) and role == "out_of":
            process = process.replace(n=1)
        elif process is None and not kept:
            process = NAMES[role][0]
        return settings._replace(process=process, target=None), data

    def fit(self, settings: Settings, baseline: Samples | None, data: Samples) -> Fit:
        role = role_of(data)
        assert role is not None
        if not isinstance(name := settings.process, str):
            if settings.baseline is not None:
                raise ValueError("the rate in control is given, so leave out the baseline")
            return Fit(InControl(name, denominators=Denominators.of(role, _known(data, role)[1])))
        if baseline is None:
            raise ValueError("a saved baseline of measurements does not suit counts with sizes")
        counts, sizes = _known(baseline, role)
        events, rate = counts.sum(), float(counts.sum() / sizes.sum())
        if not (events := min(events, sizes.sum() - events) if role == "out_of" else events):
            raise ValueError(
                f"{'every trial of the baseline is an' if rate else 'the baseline holds no'} "
                "event, so no rate can be estimated; use a longer baseline, or give the "
                f"{option('target')}"
            )
        process, mix = _per_unit(role, rate), Denominators.of(role, sizes)
        found = fitting.few_events(events)
        if name == "negative-binomial":
            process = NegativeBinomial(*fitting.negative_binomial(counts, sizes))
        elif name == LANEY:
            mix = dataclasses.replace(
                mix, dispersion=_laney(CountFamily.of(process), counts, sizes)
            )
        if name != NAMES[role][0]:
            found += fitting.few_samples(len(counts))
        return Fit(InControl(process, model=name, denominators=mix), found)

    def design(self, settings: Settings, in_control: InControl, data: Samples) -> Designed:
        (family, mix), chart, change = _parts(in_control), settings.chart, settings.change_to
        if chart is not None and not isinstance(chart, Scoring):
            center, scale = stated(chart)
            if center or scale not in (None, 1):
                raise ValueError(
                    "each sample's centre and scale follow from its size: leave out the chart's"
                )
        if mix.dispersion is None:
            return designed(chart, family, mix, settings.arl0, change)
        if isinstance(chart, Scoring):
            raise ValueError("Laney's model has no likelihood ratio: give a Cusum, or no chart")
        if change is not None:
            change = family.standardised(change * mix.typical, mix.typical) / mix.dispersion
        return ready_chart(chart, None, settings.arl0, change and float(change))

    def observe(self, state: State, data: Samples) -> Observations:
        (family, mix), chart = _parts(state.in_control), state.chart
        counts, sizes = data.values, np.where(data.present, data.sides[mix.role], np.nan)
        # A new mean is a total over the roots of these weights.
        rates, weights = counts / sizes, np.nan_to_num(sizes, nan=1.0) ** 2
        if isinstance(chart, Scoring):
            scores = [family.score(r, counts, sizes, mix.typical) for r in chart.ratios()]
            x = np.stack(scores, axis=1) if len(scores) > 1 else scores[0]
            is_linear = family.shape == math.inf
            origin = family.reference(chart.ratios()[0]) if is_linear else math.nan
            return Observations(x, origin, 1.0, rates, weights)
        factor = mix.dispersion or 1.0
        unit = factor * family.sd(sizes) / sizes
        x, weights = (rates - family.rate) / unit, np.nan_to_num(unit, nan=1.0) ** -2.0
        if not _shows_each_value(chart):
            unit = factor * family.sd(mix.typical) / mix.typical
        elif len(known := np.unique(unit[data.present])) == 1:
            unit = known[0]
        return Observations(x, family.rate, unit, rates, weights)

    def chart_input(self, state: State, data: Samples) -> ChartInput:
        (family, mix), chart = _parts(state.in_control), state.chart

        @functools.lru_cache(1024)
        def at_size(size: float) -> Law:
            counts, chances, *_ = family.distribution(size)
            if isinstance(chart, RateCusum):
                return Law(family.score(float(chart.ratio), counts, size, mix.typical), chances)
            return Law(family.standardised(counts, size), chances)

        def distributions() -> Iterable[Law]:
            if mix.dispersion is not None:
                return repeat(discretised(Normal()))
            return map(at_size, np.where(data.present, data.sides[mix.role], 1.0).tolist())

        plain = chart.sides()[0] if isinstance(chart, RateCusum) else chart
        return ChartInput(plain, (2,) if isinstance(chart, RateCusumPair) else (), distributions)

    def arl0(self, state: State, data: Samples) -> float:
        family, mix = _parts(state.in_control)
        if mix.dispersion is not None:
            return exact_arl(state.chart, None)
        sizes = _known(data, mix.role)[1] if len(data) else np.empty(0)
        at_hand = Denominators.of(mix.role, sizes) if sizes.size else mix
        if not is_plain_shewhart(state.chart):
            return mixed_arl(state.chart, family, at_hand, mix.typical)
        if not sizes.size:
            return shewhart_arl(state.chart, family, mix.sizes, mix.shares)
        kinds, counts = np.unique(sizes, return_counts=True)
        return shewhart_arl(state.chart, family, kinds, counts / len(sizes))

    def check(self, state: State, data: Samples, observations: Observations) -> list[Finding]:
        family, mix = _parts(state.in_control)
        kept = ~np.isnan(observations.x.reshape(len(data), -1)[:, 0])
        if not kept.any():
            return []
        counts, sizes = data.values[kept], data.sides[mix.role][kept]
        found: list[Finding] = []
        if mix.dispersion is None and family.shape == math.inf:
            found += present(checks.overdispersed_rates(counts, sizes, family.is_binomial))
        if mix.dispersion is not None and family.rate * np.median(sizes) < 5:
            found.append(findings.SmallCountsForLaney(NAMES[mix.role][-2]))
        roots = np.sqrt(counts) - np.sqrt(family.rate * sizes)
        found += present(checks.autocorrelation(roots, Subject.RATES))
        change, is_fixed = sizes.mean() / mix.typical, not (state.dynamic or mix.dispersion)
        is_far = abs(math.log(change)) > math.log(CHANGED_SIZES) and len(sizes) > 1
        if is_fixed and is_far and not _shows_each_value(state.chart):
            found.append(findings.ChangedSizes(change))
        return found

    def describe(self, state: State, data: Samples) -> Description:
        family, mix = _parts(state.in_control)
        counts, sizes = _known(data, mix.role)

        if family.is_binomial:
            quantity = f"share of {data.name}" if data.name else "proportion"
        else:
            quantity = f"rate of {data.name}" if data.name else "rate"
        size_range = (sizes.min(), sizes.max()) if sizes.size else None
        estimates = RateEstimates(family, state.model is not None, mix.dispersion, size_range)
        is_laney = mix.dispersion is not None
        return Description.of(data, estimates)._replace(
            quantity=quantity,
            target=family.rate,
            centre=family.rate,
            bounds=_bounds(state.chart, family, mix.typical, sizes),
            chart_name=_chart_name(state.chart, family, mix),
            arl_assumption="if the rates are normal" if is_laney else "at the sizes at hand",
            ats_obstacle=None if is_laney else "there is no exact ATS for counts with sizes",
            events=Events(counts.sum(), family.rate * sizes.sum()),
            columns=functools.partial(_columns, data, mix.role, family.rate),
        )
