"""One observation for each lane, from that lane's place in a random stream."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.montecarlo.random import Stream, log, normal_quantile
from jaxspc.nouns import Value
from jaxspc.processes import Exponential, Normal, Process, StudentT


def _normal(process: Any, stream: Stream, run: Array, sample: Value) -> Array:
    return process.mean + process.sd * normal_quantile(stream.uniform(run, sample))


def _exponential(process: Any, stream: Stream, run: Array, sample: Value) -> Array:
    return -process.mean * log(1 - stream.uniform(run, sample))


def _student(process: Any, stream: Stream, run: Array, sample: Value) -> Array:
    # Bailey's polar form: two uniforms and no rejection.
    radius, angle = stream.uniform(run, sample), stream.fork(0).uniform(run, sample)
    length = jnp.sqrt(process.df * jnp.expm1(-2 / process.df * log(radius)))
    return process.loc + process.scale * length * jnp.cos(jnp.pi * angle)


def _by_inversion(process: Process, stream: Stream, run: Array, sample: Value) -> Array:
    return process.quantile(stream.uniform(run, sample))


def _by_sampler(process: Process, stream: Stream, run: Array, sample: Value) -> Array:
    def one(process: Process, key: Array) -> Array:
        values = jnp.asarray(process.sample(key, (1,)), dtype=float)
        if values.shape != (1,):
            raise ValueError(
                f"{type(process).__name__}.sample(key, shape) must return an array of that "
                f"shape, got {values.shape} for (1,)"
            )
        return values[0]

    # A drifting field has a value for each lane.
    axes = jax.tree.map(lambda leaf: 0 if jnp.shape(leaf) == run.shape else None, process)
    return jax.vmap(one, (axes, 0))(process, stream.jax_keys(run, sample))


# Keyed by the method that each stands in for, so that a subclass's own method is respected.
_FAST: dict[Any, Callable[[Any, Stream, Array, Value], Array]] = {
    Normal.sample: _normal,
    StudentT.sample: _student,
    Exponential.quantile: _exponential,
}


def _method(process: Process) -> Callable[[Any, Stream, Array, Value], Array]:
    kind = type(process)
    if kind.sample is Process.sample:
        return _FAST.get(kind.quantile, _by_inversion)
    return _FAST.get(kind.sample, _by_sampler)


def draw(process: Process, stream: Stream, run: Array, sample: Value) -> Array:
    return _method(process)(process, stream, run, sample)
