"""What `monitor` returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspc.design.estimated import calibrate_guaranteed
from jaxspc.exact import arl, ats
from jaxspc.monitoring import export, report, verdict
from jaxspc.monitoring.promise import Promise, promise
from jaxspc.monitoring.samples import Samples, label_at, label_text
from jaxspc.monitoring.scan import Scanned
from jaxspc.monitoring.signals import Signal, distinct_names, find_signals, in_user_units
from jaxspc.monitoring.state import State, States
from jaxspc.monitoring.units import Observations, location_and_scale
from jaxspc.plots.monitoring import draw_chart, draw_data_and_chart
from jaxspc.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxspc.charts import Chart


class Monitoring:
    """A chart run over one stream of data. Everything is in the user's units.

    Attributes:
        chart, process, target, sigma, baseline: what the run used.
        values: each sample's value or mean, NaN where it is missing; `sizes` has its size.
        labels: the user's label of each sample, or None.
        statistics: each of the chart's statistics by name, at every sample.
        limits: the `(lower, upper)` limits of each statistic, None where there is none.
        missing: the numbers of the samples in which a missing value was skipped.
        intervals, times: for a `Vsi` chart, the wait after each sample and the time of each.
        warnings: reasons to doubt the result.
    """

    def __init__(
        self, start: State, data: Samples, observations: Observations, scanned: Scanned
    ) -> None:
        self._start, self._scanned = start, scanned
        self.chart, self.process, self.baseline = start.chart, start.process, start.baseline
        self.target, self.sigma, self.restart = start.target, start.sigma, start.restart
        self.estimated, self.guaranteed = start.estimated, start.guaranteed
        self.offset = start.samples
        self.name, self.label_name, self.labels = data.name, data.label_name, data.labels
        self.sizes, self.subgroups = data.sizes, data.owners is not None
        self.values = observations.x
        if start.target is not None:
            self.values = data.values
            if self.subgroups:
                self.values = observations.origin + observations.unit * observations.x
        names = distinct_names(scanned.traces)
        self.series = [
            in_user_units(trace, observations, name)
            for trace, name in zip(scanned.traces, names, strict=True)
        ]
        self.statistics = {one.name: one.values for one in self.series}
        self.limits = {one.name: (one.lower, one.upper) for one in self.series}
        for one in self.series:
            if (broken := np.isnan(one.values) & ~np.isnan(observations.x)).any():
                raise ValueError(
                    f"the chart's {one.name!r} is not a number after sample "
                    f"{self.offset + np.argmax(broken) + 1}: its recursion fails on that value"
                )
        self.found = find_signals(
            scanned.traces, self.series, observations.origin, start.sigma or 1.0
        )
        absent = np.flatnonzero(~data.present)
        self.missing = (np.unique(data.sample_of(absent)) + self.offset + 1).tolist()
        self.intervals, self.times, self._clock = scanned.intervals, None, None
        if (sampling := self.chart.sampling()) is not None:
            first = float(sampling.first) if start.clock is None else start.clock
            clock = np.cumsum(np.concatenate([[first], self.intervals]))
            self.times, self._clock = clock[:-1], float(clock[-1])
        self.warnings = list(data.warnings)
        if absent.size:
            rows = None if data.rows is None else np.unique(data.rows[absent])
            self.warnings.append(verdict.missing_values(absent.size, self.missing, rows))
        # How many of these samples were also the baseline.
        self.baseline_samples = 0

    def __len__(self) -> int:
        return len(self.values)

    @property
    def samples(self) -> np.ndarray:
        """The samples' numbers, from 1, or on from those of the state."""
        return np.arange(len(self)) + self.offset + 1

    @property
    def centre(self) -> float | None:
        """The in-control level of `values`."""
        if self.target is not None or self.process is None:
            return self.target
        return (location_and_scale(self.process) or (None,))[0]

    def label(self, sample: int) -> Any:
        """The user's label of a sample, or None."""
        if sample <= self.offset:
            return dict(self._start.labels).get(sample)
        return None if self.labels is None else label_at(self.labels, sample - self.offset - 1)

    def some_signals(self, which: Any) -> list[Signal]:
        """The signals at these positions, without building the others."""
        rows = zip(*(column[which].tolist() for column in self.found), strict=True)
        return [
            Signal(
                self.offset + index + 1,
                self.label(self.offset + index + 1),
                "upper" if upward else "lower",
                self.series[track].name,
                value,
                limit,
                start or None,
                self.label(start) if start else None,
                mean if start else None,
            )
            for index, upward, track, value, limit, start, mean in rows
        ]

    @cached_property
    def signals(self) -> list[Signal]:
        return self.some_signals(slice(None))

    @property
    def in_control(self) -> bool:
        """Whether no sample signalled."""
        return not self.found.index.size

    @property
    def next_interval(self) -> float | None:
        """How long a `Vsi` chart waits before the next sample."""
        return None if self.intervals is None else float(self.intervals[-1])

    @cached_property
    def state(self) -> State:
        """Pass it to `monitor` with the next samples, or to `save`."""
        starts = {int(trace.start[-1]) for trace in self._scanned.traces if trace.start is not None}
        labels = [(start, self.label(start)) for start in sorted(starts - {0})]
        return dataclasses.replace(
            self._start,
            samples=self.offset + len(self),
            clock=self._clock,
            memory=self._scanned.memory,
            labels=tuple(
                (start, label if isinstance(label, int | float) else label_text(label))
                for start, label in labels
                if label is not None
            ),
        )

    @cached_property
    def arl0(self) -> float:
        """The chart's in-control ARL, were the target and sigma exact."""
        return float(arl(self.chart, 0.0 if self.process is None else self.process))

    @cached_property
    def ats0(self) -> float:
        """The in-control average time to signal, were the target and sigma exact."""
        return float(ats(self.chart, 0.0 if self.process is None else self.process))

    def guaranteed_chart(self, probability: float = 0.9, arl0: float | None = None) -> Chart:
        """The chart with a limit that allows for the baseline's error.

        Its in-control ARL is at least `arl0`, by default this chart's, with that probability.
        """
        if self.baseline is None or self.estimated is None:
            raise ValueError("a guaranteed limit needs a baseline; target and sigma were given")
        if arl0 is None:
            arl0 = self.guaranteed[0] if self.guaranteed else self.arl0
        return calibrate_guaranteed(
            self.chart, arl0, probability, estimated=self.estimated, **self.baseline.plan()
        )

    @cached_property
    def promise(self) -> Promise:
        return promise(self)

    def summary(self) -> str:
        """The verdict in plain words."""
        return verdict.summary(self)

    def table(self) -> dict[str, Any]:
        """Columns with a row for each sample, ready for a pandas or Polars DataFrame."""
        return export.columns(self)

    def export(self, path: PathLike) -> None:
        """Write `table()` as .csv or .xlsx."""
        export.write_table(self, path)

    def report(self, path: PathLike) -> None:
        """Write one self-contained HTML page."""
        report.write_report(self, path)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the chart on `ax`, or on a new figure below the data."""
        return draw_data_and_chart(self) if ax is None else draw_chart(self, ax)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<Monitoring with {self.chart!r}: {verdict.headline(self)}>"


class Streams(Mapping[Any, Monitoring]):
    """The result for each of many streams, by its name or position."""

    def __init__(self, results: dict[Any, Monitoring], resting: dict[Any, State]) -> None:
        self._results, self._resting = results, resting

    def __getitem__(self, name: Any) -> Monitoring:
        return self._results[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def signalled(self) -> list[Any]:
        """The names of the streams with a signal."""
        return [name for name, result in self.items() if not result.in_control]

    @property
    def state(self) -> States:
        """Every stream's state, with those of the streams that had no new data."""
        states = self._resting | {name: result.state for name, result in self.items()}
        return States(tuple(states), tuple(states.values()))

    def summary(self) -> str:
        lines = [f"{len(self.signalled)} of {len(self)} streams signalled."]
        lines += [f"{name}: {verdict.headline(self[name])}" for name in self.signalled]
        return "\n".join(map(verdict.printable, lines))

    def __repr__(self) -> str:
        return f"<{len(self)} streams, {len(self.signalled)} with a signal>"
