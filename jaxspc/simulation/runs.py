"""Runs of one chart until it signals: under a trace, or from the host in pieces of any size."""

from __future__ import annotations

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart
from jaxspc.charts.randomised import RandomisedSignal
from jaxspc.charts.rounding import precise_enough
from jaxspc.core import Value, all_valid, is_double
from jaxspc.numerics.ties import earliest
from jaxspc.processes import Change, Normal, Source
from jaxspc.runtime.programs import OLDER_GENERATOR, WIDE_VECTORS, program
from jaxspc.runtime.progress import Activity
from jaxspc.simulation.feed import Feed, is_nan
from jaxspc.simulation.paths import Purpose, change_times, has_signalled, initial_state, step
from jaxspc.simulation.pool import Plan, run_pool
from jaxspc.simulation.random import Seed
from jaxspc.simulation.result import Simulation

# The runs of one call from the host. A program serves any number up to this.
PIECE = 2**18
_FEW_RUNS, _MANY_CALLS = 500, 100
_small_calls: collections.Counter = collections.Counter()


class Ends(NamedTuple):
    """How each run ended. What a chart or a source lacks is None."""

    # One number for both, as each array costs a scatter: a negative length was cut off.
    signed: Any
    # Under variable intervals, how many samples were followed by the long one.
    inside: Any
    change_times: Any


class _Lane(NamedTuple):
    state: Any
    memory: Any
    # Negative once an observation was NaN.
    sample: Array
    inside: Any


def clock(chart: Chart, source: Source, sample: Any, inside: Any) -> Any:
    """The time of a sample, `inside` of whose predecessors were followed by the long interval."""
    interval = source.interval if isinstance(source, Change) else 1.0
    if (sampling := chart.sampling()) is None:
        return interval * sample.astype(float)
    waited = inside * sampling.long + (sample - 1 - inside) * sampling.short
    return interval * (sampling.first + waited)


def long_intervals(chart: Any, inside: Any) -> Any:
    """The interval before the first sample counts too."""
    return None if inside is None else inside + int(chart.first == "long")


def _planner(
    chart: Chart, source: Source, seed: Seed, first: Value, max_steps: Value, valid: Value
) -> Any:
    dynamics, sampling, feed = chart.recursion(), chart.sampling(), Feed(source)

    def plan(run: Array, _: None) -> Plan:
        run = run + first
        streams = seed.streams(run, Purpose.OBSERVATIONS)
        changes = change_times(source, seed, run) if isinstance(source, Change) else None
        due = None if changes is None else earliest(changes)

        def fed(x: Any, sample: Array) -> Any:
            if not isinstance(dynamics, RandomisedSignal):
                return x
            return x, seed.streams(run, Purpose.CHOICE).uniform(sample)

        def advance(lane: _Lane) -> tuple[_Lane, Array]:
            sample, inside = lane.sample + 1, lane.inside
            if sampling:
                inside = inside + (
                    (sample > 1) & dynamics.inside_warning(lane.state, sampling.warning)
                )
            shifted = due is not None and clock(chart, source, sample, inside) >= due
            memory, x = feed.draw(lane.memory, streams, sample, shifted)
            state, lost = step(dynamics, lane.state, fed(x, sample), sample), is_nan(x)
            ends = has_signalled(dynamics, state, sample) | (sample >= max_steps) | lost
            return _Lane(state, memory, jnp.where(lost, -1, sample), inside), ~ends

        def record(lane: _Lane) -> Ends:
            sign = jnp.where(has_signalled(dynamics, lane.state, lane.sample), 1, -1)
            return Ends(jnp.maximum(lane.sample, 0) * sign, lane.inside, changes)

        zero = jnp.zeros_like(run)
        memory = feed.start(seed, run)
        state = initial_state(dynamics, run, lambda: feed.draw(memory, streams, run, False)[1])
        start = _Lane(state, memory, zero, zero if sampling else None)
        return Plan(start, valid, advance, record)

    return plan


def _summary(chart: Chart, source: Source, ends: Ends, xp: Any) -> Simulation:
    lengths = xp.abs(ends.signed).astype(int)
    times = xp.where(lengths > 0, clock(chart, source, lengths, ends.inside), xp.nan)
    longs = long_intervals(chart, ends.inside)
    return Simulation(lengths, ends.signed < 0, times, ends.change_times, longs)


def under_trace(runs: int, models: tuple[Chart, Source], shared: tuple[Seed, Array]) -> Simulation:
    valid = all_valid(models) & precise_enough(*models, simulated=True)
    plan = _planner(*models, shared[0], 0, shared[1], valid)
    return _summary(*models, run_pool(plan, runs), jnp)


def _piece(room: int, models: tuple[Chart, Source], words: Array, counts: Array) -> Ends:
    first, runs, max_steps = counts
    plan = _planner(*models, Seed(words), first, max_steps, True)
    return run_pool(plan, runs, room=room)


_any_piece = program("room")(_piece)
# The older generator compiles in half the time, but is as fast only on plain normal draws.
_normal_piece = program("room", settings=(WIDE_VECTORS, OLDER_GENERATOR))(_piece)


def _room(models: tuple[Chart, Source], runs: int) -> int:
    """A few runs end sooner on a few lanes, which repays a program of its own after many calls."""
    if runs > _FEW_RUNS:
        return PIECE
    _small_calls[structure := jax.tree.structure(models)] += 1
    return _FEW_RUNS if _small_calls[structure] > _MANY_CALLS else PIECE


def from_host(
    chart: Chart,
    source: Source,
    words: np.ndarray,
    numbers: range,
    max_steps: int,
) -> Simulation:
    """The runs with these numbers, in NumPy arrays, for one valid chart and source."""
    dtype = np.float64 if is_double() else np.float32
    chart, source = models = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), (chart, source))
    pieces, piece = [], _normal_piece if type(source) is Normal else _any_piece
    with Activity("simulating", len(numbers)) as activity:
        for first in numbers[::PIECE]:
            count = min(PIECE, numbers.stop - first)
            counts = np.array([first, count, max_steps], np.int32)
            ends = piece(_room(models, len(numbers)), models, words, counts)
            pieces.append(jax.tree.map(lambda x, count=count: np.asarray(x)[:count], ends))
            activity.done += count
    return _summary(chart, source, jax.tree.map(lambda *parts: np.concatenate(parts), *pieces), np)


def require_numbers(result: Simulation, source: Source) -> None:
    if not np.asarray(result.lengths).all():
        raise ValueError(
            f"{source!r} gave an observation that is NaN: its sampler is at fault, or a "
            "drift has carried a field out of its range"
        )
