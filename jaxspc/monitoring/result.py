"""The result for one stream holds what was computed. `report` puts it into words and pictures."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxspc.charts import Chart
from jaxspc.exact import ats
from jaxspc.io.samples import Index, Label, Labels, Samples, label_at, label_text
from jaxspc.monitoring.baseline import Baseline
from jaxspc.monitoring.cache import cached
from jaxspc.monitoring.contributions import VectorSignal, leading
from jaxspc.monitoring.covariance import VectorBaseline
from jaxspc.monitoring.guarantee import (
    SUGGESTED_PROBABILITY,
    GuaranteedLimit,
    guaranteed_chart,
    is_worth_suggesting,
)
from jaxspc.monitoring.history import History, extended_history
from jaxspc.monitoring.models.base import Bounds, DataModel, Description
from jaxspc.monitoring.observations import field_value
from jaxspc.monitoring.scan import Scanned
from jaxspc.monitoring.signals import Kind, Limit, Series, Signal, SignalColumns
from jaxspc.monitoring.spread import Spread
from jaxspc.monitoring.state import State
from jaxspc.processes import Process


class Performance(NamedTuple):
    """The chart's in-control ARL and ATS, and a guaranteed limit to suggest, as far as known.

    `obstacle` says why the first of these that is lacking could not be computed.
    """

    arl0: float | None = None
    ats0: float | None = None
    offer: GuaranteedLimit | None = None
    obstacle: str | None = None


@cached
def _exact_ats(chart: Chart, process: Process | None) -> float:
    return float(ats(chart, 0.0 if process is None else process))


@dataclasses.dataclass(eq=False, repr=False)
class StreamResult:
    """This is a chart's run over one stream, or over one phase of it, in the user's units.

    For a stream of several phases, values, limits and signals cover them all, while the target,
    sigma and state are those of the last.
    """

    model: DataModel
    # The state before the first sample of the last phase.
    start: State
    data: Samples
    description: Description
    # Whether `start` was saved by an earlier run.
    continued: bool
    # The number of samples before these.
    offset: int
    values: np.ndarray
    series: list[Series]
    found: SignalColumns
    spread: Spread | None
    contributions: dict[str, np.ndarray] | None
    false_alarm_chances: np.ndarray | None
    intervals: np.ndarray | None
    times: np.ndarray | None
    notes: list[str]
    warnings: list[str]
    # The last phase's run in the chart's units, and the time of the next sample of a `Vsi` chart.
    scanned: Scanned
    next_time: float | None
    # The result for each phase, if there are several.
    parts: list[StreamResult] = dataclasses.field(default_factory=list)
    # The samples that earlier runs have charted.
    history: History | None = None

    def __len__(self) -> int:
        return len(self.values)

    # What the run used.

    @cached_property
    def chart(self) -> Chart:
        return self.start.chart

    @cached_property
    def process(self) -> Process | None:
        return self.start.process

    @cached_property
    def baseline(self) -> Baseline | VectorBaseline | None:
        return self.start.baseline

    @cached_property
    def estimated(self) -> str | None:
        return self.start.estimated

    @cached_property
    def guaranteed(self) -> tuple[float, float] | None:
        return self.start.guaranteed

    @cached_property
    def restart(self) -> bool:
        return self.start.restart

    @cached_property
    def phase(self) -> str | None:
        return self.start.phase

    @cached_property
    def target(self) -> float | np.ndarray | None:
        return self.description.target

    @cached_property
    def sigma(self) -> float | None:
        return self.description.sigma

    @cached_property
    def covariance(self) -> np.ndarray | None:
        return np.array(self.start.sigma) if self.start.components else None

    @cached_property
    def centre(self) -> float | None:
        """The in-control level of `values`."""
        return self.description.centre

    @cached_property
    def bounds(self) -> Bounds:
        """The least and greatest of `values` that can occur."""
        return self.description.bounds

    # The samples.

    @cached_property
    def name(self) -> str | None:
        return self.description.quantity

    @cached_property
    def sizes(self) -> np.ndarray:
        return self.description.sizes

    @cached_property
    def subgroups(self) -> bool:
        return self.description.has_subgroups

    @cached_property
    def labels(self) -> Labels | None:
        return self.data.labels

    @cached_property
    def label_name(self) -> str | None:
        return self.data.label_name

    @property
    def phases(self) -> list[StreamResult]:
        return self.parts or [self]

    @property
    def samples(self) -> np.ndarray:
        """The samples' numbers, from 1, or on from those of the state."""
        return np.arange(len(self)) + self.offset + 1

    @cached_property
    def missing(self) -> list[int]:
        absent = np.flatnonzero(~self.data.present)
        return (
            (np.unique(self.data.sample_of(absent)) + self.offset + 1).tolist()
            if absent.size
            else []
        )

    @property
    def baseline_samples(self) -> int:
        """How many of these samples were also the baseline."""
        windows = [part.start.window for part in self.phases if not part.continued]
        return sum(window.samples for window in windows if window)

    @property
    def excluded(self) -> list[int]:
        """The numbers of the samples that are charted, but were left out of the baseline."""
        windows = [part.start.window for part in self.phases if not part.continued]
        return [sample for window in windows if window for sample in window.excluded]

    def label(self, sample: int) -> Label | None:
        """Return the user's label of a sample, or None."""
        if sample <= self.offset:
            return dict(self.phases[0].start.labels).get(sample)
        return None if self.labels is None else label_at(self.labels, sample - self.offset - 1)

    # Statistics and signals.

    @cached_property
    def statistics(self) -> dict[str, np.ndarray]:
        return {one.name: one.values for one in self.series}

    @cached_property
    def limits(self) -> dict[str, tuple[Limit, Limit]]:
        return {one.name: (one.lower, one.upper) for one in self.series}

    def reachable_limits(self, series: Series) -> tuple[Limit, Limit]:
        """Return a statistic's limits, with None, or NaN at some samples, for one out of reach."""
        if series.kind is not Kind.LEVEL:
            return series.lower, series.upper

        def reachable(limit: Limit, bound: float | None, sign: int) -> Limit:
            if limit is None or bound is None or not np.any(idle := sign * (limit - bound) >= 0):
                return limit
            return None if np.all(idle) else np.where(idle, np.nan, limit)

        low, high = self.bounds
        return reachable(series.lower, low, -1), reachable(series.upper, high, 1)

    def some_signals(self, which: Index) -> list[Signal | VectorSignal]:
        """Return the signals at these positions, without building the others."""
        rows = zip(*(column[which].tolist() for column in self.found), strict=True)
        signals: list[Signal | VectorSignal] = [
            Signal(
                self.offset + index + 1,
                self.label(self.offset + index + 1),
                "upper" if upward else "lower",
                self.series[track].name,
                value,
                limit,
                start or None,
                self.label(start) if start else None,
                mean if start and mean == mean else None,
            )
            for index, upward, track, value, limit, start, mean in rows
        ]
        if self.contributions is None:
            return signals
        shares = (leading(self.contributions, one.sample - self.offset - 1) for one in signals)
        return [VectorSignal._make(one + own) for one, own in zip(signals, shares, strict=True)]

    @cached_property
    def signals(self) -> list[Signal | VectorSignal]:
        return self.some_signals(slice(None))

    @property
    def spread_changed(self) -> bool:
        """Whether the spread differs from sigma by more than chance explains."""
        return any(part.spread is not None and part.spread.changed for part in self.phases)

    @property
    def in_control(self) -> bool:
        """Whether no sample signalled. The spread counts only with `count_spread=True`."""
        return not (self.found.index.size or (self.start.count_spread and self.spread_changed))

    @property
    def next_interval(self) -> float | None:
        """How long a `Vsi` chart waits before the next sample."""
        return None if self.intervals is None or not len(self) else float(self.intervals[-1])

    @cached_property
    def state(self) -> State:
        """The state after the last sample. Pass it to `monitor` with new ones, or to `save`."""
        if not len(self):
            return self.start
        last = self.phases[-1]
        starts = {int(trace.start[-1]) for trace in last.scanned.traces if trace.start is not None}
        labels = [(start, last.label(start)) for start in sorted(starts - {0})]
        present = last.values[~np.isnan(last.values)]
        return dataclasses.replace(
            self.start,
            seen=extended_history(self.history, self.data, self.offset),
            samples=self.offset + len(self),
            clock=last.next_time,
            memory=last.scanned.memory,
            squares=last.spread.squares.as_text() if last.spread else "",
            previous=float(present[-1]) if present.size else self.start.previous,
            labels=tuple(
                (start, label if isinstance(label, int | float) else label_text(label))
                for start, label in labels
                if label is not None
            ),
        )

    # The chart's performance in control.

    @cached_property
    def arl0(self) -> float:
        """The chart's in-control ARL, were the target and sigma exact."""
        return self.start.dynamic or self.model.arl0(self.start, self.phases[-1].data)

    @cached_property
    def ats0(self) -> float:
        """The in-control average time to signal, were the target and sigma exact."""
        if obstacle := self.description.ats_obstacle:
            if self.chart.sampling():
                raise ValueError(obstacle)
            return self.arl0
        process = None if self.model.charts_residuals else self.process
        return self.start.dynamic or _exact_ats(self.chart, process)

    def guaranteed_chart(self, probability: float = 0.9, arl0: float | None = None) -> Chart:
        """Return the chart with a limit that allows for the baseline's error.

        Its in-control ARL is at least `arl0`, by default this chart's, with that probability.
        """
        if arl0 is None:
            arl0 = self.guaranteed[0] if self.guaranteed else self.arl0
        return guaranteed_chart(self.model, self.start, arl0, probability)

    def performance(self, suggest: bool = False) -> Performance:
        """Return what can be computed of the in-control run length, and raise nothing.

        A chart with no exact ARL can still monitor. With `suggest`, a guaranteed limit is found
        too, which takes by far the longest.
        """
        known = Performance()
        try:
            known = Performance(self.arl0)
            if self.chart.sampling():
                known = known._replace(ats0=self.ats0)
            if not suggest or self.continued or not is_worth_suggesting(self.model, self.start):
                return known
            chart = self.guaranteed_chart(SUGGESTED_PROBABILITY)
        except ValueError as error:
            return known._replace(obstacle=str(error))
        field = chart.limit_field()
        offer = GuaranteedLimit(field, field_value(chart, field), self.arl0, SUGGESTED_PROBABILITY)
        return known._replace(offer=offer)
