"""Probabilities of large counts without cancellation (Loader, 2000), which float32 needs.

The usual formulas subtract logarithms of size n log n, and so lose as many digits.
"""

from __future__ import annotations

import math
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Real, is_double
from jaxspc.numerics.fusion import stored

_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


class PartialSum(NamedTuple):
    """A series so far: the number of terms added, the last of them, and their sum."""

    taken: Real
    term: Array
    total: Array


def stirling_rest(n: Real) -> Array:
    """Return `log(n!) - (n log n - n)`, for real n >= 0."""
    # Stirling's series; for a small n some places further up, in plain arithmetic.
    places, terms = (10, _STIRLING) if is_double() else (4, _STIRLING[3:])
    is_small = n < places
    small, large = jnp.where(is_small, n, 0.0), jnp.where(is_small, n + places, n)
    series = reduce(lambda rest, term: rest / (large * large) + term, terms) / large
    kept = math.prod((small + place) / (small + places) for place in range(1, places))
    lowered = small * jnp.log((small + places) / jnp.where(small > 0, small, 1.0)) - places
    factor = jnp.sqrt(2 * math.pi * large) / jnp.where(is_small, kept, 1.0)
    return series + jnp.log(factor) + jnp.where(is_small, lowered, 0.0)


def _deviance(count: Real, mean: Real, excess: Real) -> Array:
    """Return `count log(count / mean) - excess`, where `excess` is `count - mean`."""
    v = excess / (count + mean)
    odd_powers: Real = 0.0
    for j in range(15, 1, -2):
        odd_powers = (odd_powers + 1 / j) * v * v
    direct = count * jnp.log(jnp.where(count > 0, count, mean) / mean) - excess
    return jnp.where(
        jnp.abs(v) < (0.1 if is_double() else 0.3), v * (excess + 2 * count * odd_powers), direct
    )


def poisson_log_pmf(count: Real, rate: Real) -> Array:
    """Return the Poisson log P(X = count), for `count` >= 0."""
    return -stirling_rest(count) - _deviance(count, rate, count - rate)


def split_log_pmf(one: Real, other: Real, mean: Real, other_mean: Real, excess: Real) -> Array:
    """Return the log chance that trials split into two counts, `one` being `excess` too high."""
    one, other, mean, other_mean, excess = jnp.broadcast_arrays(
        one, other, mean, other_mean, excess
    )
    # Stacked, so that each function is compiled once.
    rests = stored(stirling_rest(stored(jnp.stack([one + other, one, other]))))
    parts = (jnp.stack(pair) for pair in ((one, other), (mean, other_mean), (excess, -excess)))
    distances = stored(_deviance(*map(stored, parts)))
    return rests[0] - rests[1] - rests[2] - distances[0] - distances[1]


def binomial_log_pmf(count: Real, n: Real, p: Real) -> Array:
    """Return the binomial log P(X = count), for a count from 0 to n."""
    # From the smaller of the two means, which has the smaller rounding error.
    excess = jnp.where(p <= 0.5, count - n * p, n * (1 - p) - (n - count))
    return split_log_pmf(count, n - count, n * p, n * (1 - p), excess)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def binomial_tail(count: Array, n: Array, p: Array, upper: bool) -> Array:
    """Return P(X > count) or P(X <= count) for `count` < n, with a derivative in `p` alone."""
    above = count + 1 > n * p
    # Away from the mean, counting failures where that is downwards.
    first = jnp.where(above, count + 1, n - count)
    odds = jnp.where(above, p / (1 - p), (1 - p) / p)

    def add_terms(state: PartialSum) -> PartialSum:
        taken, term, total = state
        ahead = taken + np.arange(8.0).reshape((-1,) + (1,) * above.ndim)
        ratios = odds * jnp.maximum(n - first - ahead, 0) / (first + 1 + ahead)
        series = reduce(lambda rest, ratio: (1 + rest) * ratio, ratios[::-1], jnp.zeros(()))
        return PartialSum(taken + 8, term * math.prod(ratios), total + term * series)

    term = jnp.exp(binomial_log_pmf(count + above, n, p))
    negligible = 1e-18 if is_double() else 1e-10
    total = lax.while_loop(
        lambda state: jnp.any(state.term > negligible * state.total),
        add_terms,
        PartialSum(0.0, term, term),
    ).total
    return jnp.where(above == upper, total, 1 - total)


@binomial_tail.defjvp
def _binomial_tail_jvp(
    upper: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    count, n, p = primals
    change = jnp.exp(binomial_log_pmf(*primals)) * (n - count) / (1 - p) * tangents[2]
    return binomial_tail(count, n, p, upper), change if upper else -change
