"""Runs one chart until it signals, either under a trace or from the host in blocks of runs."""

from __future__ import annotations

import collections
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart
from jaxspc.charts.rounding import precise_enough
from jaxspc.core import Bool, Integer, PyTree, RealArray, all_valid, is_double, is_user_defined
from jaxspc.numerics.ties import earliest
from jaxspc.processes import Source, change_in
from jaxspc.runtime.programs import OLDER_GENERATOR, WIDE_VECTORS, program
from jaxspc.runtime.progress import Activity
from jaxspc.simulation.feed import Feed, is_nan
from jaxspc.simulation.paths import Purpose, change_times, has_signalled, initial_state, step
from jaxspc.simulation.pool import RunLoop, run_pool
from jaxspc.simulation.random import Seed
from jaxspc.simulation.result import Simulation

# The runs of one call from the host. A program serves any number up to this.
BLOCK_RUNS = 2**18
_FEW_RUNS, _MANY_CALLS = 500, 100
_small_calls: collections.Counter = collections.Counter()


class Ends(NamedTuple):
    """This records how each run ended. A field that does not apply is None."""

    # One number for both, as each array costs a scatter: a negative length was cut off.
    signed: Array
    # Under variable intervals, how many samples were followed by the long one.
    inside: Array | None
    change_times: Array | None


class _Lane(NamedTuple):
    """This holds the states of the chart and of the source in one run, and its counts so far."""

    state: PyTree
    memory: PyTree
    # Negative once an observation was NaN.
    sample: Array
    inside: Array | None


def clock(chart: Chart, source: Source, sample: Array, inside: Array | None) -> Array:
    """Return the time of a sample, if `inside` earlier ones were inside the warning limit."""
    change, sampling = change_in(source), chart.sampling()
    interval = change.interval if change else 1.0
    if sampling is None or inside is None:
        return sample.astype(float) * interval
    return cast(Array, interval * sampling.time_of(sample, inside))


def long_intervals(chart: Chart, inside: Array | None) -> Array | None:
    """Return the number of long intervals in each run, counting that before the first sample."""
    if (sampling := chart.sampling()) is None or inside is None:
        return None
    return inside + int(sampling.starts_long)


def _loop_maker(
    chart: Chart, source: Source, seed: Seed, first: Integer, max_steps: Integer, valid: Bool
) -> Callable[[Array, None], RunLoop[_Lane, Ends]]:
    """Return the argument of `run_pool` for the runs that are numbered from `first`."""
    dynamics, sampling, feed = chart.recursion(), chart.sampling(), Feed(source)

    def make_loop(run: Array, _: None) -> RunLoop[_Lane, Ends]:
        run = run + first
        streams = seed.streams(run, Purpose.OBSERVATIONS)
        changes = change_times(change, seed, run) if (change := change_in(source)) else None
        due = None if changes is None else earliest(changes)

        def chart_input(x: PyTree, sample: Array) -> PyTree:
            if not dynamics.takes_uniform:
                return x
            return x, seed.streams(run, Purpose.CHOICE).uniform(sample)

        def advance(lane: _Lane) -> tuple[_Lane, Array]:
            sample, inside = lane.sample + 1, lane.inside
            if sampling and inside is not None:
                inside = inside + (
                    (sample > 1) & dynamics.inside_warning(lane.state, sampling.warning)
                )
            shifted = due is not None and clock(chart, source, sample, inside) >= due
            memory, x = feed.draw(lane.memory, streams, sample, shifted)
            state, lost = step(dynamics, lane.state, chart_input(x, sample), sample), is_nan(x)
            ends = has_signalled(dynamics, state, sample) | (sample >= max_steps) | lost
            return _Lane(state, memory, jnp.where(lost, -1, sample), inside), ~ends

        def record(lane: _Lane) -> Ends:
            sign = jnp.where(has_signalled(dynamics, lane.state, lane.sample), 1, -1)
            return Ends(jnp.maximum(lane.sample, 0) * sign, lane.inside, changes)

        zero = jnp.zeros_like(run)
        memory = feed.start(seed, run)
        state = initial_state(dynamics, run, lambda: feed.draw(memory, streams, run, False)[1])
        start = _Lane(state, memory, zero, zero if sampling else None)
        return RunLoop(start, valid, advance, record)

    return make_loop


def _summary(chart: Chart, source: Source, ends: Ends, xp: ModuleType) -> Simulation:
    lengths = xp.abs(ends.signed).astype(int)
    times = xp.where(lengths > 0, clock(chart, source, lengths, ends.inside), xp.nan)
    longs = long_intervals(chart, ends.inside)
    return Simulation(lengths, ends.signed < 0, times, ends.change_times, longs)


def under_trace(runs: int, models: tuple[Chart, Source], shared: tuple[Seed, Array]) -> Simulation:
    """Simulate one chart inside a compiled program. Invalid input gives lengths of 0."""
    valid = all_valid(models) & precise_enough(*models, simulated=True)
    make_loop = _loop_maker(*models, shared[0], 0, shared[1], valid)
    return _summary(*models, run_pool(make_loop, runs, None), jnp)


def _block(
    capacity: int, models: tuple[Chart, Source], words: RealArray, counts: RealArray
) -> Ends:
    first, runs, max_steps = cast(Array, counts)
    make_loop = _loop_maker(*models, Seed(cast(Array, words)), first, max_steps, True)
    return run_pool(make_loop, runs, None, capacity=capacity)


_any_block = program("capacity")(_block)
# The older generator compiles in half the time, but is as fast only on plain normal draws.
_normal_block = program("capacity", settings=(WIDE_VECTORS, OLDER_GENERATOR))(_block)


def _capacity(models: tuple[Chart, Source], runs: int) -> int:
    """Return the number of runs for which the program is compiled.

    A few runs end sooner on a few lanes, which repays a program of its own after many calls.
    """
    if runs > _FEW_RUNS:
        return BLOCK_RUNS
    _small_calls[structure := jax.tree.structure(models)] += 1
    return _FEW_RUNS if _small_calls[structure] > _MANY_CALLS else BLOCK_RUNS


def from_host(
    chart: Chart,
    source: Source,
    words: np.ndarray,
    numbers: range,
    max_steps: int,
) -> Simulation:
    """Simulate the runs with these numbers for one valid chart, and return NumPy arrays."""
    dtype = np.float64 if is_double() else np.float32
    chart, source = models = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), (chart, source))
    process = source.component_processes()[0]
    is_normal = not source.changes_in_time and process.is_gaussian and not is_user_defined(process)
    blocks, block = [], _normal_block if is_normal else _any_block
    with Activity("simulating", len(numbers)) as activity:
        for first in numbers[::BLOCK_RUNS]:
            count = min(BLOCK_RUNS, numbers.stop - first)
            counts = np.array([first, count, max_steps], np.int32)
            ends = block(_capacity(models, len(numbers)), models, words, counts)
            blocks.append(jax.tree.map(lambda x, count=count: np.asarray(x)[:count], ends))
            activity.done += count
    return _summary(chart, source, jax.tree.map(lambda *parts: np.concatenate(parts), *blocks), np)


def require_numbers(result: Simulation, source: Source) -> None:
    """Raise ValueError if any run met an observation that is NaN."""
    if not np.asarray(result.lengths).all():
        raise ValueError(
            f"{source!r} gave an observation that is NaN: its sampler is at fault, or a "
            "drift has carried a field out of its range"
        )
