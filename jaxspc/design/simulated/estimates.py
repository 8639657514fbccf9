"""Simulated measures of one chart, as logarithms with their standard errors."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from jaxspc.charts import Chart, Vsi
from jaxspc.processes import Change, Process, Source, Weibull
from jaxspc.simulation.batches import MAX_STEPS
from jaxspc.simulation.result import Simulation
from jaxspc.simulation.runs import from_host, require_numbers
from jaxspc.simulation.vectors import with_lengths

# Runs are cut off at these multiples of the ARL that is aimed at: in a pilot, and in earnest.
PILOT_REACH, FULL_REACH = 2, 200
# A chart that has run for half its ARL has forgotten its start; three runs in five last so long.
WARM_UP_SHARE, LONGEST_WARM_UP, SURVIVORS = 0.5, 2000, 0.6


class Estimate(NamedTuple):
    """The logarithm of a measure, and its standard error: the measure's own relative one."""

    log: float
    error: float
    signals: float = math.inf


class Draws(NamedTuple):
    """Which runs to simulate, for a chart whose in-control ARL should be near `arl0`."""

    words: np.ndarray
    numbers: range
    arl0: float
    is_pilot: bool = False

    def of(self, chart: Chart, source: Source, max_steps: float) -> Simulation:
        source = with_lengths(chart, source)
        found = from_host(chart, source, self.words, self.numbers, int(min(max_steps, MAX_STEPS)))
        require_numbers(found, source)
        return found

    def reach(self) -> float:
        return max(self.arl0, 100) * (PILOT_REACH if self.is_pilot else FULL_REACH)


def _mean(values: Any, censored: Any, draws: Draws, chart: Chart) -> Estimate:
    """A run that was cut off is taken to go on as a new one would."""
    if censored.any() and not draws.is_pilot:
        raise ValueError(
            f"{chart!r} had not signalled after {draws.reach():,.0f} samples in "
            f"{censored.sum():,} runs, so its ARL cannot be simulated; it may be infinite"
        )
    signals = int(censored.size - censored.sum())
    if censored.size < 2:
        return Estimate(0.0, 1.0)
    total = max(float(values.sum()), 1e-300)
    error = values.std(ddof=1) * math.sqrt(values.size) / total
    if censored.any():
        error = max(error, (signals + 0.5) ** -0.5)
    return Estimate(math.log(total / max(signals, 0.5)), float(error), signals)


def _with_restarts(
    chart: Chart, process: Process, draws: Draws, timed: bool, resting: Process
) -> Estimate:
    """Every moment before a false alarm is as likely to bring the shift as any other.

    Its time is drawn from an exponential law, which the weights make even.
    """
    sampling = chart.sampling() if timed else None
    # Twice the mean time to a false alarm at least, which keeps the weights' variance finite.
    usual = 2 * draws.arl0 * (1.0 if sampling is None else float(sampling.long))
    # A third of the runs see the shift.
    draws = draws._replace(numbers=range(3 * draws.numbers.start, 3 * draws.numbers.stop))
    change = Change(resting, process, Weibull(1.0, usual))
    runs: Any = draws.of(chart, change, draws.reach() + 4 * draws.arl0)
    delays = runs.times - runs.change_times if timed else runs.lengths - runs.change_times // 1
    seen = delays > 0
    weights = np.exp(runs.change_times[seen] / usual)
    weights, delays = weights * (seen.sum() / max(weights.sum(), 1.0)), delays[seen]
    found = _mean(weights * delays, runs.censored[seen], draws, chart)
    if runs.censored.any() or len(delays) < 2:
        return found
    residuals = weights * (delays / math.exp(found.log) - 1)
    return found._replace(error=float(residuals.std(ddof=1)) / math.sqrt(len(delays)))


def mean_run(
    chart: Chart,
    process: Process,
    draws: Draws,
    timed: bool,
    start: str = "zero",
    resting: Any = None,
) -> Estimate:
    """The ARL, or if `timed` the ATS. A steady state is reached on the process `resting`."""
    if isinstance(chart, Vsi) and not timed:
        chart = chart.chart
    if start == "cyclical":
        return _with_restarts(chart, process, draws, timed, resting)
    if start == "zero":
        runs = draws.of(chart, process, draws.reach())
        return _mean(runs.times if timed else runs.lengths, runs.censored, draws, chart)
    warm_up = math.ceil(min(max(WARM_UP_SHARE * draws.arl0, 5), LONGEST_WARM_UP))
    first, count = int(draws.numbers.start / SURVIVORS), int(len(draws.numbers) / SURVIVORS)
    draws = draws._replace(numbers=range(first, first + count))
    if timed:
        # At a random time, the shift falls in an interval in proportion to its length.
        sampling = chart.sampling()
        long, short = (sampling.long, sampling.short) if sampling else (1.0, 1.0)
        change = Change(resting, process, Weibull(8.0, warm_up * (long + short) / 2))
        runs = draws.of(chart, change, draws.reach() + warm_up * (long / short + 1))
        delays = runs.times - runs.change_times  # type: ignore[operator]
    else:
        runs = draws.of(chart, Change(resting, process, warm_up + 1.0), draws.reach() + warm_up)
        delays = runs.lengths - warm_up
    return _mean(delays[delays > 0], runs.censored[delays > 0], draws, chart)


def mean_interval(chart: Chart, process: Process, draws: Draws) -> Estimate:
    """The ATS over the ARL, which is far less noisy than either."""
    runs = draws.of(chart, process, draws.reach())
    ratio = float(runs.times.sum() / runs.lengths.sum())
    residuals = runs.times - ratio * runs.lengths
    error = residuals.std() * math.sqrt(residuals.size) / runs.times.sum()
    return Estimate(math.log(ratio), max(float(error), 1e-3 / math.sqrt(residuals.size)))


def equivalent_arl(chart: Chart, process: Process, draws: Draws, horizon: float) -> Estimate:
    """The ARL of a chart without memory that is as likely to signal within `horizon` samples."""
    censored = draws.of(chart.chart if isinstance(chart, Vsi) else chart, process, horizon).censored
    signals = int(censored.size - censored.sum())
    chance = min(max(signals, 0.5), censored.size - 0.5) / censored.size
    hazard = -math.log1p(-chance)
    error = math.sqrt(chance / (1 - chance) / censored.size) / hazard
    return Estimate(math.log(horizon / hazard), error, signals)
