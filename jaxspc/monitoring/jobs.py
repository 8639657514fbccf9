"""Where each phase of a stream starts: from a saved state, or from a model fitted to it."""

from __future__ import annotations

import dataclasses
import math
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.charts.cusum import Cusum
from jaxspc.charts.units import stated
from jaxspc.io import words
from jaxspc.io.samples import Samples, label_at, label_text
from jaxspc.io.tables.totals import role_of
from jaxspc.io.words import short_name
from jaxspc.monitoring.baseline import Baseline
from jaxspc.monitoring.cache import fingerprint
from jaxspc.monitoring.default_charts import DEFAULT_ARL0, usual_fields
from jaxspc.monitoring.dynamic import linear_parts, with_some_limit
from jaxspc.monitoring.history import resumed
from jaxspc.monitoring.models import RISKS, DataModel, Standard, model_for, model_of
from jaxspc.monitoring.models.base import exact_arl
from jaxspc.monitoring.performance import guaranteed_chart
from jaxspc.monitoring.settings import (
    ALL,
    Request,
    baseline_samples,
    is_span,
    sample_numbers,
    span_text,
    window_of,
)
from jaxspc.monitoring.state import State, States
from jaxspc.processes.vectors import VectorProcess

MAX_PHASES = 1000


class Job(NamedTuple):
    """One phase of one stream. `fresh` says that it does not continue a saved run."""

    start: State
    data: Samples
    fresh: bool
    notes: list[str]
    warnings: list[str]


class Plan(NamedTuple):
    """One stream's new samples, and a job for each of their phases."""

    data: Samples
    earlier: State | None
    jobs: list[Job]


def _close(one: Any, other: Any) -> bool:
    """A limit that is solved for again may differ in its last digits."""
    (mine, structure), (theirs, other_structure) = map(jax.tree.flatten, (one, other))
    return structure == other_structure and all(  # type: ignore[operator]
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-6, atol=0)
        for a, b in zip(mine, theirs, strict=True)
    )


def _chart_for(
    model: DataModel, request: Request, standard: Standard, data: Samples
) -> tuple[Chart, tuple[str, ...]]:
    """With dynamic limits the chart has no limit of its own."""
    if not request.dynamic:
        return model.chart(request, standard, data)
    chart, notes = request.chart, []
    if chart is None:
        is_aimed = request.change_to is not None and model is not RISKS
        chart = Cusum() if is_aimed else model.dynamic_chart
    if (name := chart.limit_field()) not in chart.missing():
        notes.append(f"dynamic limits take the place of the chart's {name}")
    if request.change_to is None:
        own = model.charted(standard) if standard.sigma is None else None
        chart = chart.with_fields(**usual_fields(chart.with_fields(**{name: None}), own))
    if lacking := set(chart.missing()) - {name, "k", "odds_ratio"}:
        raise ValueError(f"with dynamic limits the chart needs a value for {min(lacking)}")
    request = request._replace(chart=with_some_limit(chart), arl0=None)
    chart, designed = model.chart(request, standard, data)
    return chart.with_fields(**{name: None}), (*designed, *notes)


def _require_same_chart(request: Request, state: State, data: Samples) -> None:
    """The chart may be the state's own, or the one from which that was made."""
    if state.dynamic and request.arl0 not in (None, state.dynamic):
        raise ValueError(f"the state was saved with arl0 {state.dynamic:g}, got {request.arl0:g}")
    if request.chart == state.chart and request.units != "data":
        return
    if request.chart is None and request.change_to is None:
        if request.arl0 is None or state.dynamic:
            return
        own = model_of(state).arl0(state, data.head(0))
        kept = state.guaranteed[0] if state.guaranteed else own
        # On counts a limit can only exceed the ARL that was asked for.
        stepped = state.process is not None and state.process.has_atoms() and kept > request.arl0
        if not (stepped or math.isclose(kept, request.arl0, rel_tol=1e-3)):
            raise ValueError(f"the state was saved with arl0 {kept:.6g}, got {request.arl0:g}")
        return
    if not len(data) and (request.units == "data" or request.change_to is not None):
        # These depend on the samples' size, and there is nothing to chart.
        return
    request = request._replace(dynamic=bool(state.dynamic))
    chart = given = _chart_for(model_of(state), request, Standard.of(state), data)[0]
    if state.guaranteed and type(chart) is type(state.chart):
        name = state.chart.limit_field()
        if chart.has_field(name) and math.isclose(
            exact_arl(chart, state.process), state.guaranteed[0], rel_tol=1e-5
        ):
            chart = chart.with_fields(**{name: getattr(state.chart.owner_of(name), name)})
    if not _close(chart, state.chart):
        raise ValueError(f"the state was saved with chart {state.chart!r}, got {given!r}")


