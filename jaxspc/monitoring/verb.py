"""`monitor`: a chart run over data."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxspc.charts.base import Chart, require_chart, require_runnable
from jaxspc.charts.units import for_standardised_data, stated
from jaxspc.design.estimated import calibrate_guaranteed
from jaxspc.exact import arl
from jaxspc.monitoring import units
from jaxspc.monitoring.baseline import Baseline, fit_baseline, single
from jaxspc.monitoring.result import Monitoring, Streams
from jaxspc.monitoring.samples import Samples, as_samples, split_streams
from jaxspc.monitoring.scan import Stream, scan
from jaxspc.monitoring.state import State, States
from jaxspc.nouns import Domain, batch_shape, is_traced, require_complete
from jaxspc.processes import Normal, Process

MAX_WARNINGS = 10


class Settings(NamedTuple):
    """The arguments of `monitor` that may differ from stream to stream."""

    target: Any = None
    sigma: Any = None
    baseline: Any = None
    estimator: Any = None
    state: Any = None


class Job(NamedTuple):
    start: State
    data: Samples
    observations: units.Observations
    # Whether the baseline is the head of this data.
    own_baseline: bool


def _runnable(chart: Chart, process: Process | None) -> Chart:
    require_chart(chart)
    if not isinstance(process, Process | None):
        raise ValueError(f"process must be the in-control one, as in Poisson(4); got {process!r}")
    if is_traced((chart, process)):
        raise ValueError("monitor needs a concrete chart: call it outside jit, vmap and grad")
    if shape := batch_shape((chart, process)):
        raise ValueError(f"monitor takes one chart and one process, got a batch of shape {shape}")
    if process is not None:
        require_complete(process)
        moments = units.location_and_scale(process)
        if moments is not None and not (process.standardised and moments == (0.0, 1.0)):
            chart = chart.centred_on(process)
    require_runnable(chart, Normal() if process is None else process)
    return chart


def _size(data: Samples) -> float:
    return float(np.max(data.sizes, initial=1))


def _continued(
    settings: Settings, chart: Chart, process: Process | None, restart: Any, data: Samples
) -> State:
    state = settings.state
    if not isinstance(state, State):
        raise ValueError(
            f"state must be the .state of a result for one stream, got a {type(state).__name__}"
        )
    if settings.estimator is not None or settings.baseline not in (None, state.baseline):
        raise ValueError("a state keeps its own target and sigma: leave out the baseline")
    if chart != state.chart and state.target is not None and state.sigma is not None:
        estimated = state.baseline is not None
        chart = for_standardised_data(chart, state.target, state.sigma, _size(data), estimated)
    given = {"chart": chart, "process": process, "restart": restart}
    for name, value in (given | {"target": settings.target, "sigma": settings.sigma}).items():
        if value is not None and value != (kept := getattr(state, name)):
            raise ValueError(f"the state was saved with {name} {kept!r}, got {value!r}")
    return state


def _started(
    settings: Settings, chart: Chart, process: Process | None, restart: Any, data: Samples
) -> State:
    target, sigma, baseline, estimator, _ = settings
    if estimator is not None and (baseline is None or isinstance(baseline, Baseline)):
        raise ValueError("estimator needs baseline=N, the number of samples to estimate from")
    if process is not None and all(one is None for one in (target, sigma, baseline)):
        return State(chart, process, restart=restart or False)
    units.require_standardisable(process, estimated=baseline is not None)
    if all(one is None for one in (target, sigma, baseline)) and _size(data) == 1:
        target, sigma = stated(chart)
    estimated = None
    if baseline is not None:
        if target is not None and sigma is not None:
            raise ValueError("with both the target and sigma given, leave out the baseline")
        if not isinstance(baseline, Baseline):
            baseline = fit_baseline(data, baseline, estimator)
        estimated = "sigma" if target is not None else "both" if sigma is None else "target"
        target = baseline.target if target is None else target
        sigma = baseline.sigma if sigma is None else sigma
    elif target is None or sigma is None:
        raise ValueError(
            "monitor needs target= and sigma=, or baseline=N to estimate them from the first N "
            "samples, or process= for counts, variances and times"
        )
    target, sigma = single(target, "target", Domain()), single(sigma, "sigma", Domain(0))
    chart = for_standardised_data(chart, target, sigma, _size(data), baseline is not None)
    return State(chart, process, target, sigma, baseline, estimated, restart or False)


def _job(data: Samples, settings: Settings, chart: Chart, process: Any, restart: Any) -> Job:
    if settings.state is not None:
        start = _continued(settings, chart, process, restart, data)
    elif not data.present.any():
        raise ValueError("data must hold at least one number, but every value is missing")
    else:
        start = _started(settings, chart, process, restart, data)
    if start.target is None or start.sigma is None:
        observations = units.raw(data, start.process)  # type: ignore[arg-type]
    else:
        observations = units.standardised(data, start.target, start.sigma, start.process)
    own = settings.state is None and not isinstance(settings.baseline, Baseline | None)
    return Job(start, data, observations, own)


def _guaranteed(jobs: list[Job], probability: float) -> list[Job]:
    """The jobs with their limit widened for the baseline's error."""
    plans: set[Any] = set()
    for job in jobs:
        if job.start.baseline is None or job.start.samples:
            raise ValueError("guarantee needs a baseline, and no state: that keeps its own chart")
        plans.add((*job.start.baseline.plan().items(), ("estimated", job.start.estimated)))
    # Streams share one chart, so it is the one that the poorest baseline needs.
    chart = jobs[0].start.chart
    name, arl0 = chart.limit_field(), float(arl(chart))
    charts = [calibrate_guaranteed(chart, arl0, probability, **dict(plan)) for plan in plans]
    widest = max(charts, key=lambda one: getattr(one.owner_of(name), name))
    changes: dict[str, Any] = {"chart": widest, "guaranteed": (arl0, float(probability))}
    return [job._replace(start=dataclasses.replace(job.start, **changes)) for job in jobs]


