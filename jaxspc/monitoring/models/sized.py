"""Proportions and rates: counts, each with its own trials or exposure.

A likelihood-ratio CUSUM takes each sample's score. Any other chart takes the count in its own
standard deviations from its own mean.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable
from itertools import repeat
from typing import Any

import numpy as np

from jaxspc.charts import Chart, Shewhart
from jaxspc.charts.units import stated
from jaxspc.core import Domain, suggestion
from jaxspc.design.estimated.sigma import mean_range
from jaxspc.io.samples import Samples
from jaxspc.monitoring import checks
from jaxspc.monitoring.baseline import single
from jaxspc.monitoring.denominators import ROLES, Counting, Denominators
from jaxspc.monitoring.laws import law_of
from jaxspc.monitoring.models import fitting
from jaxspc.monitoring.models.base import DataModel, Standard, exact_arl, ready_chart
from jaxspc.monitoring.models.scores import RateCusum, RateCusumPair
from jaxspc.monitoring.models.sized_design import (
    Scoring,
    designed,
    is_plain_shewhart,
    mixed_arl,
    shewhart_arl,
)
from jaxspc.monitoring.observations import Observations
from jaxspc.monitoring.settings import Request
from jaxspc.monitoring.state import State
from jaxspc.numerics.carrying import Law
from jaxspc.processes import Binomial, NegativeBinomial, Normal, Poisson, Process

LANEY = "laney"
NAMES = {"out_of": ("binomial", LANEY), "exposure": ("poisson", "negative-binomial", LANEY)}
KINDS = {"out_of": Binomial, "exposure": Poisson | NegativeBinomial}
CHANGED_SIZES = 2.0


def _role(sides: Any) -> str | None:
    return next((role for role in ROLES if role in sides), None)


def has_sizes(request: Request) -> bool:
    is_laney = isinstance(request.process, str) and request.process == LANEY
    return is_laney or _role(request.sides) is not None or isinstance(request.chart, Scoring)


def _flag(role: str) -> str:
    return f"--{role.replace('_', '-')}"


def _parts(start: Any) -> tuple[Counting, Denominators]:
    return Counting.of(start.process), start.denominators


def _known(data: Samples, role: str) -> tuple[np.ndarray, np.ndarray]:
    """The counts and sizes of the samples that have both."""
    return data.values[data.present], data.sides[role][data.present]


def _per_unit(role: str, rate: float) -> Process:
    return Binomial(1, rate) if role == "out_of" else Poisson(rate)


def _laney(counting: Counting, counts: np.ndarray, sizes: np.ndarray) -> float:
    """The standard deviation of the standardised counts, by their moving range (Laney, 2002)."""
    factor = float(np.abs(np.diff(counting.standardised(counts, sizes))).mean() / mean_range(2))
    if factor < 1e-9:
        raise ValueError("the baseline's rates do not vary, so Laney's chart has no limits")
    return factor


def _shows_each_value(chart: Chart) -> bool:
    return isinstance(getattr(chart, "chart", chart), Shewhart)


class Sized(DataModel):
    """The process is that of one trial, or of one unit of exposure."""

    def prepare(self, request: Request, data: Samples) -> tuple[Request, Samples]:
        role, process = _role(data.sides), request.process
        kept = request.state and request.state.denominators
        if kept and role != kept.role:
            raise ValueError(f"the state is that of counts with sizes: give {_flag(kept.role)}")
        if role is None:
            raise ValueError("this chart needs each sample's size: give --out-of or --exposure")
        is_named = isinstance(process, str)
        if not (process in NAMES[role] if is_named else isinstance(process, KINDS[role] | None)):
            raise ValueError(
                f"with {_flag(role)} the process is {' or '.join(NAMES[role])}, got {process!r}"
                f"{suggestion(process, NAMES[role])}; "
                f"--target gives the {'proportion' if role == 'out_of' else 'rate'}"
            )
        if (request.sigma, request.estimator) != (None, None) or request.units == "data":
            raise ValueError(
                "a count's spread follows from its size: leave out the sigma, estimator and units"
            )
        if request.target is not None:
            if process not in (None, NAMES[role][0]):
                raise ValueError(f"give either the target or the process {process!r}, not both")
            domain = Domain(0, 1) if role == "out_of" else Domain(0)
            process = _per_unit(role, single(request.target, "target", domain))
        elif isinstance(process, Binomial):
            process = process.replace(n=1)
        elif process is None and not kept:
            process = NAMES[role][0]
        return request._replace(process=process, target=None), data

    def fit(self, request: Request, baseline: Samples | None) -> tuple[Standard, list[str]]:
        role = _role(request.sides)
        assert role is not None
        if not isinstance(name := request.process, str):
            if request.baseline is not None:
                raise ValueError("the rate in control is given, so leave out the baseline")
            return Standard(name), []
        if baseline is None:
            raise ValueError("a saved baseline of measurements does not suit counts with sizes")
        counts, sizes = _known(baseline, role)
        events, rate = counts.sum(), float(counts.sum() / sizes.sum())
        if not (events := min(events, sizes.sum() - events) if role == "out_of" else events):
            raise ValueError(
                f"{'every trial of the baseline is an' if rate else 'the baseline holds no'} "
                "event, so no rate can be estimated; use a longer baseline, or give the --target"
            )
        process, mix = _per_unit(role, rate), Denominators.of(role, sizes)
        warnings = fitting.few_events(events)
        if name == "negative-binomial":
            process = NegativeBinomial(*fitting.negative_binomial(counts, sizes))
        elif name == LANEY:
            mix = dataclasses.replace(mix, dispersion=_laney(Counting.of(process), counts, sizes))
        if name != NAMES[role][0]:
            warnings += fitting.few_samples(len(counts))
        return Standard(process, model=name, denominators=mix), warnings

    def completed(self, standard: Standard, data: Samples) -> Standard:
        if standard.denominators is not None:
            return standard
        role = _role(data.sides)
        assert role is not None
        return standard._replace(denominators=Denominators.of(role, _known(data, role)[1]))

    def charted(self, standard: Standard) -> Process | None:
        return None

    def chart(
        self, request: Request, standard: Standard, data: Samples
    ) -> tuple[Chart, tuple[str, ...]]:
        (counting, mix), chart, change = _parts(standard), request.chart, request.change_to
        if chart is not None and not isinstance(chart, Scoring):
            center, scale = stated(chart)
            if center or scale not in (None, 1):
                raise ValueError(
                    "each sample's centre and scale follow from its size: leave out the chart's"
                )
        if mix.dispersion is None:
            return designed(chart, counting, mix, request.arl0, change)
        if isinstance(chart, Scoring):
            raise ValueError("Laney's model has no likelihood ratio: give a Cusum, or no chart")
        if change is not None:
            change = counting.standardised(change * mix.typical, mix.typical) / mix.dispersion
        return ready_chart(chart, None, request.arl0, change and float(change))

    def observe(self, start: State, data: Samples) -> Observations:
        (counting, mix), chart = _parts(start), start.chart
        counts, sizes = data.values, np.where(data.present, data.sides[mix.role], np.nan)
        # A new mean is a total over the roots of these weights.
        rates, weights = counts / sizes, np.nan_to_num(sizes, nan=1.0) ** 2
        if isinstance(chart, Scoring):
            scores = [counting.score(r, counts, sizes, mix.typical) for r in chart.ratios()]
            x = np.stack(scores, axis=1) if len(scores) > 1 else scores[0]
            is_linear = counting.shape == math.inf
            origin = counting.reference(chart.ratios()[0]) if is_linear else math.nan
            return Observations(x, origin, 1.0, rates, weights)
        factor = mix.dispersion or 1.0
        unit = factor * counting.sd(sizes) / sizes
        x, weights = (rates - counting.rate) / unit, np.nan_to_num(unit, nan=1.0) ** -2.0
        if not _shows_each_value(chart):
            unit = factor * counting.sd(mix.typical) / mix.typical
        elif len(known := np.unique(unit[data.present])) == 1:
            unit = known[0]
        return Observations(x, counting.rate, unit, rates, weights)

    def fed(self, start: State) -> Chart:
        return start.chart.sides()[0] if isinstance(start.chart, RateCusum) else start.chart

    def shape(self, start: State) -> tuple[int, ...]:
        return (2,) if isinstance(start.chart, RateCusumPair) else ()

    def laws(self, start: State, data: Samples) -> Iterable[Law]:
        (counting, mix), chart = _parts(start), start.chart
        if mix.dispersion is not None:
            return repeat(law_of(Normal()))

        @functools.lru_cache(1024)
        def law(size: float) -> Law:
            counts, chances, *_ = counting.law(size)
            if isinstance(chart, RateCusum):
                return Law(counting.score(float(chart.ratio), counts, size, mix.typical), chances)
            return Law(counting.standardised(counts, size), chances)

        return map(law, np.where(data.present, data.sides[mix.role], 1.0).tolist())

    def arl0(self, start: State, data: Samples) -> float:
        counting, mix = _parts(start)
        if mix.dispersion is not None:
            return exact_arl(start.chart, None)
        sizes = _known(data, mix.role)[1] if len(data) else np.empty(0)
        at_hand = Denominators.of(mix.role, sizes) if sizes.size else mix
        if not is_plain_shewhart(start.chart):
            return mixed_arl(start.chart, counting, at_hand, mix.typical)
        if not sizes.size:
            return shewhart_arl(start.chart, counting, mix.sizes, mix.shares)
        kinds, counts = np.unique(sizes, return_counts=True)
        return shewhart_arl(start.chart, counting, kinds, counts / len(sizes))

    def arl_basis(self, start: State) -> str:
        is_laney = _parts(start)[1].dispersion is not None
        return ", if the rates are normal" if is_laney else ", at the sizes at hand"

    def doubts(self, start: State, data: Samples, observations: Observations) -> list[str]:
        (counting, mix), found = _parts(start), []
        kept = ~np.isnan(observations.x.reshape(len(data), -1)[:, 0])
        counts, sizes = data.values[kept], data.sides[mix.role][kept]
        if mix.dispersion is None and counting.shape == math.inf:
            found.append(checks.overdispersed_rates(counts, sizes, counting.among))
        if not kept.any():
            return []
        if mix.dispersion is not None and counting.rate * np.median(sizes) < 5:
            found.append(
                "Laney's limits take the rates as normal, but most samples expect under 5 events; "
                f"--process {NAMES[mix.role][-2]} has exact limits"
            )
        roots = np.sqrt(counts) - np.sqrt(counting.rate * sizes)
        if correlated := checks.autocorrelation(roots, "the rates are"):
            cure = "for seasons give the expected counts as --exposure"
            found.append(f"{correlated.rpartition('; ')[0]}; {cure}")
        change, is_fixed = sizes.mean() / mix.typical, not (start.dynamic or mix.dispersion)
        is_far = abs(math.log(change)) > math.log(CHANGED_SIZES) and len(sizes) > 1
        if is_fixed and is_far and not _shows_each_value(start.chart):
            found.append(
                f"the sizes are {change:.2g} times those for which the limit was set, which "
                "moves the ARL; --dynamic follows the sizes"
            )
        return [text for text in found if text]

    def target(self, start: State) -> float | None:
        return _parts(start)[0].rate

    centre = target

    def bounds(self, start: State, data: Samples) -> tuple[Any, Any]:
        counting, mix = _parts(start)
        if _shows_each_value(start.chart):
            return 0.0, 1.0 if counting.among else None
        if start.chart.has_field("k"):
            return None, None
        # An average weighs a large sample's rate by more than 1, and so may pass either end.
        largest = np.max(data.sides[mix.role][data.present], initial=mix.typical)
        weight = counting.sd(mix.typical) / mix.typical * largest / counting.sd(largest)
        high = counting.rate + weight * (1 - counting.rate) if counting.among else None
        return counting.rate * (1 - weight), high

    def kind(self, start: State) -> str | None:
        counting, mix = _parts(start)
        if not isinstance(start.chart, Shewhart):
            return "CUSUM" if isinstance(start.chart, Scoring) else None
        letter = "p" if counting.among else "u"
        return f"Laney {letter}'" if mix.dispersion else letter

    def quantity(self, start: State, name: str | None) -> str | None:
        if _parts(start)[0].among:
            return f"share of {name}" if name else "proportion"
        return f"rate of {name}" if name else "rate"

    def facts(self, start: State, source: str) -> list[tuple[str, str]]:
        counting, mix = _parts(start)
        whence = "given" if start.model is None else f"estimated from {source}"
        name, unit = ("Proportion", "") if counting.among else ("Rate", " per unit of exposure")
        lines = [(name, f"{counting.rate:.5g}{unit} ({whence})")]
        if mix.dispersion is not None:
            usual = "binomial" if counting.among else "Poisson"
            text = f"Laney's: the standard deviation is {mix.dispersion:.4g} times the {usual} one"
            lines.append(("Dispersion", text))
        elif counting.shape < math.inf:
            lines.append(("Dispersion", f"negative binomial, of size {counting.shape:.4g}"))
        return lines

    def findings(self, start: State, data: Samples) -> list[tuple[str, str]]:
        counting, mix = _parts(start)
        counts, sizes = _known(data, mix.role)
        if not sizes.size:
            return []
        span = " to ".join(dict.fromkeys(f"{end:,.7g}" for end in (sizes.min(), sizes.max())))
        expected = counting.rate * sizes.sum()
        return [
            ("Trials" if counting.among else "Exposure", f"{span} a sample"),
            ("Events", f"{counts.sum():,.0f} observed, {expected:,.1f} expected"),
        ]

    def columns(self, start: State, data: Samples) -> dict[str, Any]:
        counting, mix = _parts(start)
        sizes = data.sides[mix.role]
        name = mix.role.replace("_", " ")
        return {"events": data.values, name: sizes, "expected": counting.rate * sizes}
