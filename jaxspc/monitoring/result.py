"""What `monitor` returns for one stream."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspc.io.samples import label_at, label_text
from jaxspc.monitoring import doubts
from jaxspc.monitoring.contributions import VectorSignal, leading
from jaxspc.monitoring.history import remembered
from jaxspc.monitoring.models import Standard, model_of
from jaxspc.monitoring.outputs import Outputs
from jaxspc.monitoring.performance import Promise, exact_ats, guaranteed_chart, promise
from jaxspc.monitoring.signals import (
    Signal,
    find_signals,
    with_spread,
)
from jaxspc.report import text as verdict

if TYPE_CHECKING:
    from jaxspc.charts import Chart
    from jaxspc.io.samples import Samples
    from jaxspc.monitoring.jobs import Job, Plan
    from jaxspc.monitoring.observations import Observations
    from jaxspc.monitoring.scan import Scanned
    from jaxspc.monitoring.state import State


class Monitoring(Outputs):
    """A chart run over one stream of data. Everything is in the user's units.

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

    def __init__(self, job: Job, observations: Observations, scanned: Scanned) -> None:
        start, data = job.start, job.data
        self._settle(start, data, not job.fresh)
        self._scanned, self.offset = scanned, start.samples
        self.values, self.false_alarm_chances = observations.values, scanned.chances
        self.series = self.model.series(start, observations, scanned)
        self.contributions = self.model.contributions(start, observations, scanned)
        for one, trace in zip(self.series, scanned.traces, strict=True):
            if (broken := np.isnan(trace.value) & ~np.isnan(self.values)).any():
                raise ValueError(
                    f"the chart's {one.name!r} is not a number after sample "
                    f"{self.offset + np.argmax(broken) + 1}: its recursion fails on that value"
                )
        self.found = find_signals(
            scanned.traces, self.series, observations.origin, self.sigma or 1.0
        )
        self.intervals, self.times, self._clock = scanned.intervals, None, None
        if (sampling := self.chart.sampling()) is not None:
            first = float(sampling.first) if start.clock is None else start.clock
            clock = np.cumsum(np.concatenate([[first], self.intervals]))
            self.times, self._clock = clock[:-1], float(clock[-1])
        self.spread = self.model.spread(start, data) if len(data) else None
        self.notes, self.warnings = list(job.notes), list(job.warnings)
        if len(data):
            doubts.examine(self, observations)
        if self.spread is not None and start.count_spread:
            self.series, self.found = with_spread(self.series, self.found, self.spread, self.offset)

    def _settle(self, start: State, data: Samples, continued: bool) -> None:
        self.start, self.data, self.model, self.continued = start, data, model_of(start), continued
        self.chart, self.process, self.baseline = start.chart, start.process, start.baseline
        self.target, self.sigma, self.restart = (
            self.model.target(start),
            self.model.sigma(start),
            start.restart,
        )
        self.covariance = np.array(start.sigma) if start.components else None
        self.estimated, self.guaranteed, self.phase = start.estimated, start.guaranteed, start.phase
        self.name = self.model.quantity(start, data.name)
        self.label_name, self.labels = data.label_name, data.labels
        self.sizes, self.subgroups = self.model.grouping(data)
        self._earlier: State | None = None

    def cover(self, plan: Plan) -> None:
        """Make this the result of a whole stream, with what is known about its data."""
        self._earlier = plan.earlier
        self.notes += plan.data.notes
        self.warnings[:0] = [*plan.data.warnings, *doubts.missing_values(self)]

    def __len__(self) -> int:
        return len(self.values)

    @property
    def phases(self) -> list[Monitoring]:
        return [self]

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

    @cached_property
    def statistics(self) -> dict[str, np.ndarray]:
        return {one.name: one.values for one in self.series}

    @cached_property
    def limits(self) -> dict[str, tuple[Any, Any]]:
        return {one.name: (one.lower, one.upper) for one in self.series}

    @property
    def centre(self) -> float | None:
        """The in-control level of `values`."""
        return self.model.centre(self.start)

    @cached_property
    def bounds(self) -> tuple[Any, Any]:
        """The least and greatest of `values` that can occur; None where there is no end."""
        return self.model.bounds(self.start, self.data)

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

    def label(self, sample: int) -> Any:
        """The user's label of a sample, or None."""
        if sample <= self.offset:
            return dict(self.phases[0].start.labels).get(sample)
        return None if self.labels is None else label_at(self.labels, sample - self.offset - 1)

    def some_signals(self, which: Any) -> list[Any]:
        """The signals at these positions, without building the others."""
        rows = zip(*(column[which].tolist() for column in self.found), strict=True)
        signals: list[Any] = [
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
    def signals(self) -> list[Signal]:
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

    def _reached(self) -> dict[str, Any]:
        """The fields of the state that these samples have moved on."""
        starts = {int(trace.start[-1]) for trace in self._scanned.traces if trace.start is not None}
        labels = [(start, self.label(start)) for start in sorted(starts - {0})]
        present = self.values[~np.isnan(self.values)]
        return {
            "samples": self.offset + len(self),
            "clock": self._clock,
            "memory": self._scanned.memory,
            "squares": self.spread.squares.remembered() if self.spread else "",
            "previous": float(present[-1]) if present.size else self.start.previous,
            "labels": tuple(
                (start, label if isinstance(label, int | float) else label_text(label))
                for start, label in labels
                if label is not None
            ),
        }

    @cached_property
    def state(self) -> State:
        """Pass it to `monitor` with the next samples, or to `save`."""
        if not len(self):
            return self.start
        seen = remembered(self._earlier.seen if self._earlier else None, self.data, self.offset)
        return dataclasses.replace(self.start, seen=seen, **self.phases[-1]._reached())

    @cached_property
    def arl0(self) -> float:
        """The chart's in-control ARL, were the target and sigma exact."""
        return self.start.dynamic or self.model.arl0(self.start, self.phases[-1].data)

    @cached_property
    def ats0(self) -> float:
        """The in-control average time to signal, were the target and sigma exact."""
        if self.start.denominators and self.start.denominators.dispersion is None:
            if self.chart.sampling():
                raise ValueError("there is no exact ATS for counts with sizes")
            return self.arl0
        charted = self.model.charted(Standard.of(self.start))
        return self.start.dynamic or exact_ats(self.chart, charted)

    def guaranteed_chart(self, probability: float = 0.9, arl0: float | None = None) -> Chart:
        """The chart with a limit that allows for the baseline's error.

        Its in-control ARL is at least `arl0`, by default this chart's, with that probability.
        """
        if arl0 is None:
            arl0 = self.guaranteed[0] if self.guaranteed else self.arl0
        return guaranteed_chart(self.start, arl0, probability)

    @cached_property
    def promise(self) -> Promise:
        return promise(self)

    def __repr__(self) -> str:
        return f"<Monitoring with {self.chart!r}: {verdict.headline(self)}>"
