"""A chart's own recursion is run over streams of observations, in blocks of a few fixed shapes."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from jaxspc.charts import Chart
from jaxspc.charts.dynamics import Dynamics
from jaxspc.charts.radial import Radial
from jaxspc.core import Bool, PyTree, Real
from jaxspc.monitoring.cache import cached
from jaxspc.runtime.programs import program

SHORT_BLOCK, LONG_BLOCK = 128, 8192
# From this many streams on, they run side by side.
MANY, LANES = 16, 64
# A chart's state, after the number of observations since the chart started or restarted.
Position = tuple[Array, PyTree]
T = TypeVar("T")


class Run(NamedTuple):
    """The samples since a sum was last zero: the first one's number, and two totals over them."""

    start: Array
    total: Array
    weight: Array


class Memory(NamedTuple):
    """The memory carries a run on to the next sample. `age` counts samples since a start."""

    age: Array
    state: PyTree
    runs: tuple[Run | None, ...]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class TrackName:
    """This is the static part of a track: its name, its sign and its kind."""

    name: str
    sign: int
    kind: str


class Trace(NamedTuple):
    """A trace holds one track at every sample. `up` and `down` say where it signals."""

    about: TrackName
    value: np.ndarray
    lower: np.ndarray | None
    upper: np.ndarray | None
    up: np.ndarray
    down: np.ndarray
    # For a sum, the sample at which it last left 0, and the mean observation since then.
    start: np.ndarray | None
    mean: np.ndarray | None


class Scanned(NamedTuple):
    """A chart's run over one stream. `memory` is what a state keeps in order to continue."""

    traces: tuple[Trace, ...]
    intervals: np.ndarray | None
    memory: tuple[float, ...]
    # Each coordinate of the vector whose length is charted, if there is one.
    vector: tuple[np.ndarray, ...] = ()
    # With dynamic limits, each sample's chance of a false alarm, given none before.
    chances: np.ndarray | None = None


def _select(condition: Bool, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), chosen, other)


def _blank_memory(chart: Chart, x: Array) -> Memory:
    dynamics, zero = chart.recursion(), jnp.zeros(())
    initial = dynamics.initial()
    stepped = dynamics.step(initial, x, jnp.ones((), int))
    state = jax.tree.map(
        lambda a, b: jnp.zeros(jnp.shape(b), jnp.result_type(a, b)), initial, stepped
    )
    runs = tuple(
        Run(zero, zero, zero) if track.kind in ("sum", "score") else None
        for track in dynamics.tracks(state, 1)
    )
    return Memory(jnp.zeros((), int), state, runs)


@cached
def _memory_layout(
    chart: Chart, shape: tuple[int, ...]
) -> tuple[list[jax.ShapeDtypeStruct], PyTreeDef]:
    return jax.tree.flatten(jax.eval_shape(_blank_memory, chart, np.zeros(shape)))


def _as_written(field: Real) -> np.ndarray:
    """Convert to float64. A float32 becomes its shortest decimal, so that its ties are kept."""
    field = np.asarray(field)
    return (field.astype(str) if field.dtype == np.float32 else field).astype(float)


def _is_cusum(chart: Chart, index: int, scale: Real, shape: tuple[int, ...]) -> Bool:
    """Tell whether a track is a sum, or like one falls to exactly 0 on a very low observation."""
    dynamics = chart.recursion()
    track = dynamics.tracks(dynamics.initial(), 1)[index]
    if track.kind == "sum":
        return True
    fallen = dynamics.step(dynamics.initial(), jnp.full(shape, -1e6 * track.sign * scale), 1)
    return dynamics.tracks(fallen, 1)[index].value == 0


def _extend(run: Run, sample: tuple[Array, Run]) -> tuple[Run, Run]:
    begins, own = sample
    longer = Run(run.start, run.total + own.total, run.weight + own.weight)
    run = _select(begins, own, longer)
    return run, run


def advance(
    dynamics: Dynamics, restart: Bool, position: Position, x: Array
) -> tuple[Position, Array]:
    """Take one observation, and say whether it signals. A missing one changes nothing."""
    age = position[0] + 1
    state = dynamics.step(_select(age == 1, dynamics.initial(), position[1]), x, age)
    signal = jnp.zeros((), bool)
    for track in dynamics.tracks(state, age):
        up, down = track.signals()
        signal = signal | up | down
    is_present = jnp.all(x == x)
    moved: Position = jnp.where(restart & signal, 0, age), state
    return _select(is_present, moved, position), signal & is_present


