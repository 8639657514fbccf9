"""A fixed stream of observations for the checks of a user's chart, quick to compile and to draw."""

from __future__ import annotations

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Integer
from jaxspc.processes import Process
from jaxspc.processes.finite import Finite

# The table's probabilities are evenly spaced in the logit, out to this value.
QUANTILES, LAST_LOGIT = 320, 15.0


def uniforms(block: Integer, shape: tuple[int, ...]) -> Array:
    """Return a block of uniform numbers, from Wellons's integer hash `triple32` of a counter."""
    size = math.prod(shape)
    bits = jnp.arange(size, dtype=np.uint32) + jnp.asarray(block * size + 1).astype(np.uint32)
    for shift, factor in ((17, 0xED5AD4BB), (11, 0xAC4C1B51), (15, 0x31848BAB)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    bits = (bits ^ (bits >> 14)) >> 9
    return ((bits.astype(float) + 0.5) / 2**23).reshape(shape)


def quantile_table(process: Process, logits: np.ndarray) -> Array:
    """Return the quantiles by bisection of the cdf, which is all that an exact method needs too."""
    levels = 1 / (1 + np.exp(-logits))
    (mean, sd), (least, most) = process.moments(), process.support()

    def value_at(place: Array) -> Array:
        x = mean + sd * jnp.sinh(place)
        if least is not None and not process.discrete:
            # Values near the edge keep their digits, which an update may take the logarithm of.
            x = least + (mean - least) * jnp.exp(jnp.minimum(4 * place, place))
        return jnp.clip(jnp.floor(x) if process.discrete else x, least, most)

    def halve(above: Array, step: Array) -> tuple[Array, None]:
        is_above = process.cdf(value_at(above - step)) >= levels
        return jnp.where(is_above, above - step, above), None

    return value_at(lax.scan(halve, jnp.full(len(levels), 16.0), 16.0 / 2 ** jnp.arange(22))[0])


def quantile_function(process: Process) -> Callable[[Array], Array]:
    """Return a quick quantile function of independent observations."""
    if isinstance(process, Finite):
        cumulative = jnp.cumsum(process.shares())
        return lambda u: process.drawn(cumulative, u, u[::-1, ::-1])
    table = quantile_table(process, np.linspace(-LAST_LOGIT, LAST_LOGIT, QUANTILES))

    def quantile(u: Array) -> Array:
        logit = jnp.log((u / (1 - u)).astype(np.float32)).astype(u.dtype)
        place = (jnp.clip(logit / LAST_LOGIT, -1, 1) + 1) * ((QUANTILES - 1) / 2)
        cell = jnp.minimum(place.astype(np.int32), QUANTILES - 2)

        def at(values: Array, index: Array) -> Array:
            return values.at[index].get(mode="promise_in_bounds")

        low, high = at(table, cell), at(table, cell + 1)
        if not process.discrete:
            return low + (place - cell.astype(u.dtype)) * (high - low)
        # The counts at a cell's ends keep their own probabilities, and any between share the rest.
        after_low, before_high = at(at_most, cell), at(below, cell + 1)
        share = (u - after_low) / jnp.maximum(before_high - after_low, 1e-30)
        between = jnp.minimum(low + jnp.ceil(share * (high - low - 1)), high)
        return jnp.where(u <= after_low, low, jnp.where(u > before_high, high, between))

    if process.discrete:
        at_most = process.cdf(table)
        below = at_most - process.pdf(table)
    return quantile
