"""Standard variates are made here from uniform numbers.

Nothing here calls the C library, which XLA would do for one element at a time.
"""

from __future__ import annotations

import functools
import math
import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Integer, Real
from jaxspc.numerics.fusion import stored
from jaxspc.simulation.random import Streams

# The normal quantile is a cubic on each of 2^7 pieces of each octave from 2^-53 to 1/2.
_PIECE_BITS = 7
_SMALLEST_EXPONENT = -53


def lookup(table: Real, index: Array) -> Array:
    """Return the entries of a table at indices that are known to be in range."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def log(x: Array) -> Array:
    """Return the logarithm of a positive, normal float, from its exponent and atanh's series."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series: Real = 0.0
    for power in range(17, 0, -2):
        series = series * (ratio * ratio) + 2 / power
    return stored(exponent.astype(jnp.int32).astype(float) * math.log(2) + ratio * series)


@functools.cache
def _normal_cubics() -> tuple[np.ndarray, ...]:
    """Return the quantile's Hermite cubics, as coefficients by power and then by piece."""
    pieces = 2**_PIECE_BITS
    octave, piece = np.divmod(np.arange((-1 - _SMALLEST_EXPONENT) * pieces + 1), pieces)
    p = np.ldexp(1 + piece / pieces, octave + _SMALLEST_EXPONENT)
    z = np.array([statistics.NormalDist().inv_cdf(value) for value in p.tolist()])
    slope = math.sqrt(2 * math.pi) * np.exp(z * z / 2)
    rise, first, last = np.diff(z), slope[:-1] * np.diff(p), slope[1:] * np.diff(p)
    return z[:-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise


def normal_quantile(u: Array) -> Array:
    """Return the standard normal quantile, to 1e-10, of a number from `Streams.uniform`."""
    if u.dtype != jnp.float64:
        return jax.scipy.special.ndtri(u)
    # The leading bits of the smaller tail name the piece, and the rest the place within it.
    bits = lax.bitcast_convert_type(jnp.minimum(u, 1 - u), jnp.int64)
    origin = (1023 + _SMALLEST_EXPONENT) << _PIECE_BITS
    piece = ((bits >> (52 - _PIECE_BITS)) - origin).astype(jnp.int32)
    rest = ((bits << _PIECE_BITS) & (2**52 - 1)) | (1023 << 52)
    t = lax.bitcast_convert_type(rest, jnp.float64) - 1
    a, b, c, d = (lookup(table, piece) for table in _normal_cubics())
    # Dividing by the sign does the work of `stored` as well.
    return (a + t * (b + t * (c + t * d))) / jnp.where(u < 0.5, 1.0, -1.0)


def gamma(shape: Real, streams: Streams, sample: Integer) -> Array:
    """Draw unit-scale gamma variates by the method of Marsaglia and Tsang (2000)."""
    small = shape < 1
    d = jnp.where(small, shape + 1, shape) - 1 / 3

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slot, found = carry
        z = normal_quantile(streams.uniform(sample, slot))
        cube = (1 + z / jnp.sqrt(9 * d)) ** 3
        bound = z * z / 2 + d * (1 - cube + log(jnp.where(cube > 0, cube, 1.0)))
        accepted = (cube > 0) & (log(streams.uniform(sample, slot + 1)) < bound)
        return slot + 2, jnp.where((found == 0) & accepted, d * cube, found)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        slot, found = carry
        # 19 attempts in 20 succeed, so the limit is met only where the shape is invalid.
        return jnp.any(found == 0) & (slot < 100)

    boost = jnp.where(small, jnp.exp(log(streams.uniform(sample)) / shape), 1.0)
    _, found = lax.while_loop(unfinished, attempt, (jnp.int32(1), jnp.zeros_like(boost)))
    return boost * found