def _same_baseline(request: Request, state: State) -> bool:
    kept = state.baseline
    if request.estimator not in (None, kept and kept.estimator):
        return False
    if not is_span(request.baseline):
        return request.baseline in (None, kept)
    if state.window is not None:
        return span_text(request.baseline) == state.window.asked
    return kept is not None and span_text(request.baseline) == f"1-{kept.samples}"


def _continued(request: Request, state: State, data: Samples, excluded: tuple[int, ...]) -> Job:
    """The call may repeat the settings that made the state, and may alter none."""
    if not _same_baseline(request, state):
        raise ValueError("a state keeps its own target and sigma: leave out the baseline")
    first, last = (state.window.first, state.window.last) if state.window else (1, state.samples)
    kept_out = state.window.excluded if state.window else ()
    if late := [n for n in excluded if first <= n <= last and n not in kept_out]:
        raise ValueError(
            f"a state keeps its own baseline, so {words.numbered('sample', late)} cannot be "
            "excluded now; start again without the state"
        )
    saved = {
        "process": state.model if isinstance(request.process, str) else state.process,
        "restart": state.restart,
        "dynamic": bool(state.dynamic),
        "target": state.target,
        "sigma": state.sigma,
        "guarantee": state.guaranteed and state.guaranteed[1],
    }
    for name, kept in saved.items():
        if (value := getattr(request, name)) is not None and value != kept:
            raise ValueError(f"the state was saved with {name} {kept!r}, got {value!r}")
    _require_same_chart(request, state, data)
    if request.count_spread is not None:
        state = dataclasses.replace(state, count_spread=request.count_spread)
    return Job(state, data, False, [], [])


def inherited(request: Request, state: State, own: bool) -> Request:
    """The request for a new phase of the state's `own` stream, or for a new stream beside it."""
    kept: dict[str, Any] = {
        "process": state.model or state.process,
        "restart": state.restart,
        "count_spread": state.count_spread,
        "dynamic": bool(state.dynamic),
    }
    if state.window is not None and (request.target is None or request.sigma is None):
        kept["baseline"] = state.window.asked
        kept["estimator"] = (
            None if state.components else state.baseline and state.baseline.estimator
        )
    if own and request.baseline is None and state.model is None:
        if state.window is None and state.baseline is not None:
            kept["baseline"] = state.baseline
        kept["target"] = state.target if state.estimated in (None, "sigma") else None
        kept["sigma"] = state.sigma if state.estimated in (None, "target") else None
    if state.guaranteed:
        kept["guarantee"] = state.guaranteed[1]
    if state.model is None and request.chart is None and request.change_to is None:
        kept["chart"], request = state.chart, request._replace(arl0=None, units="sigma")
    elif model_of(state).is_unitless and request.chart is None and request.change_to is None:
        kept["chart"] = state.chart.with_fields(**{state.chart.limit_field(): None})
        if state.guaranteed:
            kept["arl0"] = state.guaranteed[0]
        elif not state.dynamic:
            kept["arl0"] = exact_arl(state.chart, state.process)
    if state.dynamic:
        kept["arl0"] = state.dynamic
    if state.guaranteed and kept.get("chart", request.chart) == state.chart:
        # The limit is widened afresh, from the one that gives the ARL.
        unset = state.chart.with_fields(**{state.chart.limit_field(): None})
        request = request._replace(chart=unset, arl0=state.guaranteed[0])
    lacking = {name: value for name, value in kept.items() if getattr(request, name) is None}
    return request._replace(state=None, **lacking)


def _with_stated_level(request: Request) -> Request:
    """A chart's own centre and scale serve where nothing else says what is in control."""
    if any(
        one is not None
        for one in (request.process, request.target, request.sigma, request.baseline)
    ):
        return request
    target, sigma = stated(request.chart)
    return request._replace(target=target, sigma=sigma)


