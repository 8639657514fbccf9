"""The best values of several free fields, by an Optax optimiser with projection onto the bounds."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.design.false_position import at_least_limit
from jaxspc.design.priors import PointMasses
from jaxspc.design.profile import Box, Found, Profile, Task
from jaxspc.nouns import array_module, batch_shape, element, is_traced
from jaxspc.numerics.absorbing import precision
from jaxspc.runtime.batching import evaluate
from jaxspc.runtime.kernel import each


class _State(NamedTuple):
    """`z` is the last place accepted, and `row` the profile there; `trial` is the next to try."""

    z: Array
    row: Array
    trial: Array
    inner: Any
    evaluations: Array
    done: Array


def _row(profile: Profile, task: Task, z: Array) -> Array:
    return evaluate(profile, (task, PointMasses.unchecked(z)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_objective(profile: Profile, task: Task, z: Array) -> Array:
    return jnp.log(_row(profile, task, z)[0])


@_log_objective.defjvp
def _log_objective_jvp(profile: Profile, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    row = _row(profile, *primals)
    return jnp.log(row[0]), row[1 : 1 + len(profile.free)] @ tangents[1]


def _free_slope(z: Array, row: Array, box: Box) -> tuple[Array, Array]:
    """The slope with the parts that push against a bound removed, and which those are."""
    slope = row[1 : 1 + len(z)]
    held = ((z <= box.low) & (slope > 0)) | ((z >= box.high) & (slope < 0))
    return jnp.where(held, 0.0, slope), held


def _flat_enough(profile: Profile) -> float:
    return precision(max(profile.tolerance, 1e-8), 1e-4)


@cache
def _optimiser(chosen: Any) -> Any:
    import optax

    return optax.with_extra_args_support(chosen or optax.lbfgs(linesearch=None))


@partial(jax.jit, static_argnums=(0, 1))
def _advance(
    profile: Profile, chosen: Any, task: Task, box: Box, state: _State, row: Array
) -> _State:
    """Accept the trial and take a new step from it, or go back half way."""
    optimiser, z = _optimiser(chosen), state.trial
    # A user's optimiser may climb on its way; the default one must descend.
    ceiling = state.row[0] * (1 + precision(1e-12, 1e-6)) if chosen is None else jnp.inf
    accepted = jnp.isfinite(row).all() & (row[0] <= ceiling)
    slope, held = _free_slope(z, row, box)
    inner = state.inner
    if chosen is None:
        # Curvature learnt on one face of the box misleads on another.
        same_face = (held == _free_slope(state.z, state.row, box)[1]).all()
        inner = jax.tree.map(partial(jnp.where, same_face), inner, optimiser.init(z))
    update, inner = optimiser.update(
        slope, inner, z, value=jnp.log(row[0]), grad=slope,
        value_fn=lambda z: _log_objective(profile, task, jnp.clip(z, box.low, box.high)),
    )  # fmt: skip
    update = jnp.where(held, 0.0, update)
    if chosen is None:
        downhill = (jnp.clip(z + update, box.low, box.high) - z) @ slope < 0
        update = jnp.where(downhill, update, -slope)
        update = update * jnp.minimum(1, 0.25 / jnp.abs(update).max())
    count = state.evaluations + 1
    flat = jnp.abs(slope).max() <= _flat_enough(profile)
    onward = _State(z, row, jnp.clip(z + update, box.low, box.high), inner, count, flat)
    stuck = jnp.abs(z - state.z).max() < _flat_enough(profile) / 100
    back = state._replace(trial=(z + state.z) / 2, evaluations=count, done=stuck)
    return jax.tree.map(partial(jnp.where, accepted), onward, back)


def _descend_one(
    profile: Profile, chosen: Any, max_steps: int, progress: Callable[[], Any] | None, task: Task
) -> Found:
    box = profile.place(task, None)[1]
    worst = jnp.zeros(1 + len(profile.free) + len(profile.solvers)).at[0].set(jnp.inf)
    # Until a place is accepted, "back" leads towards the lower bounds.
    origin = jnp.where(jnp.isfinite(box.low), box.low, box.start)
    state = _State(
        origin, worst, box.start, _optimiser(chosen).init(box.start), jnp.array(0), jnp.array(False)
    )

    def going(state: _State) -> Array:
        return ~state.done & (state.evaluations < max_steps)

    def advance(state: _State) -> _State:
        return _advance(profile, chosen, task, box, state, _row(profile, task, state.trial))

    if is_traced((task, state)):
        state = lax.while_loop(going, advance, state)
    else:
        while going(state):
            state = advance(state)
            if progress is not None:
                progress()
    x = jnp.concatenate([state.z, state.row[1 + len(profile.free) :]])
    level = jnp.abs(_free_slope(state.z, state.row, box)[0]).max() <= 30 * _flat_enough(profile)
    pinned = state.done & at_least_limit(profile, task, x) & (len(profile.free) == 1)
    reached = jnp.isfinite(state.row[0])
    return Found(jnp.where(reached, x, jnp.inf), reached & (level | pinned), state.evaluations)


def descend(
    profile: Profile, task: Task, optimiser: Any, max_steps: int, progress: Callable[[], Any] | None
) -> Found:
    one = partial(_descend_one, profile.specialised((task,)), optimiser, max_steps, progress)
    if is_traced(task):
        return each(one, task)
    shape = batch_shape(task)
    results = [one(element(task, index)) for index in np.ndindex(shape)]
    xp = array_module(results)
    return jax.tree.map(lambda *parts: xp.stack(parts).reshape(shape + parts[0].shape), *results)
