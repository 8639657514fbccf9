"""The negative binomial's probabilities, free of cancellation for any mean and size."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxspc.core import Real, is_double
from jaxspc.numerics.saddle_point import split_log_pmf


@partial(jax.jit, inline=True)
def negative_binomial_pmf(count: Real, mean: Real, size: Real) -> Array:
    """Return P(X = count) for `count` >= 0, as a rescaled binomial probability."""
    trials, p, q = count + size, mean / (mean + size), size / (mean + size)
    log_split = split_log_pmf(count, size, trials * p, trials * q, (count - mean) * q)
    return jnp.exp(log_split) * size / trials


def _tail(count: Array, mean: Array, size: Array, upper: bool) -> Array:
    """Return a tail by the incomplete beta's continued fraction (DiDonato and Morris, 1992)."""
    p, q = mean / (mean + size), size / (mean + size)
    beyond = q * (count + 1 - mean)
    above = beyond > p - q
    a, b = jnp.where(above, count + 1, size), jnp.where(above, size, count + 1)
    x, lead = jnp.where(above, p, q), 1 + jnp.where(above, beyond, -beyond)
    # It is slowest near the mean.
    spread = jnp.nan_to_num(lax.stop_gradient(jnp.minimum(mean, size)))
    depth = jnp.ceil((90 if is_double() else 30) + 2 * jnp.sqrt(jnp.clip(spread.max(), 0, 1e10)))

    def deepen(state: tuple[Array, Array]) -> tuple[Array, Array]:
        m, rest = state
        odd = a + 2 * m - 1
        share = m * (b - m) * x / odd
        bottom = m + share + (a + m) / (odd + 2) * (lead + m * (2 - x)) + rest
        return m - 1, (a + m - 1) / odd * (a + b + m - 1) * x * (share / bottom)

    rest = lax.while_loop(lambda state: state[0] > 0, deepen, (depth, jnp.zeros_like(a)))[1]
    mass = negative_binomial_pmf(count, mean, size)
    tail = mass * p * (count + size) / (a / (a + 1) * lead + rest)
    return jnp.where(above == upper, tail, 1 - tail)


def _tail_jvp(
    upper: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    count, mean, size = primals
    tail = negative_binomial_tail(count, mean, size, upper)
    change = jnp.zeros_like(tail)
    if not isinstance(tangents[1], SymbolicZero):
        slope = negative_binomial_pmf(*primals) * (count + size) / (mean + size)
        change = change + (slope if upper else -slope) * tangents[1]
    if not isinstance(tangents[2], SymbolicZero):
        slope = jax.jvp(lambda x: _tail(count, mean, x, upper), (size,), (jnp.ones_like(size),))[1]
        change = change + slope * tangents[2]
    return tail, change


# P(X > count), or P(X <= count), for a whole count >= 0.
negative_binomial_tail = jax.custom_jvp(_tail, nondiff_argnums=(3,))
negative_binomial_tail.defjvp(_tail_jvp, symbolic_zeros=True)
