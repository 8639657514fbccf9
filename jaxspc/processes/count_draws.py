"""Draws Poisson and binomial counts of any size. JAX's own samplers drift off for large ones."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.core import Real

# From this mean on the envelope of the rejection method covers the distribution.
LARGE_MEAN = 10.0
# A smaller mean all but never gives a count above this.
LAST_SMALL_COUNT = 60


class _Attempt(NamedTuple):
    """This holds the state of the loop, which goes on while any draw is `pending`."""

    turn: Array
    counts: Array
    pending: Array
    # For inversion, the uniform number less the probabilities of the counts so far.
    left: Array


def draw_counts(
    key: Array, shape: tuple[int, ...], log_pmf: Callable[[Array], Array], mean: Real, p: Real
) -> Array:
    """Draw binomial counts for `p` up to 1/2, or Poisson counts for `p` = 0.

    Small means are inverted count by count; large ones take Hörmann's (1993) transformed rejection.
    `log_pmf` must be minus infinity outside the support.
    """
    sd, is_large = jnp.sqrt(mean * (1 - p)), mean >= LARGE_MEAN
    b = 1.15 + 2.53 * sd
    a, height = -0.0873 + 0.0248 * b + 0.01 * p, (2.83 + 5.1 / b) * sd
    peak, whole = log_pmf(jnp.floor(mean + p)), jnp.floor(mean)

    def attempt(state: _Attempt) -> _Attempt:
        turn, counts, pending, left = state
        u, v = jax.random.uniform(jax.random.fold_in(key, turn), (2, *shape))
        inward = jnp.maximum(0.5 - jnp.abs(u - 0.5), 1e-9)
        proposed = whole + jnp.floor((2 * a / inward + b) * (u - 0.5) + (mean - whole) + 0.5)
        proposed = jnp.where(is_large, proposed, turn)
        log_mass = log_pmf(proposed)
        left = jnp.where(turn == 0, u, left) - jnp.exp(log_mass)
        rejected = v * height / (a / inward**2 + b) >= jnp.exp(log_mass - peak)
        # Rounding may leave a little over, so inversion also ends where the terms do.
        further = (left >= 0) & (turn < LAST_SMALL_COUNT) & ((turn < mean) | (log_mass > -37))
        counts = jnp.where(pending & (log_mass > -jnp.inf), proposed, counts)
        return _Attempt(turn + 1, counts, pending & jnp.where(is_large, rejected, further), left)

    zero = jnp.zeros(shape)
    start = _Attempt(jnp.int32(0), zero, zero == 0, zero)
    return lax.while_loop(lambda state: state.pending.any(), attempt, start).counts
