"""Finds where a monotone function meets a level on an interval, elementwise."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.core import Real

# Bisection runs on the logit of the place in the interval, so that it resolves both ends.
FAR, HALVINGS = 70.0, 26


def _value_and_derivative(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def crossing(
    function: Callable[[Array], Array], level: Real, low: Array, high: Array, affine: bool = False
) -> tuple[Array, Array]:
    """Return the crossing, or else the end nearest to the level; and whether the function rises.

    A flat function counts as rising. The last steps are Newton's, which give the point its
    derivatives. An `affine` function needs nothing else.
    """
    if affine:
        middle = lax.stop_gradient(low + high) / 2
        value, slope = _value_and_derivative(function, middle)
        x = middle + (level - value) / jnp.where(slope == 0, 1.0, slope)
        x = jnp.where(slope == 0, jnp.where(level > value, high, low), x)
        return jnp.where(x > low, jnp.where(x < high, x, high), low), slope >= 0

    def point(logit: Real) -> Array:
        gap = (high - low) / (1 + jnp.exp(jnp.abs(logit)))
        return jnp.where(logit < 0, low + gap, high - gap)

    edge = -0.7 * jnp.log(jnp.finfo(jnp.result_type(float)).eps)
    rises = ~(function(point(edge)) < function(point(-edge)))

    def halve(done: Array, logit: Array) -> Array:
        is_past = (function(point(logit)) >= level) == rises
        return logit + jnp.where(is_past, -FAR / 2, FAR / 2) * 0.5**done

    def polish(_: int, x: Array) -> Array:
        value, slope = _value_and_derivative(function, x)
        step = (value - level) / slope
        room = jnp.minimum(x - low, high - x)
        return jnp.where(jnp.abs(step) < 1e-3 * room, x - step, x)

    start = jnp.zeros(jnp.broadcast_shapes(rises.shape, jnp.shape(level)))
    logit = lax.fori_loop(0, HALVINGS, halve, start)
    x = jnp.where(logit < 1 - FAR, low, jnp.where(logit > FAR - 1, high, point(logit)))
    return lax.fori_loop(0, 2, polish, x), rises
