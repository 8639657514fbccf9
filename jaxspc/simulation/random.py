"""This module defines random numbers that are a pure function of (key, run, sample).

SplitMix64 (Steele, Lea and Flood, 2014) turns the key and a run's number into that run's seed,
and the seed and a sample's number into 64 bits. It is a few operations, which XLA vectorises; on a
CPU `jax.random` is several times slower. Without 64-bit integers, Threefry takes its place.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Integer
from jaxspc.numerics.fusion import stored

# A typed JAX key, a raw one, or a whole-number seed.
Key: TypeAlias = int | np.integer | np.ndarray | Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_GOLDEN = 0x9E3779B97F4A7C15
_FORK_SLOT = 2**30


def threefry(key: tuple[Array, Array], first: Integer, second: Integer) -> tuple[Array, Array]:
    """Apply Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011)."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a = jnp.asarray(first).astype(jnp.uint32) + keys[0]
    b = jnp.asarray(second).astype(jnp.uint32) + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + np.uint32(group)
    return a, b


def splitmix(seed: Array, counter: Array) -> Array:
    """Return output number `counter` of SplitMix64, counting from 1."""
    z = seed + counter * np.uint64(_GOLDEN)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


class Streams(NamedTuple):
    """This gives the random numbers of some runs, by the sample and a `slot` within it."""

    # One 64-bit word for each run, or in float32 a pair of 32-bit words.
    seeds: Array | tuple[Array, Array]

    def uniform(self, sample: Integer, slot: Integer = 0) -> Array:
        """Return uniform numbers strictly between 0 and 1, and symmetric about a half."""
        if isinstance(self.seeds, tuple):
            return ((threefry(self.seeds, sample, slot)[0] >> 9).astype(float) + 0.5) * 2.0**-23
        mantissa = self.bits(sample, slot) >> 12
        one_to_two = lax.bitcast_convert_type(mantissa | np.uint64(1023 << 52), jnp.float64)
        return stored(one_to_two - (1 - 2.0**-53))

    def jax_keys(self, sample: Integer) -> Array:
        """Return keys for samplers that are written with `jax.random`."""
        if isinstance(self.seeds, tuple):
            words = jnp.stack(threefry(self.seeds, sample, 0), axis=-1)
        else:
            words = lax.bitcast_convert_type(self.bits(sample, 0), jnp.uint32)
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def fork(self, number: Integer) -> Streams:
        """Return further independent streams for the same runs."""
        if isinstance(self.seeds, tuple):
            return Streams(threefry(self.seeds, number, _FORK_SLOT))
        return Streams(self.bits(number, _FORK_SLOT))

    def bits(self, sample: Integer, slot: Integer) -> Array:
        """Return 64 random bits for each run. It needs 64-bit integers."""
        assert not isinstance(self.seeds, tuple)
        low, high = (jnp.asarray(part).astype(jnp.uint64) for part in (sample, slot))
        return splitmix(self.seeds, low + (high << 32))


class Seed(NamedTuple):
    """This holds the root of a simulation's random numbers."""

    words: Array

    def streams(self, run: Array, purpose: Integer) -> Streams:
        """Return the streams of these runs. Those of different purposes are independent."""
        if jnp.result_type(float) == jnp.float32:
            return Streams(threefry((self.words[0], self.words[1]), run, purpose))
        root = (self.words[0].astype(jnp.uint64) << 32) | self.words[1].astype(jnp.uint64)
        return Streams(Streams(splitmix(root, jnp.uint64(1))).bits(run, purpose))


def seed_from(key: Array) -> Seed:
    """Return the seed that a typed key stands for."""
    words = jax.random.key_data(key)
    return Seed(words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32))


def words_of(key: Key) -> np.ndarray:
    """Return the words of a concrete key's seed. For a whole number nothing is compiled."""
    is_plain = jax.config.jax_default_prng_impl == "threefry2x32"  # type: ignore[attr-defined]
    if is_plain and type(key) is int and 0 <= key < 2**31:
        return np.array([0, key], np.uint32)
    with jax.ensure_compile_time_eval():
        return np.asarray(seed_from(as_key(key)).words)


def as_key(key: Key) -> Array:
    """Convert a raw key or a whole-number seed to a typed key."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and abs(int(key)) < 2**63:
        return jax.random.key(key)
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape == ():
                return jnp.asarray(key)
        elif key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        elif key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key)
    raise ValueError(f"key must be one key such as jax.random.key(0), or a seed, got {key!r}")
