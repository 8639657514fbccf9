"""Searches on counts, where a measure is a step function of the chart's fields.

Each gives the field's value, the side on which the target lies out of reach, and where it holds.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.charts.base import Search
from jaxspc.nouns import Value
from jaxspc.numerics.roots import illinois

# The log ratio of a measure to its target, and where it is sound.
Gap = Callable[[Array], tuple[Array, Array]]


def among_small_steps(
    gap: Gap, direction: Value, guess: Array, step: Array, search: Search
) -> tuple[Array, Array, Array]:
    """An EWMA on counts is nearly continuous, but a step may still straddle the target."""

    def oriented(value: Array, best: Any) -> tuple[Array, Any]:
        miss, sound = gap(value)
        miss = jnp.where(sound | jnp.isnan(value), miss, jnp.inf)
        keep = partial(jnp.where, miss >= -1e-8)
        return direction * miss, jax.tree.map(keep, (value, sound, miss), best)

    none = jnp.full_like(guess, jnp.nan), jnp.zeros(guess.shape, bool), jnp.zeros_like(guess)
    root = illinois(
        oriented, guess, step, search.low, search.high,
        memo=none, x_tolerance=1e-7, f_tolerance=1e-8, max_evaluations=200,
    )  # fmt: skip
    value, sound, miss = root.memo
    # Clear of the step's edge, on which two resolutions need not agree.
    value = value + jnp.where(miss > 1e-6, 1e-6 * direction, 0.0)
    beyond = root.side != 0
    sound = jnp.where(beyond, sound | jnp.isnan(value), sound & root.converged)
    return jnp.where(beyond, root.x, value), root.side, sound


def least_meeting(
    gap: Gap, direction: Value, guess: Array, step: Array, search: Search, strict: bool
) -> tuple[Array, Array, Array]:
    """Bisect to the first step that suffices."""

    def verdict(value: Array, best: Any) -> tuple[Array, Any]:
        miss, sound = gap(value)
        meets = (miss >= -1e-12) | ~sound
        best = jax.tree.map(lambda new, old: jnp.where(meets, new, old), (value, sound), best)
        return jnp.where(
            jnp.isnan(value), jnp.nan, direction * jnp.where(meets, jnp.inf, -jnp.inf)
        ), best

    none = jnp.full_like(guess, jnp.nan), jnp.zeros(guess.shape, bool)
    root = illinois(verdict, guess, 4 * step, search.low, search.high, memo=none, x_tolerance=2e-10)
    value, sound = root.memo
    missed = jnp.isnan(value) & (root.side != 0)
    # A constant divisor would become a product, and 9.63 would come out as 9.629999999999999.
    tidy = jnp.round(value * 1e6) / (1e6 + 0 * value)
    on_step = (jnp.abs(tidy - value) < 5e-10) & (not strict)
    value = jnp.where(on_step, tidy, value + direction * 1e-9)
    return jnp.where(missed, root.x, value), jnp.where(missed, root.side, 0), sound | missed
