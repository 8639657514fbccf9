"""Loops that a CPU runs as one native routine.

Such a loop updates its array in place and on whole vectors. XLA's own do one or the other, and
dispatch every operation of every step.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

# XLA's mark for this was tried on the versions of JAX before this one.
UNTRIED = (0, 13)
Step = Callable[..., Array]

pick = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


@partial(jax.jit, static_argnums=(0, 1))
def _loop(step: Step, count: int, state: Array, *fixed: Array) -> Array:
    return lax.fori_loop(0, count, lambda i, state: step(i, state, *fixed), state)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def native_loop(step: Step, count: int, state: Array, *fixed: Array) -> Array:
    """Repeat `state = step(i, state, *fixed)`. Derivatives take a plain loop.

    `step` is a top-level function, with no reduction or matrix product: those go to a library.
    """
    plain = partial(_loop, step, count)
    # XLA undoes a loop of one step, and fails on a marked routine that does not end in a loop.
    if count < 2 or jax.__version_info__ >= UNTRIED:
        return plain(state, *fixed)

    def marked(*arrays: Array) -> Array:
        return set_xla_metadata(plain(*arrays), xla_cpu_small_call="true", inlineable="false")

    return lax.platform_dependent(state, *fixed, cpu=marked, default=plain)


@native_loop.defjvp
def _native_loop_jvp(
    step: Step, count: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    return jax.jvp(partial(_loop, step, count), primals, tangents)


def _add_column(j: Array, total: Array, table: Array) -> Array:
    return total + pick(table, j, 1)


def row_sums(table: Array) -> Array:
    """Sum over the second axis of a table whose last axis is a batch's."""
    return native_loop(_add_column, table.shape[1], jnp.zeros_like(table[:, 0]), table)


def _add_row(i: Array, total: Array, mass: Array, table: Array) -> Array:
    return total + pick(mass, i) * pick(table, i)


def pushed(mass: Array, table: Array) -> Array:
    """Add up the rows of a table whose last axis is a batch's, with these weights."""
    return native_loop(_add_row, len(table), jnp.zeros_like(table[0]), mass, table)
