"""The observations that a source feeds to a run, and a chart's state on the lanes."""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.charts.dynamics import Dynamics
from jaxspc.core import Value
from jaxspc.processes import Change, Drift, Process, Source
from jaxspc.simulation.draws import Sampler, sampler
from jaxspc.simulation.pool import select
from jaxspc.simulation.random import Seed, Streams


class Purpose(enum.IntEnum):
    """The independent streams of a run."""

    OBSERVATIONS = 0
    CHANGE_TIME = 1
    CHOICE = 2
    # Further continuations take the numbers that follow.
    CONTINUATION = 3


def on_lanes(tree: Any, run: Array) -> Any:
    """Give each leaf of a state one firmly typed element a lane, along a last axis."""

    def spread(leaf: Value) -> Array:
        leaf = jnp.asarray(leaf, jnp.result_type(leaf))
        return lax.broadcast_in_dim(leaf, leaf.shape + run.shape, range(leaf.ndim))

    return jax.tree.map(spread, tree)


def initial_state(dynamics: Dynamics, run: Array, observe: Callable[[], Any]) -> Any:
    """The state before sample 1, in the types that a step on an observation gives it."""
    if dynamics.state_is_vector:
        if len(shape := getattr(jax.eval_shape(observe), "shape", ())) != 2:
            name = dynamics.tracks(dynamics.initial(), 1)[0].name
            raise ValueError(f"the {name} chart needs a process that yields vectors")
        return jnp.zeros(shape)
    state = on_lanes(dynamics.initial(), run)
    if all(leaf.dtype == jnp.result_type(float) for leaf in jax.tree.leaves(state)):
        return state
    stepped = jax.eval_shape(lambda: step(dynamics, state, observe(), run))
    return jax.tree.map(lambda leaf, later: leaf.astype(later.dtype), state, stepped)


def _require_single(dynamics: Dynamics, state: Any, x: Array, sample: Array) -> None:
    """A chart that indexes a single observation would read those of other runs."""
    try:
        jax.eval_shape(lambda: dynamics.step(state, x[0], sample))
    except IndexError as error:
        raise ValueError(
            "this chart takes several numbers a sample, but the process yields one"
        ) from error


def step(dynamics: Dynamics, state: Any, x: Any, sample: Array) -> Any:
    """`dynamics.step`, with a plain refusal where the observation has the wrong length."""
    if isinstance(x, Array) and x.ndim == 1:
        _require_single(dynamics, state, x, sample)
        return dynamics.step(state, x, sample)
    with contextlib.suppress(TypeError):
        moved = dynamics.step(state, x, sample)
        if jax.tree.map(jnp.shape, moved) == jax.tree.map(jnp.shape, state):
            return moved
    raise ValueError(f"this chart cannot take an observation of {len(x)} numbers")


def change_times(change: Change, seed: Seed, run: Array) -> Array:
    if isinstance(change.time, Process):
        return sampler(change.time)(seed.streams(run, Purpose.CHANGE_TIME), 1)
    return on_lanes(change.time, run)


def observer(
    source: Source, sampler: Callable[[Process], Sampler] = sampler
) -> Callable[[Streams, Array, Value], Array]:
    """Draws each lane's observation, given its stream, its sample and whether it has shifted.

    The observation is NaN once a drift has carried the process out of its valid range.
    """
    if isinstance(source, Change):
        before, after = sampler(source.before), sampler(source.after)
        return lambda streams, sample, shifted: select(
            shifted, after(streams, sample), before(streams, sample)
        )
    if isinstance(source, Drift):

        def drifted(streams: Streams, sample: Array, _: Value) -> Array:
            valid = source.at(sample).is_valid()
            # A rejection sampler need not end on invalid fields.
            process = source.at(jnp.where(valid, sample, 0))
            x = sampler(process)(streams, sample)
            return jax.tree.map(lambda part: jnp.where(valid, part, jnp.nan), x)

        return drifted
    steady = sampler(source)  # type: ignore[arg-type]
    return lambda streams, sample, _: steady(streams, sample)


def has_signalled(dynamics: Dynamics, state: Any, sample: Array) -> Array:
    up, down = dynamics.signals(state, sample)
    return up | down
