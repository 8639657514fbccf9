"""Hints to XLA's fusion pass."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def stored(x: Array) -> Array:
    """Return `x`, computed once and kept in memory before it is broadcast.

    XLA repeats slices, pads and arithmetic inside every loop that reads them, which often stops
    that loop from being vectorised. It does not repeat a division, and this one is by 1.
    """
    return x / jnp.where(x == x, 1.0, 2.0)


stored.defjvps(lambda tangent, _, __: tangent)


def written_out(vector: Array, anchor: Array) -> Array:
    """Return `vector` in a form that XLA cannot see as one number repeated.

    `anchor` is any finite array.
    On a CPU, jaxlib 0.10 gives garbage where it fuses a sum with a matrix product that has such an
    operand, and an optimisation barrier does not prevent that.
    """
    zero = 0.0 * jax.lax.stop_gradient(jnp.ravel(anchor)[0])
    return vector * (1 + zero * jnp.arange(len(vector)))