def _block(
    chart: Chart, restart: Bool, scale: Real, memory: Memory, first: Array, x: Array, root: Array
) -> tuple[Memory, PyTree]:
    """Run one stream's next samples, numbered from `first`. `root` is the root of their sizes.

    The work is split into several small loops: XLA compiles those whole, and steps through a
    larger one ten times as slowly.
    """
    dynamics, present = chart.recursion(), (x == x).reshape(len(x), -1).all(axis=1)

    def step(carry: Position, x: Array) -> tuple[Position, Position]:
        carry, _ = advance(dynamics, restart, carry, x)
        return carry, carry

    opening = memory.age, memory.state
    (age, state), (ages, states) = lax.scan(step, opening, x)
    earlier_ages, earlier = jax.tree.map(
        lambda head, rest: jnp.concatenate([head[None], rest[:-1]]), opening, (ages, states)
    )
    # A chart takes its lanes last, after any axes of the state's own.
    states, earlier = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), (states, earlier))
    # The mean since a change is estimated only where an observation is, or leads with, one number.
    level = x if x.ndim == 1 else x[:, 0] if chart.leads_with_level else jnp.nan
    own = Run(first + jnp.arange(len(x)), jnp.where(present, level, 0), jnp.where(present, root, 0))
    tracks, lasts = dynamics.tracks(states, earlier_ages + 1), dynamics.tracks(earlier, 1)
    traces, runs = [], []
    for index, (track, last, run) in enumerate(zip(tracks, lasts, memory.runs, strict=True)):
        slack, start, mean = track.tie_slack(), None, None
        if run is not None:
            begins = (earlier_ages == 0) | (jnp.sign(track.value) * last.value <= slack)
            run, history = lax.scan(_extend, run, (present & begins, own))
            start = jnp.where(_is_cusum(chart, index, scale, x.shape[1:]), history.start, 0.0)
            mean = history.total / history.weight
        up, down = (side & present for side in track.signals())
        about = TrackName(track.name, track.sign, track.kind)
        value = jnp.where(present, track.value, jnp.nan)
        # These become NumPy arrays once they are fetched.
        traces.append(Trace._make((about, value, track.lower, track.upper, up, down, start, mean)))
        runs.append(run)
    intervals = None
    if (sampling := chart.sampling()) is not None:
        is_inside = dynamics.inside_warning(states, sampling.warning)
        intervals = jnp.where(is_inside, sampling.long, sampling.short)
        intervals = jnp.where(ages == 0, sampling.first, intervals)
    vector = tuple(states) if isinstance(dynamics, Radial) else ()
    return Memory(age, state, tuple(runs)), (tuple(traces), intervals, vector)


@program()
def _one_stream(chart: Chart, restart: Bool, scale: Real, own: tuple) -> tuple[Memory, PyTree]:
    return _block(chart, restart, scale, *own)


@program()
def _many_streams(chart: Chart, restart: Bool, scale: Real, own: tuple) -> tuple[Memory, PyTree]:
    return jax.vmap(lambda lane: _block(chart, restart, scale, *lane))(own)


class Stream(NamedTuple):
    """Observations (numbers, or vectors in rows), their sizes, and what came before them."""

    x: np.ndarray
    sizes: np.ndarray
    seen: int
    memory: tuple[float, ...]


def _restored(chart: Chart, streams: Sequence[Stream], lanes: int) -> Memory:
    leaves, structure = _memory_layout(jax.tree.map(np.zeros_like, chart), streams[0].x.shape[1:])
    ends = np.cumsum([leaf.size for leaf in leaves])
    table = np.zeros((lanes, ends[-1]))
    for row, stream in zip(table, streams, strict=False):
        if stream.memory:
            if len(stream.memory) != len(row):
                raise ValueError(
                    f"the state does not fit its chart: it holds {len(stream.memory)} numbers, "
                    f"where a {type(chart).__name__} has {len(row)}"
                )
            row[:] = stream.memory
    pairs = zip(np.split(table, ends[:-1], axis=1), leaves, strict=True)
    batch = (lanes,) * (lanes > 1)
    return structure.unflatten([c.astype(a.dtype).reshape(batch + a.shape) for c, a in pairs])


def _scan_lanes(
    chart: Chart, streams: Sequence[Stream], lanes: int, restart: bool, scale: float
) -> list[Scanned]:
    longest = max(len(stream.x) for stream in streams)
    length = SHORT_BLOCK if longest <= LONG_BLOCK else LONG_BLOCK
    kernel, lane = (_many_streams, slice(None)) if lanes > 1 else (_one_stream, 0)
    memory, seen = _restored(chart, streams, lanes), np.zeros(lanes)
    seen[: len(streams)] = [stream.seen for stream in streams]
    whole: list[np.ndarray] = []
    for begin in range(0, longest, length):
        # Padding is NaN, which like any missing value leaves the memory as it is.
        x, root = (
            np.full((lanes, length, *streams[0].x.shape[1:]), np.nan),
            np.ones((lanes, length)),
        )
        for index, stream in enumerate(streams):
            piece = stream.x[begin : begin + length]
            x[index, : len(piece)] = piece
            root[index, : len(piece)] = np.sqrt(stream.sizes[begin : begin + length])
        first = (seen + begin + 1)[lane]
        memory, found = kernel(chart, restart, scale, (memory, first, x[lane], root[lane]))
        leaves, structure = jax.tree.flatten(found)
        blocks = [np.asarray(leaf).reshape(lanes, -1)[: len(streams)] for leaf in leaves]
        # A limit that never varies stays a single number.
        whole = whole or [
            np.empty((len(streams), longest), block.dtype) if block.shape[1] > 1 else block[:, 0]
            for block in blocks
        ]
        for kept, block in zip(whole, blocks, strict=True):
            if kept.ndim > 1:
                kept[:, begin : begin + length] = block[:, : longest - begin]
    ends = np.hstack(
        [np.asarray(leaf, float).reshape(lanes, -1) for leaf in jax.tree.leaves(memory)]
    )
    results = []
    for index, stream in enumerate(streams):
        own = [kept[index, : len(stream.x)] if kept.ndim > 1 else kept[index] for kept in whole]
        traces, intervals, vector = jax.tree.unflatten(structure, own)
        results.append(Scanned(traces, intervals, tuple(ends[index].tolist()), vector))
    return results


def scan(chart: Chart, streams: Sequence[Stream], restart: bool, scale: float) -> list[Scanned]:
    """Run the chart over each stream. `scale` is the observations' spread."""
    lanes = LANES if len(streams) >= MANY else 1
    chart = jax.tree.map(_as_written, chart)
    with jax.enable_x64(True):
        return [
            scanned
            for begin in range(0, len(streams), lanes)
            for scanned in _scan_lanes(chart, streams[begin : begin + lanes], lanes, restart, scale)
        ]
