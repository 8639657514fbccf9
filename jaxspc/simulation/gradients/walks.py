"""The sample paths that perturbation analysis compares, each from a given point to its end."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.charts.base import Chart
from jaxspc.core import Integer, Real
from jaxspc.numerics.ties import earliest
from jaxspc.processes import Change, Process, Source, change_in, drift_in
from jaxspc.simulation.draws import smooth_sampler
from jaxspc.simulation.gradients.boundaries import Range, Statistics
from jaxspc.simulation.paths import Purpose, change_times, observer
from jaxspc.simulation.pool import RunLoop, run_pool, select
from jaxspc.simulation.random import Seed, Streams


class Position(NamedTuple):
    """This holds the state of a path after `sample` samples. A count that is not kept is None."""

    state: tuple[Array, ...]
    sample: Array
    # Samples since the chart last started.
    age: Array | None
    false_alarms: Array | None
    # The sum of the variable intervals that have followed samples.
    waited: Array | None


def marked(position: Position, ended: Array) -> Position:
    """Mark the end of a path in the sign of its count; a flag would cost a kernel every step."""
    return position._replace(sample=jnp.where(ended, ~position.sample, position.sample))


def unmarked(position: Position) -> tuple[Position, Array]:
    """Return the position without the mark of `marked`, and whether the path has ended."""
    return marked(position, position.sample < 0), position.sample < 0


class Totals(NamedTuple):
    """A path's numbers of samples and false alarms, and the sum of its variable intervals."""

    samples: Array
    false_alarms: Array | None
    waited: Array | None


def totals_at(position: Position) -> Totals:
    """Return the totals so far, as floats."""
    counts = Totals(position.sample, position.false_alarms, position.waited)
    return jax.tree.map(lambda count: count.astype(float), counts)


class ChartedValue(NamedTuple):
    """A charted value `x`, which is `offset` plus a multiple of one draw from the process."""

    x: Array
    offset: Array | None
    shifted: Array | None


class Walker:
    """A chart of one-dimensional recursions on a source, with the density of its next value.

    Args:
        restarts: a signal before the change is a false alarm, after which the chart starts anew.
        timed: add up the chart's variable intervals.
        subgroup: chart the standardised mean of this many draws from a `Change`.
    """

    def __init__(
        self,
        chart: Chart,
        source: Source,
        *,
        restarts: bool = False,
        timed: bool = False,
        subgroup: Real | None = None,
    ) -> None:
        self.statistics, self.source = Statistics(chart), source
        self.restarts, self.subgroup = restarts, subgroup
        self.sampling = chart.sampling() if timed else None
        self.change = change_in(source)
        self._draw = observer(source, smooth_sampler)
        self._center: Real = 0.0
        self._gain: Real = 1.0
        if self.change and subgroup is not None:
            self._center, sd = self.change.before.moments()
            self._gain = 1 / (sd * jnp.sqrt(subgroup))

    def origin(self, shape: tuple[int, ...]) -> Position:
        """Return the position before the first sample."""
        zero = jnp.zeros(shape, jnp.int32)
        kept = zero if self.restarts else None
        waited = jnp.zeros(shape) if self.sampling else None
        return Position(self.statistics.initial(shape), zero, kept, kept, waited)

    def next_age(self, position: Position) -> Array:
        """Return the number of the next sample, counted from the chart's last start."""
        return (position.sample if position.age is None else position.age) + 1

    def observe(self, streams: Streams, counter: Array, shifted: Array | None) -> ChartedValue:
        """Draw the next charted value from the random numbers at `counter`."""
        last = self._draw(streams, counter, shifted)
        if self.subgroup is None:
            return ChartedValue(last, None, shifted)

        def add_unit(unit: Array, total: Array) -> Array:
            return total + self._draw(streams.fork(unit), counter, shifted)

        # A subgroup's mean has no known density, but given its other units it has the last one's.
        others = lax.fori_loop(1, jnp.int32(self.subgroup), add_unit, jnp.zeros(counter.shape))
        offset = (others - self.subgroup * self._center) * self._gain
        return ChartedValue(offset + self._gain * last, offset, shifted)

    def step(
        self, position: Position, seen: ChartedValue, forced: bool | None = None
    ) -> tuple[Position, Array]:
        """Return the next position, and whether the path ends there. `forced` sets the signal."""
        age = self.next_age(position)
        state = self.statistics.move(position.state, seen.x, age)
        if forced is None:
            signal = self.statistics.signals(state, seen.x, age)
        else:
            signal = jnp.full(age.shape, forced)
        moved = position._replace(state=state, sample=position.sample + 1)
        if self.sampling and forced is None:
            inside = self.statistics.inside_warning(state, self.sampling.warning)
            wait = self.sampling.interval_after(inside)
            assert position.waited is not None
            moved = moved._replace(waited=position.waited + jnp.where(signal, 0.0, wait))
        if not self.restarts:
            return moved, signal
        assert seen.shifted is not None and position.false_alarms is not None
        false_alarm = signal & ~seen.shifted
        return moved._replace(
            state=select(false_alarm, self.statistics.initial(age.shape), state),
            age=jnp.where(false_alarm, 0, age),
            false_alarms=position.false_alarms + false_alarm,
        ), signal & seen.shifted

    def safe_range(self, position: Position) -> Range:
        return self.statistics.safe_range(position.state, self.next_age(position))

    def density(self, x: Real, position: Position, seen: ChartedValue) -> Array:
        """Return the density of the next charted value at `x`, times a constant."""
        return self._evaluate(lambda process, z: process.pdf(z), x, position, seen, 0.0)

    def chance_above(self, x: Real, position: Position, seen: ChartedValue) -> Array:
        return self._evaluate(lambda process, z: process.sf(z), x, position, seen, x < 0)

    def chance_below(self, x: Real, position: Position, seen: ChartedValue) -> Array:
        return self._evaluate(lambda process, z: process.cdf(z), x, position, seen, x > 0)

    def expected_wait(self, position: Position, seen: ChartedValue) -> Array:
        """Return the mean interval after the next sample, counting 0 after a signal."""
        sampling = self.sampling
        assert sampling is not None

        def chance(ends: Range) -> Array:
            low, high = (self.chance_below(end, position, seen) for end in ends)
            return jnp.where(ends.is_empty(), 0.0, high - low)

        inside = self.statistics.warning_range(
            position.state, self.next_age(position), sampling.warning
        )
        extra = sampling.long - sampling.short
        return sampling.short * chance(self.safe_range(position)) + extra * chance(inside)

    def _evaluate(
        self,
        function: Callable[[Process, Array], Array],
        x: Real,
        position: Position,
        seen: ChartedValue,
        at_infinity: Real,
    ) -> Array:
        finite = jnp.broadcast_to(jnp.isfinite(x), position.sample.shape)
        z = jnp.where(finite, x if seen.offset is None else (x - seen.offset) / self._gain, 0.0)
        if self.change:
            assert seen.shifted is not None
            before, after = function(self.change.before, z), function(self.change.after, z)
            value = jnp.where(seen.shifted, after, before)
        elif drift := drift_in(self.source):
            value = function(drift.at(position.sample + 1), z)
        else:
            value = function(self.source.component_processes()[0], z)
        return jnp.where(finite, value, jnp.where(jnp.isnan(x), jnp.nan, at_infinity))


