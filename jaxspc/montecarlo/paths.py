"""The observations that a source feeds to a run, and a chart's state on the lanes."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.charts.dynamics import Dynamics
from jaxspc.montecarlo.draws import draw
from jaxspc.montecarlo.random import Stream
from jaxspc.nouns import Value
from jaxspc.processes import Change, Drift, Process, Source

# A sample taken at the very time of a change is shifted, however the two times were rounded.
TIME_SLACK = 1e-12


def on_lanes(tree: Any, run: Array) -> Any:
    """Give each leaf of a state one firmly typed element a lane."""

    def spread(leaf: Value) -> Array:
        return jnp.broadcast_to(jnp.asarray(leaf, jnp.result_type(leaf)), run.shape)

    return jax.tree.map(spread, tree)


def initial_state(dynamics: Dynamics, run: Array) -> Any:
    """The state before sample 1, in the types that a step gives it."""
    state = on_lanes(dynamics.initial(), run)
    stepped = jax.eval_shape(dynamics.step, state, jnp.zeros(run.shape), run)
    return jax.tree.map(lambda leaf, later: leaf.astype(later.dtype), state, stepped)


def change_time(change: Change, stream: Stream, run: Array) -> Array:
    if isinstance(change.time, Process):
        return draw(change.time, stream, run, 0)
    return on_lanes(change.time, run)


def observe(source: Source, stream: Stream, run: Array, sample: Array, shifted: Value) -> Array:
    """Each run's observation; NaN once a drift has left the process's valid range."""
    if isinstance(source, Change):
        before, after = (draw(side, stream, run, sample) for side in (source.before, source.after))
        return jnp.where(shifted, after, before)
    if isinstance(source, Drift):
        process = source.at(sample)
        valid = process.is_valid()
        # Rejection samplers need not end on invalid fields.
        field = process.shift_field()
        safe = jnp.where(valid, getattr(process, field), getattr(source.process, field))
        return jnp.where(valid, draw(process.shifted(safe), stream, run, sample), jnp.nan)
    return draw(source, stream, run, sample)  # type: ignore[arg-type]
