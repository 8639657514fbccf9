"""Samplers that draw one observation a lane from a process, from that lane's random stream."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.core import Integer, PyTree, Real, batch_shape, own_axes
from jaxspc.numerics.fusion import stored
from jaxspc.processes import (
    Binomial,
    Exponential,
    Gamma,
    InverseGaussian,
    LogNormal,
    MeanAndVariance,
    MultivariateNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    Process,
    SampleVariance,
    StudentT,
    Weibull,
)
from jaxspc.processes.finite import Finite
from jaxspc.simulation import variates
from jaxspc.simulation.random import Streams
from jaxspc.simulation.vectors import draw_vector

# An array, or a tuple of arrays for a process of pairs; the lanes are the last axis.
Observation: TypeAlias = Any
# Takes the lanes' streams and their sample numbers.
Sampler: TypeAlias = Callable[[Streams, Integer], Observation]
Tree = TypeVar("Tree")

_COUNT_TABLE_BITS = 10


def _normal(process: Normal | LogNormal, streams: Streams, sample: Integer) -> Real:
    return process.mean + process.sd * variates.normal_quantile(streams.uniform(sample))


def _exponential(process: Exponential, streams: Streams, sample: Integer) -> Real:
    return -process.mean * variates.log(1 - streams.uniform(sample))


def _weibull(process: Weibull, streams: Streams, sample: Integer) -> Real:
    log_hazard = variates.log(-variates.log(1 - streams.uniform(sample)))
    return process.scale * jnp.exp(log_hazard / process.shape)


def _student(process: StudentT, streams: Streams, sample: Integer) -> Real:
    # Bailey's polar form: two uniforms and no rejection.
    length = jnp.expm1(-2 / process.df * variates.log(streams.uniform(sample, 1)))
    cosine = -jnp.cos(jnp.pi * streams.uniform(sample))
    return process.loc + process.scale * jnp.sqrt(process.df * length) * cosine


def _variance(process: SampleVariance, streams: Streams, sample: Integer) -> Array:
    return variates.gamma(process.df / 2, streams, sample) * (2 * process.sd**2 / process.df)


def _gamma(process: Gamma, streams: Streams, sample: Integer) -> Array:
    return variates.gamma(process.shape, streams, sample) * process.scale


def _log_normal(process: LogNormal, streams: Streams, sample: Integer) -> Real:
    return jnp.exp(_normal(process, streams, sample))


def _inverse_gaussian(process: InverseGaussian, streams: Streams, sample: Integer) -> Array:
    normal = variates.normal_quantile(streams.uniform(sample))
    return process.from_variates(normal, streams.uniform(sample, 1))


def _mean_and_variance(
    process: MeanAndVariance, streams: Streams, sample: Integer
) -> tuple[Real, Real]:
    mean, variance = process.split()
    return _normal(mean, streams, sample), sampler(variance)(streams.fork(0), sample)


def _by_inversion(process: Process, streams: Streams, sample: Integer) -> Array:
    return stored(process.quantile(streams.uniform(sample)))


def as_floats(tree: Tree) -> Tree:
    """Convert every leaf to an array of floats."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)


def by_lane(
    function: Callable[..., Tree], process: Process, *arguments: PyTree, out_axes: PyTree = -1
) -> Tree:
    """Map a function of a process, written for one run, over the last axis of its arguments.

    A field of the process may have a value for each lane too, as it does under a drift.
    """
    leaves, structure = jax.tree.flatten(process)
    pairs = zip(leaves, own_axes(process), strict=True)
    axes = [0 if jnp.ndim(leaf) > own else None for leaf, own in pairs]

    def one(leaves: list[Real], *arguments: PyTree) -> Tree:
        return function(jax.tree.unflatten(structure, leaves), *arguments)

    return jax.vmap(one, (axes, *[-1] * len(arguments)), out_axes)(leaves, *arguments)


