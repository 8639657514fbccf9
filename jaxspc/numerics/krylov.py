"""Restarted GMRES, in few enough operations to compile in a fraction of a second."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxspc.core import is_double
from jaxspc.numerics.loops import pick

Linear = Callable[[Array], Array]
MOST_RESTARTS = 40


class _Space(NamedTuple):
    """A Krylov space of `steps` vectors, and the QR factors of its Hessenberg matrix.

    Q is kept as the product of its rotations and R as its inverse, so that a step has no inner
    loop. The first column of `rotations` is the rotated right-hand side.
    """

    steps: Array
    basis: Array
    rotations: Array
    inverse: Array


class _Restart(NamedTuple):
    """The solution so far, its residual, and that residual's norm now and a restart ago."""

    x: Array
    residual: Array
    norm: Array
    previous_norm: Array
    restarts: int


def _grown(linear: Linear, space: _Space) -> _Space:
    """Add one vector to the space by an Arnoldi step, and update the factors."""
    count, basis, rotations, inverse = space
    index = jnp.arange(len(basis))
    new, column = linear(pick(basis, count)), jnp.zeros(len(basis), basis.dtype)
    # Gram-Schmidt against all at once loses orthogonality unless it is done twice.
    for _ in range(2):
        along = basis @ new
        new, column = new - along @ basis, column + along
    length = jnp.sqrt(new @ new)
    column = rotations @ column
    pivot = pick(column, count)
    diagonal = jnp.sqrt(pivot**2 + length**2)
    this, following = index == count, index == count + 1
    last = pick(rotations, count)
    rotations = jnp.where(this[:, None], (pivot * last + length * following) / diagonal, rotations)
    rotations = jnp.where(
        following[:, None], (pivot * following - length * last) / diagonal, rotations
    )
    inverse = inverse + jnp.outer((this - inverse @ column) / diagonal, this)
    new = new / jnp.where(length > 0, length, 1.0)
    basis = lax.dynamic_update_index_in_dim(basis, new, count + 1, 0, allow_negative_indices=False)
    return _Space(count + 1, basis, rotations, inverse)


def _correction(linear: Linear, residual: Array, norm: Array, goal: Array, depth: int) -> Array:
    """Return the least-squares correction from one cycle of at most `depth` steps."""
    basis = jnp.zeros((depth + 1, len(residual)), residual.dtype).at[0].set(residual / norm)
    identity = jnp.eye(depth + 1, dtype=residual.dtype)
    space = lax.while_loop(
        lambda s: (s.steps < depth) & (norm * abs(pick(s.rotations, s.steps)[0]) > goal),
        partial(_grown, linear),
        _Space(jnp.zeros((), int), basis, identity, 0 * identity),
    )
    return norm * (space.inverse @ space.rotations[:, 0]) @ space.basis


def _in_turn(iterate: Callable[[Linear, Array], Array], linear: Linear, b: Array) -> Array:
    """Call `iterate(linear, b)`, such that `vmap` takes one system's right-hand sides in turn.

    Those are the directions of a derivative. Batched, every step would copy the whole basis.
    """
    traced = jax.make_jaxpr(linear)(b)

    def plain(constants: list[Array], b: Array) -> Array:
        return iterate(lambda x: jax.core.eval_jaxpr(traced.jaxpr, constants, x)[0], b)

    solve = custom_vmap(plain)

    @solve.def_vmap
    def _(
        count: int, batched: list[list[bool]], constants: list[Array], b: Array
    ) -> tuple[Array, bool]:
        if not any(batched[0]):
            return lax.map(partial(solve, constants), b), True
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        return jax.vmap(plain, axes)(constants, b), True

    return solve(list(traced.consts), b)


def krylov_solve(linear: Linear, b: Array, depth: int = 60, tolerance: float = 1e-9) -> Array:
    """Return the x with `linear(x) = b`, differentiated implicitly; NaN if it is not found.

    It aims at a residual of `tolerance` relative to `b`, restarts every `depth` products, and
    accepts a residual that stalls within 1,000 times that. Each step reads `depth` vectors.
    """
    aim, accepted = (tolerance, 1e3 * tolerance) if is_double() else (1e-5, 1e-3)

    def iterate(linear: Linear, b: Array) -> Array:
        norm = jnp.sqrt(b @ b)

        def restart(state: _Restart) -> _Restart:
            x = state.x + _correction(linear, state.residual, state.norm, aim / 2 * norm, depth)
            residual = b - linear(x)
            new_norm = jnp.sqrt(residual @ residual)
            return _Restart(x, residual, new_norm, state.norm, state.restarts + 1)

        def goes_on(state: _Restart) -> Array:
            # A nearly singular system stalls, and more rounds would only delay the refusal.
            improves = state.norm < 0.9 * state.previous_norm
            return (state.norm > aim * norm) & improves & (state.restarts < MOST_RESTARTS)

        last = lax.while_loop(goes_on, restart, _Restart(jnp.zeros_like(b), b, norm, 2 * norm, 0))
        return jnp.where(last.norm <= accepted * norm, last.x, jnp.nan)

    solve = partial(_in_turn, iterate)
    return lax.custom_linear_solve(linear, b, solve, solve)
