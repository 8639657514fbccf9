"""The best values of several free fields, by an Optax optimiser with projection onto the bounds.

A whole batch steps together. With concrete input the host drives it, over the same compiled
solvers as `calibrate`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import Value, array_module, batch_shape, is_traced
from jaxspc.design.profile import Found, Profile, Task
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import repeat
from jaxspc.runtime import solve
from jaxspc.runtime.batch import flattened
from jaxspc.runtime.programs import LIGHT_OPTIMISATION, OLDER_GENERATOR, program
from jaxspc.runtime.progress import Activity

_QUICK = (LIGHT_OPTIMISATION, OLDER_GENERATOR)


class _State(NamedTuple):
    """`z` is the last place accepted, and `row` the profile there; `trial` is the next to try."""

    z: Value
    row: Value
    trial: Value
    inner: Any
    evaluations: Value
    done: Value


class _Rules(NamedTuple):
    """What is static in a step. Only a user's own optimiser can ask for the `profile`."""

    flat_enough: float
    chosen: Any = None
    profile: Any = None


def _row(profile: Profile, task: Task, z: Value, near: Any = None, worse: Value = np.inf) -> Value:
    place = tuple(z[..., i] for i in range(len(profile.free)))
    return solve(profile, (task, place, near, worse))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_objective(profile: Profile, task: Task, z: Array) -> Array:
    return jnp.log(_row(profile, task, z)[0])


@_log_objective.defjvp
def _log_objective_jvp(profile: Profile, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    row = _row(profile, *primals)
    return jnp.log(row[0]), row[1 : 1 + len(profile.free)] @ tangents[1]


def _free_slope(z: Value, row: Value, ends: tuple[Value, Value]) -> tuple[Value, Value]:
    """The slope with the parts that push against a bound removed, and which those are."""
    slope = row[..., 1 : 1 + z.shape[-1]]
    held = ((z <= ends[0]) & (slope > 0)) | ((z >= ends[1]) & (slope < 0))
    return array_module(slope).where(held, 0.0, slope), held


@cache
def _optimiser(chosen: Any) -> Any:
    import optax

    return optax.with_extra_args_support(chosen or optax.lbfgs(linesearch=None))


def _step(rules: _Rules, task: Task, ends: tuple, state: _State, row: Array) -> _State:
    """Accept the trial and take a new step from it, or go back half way."""
    optimiser, z, is_ours = _optimiser(rules.chosen), state.trial, rules.chosen is None
    # A user's optimiser may climb on its way; the default one must descend.
    ceiling = state.row[0] * (1 + precision(1e-12, 1e-6)) if is_ours else jnp.inf
    accepted = jnp.isfinite(row).all() & (row[0] <= ceiling)
    slope, held = _free_slope(z, row, ends)
    inner = state.inner
    if is_ours:
        # Curvature learnt on one face of the box misleads on another.
        same_face = (held == _free_slope(state.z, state.row, ends)[1]).all()
        inner = jax.tree.map(partial(jnp.where, same_face), inner, optimiser.init(z))
    update, inner = optimiser.update(
        slope, inner, z, value=jnp.log(row[0]), grad=slope,
        value_fn=lambda z: _log_objective(rules.profile, task, jnp.clip(z, *ends)),
    )  # fmt: skip
    update = jnp.where(held, 0.0, update)
    if is_ours:
        downhill = (jnp.clip(z + update, *ends) - z) @ slope < 0
        update = jnp.where(downhill, update, -slope)
        update = update * jnp.minimum(1, 0.25 / jnp.abs(update).max())
    count = state.evaluations + 1
    flat = jnp.abs(slope).max() <= rules.flat_enough
    onward = _State(z, row, jnp.clip(z + update, *ends), inner, count, flat)
    # An invalid element, whose place is NaN, must not keep its batch going.
    stuck = ~(jnp.abs(z - state.z).max() >= rules.flat_enough / 100)
    back = state._replace(trial=(z + state.z) / 2, evaluations=count, done=stuck)
    moved = jax.tree.map(partial(jnp.where, accepted), onward, back)
    return _firm(jax.tree.map(partial(jnp.where, state.done), state, moved))


def _firm(tree: Any) -> Any:
    """Without weak types, which would make each step's program a new one."""
    return jax.tree.map(lambda x: jnp.asarray(x).astype(jnp.asarray(x).dtype), tree)


@program("rules", settings=_QUICK)
def _begin(rules: _Rules, start: Array) -> Any:
    return _firm(jax.vmap(_optimiser(rules.chosen).init)(start))


@program("rules", settings=_QUICK)
def _advance(rules: _Rules, task: Any, ends: tuple, state: _State, row: Array) -> _State:
    if len(row) != 1:
        return jax.vmap(partial(_step, rules))(task, ends, state, row)
    one = jax.tree.map(lambda x: x[0], (task, ends, state, row))
    return jax.tree.map(lambda x: x[None], _step(rules, *one))


def descend(
    profile: Profile, task: Task, optimiser: Any, max_steps: int, progress: Callable[[], Any] | None
) -> Found:
    xp, shape, count = array_module(task), batch_shape(task), len(profile.free)
    task, size = flattened(task), math.prod(shape)
    start, *ends = (
        xp.stack([xp.broadcast_to(x, size) for x in part], axis=-1) for part in profile.box(task)
    )
    rules = _Rules(precision(max(profile.tolerance, 1e-8), 1e-4))
    if optimiser is not None:
        rules = rules._replace(chosen=optimiser, profile=profile)
    kept = (lambda tree: tree) if is_traced(task) else partial(jax.tree.map, np.asarray)

    def advance(state: _State) -> _State:
        # The limits at the last place are a good start, unless the step was long.
        is_near = (abs(state.trial - state.z).max(axis=-1) < 0.1) & (state.row[:, 0] < np.inf)
        near = tuple(xp.where(is_near, limit, np.nan) for limit in state.row.T[1 + count : -1])
        # A long step that is clearly bad is taken back, so it needs no finer resolution.
        worse = xp.where(is_near | (optimiser is not None), np.inf, 1.01 * state.row[:, 0])
        row = _row(profile, task, xp.where(state.done[:, None], state.z, state.trial), near, worse)
        state = kept(_advance(rules, task if optimiser else None, tuple(ends), state, row))
        activity.done += 1
        if progress is not None and xp is np:
            progress()
        return state

    worst = np.r_[np.inf, np.zeros(len(profile.names) + 1)] + xp.zeros_like(start[:, :1])
    # Until a place is accepted, "back" leads towards the lower bounds.
    origin, none = xp.where(xp.isfinite(ends[0]), ends[0], start), xp.zeros(size, np.int32)
    state = _State(
        origin, worst.astype(start.dtype), start, kept(_begin(rules, start)), none, none > 0
    )
    with Activity(f"choosing {' and '.join(profile.free)}") as activity:
        state = repeat(lambda s: (~s.done & (s.evaluations < max_steps)).any(), advance, state)
    x = [*state.z.T, *state.row.T[1 + count : -1]]
    slope = abs(_free_slope(state.z, state.row, tuple(ends))[0]).max(axis=-1)
    pinned = state.done & profile.at_least_limit(task, x) & (count == 1)
    reached = xp.isfinite(objective := state.row[:, 0])
    converged = reached & ((slope <= 30 * rules.flat_enough) | pinned)
    x = [xp.where(reached, unknown, np.inf) for unknown in x]
    found = Found(x, objective, converged, state.evaluations, state.row[:, -1])
    return jax.tree.map(lambda part: part.reshape(shape), found)
