"""`monitor` reads data with `io`, charts them with `monitoring` and shows them with `report`."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxspc.charts import Chart
from jaxspc.core import Numbers
from jaxspc.core.storage import PathLike
from jaxspc.io.in_memory import ColumnOrName, take_samples
from jaxspc.io.samples import Keyed
from jaxspc.monitoring.baseline import Baseline, estimate_baseline
from jaxspc.monitoring.covariance import VectorBaseline
from jaxspc.monitoring.planning import plan_stream
from jaxspc.monitoring.result import Performance, StreamResult
from jaxspc.monitoring.running import run
from jaxspc.monitoring.settings import Settings, takes_gaps, takes_vectors
from jaxspc.monitoring.state import State, States
from jaxspc.monitoring.streams import ManyStreams, Result, run_streams
from jaxspc.monitoring.window import Excluded, Span
from jaxspc.processes import Process
from jaxspc.report import export, page, pictures, text
from jaxspc.runtime import entry_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Monitoring", "Streams", "estimate_baseline", "first_state", "monitor"]

MAX_WARNINGS = 10


class Outputs:
    """This mixin hands on a result, of one stream or many, as text, tables or pictures."""

    @property
    def _result(self) -> Result:
        assert isinstance(self, Result)
        return self

    def summary(self) -> str:
        """Return the verdict in plain words."""
        return text.summary(self._result)

    def table(self) -> dict[str, export.TableColumn]:
        """Return columns with a row for each sample, ready for a pandas or Polars DataFrame."""
        return export.columns(self._result)

    def export(self, path: PathLike) -> None:
        """Write `table()` as .csv or .xlsx."""
        export.write_table(self._result, path)

    def report(
        self, path: PathLike, *, title: str | None = None, source: str | None = None
    ) -> None:
        """Write one self-contained HTML page. `source` names the file that the data came from."""
        page.write_report(self._result, path, title, source)

    def plot(self, ax: Axes | None = None, *, title: str | None = None) -> Axes:
        """Draw the chart on `ax`, or on a new figure with the data and their spread.

        Many streams take the place of `ax` as small multiples, those that signal first.
        """
        return pictures.plot(self._result, ax, title)

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return page.fragment(self._result)


class Monitoring(Outputs, StreamResult):
    """This is the result of a chart's run over one stream, all in the user's units.

    Attributes:
        chart, process, target, sigma, baseline: what the run used.
        values: each sample's value or mean, NaN where it is missing; `sizes` has its size.
        labels: the user's label of each sample, or None.
        statistics: each of the chart's statistics by name, at every sample.
        limits: the `(lower, upper)` limits of each statistic, None where there is none.
        spread: for normal data, the R, S or moving-range chart, and whether it has `changed`.
        covariance, contributions: for vectors, the covariance of one row, and by name each
            variable's share of the statistic, which is negative where the variable is low.
        false_alarm_chances: with dynamic limits, each sample's, given no signal before.
        phases: the result for each phase; without phases, just this one.
        missing: the numbers of the samples in which a missing value was skipped.
        intervals, times: for a `Vsi` chart, the wait after each sample and the time of each.
        warnings, notes: reasons to doubt the result, and what was decided on the way.
    """

    @classmethod
    def _of(cls, result: StreamResult) -> Monitoring:
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        fields["parts"] = [cls._of(part) for part in result.parts]
        return cls(**fields)

    @property
    def promise(self) -> Performance:
        """The released name of `performance(suggest=True)`."""
        return self.performance(suggest=True)

    def __repr__(self) -> str:
        return f"<Monitoring with {self.chart!r}: {text.headline(self)}>"


class Streams(Outputs, ManyStreams):
    """This maps the name or position of each of many streams to its `Monitoring` result.

    A stream that could not be charted has no result: `refused` gives the reason by its name.
    """

    @classmethod
    def _of(cls, streams: ManyStreams) -> Streams:
        results = {name: Monitoring._of(result) for name, result in streams.items()}
        return cls(dict(results), streams.saved, streams.refused)

    def __repr__(self) -> str:
        return f"<{len(self)} streams, {len(self.signalled)} with a signal>"


def first_state(state: object) -> State | None:
    """Return the state of one stream, or the first of many. It shows how to read the data."""
    if isinstance(state, States):
        return state.states[0]
    if isinstance(state, Mapping):
        state = next(iter(state.values()), None)
    return state if isinstance(state, State) else None


@entry_point
def monitor(
    chart: Chart | None,
    data: object,
    *,
    target: Numbers | Keyed | None = None,
    sigma: Numbers | Keyed | None = None,
    covariance: Numbers | Keyed | None = None,
    baseline: Span | Baseline | VectorBaseline | Keyed | None = None,
    estimator: str | None = None,
    exclude: Excluded | Keyed | None = None,
    guarantee: float | None = None,
    process: Process | str | None = None,
    arl0: float | None = None,
    change_to: float | None = None,
    out_of: ColumnOrName | None = None,
    exposure: ColumnOrName | None = None,
    risk: ColumnOrName | None = None,
    dynamic: bool | None = None,
    units: str = "sigma",
    count_spread: bool | None = None,
    value: str | int | Sequence[str | int] | None = None,
    subgroup: ColumnOrName | None = None,
    labels: ColumnOrName | None = None,
    by: ColumnOrName | None = None,
    phase: ColumnOrName | None = None,
    streams: str | None = None,
    sort: bool = False,
    restart: bool | None = None,
    state: State | States | Keyed | None = None,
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
    earlier = first_state(state)
    vector = takes_vectors(chart, process) or bool(earlier and earlier.components)
    if covariance is not None or isinstance(baseline, VectorBaseline):
        if chart is not None and not vector:
            raise ValueError(f"a covariance is for Mewma, Mcusum or Hotelling, got {chart!r}")
        vector = True
    # Each of these may still hold a value for every stream, which `run_streams` hands out.
    by_stream: dict[str, Any] = {
        "target": target,
        "sigma": sigma if covariance is None else covariance,
        "baseline": baseline,
        "exclude": exclude,
        "state": state,
    }
    settings = Settings(
        chart=chart,
        process=process,
        estimator=estimator,
        arl0=arl0,
        change_to=change_to,
        units=units,
        guarantee=guarantee,
        restart=restart,
        count_spread=count_spread,
        dynamic=dynamic,
        **by_stream,
    ).checked(continues_dynamic=bool(earlier and earlier.dynamic))
    samples, notes = take_samples(
        data,
        value=value,
        subgroup=subgroup,
        labels=labels,
        by=by,
        streams=streams,
        sort=sort,
        vector=vector,
        events=takes_gaps(process) or (earlier is not None and takes_gaps(earlier.process)),
        sides={"phase": phase, "risk": risk, "out_of": out_of, "exposure": exposure},
    )
    result: Monitoring | Streams
    if isinstance(samples, dict):
        result = Streams._of(run_streams(settings, samples))
    else:
        result = Monitoring._of(run([plan_stream(settings, samples)])[0])
    result.notes += notes
    messages = result.warnings
    if (more := len(messages) - MAX_WARNINGS) > 0:
        messages = [*messages[:MAX_WARNINGS], f"{more} more are in the result's .warnings"]
    for message in messages:
        warnings.warn(message, stacklevel=3)
    return result
