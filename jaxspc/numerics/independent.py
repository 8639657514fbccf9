"""Two absorbing chains that move independently, and end when either does."""

from __future__ import annotations

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxspc.core import Integer, Real
from jaxspc.numerics.absorbing import Dense, Totals, precision
from jaxspc.numerics.fusion import written_out

# So many doublings pass any run length that the precision can resolve.
MOST_DOUBLINGS = 44


class _Doubling(NamedTuple):
    """The two matrices to the power `2^steps`, and the sum of that many terms."""

    first: Array
    second: Array
    total: Array
    last_addition: Array
    steps: Integer


def _summed(first: Array, second: Array, table: Array) -> Array:
    """Return the sum of `first^n table (second^n)'` over n, by Smith's (1968) doubling."""

    def double(state: _Doubling) -> _Doubling:
        first, second, total, _, steps = state
        further = first @ total @ second.T
        largest = abs(further).max()
        return _Doubling(first @ first, second @ second, total + further, largest, steps + 1)

    def is_unfinished(state: _Doubling) -> Array:
        # What is still left out is about the square of the last addition.
        return state.last_addition > precision(1e-8, 1e-4) * abs(state.total).max()

    end = lax.while_loop(
        lambda state: is_unfinished(state) & (state.steps < MOST_DOUBLINGS),
        double,
        _Doubling(first, second, table, abs(table).max(), 0),
    )
    return jnp.where(is_unfinished(end), jnp.nan, end.total)


class Independent(NamedTuple):
    """The Kronecker product of two transition matrices, which is never formed."""

    first: Dense
    second: Dense

    def _table(self, values: Array) -> Array:
        return written_out(values, self.first.entries).reshape(len(self.first.entries), -1)

    def apply(self, values: Array) -> Array:
        return (self.first.entries @ self._table(values) @ self.second.entries.T).ravel()

    def push(self, mass: Array) -> Array:
        return (self.first.entries.T @ self._table(mass) @ self.second.entries).ravel()

    def scaled(self, factor: Real) -> Self:
        return self._replace(first=self.first.scaled(factor))

    def totals(self, exit: Array, regeneration: Integer, reward: Array) -> Totals:
        """Return the totals, to about their size times the precision. No row may leak mass."""
        first, second = lax.stop_gradient((self.first.entries, self.second.entries))
        solved = lax.custom_linear_solve(
            lambda x: x - self.apply(x),
            reward,
            lambda _, b: _summed(first, second, self._table(b)).ravel(),
            lambda _, b: _summed(first.T, second.T, self._table(b)).ravel(),
        )
        is_precise = abs(solved).max() <= precision(1e10, 1e4) * abs(reward).max()
        solved = solved * jnp.where(is_precise, 1.0, jnp.nan)
        return Totals(solved, jnp.zeros_like(solved), jnp.zeros(()))

    def quasi_stationary(self, start: Array) -> Array:
        table = self._table(start)
        first = self.first.quasi_stationary(table.sum(axis=1))
        return jnp.outer(first, self.second.quasi_stationary(table.sum(axis=0))).ravel()
