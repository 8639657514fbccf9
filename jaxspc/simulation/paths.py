"""This module draws a source's observations and steps a chart's state, one run to a lane."""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.charts.dynamics import Dynamics
from jaxspc.core import Bool, PyTree, Real
from jaxspc.processes import Change, Process, Source, change_in, drift_in
from jaxspc.simulation.draws import Observation, Sampler, sampler
from jaxspc.simulation.pool import State, select
from jaxspc.simulation.random import Seed, Streams


class Purpose(enum.IntEnum):
    """Each run has an independent stream of random numbers for each of these purposes."""

    OBSERVATIONS = 0
    CHANGE_TIME = 1
    CHOICE = 2
    # Further continuations take the numbers that follow.
    CONTINUATION = 3


def on_lanes(tree: State, run: Array) -> State:
    """Repeat each leaf along a new last axis of lanes, with a type that is not weak."""

    def spread(leaf: Real) -> Array:
        leaf = jnp.asarray(leaf, jnp.result_type(leaf))
        return lax.broadcast_in_dim(leaf, leaf.shape + run.shape, range(leaf.ndim))

    return jax.tree.map(spread, tree)


def initial_state(dynamics: Dynamics, run: Array, observe: Callable[[], PyTree]) -> PyTree:
    """Return the state before sample 1, in the types that a step gives it."""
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


def _require_single(dynamics: Dynamics, state: PyTree, x: Array, sample: Array) -> None:
    """Raise ValueError if the chart indexes its observation, which is a single number."""
    try:
        jax.eval_shape(lambda: dynamics.step(state, x[0], sample))
    except IndexError as error:
        raise ValueError(
            "this chart takes several numbers a sample, but the process yields one"
        ) from error


def step(dynamics: Dynamics, state: PyTree, x: Observation, sample: Array) -> PyTree:
    """Call `dynamics.step`, and raise ValueError if the observation has the wrong length."""
    if isinstance(x, Array) and x.ndim == 1:
        _require_single(dynamics, state, x, sample)
        return dynamics.step(state, x, sample)
    with contextlib.suppress(TypeError):
        moved = dynamics.step(state, x, sample)
        if jax.tree.map(jnp.shape, moved) == jax.tree.map(jnp.shape, state):
            return moved
    raise ValueError(f"this chart cannot take an observation of {len(x)} numbers")


def change_times(change: Change, seed: Seed, run: Array) -> Array:
    """Return the time of the change in each run."""
    if (distribution := change.time_distribution()) is not None:
        return sampler(distribution)(seed.streams(run, Purpose.CHANGE_TIME), 1)
    return on_lanes(change.time, run)


def observer(
    source: Source, sampler: Callable[[Process], Sampler] = sampler
) -> Callable[[Streams, Array, Bool | None], Array]:
    """Return a function that draws each lane's observation, before or after any change.

    The observation is NaN once a drift has carried the process out of its valid range.
    """
    if change := change_in(source):
        before, after = sampler(change.before), sampler(change.after)

        def changed(streams: Streams, sample: Array, shifted: Bool | None) -> Array:
            assert shifted is not None
            return select(shifted, after(streams, sample), before(streams, sample))

        return changed
    if drift := drift_in(source):

        def drifted(streams: Streams, sample: Array, _: Bool | None) -> Array:
            valid = drift.at(sample).is_valid()
            # A rejection sampler need not end on invalid fields.
            process = drift.at(jnp.where(valid, sample, 0))
            x = sampler(process)(streams, sample)
            return jax.tree.map(lambda part: jnp.where(valid, part, jnp.nan), x)

        return drifted
    steady = sampler(*source.component_processes())
    return lambda streams, sample, _: steady(streams, sample)


def has_signalled(dynamics: Dynamics, state: PyTree, sample: Array) -> Array:
    """Return whether the chart signals in this state, on either side."""
    up, down = dynamics.signals(state, sample)
    return jnp.asarray(up | down)