def _started(
    request: Request, data: Samples, offset: int, phase: str | None, excluded: tuple[int, ...]
) -> Job:
    if not data.present.any():
        raise ValueError("data must hold at least one number, but every value is missing")
    notes, window, baseline = [], None, None
    if request.chart is not None and data.owners is None and phase is None:
        request = _with_stated_level(request)
    is_standardised = request.process is None or isinstance(request.process, VectorProcess)
    lacks_level = is_standardised and (request.target is None or request.sigma is None)
    if request.baseline is None and (isinstance(request.process, str) or (phase and lacks_level)):
        request = request._replace(baseline=ALL)
    if is_span(request.baseline):
        asked = span_text(request.baseline)
        window = window_of(asked, excluded, offset, len(data), cut=phase is not None)
        baseline = baseline_samples(data, window, offset)
        if asked == ALL and (model_for(request).estimates_level or not request.dynamic):
            whose = "all samples" if phase is None else "all samples of each phase"
            notes.append(f"{whose} served as the baseline; --baseline N takes the first N")
    elif request.estimator is not None:
        raise ValueError("estimator needs baseline=N, the number of samples to estimate from")
    elif excluded:
        raise ValueError("exclude leaves samples out of the baseline, but none is estimated here")
    if window and (
        idle := [n for n in excluded if 0 < n - offset <= len(data) and n not in window.excluded]
    ):
        notes.append(
            f"excluding {words.numbered('sample', idle)}, outside the baseline, changed nothing"
        )
    model = model_for(request)
    standard, warnings = model.fit(request, baseline)
    standard = model.completed(standard, data)
    chart, designed = _chart_for(model, request, standard, data)
    start = State(
        chart,
        **standard._asdict(),
        restart=request.restart or False,
        samples=offset,
        window=window,
        phase=phase,
        count_spread=request.count_spread or False,
        dynamic=(request.arl0 or DEFAULT_ARL0) if request.dynamic else None,
    )
    if request.dynamic:
        linear_parts(model.fed(start))
    if request.guarantee is not None:
        if not model.guarantees:
            raise ValueError(f"guarantee is for a chart of one statistic, got {short_name(chart)}")
        if not (model.widened or isinstance(start.baseline, Baseline)):
            raise ValueError(
                "guarantee needs a baseline of normal data, or process 'empirical', whose error it "
                "allows for"
            )
        guaranteed = exact_arl(chart, start.process), float(request.guarantee)
        start = dataclasses.replace(start, guaranteed=guaranteed)
    return Job(start, data, True, [*designed, *notes], warnings)


def _phases(data: Samples) -> list[tuple[str | None, int, int]]:
    """The name, beginning and end of each run of samples in one phase."""
    if (names := data.sides.get("phase")) is None or not len(data):
        return [(None, 0, len(data))]
    edges = [0, *(np.flatnonzero(names[1:] != names[:-1]) + 1).tolist(), len(data)]
    if len(edges) - 1 > MAX_PHASES:
        raise ValueError(
            f"the phase changes {len(edges) - 2:,} times, and at most {MAX_PHASES:,} phases are "
            "taken; for groups whose rows are mixed use --by"
        )
    return [(label_text(label_at(names, begin)), begin, end) for begin, end in pairwise(edges)]


def plan(request: Request, data: Samples) -> Plan:
    state, offset = request.state, 0
    if state is not None:
        if not isinstance(state, State):
            raise ValueError(
                f"state must be the .state of a result for one stream, got a {type(state).__name__}"
                + "; for many, give --by or --streams again" * isinstance(state, States)
            )
        if "risk" in data.sides and model_of(state) is not RISKS:
            raise ValueError("the state is that of a chart without risks: leave out --risk")
        if (role := role_of(data)) and state.denominators is None:
            raise ValueError(f"the state is that of a chart without sizes: leave out {role}")
        request = request._replace(sides=tuple(data.sides))
        request, data = model_of(state).prepare(request, data)
        given = len(data)
        state, data = resumed(state, data)
        offset = state.samples
    else:
        request = request._replace(components=data.components, sides=tuple(data.sides))
        request, data = model_for(request).prepare(request, data)
        given = len(data)
    excluded = sample_numbers(request.exclude, offset + len(data) - given, given)
    jobs, phases = [], _phases(data)
    for name, begin, end in phases:
        part = data if len(phases) == 1 else data.part(slice(begin, end))
        try:
            if (
                state is not None
                and not begin
                and (None in (name, state.phase) or name == state.phase)
            ):
                start = (
                    state if name in (None, state.phase) else dataclasses.replace(state, phase=name)
                )
                jobs.append(_continued(request, start, part, excluded))
            else:
                own = request if state is None else inherited(request, state, own=True)
                jobs.append(_started(own, part, offset + begin, name, excluded))
        except ValueError as error:
            raise error if name is None else ValueError(f"phase {name!r}: {error}") from None
    return Plan(data, state, jobs)


def with_guarantees(jobs: list[Job]) -> list[Job]:
    """Widen the new jobs' limits. Those that share a chart get what the poorest baseline needs."""

    def limit(chart: Chart) -> float:
        return float(getattr(chart.owner_of(chart.limit_field()), chart.limit_field()))

    widest: dict[Any, Chart] = {}
    keys = [
        fingerprint((start.chart, start.process)) if fresh and start.guaranteed else None
        for start, _, fresh, *_ in jobs
    ]
    for key, (start, *_) in zip(keys, jobs, strict=True):
        if key is not None and start.guaranteed:
            chart = guaranteed_chart(start, *start.guaranteed)
            widest[key] = max(widest.get(key, chart), chart, key=limit)
    return [
        job
        if key is None
        else job._replace(start=dataclasses.replace(job.start, chart=widest[key]))
        for key, job in zip(keys, jobs, strict=True)
    ]
