"""The best values of several free fields, by an Optax optimiser with projection onto the bounds.

A whole batch steps together. With concrete input Python drives it, over the same compiled
solvers as `calibrate`.
"""

from __future__ import annotations

import math
from functools import cache, partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import (
    Bool,
    PyTree,
    Real,
    RealArray,
    array_module,
    batch_shape,
    is_traced,
)
from jaxspc.design.exact.profile import Candidate, Found, Profile, ProfileValue, Trial
from jaxspc.design.exact.search import run_search
from jaxspc.design.objectives import ShiftProblem
from jaxspc.design.problem import OptimiserOptions
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import select, while_loop
from jaxspc.runtime.batch import flattened
from jaxspc.runtime.programs import LIGHT_OPTIMISATION, OLDER_GENERATOR, program
from jaxspc.runtime.progress import Activity

if TYPE_CHECKING:
    import optax

T = TypeVar("T")

_QUICK_TO_COMPILE = (LIGHT_OPTIMISATION, OLDER_GENERATOR)
_LONGEST_STEP = 0.25
# The limits of the last point are the next one's guess, if it is no farther than this.
_NEARBY = 0.1


class _Bounds(NamedTuple):
    low: RealArray
    high: RealArray


class _State(NamedTuple):
    """The last `point` that was accepted, the profile's `value` there, and the next `trial`."""

    point: RealArray
    value: ProfileValue
    trial: RealArray
    optimiser_state: PyTree
    evaluations: RealArray
    done: RealArray


class _Settings(NamedTuple):
    """What is static in a step.

    Attributes:
        tolerance: the search ends at a gradient this small.
        optimiser, profile: a user's optimiser, and the profile that its line search may evaluate.
    """

    tolerance: float
    optimiser: optax.GradientTransformation | None = None
    profile: Profile | None = None


def _coordinates(point: RealArray) -> tuple[Real, ...]:
    return tuple(point[..., index] for index in range(point.shape[-1]))


def _gradient(value: ProfileValue) -> RealArray:
    return array_module(value.gradient).stack(value.gradient, axis=-1)


def _evaluate(profile: Profile, trial: Trial) -> ProfileValue:
    return run_search(profile, trial, profile.blank())


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_objective(profile: Profile, problem: ShiftProblem, point: Array) -> Array:
    return jnp.log(_evaluate(profile, Trial(problem, _coordinates(point))).objective)


@_log_objective.defjvp
def _log_objective_jvp(
    profile: Profile, primals: tuple[ShiftProblem, Array], tangents: tuple[ShiftProblem, Array]
) -> tuple[Array, Array]:
    value = _evaluate(profile, Trial(primals[0], _coordinates(primals[1])))
    return jnp.log(value.objective), jnp.dot(_gradient(value), tangents[1])


def _projected_gradient(
    point: RealArray, value: ProfileValue, bounds: _Bounds
) -> tuple[RealArray, RealArray]:
    """Return the gradient without the parts that press against a bound, and which those are."""
    gradient = _gradient(value)
    is_held = ((point <= bounds.low) & (gradient > 0)) | ((point >= bounds.high) & (gradient < 0))
    return array_module(gradient).where(is_held, 0.0, gradient), is_held


@cache
def _transformation(
    optimiser: optax.GradientTransformation | None,
) -> optax.GradientTransformationExtraArgs:
    import optax

    return optax.with_extra_args_support(optimiser or optax.lbfgs(linesearch=None))


def _strongly_typed(tree: T) -> T:
    """Drop weak types, which would make each step's program a new one."""
    return jax.tree.map(lambda x: jnp.asarray(x).astype(jnp.asarray(x).dtype), tree)


