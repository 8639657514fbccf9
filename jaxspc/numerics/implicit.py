"""Derivatives of the root of a small system of equations, by the implicit function theorem."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

A = TypeVar("A")


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit_root(residual: Callable[[Array, A], Array], root: Array, arguments: A) -> Array:
    """Return a known root of `residual(x, arguments)`, with derivatives to any order.

    The root's last axis holds the unknowns of one system; other axes are independent systems.
    `residual` must take every traced value through `arguments`.
    """
    return root


def _implicit_root_jvp(
    residual: Callable[[Array, A], Array], primals: tuple[Array, A], tangents: tuple[Array, A]
) -> tuple[Array, Array]:
    root = implicit_root(residual, *primals)
    leaves, structure = jax.tree.flatten(primals[1])
    changes = enumerate(jax.tree.leaves(tangents[1]))
    moving = {index: change for index, change in changes if not isinstance(change, SymbolicZero)}

    def of_moving(x: Array, values: dict[int, Array]) -> Array:
        moved = [values.get(index, leaf) for index, leaf in enumerate(leaves)]
        return residual(x, jax.tree.unflatten(structure, moved))

    # One linearisation serves the Jacobian and the tangent, so the residual is compiled once.
    values = {index: leaves[index] for index in moving}
    _, linear = jax.linearize(of_moving, root, values)
    zero, unmoved = jnp.zeros_like(root), jax.tree.map(jnp.zeros_like, values)
    columns = [linear(zero + unit, unmoved) for unit in jnp.eye(root.shape[-1])]
    return root, -_solve_small(jnp.stack(columns, axis=-1), linear(zero, moving))


implicit_root.defjvp(_implicit_root_jvp, symbolic_zeros=True)


def _solve_small(matrix: Array, right_side: Array) -> Array:
    """Solve a linear system by Householder reflections, which need no pivots and no LAPACK."""
    count, table = right_side.shape[-1], jnp.concatenate([matrix, right_side[..., None]], axis=-1)
    table = table / lax.stop_gradient(jnp.abs(matrix).max(axis=-1, keepdims=True))
    for j in range(count - 1):
        column = table[..., j] * (np.arange(count) >= j)
        length = jnp.sqrt(jnp.sum(column**2, axis=-1)) * jnp.where(column[..., j] < 0, -1, 1)
        normal = (column + length[..., None] * (np.arange(count) == j))[..., None]
        along = jnp.sum(normal * table, axis=-2, keepdims=True)
        table = table - normal * along * (2 / jnp.sum(normal**2, axis=-2, keepdims=True))
    found: dict[int, Array] = {}
    for j in reversed(range(count)):
        known = sum(table[..., j, i] * value for i, value in found.items())
        found[j] = (table[..., j, -1] - known) / table[..., j, j]
    return jnp.stack([found[j] for j in range(count)], axis=-1)
