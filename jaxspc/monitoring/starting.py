"""A new phase starts by fitting its data model and completing its chart."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

from jaxspc.charts import Chart
from jaxspc.charts.units import stated
from jaxspc.io import words
from jaxspc.io.options import option
from jaxspc.io.samples import Samples
from jaxspc.monitoring.baseline import Baseline
from jaxspc.monitoring.cache import fingerprint
from jaxspc.monitoring.default_charts import DEFAULT_ARL0, Designed, usual_fields
from jaxspc.monitoring.dynamic import linear_parts, with_some_limit
from jaxspc.monitoring.findings import Finding
from jaxspc.monitoring.guarantee import guaranteed_chart
from jaxspc.monitoring.models import DataModel
from jaxspc.monitoring.models.base import Guarantee, exact_arl
from jaxspc.monitoring.observations import field_value
from jaxspc.monitoring.settings import Settings
from jaxspc.monitoring.state import InControl, State
from jaxspc.monitoring.window import ALL, Window, baseline_samples, is_span, span_text, window_of
from jaxspc.processes import ObservationKind


class Phase(NamedTuple):
    """One phase of one stream, ready to run from the state `start`."""

    model: DataModel
    start: State
    data: Samples
    # Whether `start` was saved by an earlier run, and not made from these data.
    is_continued: bool
    notes: tuple[str, ...] = ()
    findings: tuple[Finding | str, ...] = ()


def chart_for(
    model: DataModel, settings: Settings, in_control: InControl, data: Samples
) -> Designed:
    """Return the chart to run. With dynamic limits it has no limit of its own."""
    if not settings.dynamic:
        return model.design(settings, in_control, data)
    chart, notes = settings.chart, []
    if chart is None:
        is_aimed = settings.change_to is not None
        chart = model.dynamic_chart_for_change if is_aimed else model.dynamic_chart
    if (name := chart.limit_field()) not in chart.missing():
        notes.append(f"dynamic limits take the place of the chart's {name}")
    if settings.change_to is None:
        is_standardised = model.charts_residuals or in_control.sigma is not None
        own = None if is_standardised else in_control.process
        chart = chart.with_fields(**usual_fields(chart.with_fields(**{name: None}), own))
    if lacking := set(chart.missing()) - {name, "k", "odds_ratio"}:
        raise ValueError(f"with dynamic limits the chart needs a value for {min(lacking)}")
    settings = settings._replace(chart=with_some_limit(chart), arl0=None)
    chart, designed = model.design(settings, in_control, data)
    return chart.with_fields(**{name: None}), (*designed, *notes)


def _with_defaults(settings: Settings, data: Samples, phase: str | None) -> Settings:
    """Fill in what is in control, where the settings leave that open but imply it."""
    process, chart = settings.process, settings.chart
    if phase is None and process is None and not settings.gives_level:
        if chart is None or data.owners is not None:
            return settings
        center, scale = stated(chart)
        return settings._replace(
            target=None if center is None else float(center),
            sigma=None if scale is None else float(scale),
        )
    if settings.baseline is not None:
        return settings
    if isinstance(process, str):
        return settings._replace(baseline=ALL)
    is_standardised = process is None or process.observation_kind in (
        ObservationKind.VECTOR,
        ObservationKind.MEAN_AND_VARIANCE,
    )
    if phase and is_standardised and (settings.target is None or settings.sigma is None):
        return settings._replace(baseline=ALL)
    return settings


def _window(
    settings: Settings, count: int, offset: int, is_phase: bool, excluded: tuple[int, ...]
) -> Window | None:
    """Return the samples to estimate from, if the settings name any."""
    if is_span(settings.baseline):
        return window_of(span_text(settings.baseline), excluded, offset, count, cut=is_phase)
    if settings.estimator is not None:
        raise ValueError(
            f"estimator needs {option('baseline', 'N')}, the number of samples to estimate from"
        )
    if excluded:
        raise ValueError("exclude leaves samples out of the baseline, but none is estimated here")
    return None


def _with_guarantee(model: DataModel, start: State, probability: float) -> State:
    """Record the guarantee that is asked for. `with_guaranteed_limits` then widens the limit."""
    if model.guarantee is Guarantee.UNAVAILABLE:
        raise ValueError(
            f"guarantee is for a chart of one statistic, got {words.short_name(start.chart)}"
        )
    if model.guarantee is Guarantee.NORMAL_THEORY and not isinstance(start.baseline, Baseline):
        raise ValueError(
            "guarantee needs a baseline of normal data, or process 'empirical', whose error it "
            "allows for"
        )
    arl0 = exact_arl(start.chart, start.process)
    return dataclasses.replace(start, guaranteed=(arl0, probability))


def start_phase(
    model: DataModel,
    settings: Settings,
    data: Samples,
    offset: int,
    name: str | None,
    excluded: tuple[int, ...],
) -> Phase:
    """Fit a phase whose samples follow the first `offset` of their stream."""
    if not data.present.any():
        raise ValueError("data must hold at least one number, but every value is missing")
    settings, notes = _with_defaults(settings, data, name), []
    window, baseline = _window(settings, len(data), offset, name is not None, excluded), None
    if window is not None:
        baseline = baseline_samples(data, window, offset)
        if window.asked == ALL and (model.estimates_level or not settings.dynamic):
            whose = "all samples" if name is None else "all samples of each phase"
            notes.append(
                f"{whose} served as the baseline; {option('baseline', 'N')} takes the first N"
            )
        outside = [n for n in excluded if 0 < n - offset <= len(data) and n not in window.excluded]
        if outside:
            samples = words.numbered("sample", outside)
            notes.append(f"excluding {samples}, outside the baseline, changed nothing")
    in_control, findings = model.fit(settings, baseline, data)
    chart, design_notes = chart_for(model, settings, in_control, data)
    start = State(
        chart,
        **in_control._asdict(),
        restart=settings.restart or False,
        samples=offset,
        window=window,
        phase=name,
        count_spread=settings.count_spread or False,
        dynamic=(settings.arl0 or DEFAULT_ARL0) if settings.dynamic else None,
    )
    if settings.dynamic:
        # This refuses a chart that cannot have dynamic limits, while its stream is still known.
        linear_parts(model.chart_input(start, data).chart)
    if settings.guarantee is not None:
        start = _with_guarantee(model, start, settings.guarantee)
    return Phase(model, start, data, False, (*design_notes, *notes), tuple(findings))


def with_guaranteed_limits(phases: list[Phase]) -> list[Phase]:
    """Widen the new phases' limits. Those that share a chart get the widest that any needs."""

    def limit(chart: Chart) -> float:
        return field_value(chart, chart.limit_field())

    keys: dict[int, Hashable] = {}
    widest: dict[Hashable, Chart] = {}
    for index, (model, start, _, is_continued, *_) in enumerate(phases):
        if start.guaranteed and not is_continued:
            key = keys[index] = fingerprint((start.chart, start.process))
            chart = guaranteed_chart(model, start, *start.guaranteed)
            widest[key] = max(widest.get(key, chart), chart, key=limit)
    phases = list(phases)
    for index, key in keys.items():
        start = dataclasses.replace(phases[index].start, chart=widest[key])
        phases[index] = phases[index]._replace(start=start)
    return phases