class Departure(NamedTuple):
    """A departure holds the starting points of the paths to follow, one for each element."""

    position: Position
    needed: Array
    run: Array
    purpose: Array
    # The first sample that is shifted; None without a change.
    first_shifted: Array | None
    # 1 cuts the random numbers of that sample out, and -1 inserts new ones before it.
    splice: Array | None


def finish(walker: Walker, seed: Seed, departures: Departure, max_steps: Integer) -> Totals:
    """Return the totals at the end of each path; NaN where it was cut off, or met a NaN."""

    def record(lane: Position) -> Totals:
        position, ended = unmarked(lane)
        return jax.tree.map(lambda total: jnp.where(ended, total, jnp.nan), totals_at(position))

    def make_loop(_: Array, departure: Departure) -> RunLoop[Position, Totals]:
        streams = seed.streams(departure.run, departure.purpose)

        def advance(lane: Position) -> tuple[Position, Array]:
            counter, shifted = lane.sample + 1, None
            if departure.first_shifted is not None and departure.splice is not None:
                shifted = counter >= departure.first_shifted
                inserted = (departure.splice < 0) & (counter == departure.first_shifted - 1)
                # Samples count from 1, so the numbers at 0 are unused.
                counter = jnp.where(inserted, 0, counter + shifted * departure.splice)
            seen = walker.observe(streams, counter, shifted)
            position, ends = walker.step(lane, seen)
            taken = position.sample - departure.position.sample
            return marked(position, ends), ~ends & (taken < max_steps) & ~jnp.isnan(seen.x)

        return RunLoop(
            marked(departure.position, ~departure.needed), departure.needed, advance, record
        )

    return run_pool(make_loop, departures.run.size, departures)


def first_shifted_samples(change: Change, seed: Seed, run: Array) -> Array:
    """Return the number of each run's first sample after the change."""
    intervals = earliest(change_times(change, seed, run)) / change.interval
    return jnp.clip(jnp.ceil(intervals), 1, 2**31 - 256).astype(jnp.int32)


def walk_from_start(walker: Walker, seed: Seed, runs: int, max_steps: Integer) -> Totals:
    """Return the totals of whole runs, with no derivatives; NaN if `max_steps` is 0."""
    run = jnp.arange(runs, dtype=jnp.int32)
    first = first_shifted_samples(walker.change, seed, run) if walker.change else None
    purpose, needed = jnp.full_like(run, Purpose.OBSERVATIONS), jnp.full(runs, max_steps > 0)
    paths = Departure(walker.origin(run.shape), needed, run, purpose, first, jnp.zeros_like(run))
    totals = finish(walker, seed, paths, max_steps)
    return jax.tree.map(lambda total: jnp.where(needed, total, jnp.nan), totals)
