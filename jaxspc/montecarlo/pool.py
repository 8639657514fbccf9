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


class _Pool(NamedTuple):
    run: Array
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
    return min(runs, max(64, min(512, 1 << (runs // 64).bit_length())))


def run_pool(
    begin: Callable[[Array], tuple[Any, Array]],
    advance: Callable[[Array, Any], tuple[Any, Array]],
    record: Callable[[Any], Any],
    runs: int,
) -> Any:
    """What `record` takes from the last state of each run, with the runs as the last axis.

    `begin(run)` gives the first state and `advance(run, state)` the next, each with whether the
    run goes on.
    """
    lanes = lane_count(runs)

    def step(run: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, busy = carry
        moved, goes_on = advance(run, state)
        return select(busy, moved, state), busy & goes_on

    def work(pool: _Pool) -> _Pool:
        idle = ~pool.busy
        run = jnp.where(idle, pool.started + jnp.cumsum(idle, dtype=jnp.int32) - 1, pool.run)
        run = jnp.minimum(run, runs)
        fresh, needed = begin(run)
        carry = select(idle, fresh, pool.state), pool.busy | (needed & (run < runs))
        state, busy = lax.fori_loop(0, pool.burst, lambda _, carry: step(run, carry), carry)
        slot = jnp.where(busy, runs, run)
        results = jax.tree.map(
            lambda kept, new: kept.at[..., slot].set(new, mode="drop"), pool.results, record(state)
        )
        # A lane idles for half a burst after each run, and a refill costs about two steps.
        ended = jnp.sum(slot < runs, dtype=jnp.int32)
        length = pool.burst * lanes / (ended + 1)
        burst = jnp.clip(2 * jnp.sqrt(length), 1, 128).astype(jnp.int32)
        started = jnp.minimum(pool.started + jnp.sum(idle, dtype=jnp.int32), runs)
        return _Pool(run, busy, state, started, burst, results)

    nobody = jnp.zeros(lanes, jnp.int32)
    state = jax.tree.map(jnp.zeros_like, jax.eval_shape(begin, nobody)[0])
    results = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], runs), x.dtype), record(state))
    pool = _Pool(nobody, nobody > 0, state, jnp.int32(0), jnp.int32(8), results)
    pool = lax.while_loop(lambda pool: (pool.started < runs) | jnp.any(pool.busy), work, pool)
    return pool.results
