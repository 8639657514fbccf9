"""Simulated metrics of one chart, as logarithms with their standard errors."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxspc.charts import Chart
from jaxspc.core import Real, RealArray
from jaxspc.design.problem import Metric
from jaxspc.numerics.noisy_roots import Estimate
from jaxspc.processes import Change, Process, Source, Weibull
from jaxspc.simulation.batches import MAX_STEPS
from jaxspc.simulation.random import Key, words_of
from jaxspc.simulation.result import Simulation
from jaxspc.simulation.runs import from_host, require_numbers
from jaxspc.simulation.vectors import with_lengths

# Runs are cut off at these multiples of the in-control ARL: in a pilot, and otherwise.
PILOT_CUTOFF = 2
FULL_CUTOFF = 200
# A chart that has run for half its ARL has forgotten its start; three runs in five last so long.
WARM_UP_SHARE = 0.5
SURVIVING_SHARE = 0.6
LONGEST_WARM_UP = 2000


class SimulatedEvaluator(NamedTuple):
    """Estimates metrics from numbered runs, so that all charts meet the same random numbers.

    Attributes:
        words: the words of the random seed.
        runs: the numbers of the runs.
        arl0: about how long a run lasts in control, which sets the warm-up and the cut-off.
        is_pilot: cuts runs off early, and allows for that in the estimate.
    """

    words: tuple[int, ...]
    runs: range
    arl0: float
    is_pilot: bool = False

    @classmethod
    def of(cls, key: Key, runs: range, arl0: float = 370.0) -> SimulatedEvaluator:
        """Return the evaluator for a concrete key or a whole-number seed."""
        return cls(tuple(words_of(key).tolist()), runs, arl0)

    def evaluate(
        self, metric: Metric, chart: Chart, process: Process, in_control: Process | None = None
    ) -> Real:
        return math.exp(self.estimate(metric, chart, process, in_control).log)

    def estimate(
        self, metric: Metric, chart: Chart, process: Process, in_control: Process | None = None
    ) -> Estimate:
        """Return the logarithm of what `evaluate` does, with its standard error."""
        chart = chart if metric.timed else chart.with_fixed_intervals()
        in_control = process if in_control is None else in_control
        if metric.horizon is not None:
            return self._geometric_arl(chart, process, float(metric.horizon))
        if metric.start == "cyclical":
            return self._cyclical(chart, process, in_control, metric.timed)
        if metric.start == "steady":
            return self._steady(chart, process, in_control, metric.timed)
        found = self.simulate(chart, process, self.runs, self.cutoff())
        return self._mean(found.times if metric.timed else found.lengths, found.censored, chart)

    def mean_interval(self, chart: Chart, process: Process) -> Estimate:
        """Estimate the ATS over the ARL, which is far less noisy than either."""
        found = self.simulate(chart, process, self.runs, self.cutoff())
        ratio = float(found.times.sum() / found.lengths.sum())
        residuals = found.times - ratio * found.lengths
        error = residuals.std() * math.sqrt(residuals.size) / found.times.sum()
        return Estimate(math.log(ratio), max(float(error), 1e-3 / math.sqrt(residuals.size)))

    def cutoff(self) -> float:
        """Return the number of samples after which a run is cut off."""
        return max(self.arl0, 100) * (PILOT_CUTOFF if self.is_pilot else FULL_CUTOFF)

    def simulate(self, chart: Chart, source: Source, runs: range, cutoff: float) -> Simulation:
        source, words = with_lengths(chart, source), np.array(self.words, np.uint32)
        found = from_host(chart, source, words, runs, int(min(cutoff, MAX_STEPS)))
        require_numbers(found, source)
        return found

    def _mean(self, values: RealArray, censored: RealArray, chart: Chart) -> Estimate:
        """Estimate a mean, taking a run that was cut off to go on as a new one would."""
        if censored.any() and not self.is_pilot:
            raise ValueError(
                f"{chart!r} had not signalled after {self.cutoff():,.0f} samples in "
                f"{censored.sum():,} runs, so its ARL cannot be simulated; it may be infinite"
            )
        if censored.size < 2:
            return Estimate(0.0, 1.0)
        signals, total = int(censored.size - censored.sum()), max(float(values.sum()), 1e-300)
        error = values.std(ddof=1) * math.sqrt(values.size) / total
        if censored.any():
            error = max(error, (signals + 0.5) ** -0.5)
        return Estimate(math.log(total / max(signals, 0.5)), float(error), signals)

    def _steady(self, chart: Chart, process: Process, in_control: Process, timed: bool) -> Estimate:
        """Estimate the delay of the runs that outlast a warm-up without a false alarm."""
        warm_up = math.ceil(min(max(WARM_UP_SHARE * self.arl0, 5), LONGEST_WARM_UP))
        first = int(self.runs.start / SURVIVING_SHARE)
        runs = range(first, first + int(len(self.runs) / SURVIVING_SHARE))
        if timed:
            # At a random time, the shift falls in an interval in proportion to its length.
            sampling = chart.sampling()
            long, short = (float(sampling.long), float(sampling.short)) if sampling else (1.0, 1.0)
            change = Change(in_control, process, Weibull(8.0, warm_up * (long + short) / 2))
            cutoff = self.cutoff() + warm_up * (long / short + 1)
            found = self.simulate(chart, change, runs, cutoff)
            delays = found.times - np.asarray(found.change_times)
        else:
            change = Change(in_control, process, warm_up + 1.0)
            found = self.simulate(chart, change, runs, self.cutoff() + warm_up)
            delays = found.lengths - warm_up
        return self._mean(delays[delays > 0], found.censored[delays > 0], chart)

    def _cyclical(
        self, chart: Chart, process: Process, in_control: Process, timed: bool
    ) -> Estimate:
        """Estimate the delay of a shift that is equally likely at any time before a false alarm.

        The shift's time is drawn from an exponential distribution, which weights make uniform.
        """
        sampling = chart.sampling()
        # At least twice the mean time to a false alarm, which keeps the weights' variance finite.
        mean_time = 2 * self.arl0 * (1.0 if sampling is None else float(sampling.long))
        # A third of the runs see the shift.
        runs = range(3 * self.runs.start, 3 * self.runs.stop)
        change = Change(in_control, process, Weibull(1.0, mean_time))
        found = self.simulate(chart, change, runs, self.cutoff() + 4 * self.arl0)
        change_times = np.asarray(found.change_times)
        delays = found.times - change_times if timed else found.lengths - change_times // 1
        is_seen = delays > 0
        weights = np.exp(change_times[is_seen] / mean_time)
        weights, delays = weights * (is_seen.sum() / max(weights.sum(), 1.0)), delays[is_seen]
        mean = self._mean(weights * delays, found.censored[is_seen], chart)
        if found.censored.any() or len(delays) < 2:
            return mean
        residuals = weights * (delays / math.exp(mean.log) - 1)
        return mean._replace(error=float(residuals.std(ddof=1)) / math.sqrt(len(delays)))

    def _geometric_arl(self, chart: Chart, process: Process, horizon: float) -> Estimate:
        censored = self.simulate(chart, process, self.runs, horizon).censored
        signals = int(censored.size - censored.sum())
        chance = min(max(signals, 0.5), censored.size - 0.5) / censored.size
        hazard = -math.log1p(-chance)
        error = math.sqrt(chance / (1 - chance) / censored.size) / hazard
        return Estimate(math.log(horizon / hazard), error, signals)
