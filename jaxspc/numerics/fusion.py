"""A hint to XLA's fusion pass."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def stored(x: Array) -> Array:
    """`x`, computed once and kept in memory before it is broadcast.

    XLA repeats slices, pads and arithmetic inside every loop that reads them, which often stops
    that loop from being vectorised. It does not repeat a division, and this one is by 1.
    """
    return x / jnp.where(x == x, 1.0, 2.0)


stored.defjvps(lambda tangent, _, __: tangent)
