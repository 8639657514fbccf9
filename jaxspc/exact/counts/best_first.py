"""A best-first search for the likeliest values to which a random map leads."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.core import Integer, Real
from jaxspc.numerics.absorbing import precision


class Weighted(NamedTuple):
    """Values, each with the probability of the paths that lead to it; 0 marks an unused place."""

    values: Array
    weights: Array
    is_expanded: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> Weighted:
        """Return the finite ones of these values, none of them expanded yet."""
        is_used = jnp.isfinite(values) & (weights > 0)
        return cls(
            jnp.where(is_used, values, jnp.inf).ravel(),
            jnp.where(is_used, weights, 0.0).ravel(),
            jnp.zeros(is_used.size, bool),
        )


def _likeliest(parts: list[Weighted], capacity: int, kept: Integer, tolerance: Real) -> Weighted:
    """Merge the values that agree to the tolerance, and list the `kept` likeliest in order."""
    joined = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)
    values, weights, is_expanded = lax.sort(tuple(joined), num_keys=1, is_stable=False)
    group = jnp.cumsum(jnp.diff(values, prepend=values[0]) > tolerance)
    nothing = jnp.zeros_like(values)
    # The heaviest stands for its group, or values that converge on it would drag it away.
    is_heaviest = weights == nothing.at[group].max(weights)[group]
    values = (nothing + jnp.inf).at[group].min(jnp.where(is_heaviest, values, jnp.inf))
    weights = nothing.at[group].add(weights)
    is_expanded = jnp.zeros_like(is_expanded).at[group].max(is_expanded)
    order = jnp.argsort(-weights, stable=False)[:capacity]
    weights = jnp.where(jnp.arange(capacity) < kept, weights[order], 0.0)
    return Weighted(jnp.where(weights > 0, values[order], jnp.inf), weights, is_expanded[order])


def likeliest_values(
    roots: Weighted,
    successors: Callable[[Array], tuple[Array, Array]],
    tolerance: Real,
    capacity: int,
    kept: Integer,
) -> Array:
    """Return the likeliest values that the roots lead to, likeliest first and padded with inf.

    Args:
        roots: where the search begins.
        successors: takes a column of values to a row of next values for each, and to their
            probabilities. A value that is not finite ends its path.
        tolerance: values that differ by no more than this are one.
        capacity: the length of the result.
        kept: how many of its places may be used, which may be traced.
    """
    # Each round sorts the list together with the successors of so many values.
    width = jax.eval_shape(successors, jnp.zeros((1, 1)))[0].size
    batch = min(max(2 * capacity // width, 8), capacity)

    def is_pending(found: Weighted) -> Array:
        """Return which values are yet to be expanded, and may well have a successor in the list."""
        return (found.weights > 2 * found.weights[kept - 1]) & ~found.is_expanded

    def expand(state: tuple[Weighted, int]) -> tuple[Weighted, int]:
        found, rounds = state
        (chosen,) = jnp.nonzero(is_pending(found), size=batch, fill_value=capacity)
        values, chances = successors(found.values.at[chosen].get(mode="clip")[:, None])
        weights = found.weights.at[chosen].get(mode="fill", fill_value=0.0)[:, None]
        # A path that is too rare for a float still leads somewhere.
        least = jnp.where((weights > 0) & (chances > 0), precision(1e-290, 1e-30), 0.0)
        children = Weighted.of(values, jnp.maximum(weights * chances, least))
        found = found._replace(is_expanded=found.is_expanded.at[chosen].set(True, mode="drop"))
        return _likeliest([found, children], capacity, kept, tolerance), rounds + 1

    empty = Weighted.of(jnp.zeros(capacity), jnp.zeros(capacity))
    found, _ = lax.while_loop(
        lambda state: is_pending(state[0]).any() & (state[1] < capacity),
        expand,
        (_likeliest([roots, empty], capacity, kept, tolerance), 0),
    )
    return found.values
