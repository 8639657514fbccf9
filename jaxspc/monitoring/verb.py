"""`monitor`: a chart run over data."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from jaxspc.charts.base import Chart, require_chart
from jaxspc.charts.randomised import NO_VERDICT, is_randomised
from jaxspc.charts.risk_adjusted import RiskAdjustedCusum
from jaxspc.core import Domain, batch_shape, is_traced, one_of, require_complete
from jaxspc.io.in_memory import take_samples
from jaxspc.io.samples import Samples
from jaxspc.monitoring import jobs, running
from jaxspc.monitoring.baseline import single
from jaxspc.monitoring.covariance import VectorBaseline
from jaxspc.monitoring.models import takes_gaps, takes_vectors
from jaxspc.monitoring.settings import Request
from jaxspc.monitoring.state import State, States
from jaxspc.monitoring.streams import Streams
from jaxspc.processes import Process

MAX_WARNINGS = 10
MAX_STREAMS = 1_000_000


def _checked(request: Request) -> Request:
    chart, process = request.chart, request.process
    if not isinstance(process, Process | str | None):
        raise ValueError(f"process must be the in-control one, as in Poisson(4); got {process!r}")
    if chart is not None:
        require_chart(chart)
        if is_randomised(chart):
            raise ValueError(NO_VERDICT)
    nouns = chart, None if isinstance(process, str) else process
    if is_traced(nouns):
        raise ValueError("monitor needs a concrete chart: call it outside jit, vmap and grad")
    if shape := batch_shape(nouns):
        raise ValueError(f"monitor takes one chart and one process, got a batch of shape {shape}")
    if isinstance(process, Process):
        require_complete(process)
    aimed = request.arl0 is not None or request.change_to is not None or isinstance(process, str)
    aimed = aimed or request.dynamic or isinstance(chart, RiskAdjustedCusum)
    aimed = aimed or bool(getattr(request.state, "dynamic", None))
    if chart is not None and not aimed and chart.missing() != ["warning"]:
        require_complete(chart)
    one_of(request.units, "units", ("sigma", "data"))
    one_of(request.count_spread, "count_spread", (None, False, True))
    one_of(request.dynamic, "dynamic", (None, False, True))
    if request.dynamic and request.guarantee is not None:
        raise ValueError("guarantee widens a fixed limit, so it does not go with dynamic limits")
    domains = {"arl0": Domain(1), "change_to": Domain(), "guarantee": Domain(0, 1)}
    given = {name: value for name in domains if (value := getattr(request, name)) is not None}
    numbers: dict[str, Any] = {name: single(given[name], name, domains[name]) for name in given}
    return request._replace(**numbers)


def _has_entry(value: Any, name: Any) -> bool:
    return hasattr(value, "keys") and name in value


def _for_each(value: Any, what: str, names: list[Any], is_vector: bool) -> list[Any]:
    """One setting for each stream, from one for all, a sequence or a mapping."""
    if what == "exclude":
        return (
            [value.get(name) for name in names] if isinstance(value, dict) else [value] * len(names)
        )
    if is_vector and what in ("target", "sigma") and not _has_entry(value, names[0]):
        return [value] * len(names)
    if hasattr(value, "keys"):
        if absent := [name for name in names if name not in value]:
            raise ValueError(f"{what} has no entry for stream {absent[0]!r}")
        return [value[name] for name in names]
    is_span = what == "baseline" and isinstance(value, range | tuple)
    if not np.ndim(value) or (
        is_span and (isinstance(value, range) or len(value) == 2 != len(names))
    ):
        return [value] * len(names)
    if len(value) != len(names):
        raise ValueError(f"{what} must be one for all {len(names)} streams or one for each")
    return list(value if isinstance(value, list | tuple) else np.asarray(value))


def _saved_states(state: Any) -> dict[Any, Any]:
    if isinstance(state, States):
        return dict(zip(state.names, state.states, strict=True))
    if hasattr(state, "keys"):
        return {States.key(name): state[name] for name in state}
    if state is not None:
        raise ValueError(
            "the data hold many streams, so state must be the .state of a result for many"
        )
    return {}


def _states_in(state: Any) -> list[State]:
    many = state.states if isinstance(state, States) else [state]
    return [
        one
        for one in (state.values() if hasattr(state, "keys") else many)
        if isinstance(one, State)
    ]


def _streams(request: Request, parts: dict[Any, Samples]) -> Streams:
    if not 0 < len(parts) <= MAX_STREAMS:
        count = f"at most {MAX_STREAMS:,} streams, got {len(parts):,}" if parts else ""
        raise ValueError(f"data must hold {count or 'at least one stream, got none'}")
    saved, names = _saved_states(request.state), list(parts)
    if (
        saved
        and not any(States.key(name) in saved for name in names)
        and request.baseline is None is request.target
    ):
        raise ValueError(f"state has no entry for stream {names[0]!r}, nor for any other")
    varying = ("target", "sigma", "baseline", "estimator", "exclude")
    is_vector = bool(parts[names[0]].components)
    columns = [_for_each(getattr(request, what), what, names, is_vector) for what in varying]
    plans, refused = {}, {}
    for name, *values in zip(names, *columns, strict=True):
        own = request._replace(
            state=saved.get(States.key(name)), **dict(zip(varying, values, strict=True))
        )
        is_new = bool(saved) and own.state is None
        try:
            if is_new:
                own = jobs.inherited(own, next(iter(saved.values())), own=False)
            plan = jobs.plan(own, parts[name])
            plans[name] = plan, running.observe(plan)
        except ValueError as error:
            new = " is not in the state, and" if is_new else ":"
            refused[name] = f"stream {name!r}{new} {error}"
            continue
        if is_new:
            plan.jobs[0].notes.append("not in the state, so it starts here")
    if not plans:
        raise ValueError(next(iter(refused.values())))
    results = dict(zip(plans, running.run(list(plans.values())), strict=True))
    return Streams(results, saved, refused)


def monitor(
    chart: Chart | None,
    data: Any,
    *,
    target: Any = None,
    sigma: Any = None,
    covariance: Any = None,
    baseline: Any = None,
    estimator: str | None = None,
    exclude: Any = None,
    guarantee: float | None = None,
    process: Process | str | None = None,
    arl0: float | None = None,
    change_to: float | None = None,
    out_of: Any = None,
    exposure: Any = None,
    risk: Any = None,
    dynamic: bool | None = None,
    units: str = "sigma",
    count_spread: bool | None = None,
    value: Any = None,
    subgroup: Any = None,
    labels: Any = None,
    by: Any = None,
    phase: Any = None,
    streams: str | None = None,
    sort: bool = False,
    restart: bool | None = None,
    state: Any = None,
) -> Any:
    """Run a chart over data, and return its statistics, signals, verdict and picture.

    Definition:
        x_n = (mean_n - target) / sigma sqrt(size_n)

    That is what the chart takes of each sample of measurements. Samples count from 1.

    Args:
        chart: any chart. None designs a CUSUM that suits the process, or takes the state's.
        data: single values, or a row of values for each subgroup: lists, an array, or a pandas,
            Polars or Arrow column or table. NaN and None are missing. A dict holds many streams.
        target, sigma: the in-control mean and standard deviation of one value.
        covariance: for a multivariate chart, that of one row; `target` is then the mean vector.
            Each row of `data` is a vector. Mappings and pandas objects are matched by name.
        baseline: estimates those from this many first samples, from a span such as "21-40", or
            from "all", by `estimator`: "range", "moving-range" or "pooled". Also takes the result
            of `estimate_baseline`.
        exclude: the numbers of samples, from 1, that are charted but left out of the baseline.
        guarantee: widens the limit until the chart keeps its in-control ARL with this
            probability, despite the baseline's error.
        process: the in-control process, where it is not normal. Counts, variances and times are
            charted as they are. A name, such as "poisson", is estimated from the baseline;
            "empirical" takes the baseline's own values as the distribution, and "ar1" charts the
            residuals of a forecast. For gaps, `data` may be the dates of the events.
        arl0: the in-control ARL for a chart without a limit; 370 for one that is designed here.
        change_to: sets a CUSUM's k by the likelihood ratio for a change to this mean or rate.
        out_of, exposure: each count's trials, or its exposure or expected count: a column, or the
            name of one. `target` is then the proportion or rate, and process
            "laney" allows for overdispersion.
        risk: each sample's predicted chance of the outcome 1, for a `RiskAdjustedCusum`: a column,
            or the name of one. A missing limit is calibrated to the baseline's mix of risks.
        dynamic: sets the limits sample by sample, so that the chance of a false alarm at each,
            given none before, is at most `1 / arl0`. For a CUSUM, an EWMA or a Shewhart chart.
        units: "data" takes a CUSUM's k and h in the data's units, not in standard deviations.
        count_spread: makes the signals of the R, S or moving-range chart count among `signals`.
        value: the table's column or columns that hold the measurements.
        subgroup, labels: each value's subgroup, and each sample's label or date.
        by, phase: each row's stream, and its phase. Each phase has its own baseline. These four
            take a column, or the name of one.
        streams: "columns" or "rows", where those of `data` are separate streams. The result then
            maps each stream to its own; `target`, `sigma` and `baseline` may differ by stream.
        sort: puts the rows in the order of their dates.
        restart: starts the chart afresh after each signal. Off by default.
        state: the `.state` of an earlier result, to continue from it with its settings.

    Result:
        signals, in_control: a list, with one signal for each sample and side; whether it is empty.
        values, sizes, labels, samples: each sample's mean, size, label and number.
        statistics, limits: by the statistic's name, its values and its `(lower, upper)` limits.
        target, sigma, baseline, chart: what the run used.
        arl0, ats0: the chart's exact in-control ARL and ATS, were the target and sigma exact.
        next_interval, intervals, times: for `Vsi`, when to sample next, and the schedule so far.
        spread, phases: the chart of the spread, and each phase's result.
        excluded, missing: the samples left out of the baseline, and those with a missing value.
        warnings, notes: every warning, and what was decided on the way.
        state: what is needed to continue.
        summary(), plot(ax), report(path): the verdict as text, as a picture, as one HTML page.
        table(), export(path): a row for each sample: as a dict of columns, as .csv or .xlsx.

    Source:
        Montgomery (1996), and each chart's own.

    Example:
        >>> import jaxspc as spc
        >>> result = spc.monitor(spc.Cusum(k=0.5, h=4), [10, 11, 14, 15, 16], target=10, sigma=2)
        >>> [(signal.sample, signal.estimated_mean) for signal in result.signals]
        [(5, 15.0)]
    """
    if covariance is not None and sigma is not None:
        raise ValueError("give sigma for one variable or covariance for several, not both")
    vector = takes_vectors(chart, process, state)
    if covariance is not None or isinstance(baseline, VectorBaseline):
        if chart is not None and not vector:
            raise ValueError(f"a covariance is for Mewma, Mcusum or Hotelling, got {chart!r}")
        vector, sigma = True, sigma if covariance is None else covariance
    request = _checked(
        Request(
            chart, process, target, sigma, baseline, estimator, exclude, state,
            arl0, change_to, units, guarantee, restart, count_spread, dynamic=dynamic,
        )
    )  # fmt: skip
    events = takes_gaps(process) or any(takes_gaps(one.process) for one in _states_in(state)[:1])
    samples, notes = take_samples(
        data, value=value, subgroup=subgroup, labels=labels, by=by, streams=streams, sort=sort,
        vector=vector, events=events,
        sides={"phase": phase, "risk": risk, "out_of": out_of, "exposure": exposure},
    )  # fmt: skip
    result: Any
    if isinstance(samples, dict):
        result = _streams(request, samples)
    else:
        plan = jobs.plan(request, samples)
        [result] = running.run([(plan, running.observe(plan))])
    result.notes += notes
    messages = result.warnings
    if (more := len(messages) - MAX_WARNINGS) > 0:
        messages = [*messages[:MAX_WARNINGS], f"{more} more are in the result's .warnings"]
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return result