def _by_own_sampler(process: Process, streams: Streams, sample: Integer) -> Observation:
    def one(process: Process, key: Array) -> Observation:
        values = as_floats(process.sample(key, (1,)))
        for part in jax.tree.leaves(values):
            if part.shape[:1] != (1,):
                raise ValueError(
                    f"{type(process).__name__}.sample(key, shape) must return an array of that "
                    f"shape, got {part.shape} for (1,)"
                )
        return jax.tree.map(lambda part: part[0], values)

    return jax.tree.map(stored, by_lane(one, process, streams.jax_keys(sample)))


def _count_sampler(process: Process) -> Sampler:
    """Return a sampler that bisects a table of the cdf, if the counts' range fits in one."""
    low, high = process.reach()
    cumulative = jnp.cumsum(process.pdf(low + jnp.arange(2**_COUNT_TABLE_BITS)))
    cumulative = cumulative / cumulative[-1]

    def by_table(streams: Streams, sample: Integer) -> Array:
        u = streams.uniform(sample)

        def halve(done: Array, passed: Array) -> Array:
            stride = jnp.int32(2 ** (_COUNT_TABLE_BITS - 1)) >> done.astype(jnp.int32)
            return passed + stride * (variates.lookup(cumulative, passed + stride - 1) < u)

        return low + lax.fori_loop(0, _COUNT_TABLE_BITS, halve, jnp.zeros(u.shape, jnp.int32))

    too_wide = high - low >= 2**_COUNT_TABLE_BITS
    return partial(lax.cond, too_wide, partial(_by_own_sampler, process), by_table)


def _list_sampler(process: Finite) -> Sampler:
    cumulative = jnp.cumsum(process.shares())

    def draw(streams: Streams, sample: Integer) -> Observation:
        drawn = process.drawn(cumulative, streams.uniform(sample), streams.uniform(sample, 1))
        return jax.tree.map(stored, drawn)

    return draw


# Keyed by the method that each stands in for, so that a subclass's own method is respected.
_FAST: dict[Callable[..., Observation], Callable[..., Observation]] = {
    Normal.sample: _normal,
    MultivariateNormal.sample: draw_vector,
    MeanAndVariance.sample: _mean_and_variance,
    StudentT.sample: _student,
    SampleVariance.sample: _variance,
    Gamma.sample: _gamma,
    InverseGaussian.sample: _inverse_gaussian,
    LogNormal.quantile: _log_normal,
    Exponential.quantile: _exponential,
    Weibull.quantile: _weibull,
}


def _defining_method(process: Process) -> Callable[..., Observation]:
    """Return the method by which the process draws: its `sample`, or else its `quantile`."""
    kind = type(process)
    return kind.quantile if kind.sample is Process.sample else kind.sample


def sampler(process: Process) -> Sampler:
    """Return the quickest sampler for a process whose fields are scalars, or vary by lane."""
    method = _defining_method(process)
    tabulated = Poisson.sample, Binomial.sample, NegativeBinomial.sample
    if method in tabulated and not batch_shape(process):
        return _count_sampler(process)
    if method is Finite.sample:
        return _list_sampler(cast(Finite, process))
    general = _by_inversion if type(process).sample is Process.sample else _by_own_sampler
    return partial(_FAST.get(method, general), process)


def smooth_sampler(process: Process) -> Sampler:
    """Return a sampler whose draws can be differentiated in the process's fields."""
    reparameterised = _normal, _log_normal, _exponential, _weibull, _student
    if _FAST.get(_defining_method(process)) in reparameterised:
        return sampler(process)
    # Any other sampler may jump as a field moves. Hold F(x) fixed instead, as inversion would.
    fixed = lax.stop_gradient(process)
    plain = sampler(fixed)

    def draw(streams: Streams, sample: Integer) -> Array:
        x = plain(streams, sample)
        level, density = process.cdf(x), fixed.pdf(x)
        return x - (level - lax.stop_gradient(level)) / jnp.where(density > 0, density, jnp.inf)

    return draw