def _baseline_warnings(result: Monitoring, job: Job) -> list[str]:
    if result.baseline is None or job.start.samples:
        return []
    found = list(result.baseline.warnings)
    if job.own_baseline:
        result.baseline_samples = result.baseline.samples
        if not result.in_control and result.found.index[0] < result.baseline.samples:
            found.append(
                f"the baseline itself signals, first at sample {result.found.index[0] + 1}: it "
                "may not have been in control, and then the target and sigma are off"
            )
    return found


def _run(jobs: list[Job], guarantee: float | None) -> list[Monitoring]:
    if guarantee is not None:
        jobs = _guaranteed(jobs, guarantee)
    first = jobs[0].start
    if any(job.start.restart != first.restart for job in jobs):
        raise ValueError("all streams must have the same restart setting")
    if any(job.start.chart != first.chart for job in jobs):
        raise ValueError("streams of different targets or sigmas need a chart in standard units")
    moments = None if first.process is None else units.location_and_scale(first.process)
    streams = [
        Stream(
            job.observations.x,
            np.ones(len(job.data), np.int8) if job.start.target is None else job.data.sizes,
            job.start.samples,
            job.start.memory,
        )
        for job in jobs
    ]
    scans = scan(first.chart, streams, bool(first.restart), moments[1] if moments else 1.0)
    results = []
    for job, scanned in zip(jobs, scans, strict=True):
        result = Monitoring(job.start, job.data, job.observations, scanned)
        result.warnings += _baseline_warnings(result, job)
        results.append(result)
    return results


def _for_each(value: Any, what: str, names: list[Any]) -> list[Any]:
    """One setting for each stream, from one for all, a sequence or a mapping."""
    if isinstance(value, States):
        value = dict(zip(value.names, value.states, strict=True))
    if hasattr(value, "keys"):
        if absent := [name for name in names if name not in value]:
            raise ValueError(f"{what} has no entry for stream {absent[0]!r}")
        return [value[name] for name in names]
    if what == "state" and value is not None:
        raise ValueError("state must be the .state of a result for many streams")
    if not np.ndim(value):
        return [value] * len(names)
    if len(value) != len(names):
        raise ValueError(f"{what} must be one for all {len(names)} streams or one for each")
    return list(value if isinstance(value, list | tuple) else np.asarray(value))


def _stream_jobs(
    parts: Mapping[Any, Any], settings: Settings, prepare: Callable[[Any, Settings], Job]
) -> list[Job]:
    if not parts:
        raise ValueError("data must hold at least one stream, got none")
    columns = [_for_each(value, what, list(parts)) for what, value in settings._asdict().items()]
    jobs = []
    for (name, part), *own in zip(parts.items(), *columns, strict=True):
        try:
            jobs.append(prepare(part, Settings(*own)))
        except ValueError as error:
            raise ValueError(f"stream {name!r}: {error}") from None
    return jobs


def monitor(
    chart: Chart,
    data: Any,
    *,
    target: Any = None,
    sigma: Any = None,
    baseline: Any = None,
    estimator: str | None = None,
    guarantee: float | None = None,
    process: Process | None = None,
    subgroup: Any = None,
    labels: Any = None,
    restart: bool | None = None,
    state: Any = None,
    streams: str | None = None,
) -> Any:
    """Run a chart over data, and return its statistics, signals, summary and plot.

    Args:
        data: single values, or a row of values for each subgroup: lists, an array, or a pandas or
            Polars column or frame. NaN and None are missing. A dict holds many streams.
        target, sigma: the in-control mean and standard deviation of one value. The chart takes
            each sample's mean as `(mean - target) / (sigma / sqrt(size))`.
        baseline: estimates those from this many first samples, by `estimator`: "range",
            "moving-range" or "pooled". Also takes the result of `estimate_baseline`.
        guarantee: widens the limit until the chart keeps its in-control ARL with this
            probability, despite the baseline's error.
        process: the in-control process, where it is not normal. Counts, variances and times are
            charted as they are, with no target or sigma.
        subgroup: each value's subgroup, for data in one long column.
        labels: each sample's label or date; by default a pandas index.
        restart: starts the chart afresh after each signal. Off by default.
        state: the `.state` of an earlier result, to continue from it with its settings.
        streams: "columns" or "rows", where those of `data` are separate streams. The result then
            maps each stream to its own; `target`, `sigma` and `baseline` may differ by stream.
    """
    kept = state.states[0] if isinstance(state, States) else state
    if process is None and isinstance(kept, State):
        process = kept.process
    chart = _runnable(chart, process)
    settings = Settings(target, sigma, baseline, estimator, state)

    def prepare(part: Any, own: Settings) -> Job:
        return _job(as_samples(part, subgroup, labels), own, chart, process, restart)

    if (parts := split_streams(data, streams)) is None:
        [outcome] = _run([prepare(data, settings)], guarantee)
        _warn(outcome.warnings)
        return outcome
    results = dict(zip(parts, _run(_stream_jobs(parts, settings, prepare), guarantee), strict=True))
    _warn([f"stream {name!r}: {text}" for name, one in results.items() for text in one.warnings])
    resting = dict(zip(state.names, state.states, strict=True)) if isinstance(state, States) else {}
    return Streams(results, resting)


def _warn(messages: list[str]) -> None:
    if (more := len(messages) - MAX_WARNINGS) > 0:
        messages = [*messages[:MAX_WARNINGS], f"{more} more are in the results' .warnings"]
    for message in messages:
        warnings.warn(message, stacklevel=3)