def _step(
    settings: _Settings,
    problem: ShiftProblem | None,
    bounds: _Bounds,
    state: _State,
    value: ProfileValue,
) -> _State:
    """Accept one element's trial, whose `value` this is, and step on; or else go half way back."""
    transformation, is_default = _transformation(settings.optimiser), settings.optimiser is None
    point, optimiser_state = state.trial, state.optimiser_state
    # A user's optimiser may climb on its way; the default one must descend.
    ceiling = state.value.objective * (1 + precision(1e-12, 1e-6)) if is_default else jnp.inf
    is_accepted = jnp.isfinite(jnp.stack(jax.tree.leaves(value))).all() & (
        value.objective <= ceiling
    )
    gradient, is_held = _projected_gradient(point, value, bounds)
    if is_default:
        # Curvature that was learnt on one face of the box misleads on another.
        is_same_face = (is_held == _projected_gradient(state.point, state.value, bounds)[1]).all()
        optimiser_state = select(is_same_face, optimiser_state, transformation.init(point))
    update, optimiser_state = transformation.update(
        gradient,
        optimiser_state,
        point,
        value=jnp.log(value.objective),
        grad=gradient,
        value_fn=lambda x: _log_objective(settings.profile, problem, jnp.clip(x, *bounds)),
    )
    update = jnp.where(is_held, 0.0, update)
    if is_default:
        is_downhill = (jnp.clip(point + update, *bounds) - point) @ gradient < 0
        update = jnp.where(is_downhill, update, -gradient)
        update = update * jnp.minimum(1, _LONGEST_STEP / jnp.abs(update).max())
    evaluations, is_flat = state.evaluations + 1, jnp.abs(gradient).max() <= settings.tolerance
    trial = jnp.clip(point + update, *bounds)
    onward = _State(point, value, trial, optimiser_state, evaluations, is_flat)
    # An invalid element, whose point is NaN, must not keep its batch going.
    is_stuck = ~(jnp.abs(point - state.point).max() >= settings.tolerance / 100)
    back = state._replace(trial=(point + state.point) / 2, evaluations=evaluations, done=is_stuck)
    return _strongly_typed(select(state.done, state, select(is_accepted, onward, back)))


@program("settings", settings=_QUICK_TO_COMPILE)
def _initial_optimiser_states(settings: _Settings, start: RealArray) -> PyTree:
    return _strongly_typed(jax.vmap(_transformation(settings.optimiser).init)(start))


@program("settings", settings=_QUICK_TO_COMPILE)
def _step_all(
    settings: _Settings,
    problem: ShiftProblem | None,
    bounds: _Bounds,
    state: _State,
    value: ProfileValue,
) -> _State:
    if len(state.done) != 1:
        return jax.vmap(partial(_step, settings))(problem, bounds, state, value)
    one = jax.tree.map(lambda x: x[0], (problem, bounds, state, value))
    return jax.tree.map(lambda x: x[None], _step(settings, *one))


def descend(profile: Profile, problem: ShiftProblem, options: OptimiserOptions) -> Found:
    xp, shape, is_default = array_module(problem), batch_shape(problem), options.optimiser is None
    problem, count = flattened(problem), math.prod(shape)
    start, low, high = (
        xp.stack([xp.broadcast_to(x, count) for x in part], axis=-1)
        for part in profile.box(problem)
    )
    bounds, settings = _Bounds(low, high), _Settings(precision(max(profile.tolerance, 1e-8), 1e-4))
    if not is_default:
        settings = settings._replace(optimiser=options.optimiser, profile=profile)

    def fetched(tree: T) -> T:
        return tree if is_traced(problem) else jax.tree.map(np.asarray, tree)

    def is_open(state: _State) -> Bool:
        return (~state.done & (state.evaluations < options.max_steps)).any()

    def advance(state: _State) -> _State:
        last = state.value
        is_near = (xp.abs(state.trial - state.point).max(axis=-1) < _NEARBY) & (
            last.objective < np.inf
        )
        trial = Trial(
            problem,
            _coordinates(xp.where(state.done[:, None], state.point, state.trial)),
            tuple(xp.where(is_near, limit, np.nan) for limit in last.limits),
            # A long step that is clearly bad is taken back, so it needs no finer resolution.
            xp.where(is_near | (not is_default), np.inf, 1.01 * last.objective),
        )
        value = _evaluate(profile, trial)
        state = fetched(_step_all(settings, None if is_default else problem, bounds, state, value))
        activity.done += 1
        if options.progress is not None and xp is np:
            options.progress()
        return state

    state = _State(
        # Until a point is accepted, going back leads towards the lower bounds.
        point=xp.where(xp.isfinite(low), low, start),
        value=jax.tree.map(lambda x: xp.full(count, x, start.dtype), profile.blank()),
        trial=start,
        optimiser_state=fetched(_initial_optimiser_states(settings, start)),
        evaluations=xp.zeros(count, np.int32),
        done=xp.zeros(count, bool),
    )
    with Activity(f"choosing {' and '.join(profile.free)}") as activity:
        state = while_loop(is_open, advance, state)
    best = Candidate(_coordinates(state.point), state.value.limits, state.value.objective)
    steepest = xp.abs(_projected_gradient(state.point, state.value, bounds)[0]).max(axis=-1)
    is_pinned = state.done & profile.is_at_least_limit(problem, best) & (len(profile.free) == 1)
    is_reached = xp.isfinite(best.objective)
    converged = is_reached & ((steepest <= 30 * settings.tolerance) | is_pinned)
    best = jax.tree.map(lambda x: xp.where(is_reached, x, np.inf), best)
    found = Found(best, converged, state.evaluations, state.value.resolution)
    return jax.tree.map(lambda x: x.reshape(shape), found)
