"""This module simulates runs of uneven length on a fixed number of vector lanes.

A lane whose run has ended takes the next run by number, and every run that starts is finished,
so short runs are not favoured. A run's numbers depend on its own number alone, not on its lane.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.core import Bool, Integer, PyTree

State = TypeVar("State")
Inputs = TypeVar("Inputs")
Record = TypeVar("Record")


class RunLoop(NamedTuple, Generic[State, Record]):
    """The loop that carries out some runs. The lanes are the last axis of every array."""

    start: State
    # Where this is false the run ends as it starts.
    needed: Bool
    # Returns the next state, and whether the run goes on.
    advance: Callable[[State], tuple[State, Array]]
    # Returns what to keep of a run's last state.
    record: Callable[[State], Record]


class _Pool(NamedTuple, Generic[Inputs, State, Record]):
    """The pool holds the run in each lane, and the records of the runs that have ended."""

    run: Array
    inputs: Inputs
    busy: Array
    state: State
    # How many runs have been given a lane.
    started: Array
    # The number of steps until idle lanes are next refilled.
    burst: Array
    results: Record


def select(mask: Bool, chosen: State, other: State) -> State:
    """Apply `jnp.where` to pytrees whose leaves have the lanes as their last axis."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, other)


def lane_count(runs: int) -> int:
    """Return a number of lanes that hides the cost of a step, yet drains quickly at the end."""
    if jax.default_backend() != "cpu":
        return min(runs, 2**16)
    # Beyond this XLA splits each small kernel between threads, which costs more than it saves.
    return min(runs, max(32, min(512, 1 << (runs // 64).bit_length())))


def run_pool(
    make_loop: Callable[[Array, Inputs], RunLoop[State, Record]],
    runs: Integer,
    inputs: Inputs,
    *,
    capacity: int | None = None,
) -> Record:
    """Return the records of all runs, with the runs as the last axis.

    `make_loop(run, inputs)` returns the loop for the runs with these numbers, given their elements
    of the vectors in `inputs`. It is called between bursts of steps, so whatever stays fixed during
    a run is best worked out there. `runs` may be traced if a static `capacity` is given.
    """
    capacity = int(runs) if capacity is None else capacity
    lanes = lane_count(capacity)
    padded = jax.tree.map(lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, lanes)]), inputs)

    def work(pool: _Pool) -> _Pool:
        idle = ~pool.busy
        rank = jnp.cumsum(idle, dtype=jnp.int32) - idle
        run = jnp.where(idle, pool.started + rank, pool.run)
        # XLA would hand a gather from the whole of a long vector to other threads.
        waiting = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, pool.started, lanes, -1)[..., rank], padded
        )
        lane_inputs = select(idle, waiting, pool.inputs)
        exists, loop = run < runs, make_loop(run, lane_inputs)

        def step(_: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, busy = carry
            moved, goes_on = loop.advance(state)
            return select(busy, moved, state), busy & goes_on

        carry = select(idle, loop.start, pool.state), pool.busy | (loop.needed & exists)
        state, busy = lax.fori_loop(0, pool.burst, step, carry)
        results = jax.tree.map(
            lambda kept, new: kept.at[..., jnp.where(busy, capacity, run)].set(new, mode="drop"),
            pool.results,
            loop.record(state),
        )
        # A lane idles for half a burst after each run, and a refill costs about four steps.
        mean_length = pool.burst * lanes / (jnp.sum(exists & ~busy) + 1)
        burst = jnp.clip(jnp.sqrt(8 * mean_length), 1, 256).astype(jnp.int32)
        started = jnp.minimum(pool.started + jnp.sum(idle, dtype=jnp.int32), runs)
        return _Pool(run, lane_inputs, busy, state, started, burst, results)

    def shapes(run: Array) -> tuple[PyTree, PyTree]:
        loop = make_loop(run, blank)
        return loop.start, loop.record(loop.start)

    zeros = jnp.zeros(lanes, jnp.int32)
    blank = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:-1], lanes), leaf.dtype), inputs)
    state, record = jax.eval_shape(shapes, zeros)
    state = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), state)
    results = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], capacity), x.dtype), record)
    pool = _Pool(zeros, blank, zeros > 0, state, jnp.int32(0), jnp.int32(8), results)
    pool = lax.while_loop(lambda pool: (pool.started < runs) | jnp.any(pool.busy), work, pool)
    return pool.results
