"""Runs of uneven length, worked through on a fixed number of lanes.

A lane whose run has ended takes the next run by number, and every run that starts is finished,
so short runs are not favoured. A run's numbers depend on its own number alone, not on its lane.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Plan(NamedTuple):
    """How to carry out some runs. The lanes are the last axis of every array."""

    start: Any
    # Where this is false the run ends as it starts.
    needed: Any
    # The next state, and whether the run goes on.
    advance: Callable[[Any], tuple[Any, Array]]
    # What to keep of a run's last state.
    record: Callable[[Any], Any]


class _Pool(NamedTuple):
    run: Array
    inputs: Any
    busy: Array
    state: Any
    started: Array
    burst: Array
    results: Any


def select(mask: Array, chosen: Any, other: Any) -> Any:
    """`jnp.where` over pytrees whose leaves have the lanes as their last axis."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, other)


def lane_count(runs: int) -> int:
    """Wide enough to hide the cost of a step; narrow enough that the last runs drain quickly."""
    if jax.default_backend() != "cpu":
        return min(runs, 2**16)
    # Beyond this XLA splits each small kernel between threads, which costs more than it saves.
    return min(runs, max(32, min(512, 1 << (runs // 64).bit_length())))


def run_pool(
    plan: Callable[[Array, Any], Plan],
    runs: Any,
    inputs: Any = None,
    *,
    room: int | None = None,
) -> Any:
    """The records of all runs, with the runs as the last axis.

    `plan(run, inputs)` says how to carry out the runs with these numbers, given their elements of
    the vectors in `inputs`. It is called between bursts of steps, so whatever stays fixed during a
    run is best worked out there. `runs` may be traced if the `room` for their records is given.
    """
    room = runs if room is None else room
    lanes = lane_count(room)
    padded = jax.tree.map(lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, lanes)]), inputs)

    def work(pool: _Pool) -> _Pool:
        idle = ~pool.busy
        rank = jnp.cumsum(idle, dtype=jnp.int32) - idle
        run = jnp.where(idle, pool.started + rank, pool.run)
        # XLA would hand a gather from the whole of a long vector to other threads.
        waiting = jax.tree.map(
            lambda leaf: lax.dynamic_slice_in_dim(leaf, pool.started, lanes, -1)[..., rank], padded
        )
        mine = select(idle, waiting, pool.inputs)
        exists, steps = run < runs, plan(run, mine)

        def step(_: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, busy = carry
            moved, goes_on = steps.advance(state)
            return select(busy, moved, state), busy & goes_on

        carry = select(idle, steps.start, pool.state), pool.busy | (steps.needed & exists)
        state, busy = lax.fori_loop(0, pool.burst, step, carry)
        results = jax.tree.map(
            lambda kept, new: kept.at[..., jnp.where(busy, room, run)].set(new, mode="drop"),
            pool.results,
            steps.record(state),
        )
        # A lane idles for half a burst after each run, and a refill costs about four steps.
        mean_length = pool.burst * lanes / (jnp.sum(exists & ~busy) + 1)
        burst = jnp.clip(jnp.sqrt(8 * mean_length), 1, 256).astype(jnp.int32)
        started = jnp.minimum(pool.started + jnp.sum(idle, dtype=jnp.int32), runs)
        return _Pool(run, mine, busy, state, started, burst, results)

    def shapes(run: Array) -> tuple[Any, Any]:
        steps = plan(run, blank)
        return steps.start, steps.record(steps.start)

    nobody = jnp.zeros(lanes, jnp.int32)
    blank = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:-1], lanes), leaf.dtype), inputs)
    state, record = jax.eval_shape(shapes, nobody)
    state = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), state)
    results = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], room), x.dtype), record)
    pool = _Pool(nobody, blank, nobody > 0, state, jnp.int32(0), jnp.int32(8), results)
    pool = lax.while_loop(lambda pool: (pool.started < runs) | jnp.any(pool.busy), work, pool)
    return pool.results
