"""The length of a normal vector with unit covariance, as a Poisson mixture of chi distributions.

All terms are positive, so tails keep their relative accuracy, and a table over many means and
lengths is a matrix product. `df` is the dimension, and `terms` the length of the mixture.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Real, is_double
from jaxspc.numerics import special
from jaxspc.numerics.fusion import stored

_TINY = 1e-30


def terms_needed(radius: Real) -> Real:
    """Return the number of terms that suffices for means and lengths up to `radius`."""
    return radius * radius / 2 + 5 * radius + 12


def _poisson(count: Real, rate: Real) -> Array:
    """Return Poisson probabilities of counts that need not be whole, by a short program."""
    if not is_double():
        return special.poisson_pmf(count, rate)
    if isinstance(count, np.ndarray):
        log_factorial = np.vectorize(math.lgamma)(count + 1)
    else:
        log_factorial = stored(lax.lgamma(count + 1))
    return jnp.exp(count * stored(jnp.log(rate)) - rate - log_factorial)


def mixture(mean: Array, terms: int) -> Array:
    """Return the mixture's weights along a new last axis, for means of these lengths."""
    return _poisson(np.arange(float(terms)), mean[..., None] ** 2 / 2 + _TINY)


def chi_densities(df: Real, length: Array, terms: int) -> Array:
    """Return chi densities, with a row for each term and a column for each positive length."""
    shape = (df / 2 + np.arange(terms))[:, None]
    return _poisson(shape, length**2 / 2) * (2 * shape) / length


def _tails(df: Real, radius: Real, count: int) -> Array:
    """Return each term's chance of a length above `radius`."""
    half = radius**2 / 2 + _TINY
    steps = _poisson(df / 2 + np.arange(count - 1.0), half)
    return jnp.cumsum(jnp.append(special.gamma_tail(df / 2, half, upper=True), steps))


def chance_beyond(
    df: Real, radius: Real, terms: int, mean: Array, across: Array | None = None
) -> Array:
    """Return the chance of a length above `radius` for each `mean`; NaN with too few terms.

    With `across` it is a table, whose columns add that much to the mean at right angles.
    """
    weights = mixture(mean, terms)
    square, held = mean**2, weights.sum(axis=-1)
    if across is None:
        beyond = weights @ _tails(df, radius, terms)
    else:
        # The two Poisson counts add up.
        others, index = mixture(across, terms), jnp.arange(terms)
        tails = _tails(df, radius, 2 * terms).at[index[:, None] + index]
        beyond = weights @ (tails.get(mode="promise_in_bounds") @ others.T)
        square, held = square[:, None] + across**2, held[:, None] * others.sum(axis=-1)
    # The terms that were left out lie beyond the radius. They count only for a far mean.
    beyond = beyond + jnp.where(square + df > radius**2, 1 - held, 0.0)
    return jnp.where(terms_needed(radius) <= terms, jnp.minimum(beyond, 1.0), jnp.nan)
