"""Hints to XLA's fusion pass."""

from collections.abc import Callable
from functools import partial, wraps

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

# `in_one_kernel` was tried on the versions of JAX before this one.
UNTRIED = (0, 13)


@jax.custom_jvp
def stored(x: Array) -> Array:
    """`x`, computed once and kept in memory before it is broadcast.

    XLA repeats slices, pads and arithmetic inside every loop that reads them, which often stops
    that loop from being vectorised. It does not repeat a division, and this one is by 1.
    """
    return x / jnp.where(x == x, 1.0, 2.0)


stored.defjvps(lambda tangent, _, __: tangent)


def in_one_kernel(function: Callable[..., Array]) -> Callable[..., Array]:
    """On a CPU, a function of arrays becomes one native routine.

    Its loops then update their arrays in place and on whole vectors; XLA otherwise does one or the
    other. It must hold no reduction or matrix product, since those go to a library.
    """
    if jax.__version_info__ >= UNTRIED:
        return function
    called = jax.jit(function)

    def marked(*arrays: Array) -> Array:
        return set_xla_metadata(called(*arrays), xla_cpu_small_call="true", inlineable="false")

    @jax.custom_jvp
    @wraps(function)
    def native(*arrays: Array) -> Array:
        return lax.platform_dependent(*arrays, cpu=marked, default=called)

    native.defjvp(partial(jax.jvp, function))
    return native


@in_one_kernel
def row_sums(table: Array) -> Array:
    """Over the second axis, for a table whose last axis is a batch's."""

    def add(j: Array, total: Array) -> Array:
        return total + lax.dynamic_index_in_dim(table, j, 1, False, allow_negative_indices=False)

    return lax.fori_loop(0, table.shape[1], add, jnp.zeros_like(table[:, 0]))


@in_one_kernel
def pushed(mass: Array, table: Array) -> Array:
    """The rows of such a table, added up with these weights."""

    def add(i: Array, total: Array) -> Array:
        weight, row = (
            lax.dynamic_index_in_dim(x, i, 0, False, allow_negative_indices=False)
            for x in (mass, table)
        )
        return total + weight * row

    return lax.fori_loop(0, len(table), add, jnp.zeros_like(table[0]))


def written_out(vector: Array, anchor: Array) -> Array:
    """`vector`, in a form that XLA cannot see as one number repeated. `anchor` is any finite array.

    On a CPU, jaxlib 0.10 gives garbage where it fuses a sum with a matrix product that has such an
    operand, and an optimisation barrier does not prevent that.
    """
    zero = 0.0 * jax.lax.stop_gradient(jnp.ravel(anchor)[0])
    return vector * (1 + zero * jnp.arange(len(vector)))
