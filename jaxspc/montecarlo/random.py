"""Random numbers that are a pure function of (run, sample), in plain vectorisable arithmetic.

On a CPU `jax.random` rolls Threefry into a loop and calls the C library for each logarithm.
Written out as below, a whole normal draw fuses into one SIMD kernel.
"""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.nouns import Value

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class Stream(NamedTuple):
    """A table of random words with a row for each run and a column for each sample."""

    key: Array

    def words(self, run: Value, sample: Value) -> tuple[Array, Array]:
        """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011)."""
        keys = self.key[0], self.key[1], self.key[0] ^ self.key[1] ^ np.uint32(0x1BD11BDA)
        a = jnp.asarray(run).astype(jnp.uint32) + keys[0]
        b = jnp.asarray(sample).astype(jnp.uint32) + keys[1]
        for group in range(1, 6):
            for bits in _ROTATIONS[(group - 1) % 2]:
                a = a + b
                b = ((b << bits) | (b >> (32 - bits))) ^ a
            a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + np.uint32(group)
        return a, b

    def uniform(self, run: Value, sample: Value) -> Array:
        """Strictly between 0 and 1, and symmetric about a half."""
        a, b = self.words(run, sample)
        if jnp.result_type(float) == jnp.float32:
            return ((a >> 9).astype(float) + 0.5) * 2.0**-23
        mantissa = (a.astype(jnp.uint64) << 20) | (b >> 12).astype(jnp.uint64)
        one_to_two = lax.bitcast_convert_type(mantissa | np.uint64(1023 << 52), jnp.float64)
        return one_to_two - (1 - 2.0**-53)

    def jax_keys(self, run: Value, sample: Value) -> Array:
        """Keys for samplers that are written with `jax.random`."""
        words = jnp.stack(jnp.broadcast_arrays(*self.words(run, sample)), axis=-1)
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def fork(self, number: int) -> Stream:
        """An independent stream. It is keyed from a row that no run reaches."""
        return Stream(jnp.stack(self.words(np.uint32(2**32 - 1), number)))


def as_key(key: Any) -> Array:
    """Take a typed key, a raw key or a whole-number seed as a typed key."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return jax.random.key(key)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape == ():
                return jnp.asarray(key)
        elif key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
        elif key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key)
    raise ValueError(f"key must be one key such as jax.random.key(0), or a seed, got {key!r}")


def stream_from(key: Array) -> Stream:
    return Stream(jax.random.bits(key, (2,), jnp.uint32))


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Four interleaved Horner chains, lowest power first, so that the multiplies overlap."""
    square = x * x
    fourth = square * square
    a, b, c, d = (
        functools.reduce(lambda total, term: total * fourth + term, coefficients[offset::4][::-1])
        for offset in range(4)
    )
    return (a + b * x) + (c + d * x) * square


def log(x: Array) -> Array:
    """The logarithm of a positive, normal float, from its exponent and the series of atanh."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _polynomial([2 / (2 * n + 1) for n in range(9)], ratio * ratio)
    return exponent.astype(jnp.int32).astype(float) * math.log(2) + ratio * series


def _depth(w: Value, sqrt: Any) -> Value:
    return sqrt(w + 4) + 2


@functools.cache
def _quantile_polynomial() -> tuple[list[float], float, float]:
    """Interpolate z / (x depth) in 1 / depth, for x = 2 p - 1 and w = -log(1 - x^2) up to 36.1."""

    def ratio(inverse_depth: float) -> float:
        w = (1 / inverse_depth - 2) ** 2 - 4
        x = math.sqrt(-math.expm1(-w))
        return -statistics.NormalDist().inv_cdf(math.exp(-w) / (2 + 2 * x)) / x * inverse_depth

    domain = [1 / _depth(w, math.sqrt) for w in (36.1, 0.0)]
    series = np.polynomial.Chebyshev.interpolate(np.vectorize(ratio), 27, domain)
    offset, gain = series.mapparms()
    return np.polynomial.chebyshev.cheb2poly(series.coef).tolist(), float(offset), float(gain)


def normal_quantile(p: Array) -> Array:
    """The standard normal quantile to a relative 1e-11, for p at least 2^-53 from 0 and 1."""
    if p.dtype != jnp.float64:
        return jax.scipy.special.ndtri(p)
    coefficients, offset, gain = _quantile_polynomial()
    inverse_depth = 1 / _depth(-log(4 * p * (1 - p)), jnp.sqrt)
    return (2 * p - 1) * _polynomial(coefficients, offset + gain * inverse_depth) / inverse_depth
