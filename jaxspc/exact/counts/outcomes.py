"""The few different observations that a chain on counts or on finite data tells apart."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Observed
from jaxspc.numerics.absorbing import precision
from jaxspc.processes import Process
from jaxspc.processes.finite import Finite

# An observation this far beyond a window of counts stands for all that lie beyond it.
FAR = 1e6


class Outcomes(NamedTuple):
    """Observations, multiplied by the chart's sign, with their probabilities.

    The first and the last of a window of counts also take the probability of the tail beyond them.

    Attributes:
        values: the observations.
        chances: their probabilities, which sum to 1 if the list `is_complete`.
        tails: the probabilities of a count below the window and of one above it.
        is_complete: whether finite data have no further value.
    """

    values: Array
    chances: Array
    tails: Array
    is_complete: Bool

    @classmethod
    def of(cls, process: Process, sign: Real, first_count: Real, length: int) -> Outcomes:
        """Return `length` counts from `first_count` on, or the first values of finite data."""
        if isinstance(process, Finite):
            values, chances = map(jnp.asarray, process.atoms())
            is_complete = jnp.all(chances[length:] == 0)
            return cls(values[:length] * sign, chances[:length], jnp.zeros(2), is_complete)
        observed, values = Observed(process, sign), jnp.arange(length, dtype=float) + first_count
        tails = jnp.stack([observed.below(values[0]), observed.above(values[-1])])
        chances = observed.pdf(values).at[jnp.array([0, length - 1])].add(tails)
        return cls(values, chances, tails, True)

    @classmethod
    def of_any(
        cls, processes: tuple[Process, ...], sign: Real, first_count: Real, length: int
    ) -> tuple[Array, Array]:
        """Return the values that any of the processes gives, each with its greatest chance."""
        each = [cls.of(process, sign, first_count, length) for process in processes]
        if processes[0].discrete:
            return each[0].values, reduce(jnp.maximum, [one.chances for one in each])
        return (
            jnp.concatenate([one.values for one in each]),
            jnp.concatenate([one.chances for one in each]),
        )

    def ends(self) -> tuple[Array, Array]:
        """Return the first and the last value, and two values far beyond them."""
        near = self.values[jnp.array([0, -1])]
        return near, near + jnp.array([-FAR, FAR])

    def suffice(self, ends_stand_for_tails: Array) -> Array:
        """Return whether each tail is negligible, or acts as the count at its end does."""
        is_rare = self.tails < precision(1e-9, 1e-5)
        return jnp.all(is_rare | ends_stand_for_tails) & self.is_complete


def counts_that_occur(processes: tuple[Process, ...], sign: Real) -> tuple[Array, Array]:
    """Return the least and the greatest count, times `sign`, that is not negligibly rare."""
    least, most = zip(*(Observed(process, sign).reach() for process in processes), strict=True)
    return jnp.floor(reduce(jnp.minimum, least)), jnp.ceil(reduce(jnp.maximum, most))


def values_that_occur(processes: tuple[Process, ...]) -> Array:
    """Return how many entries of the lists of finite data it takes to cover all that occur."""
    lists = [process.shares() for process in processes if isinstance(process, Finite)]
    lengths = [jnp.where(shares > 0, jnp.arange(1.0, len(shares) + 1), 0).max() for shares in lists]
    return reduce(jnp.maximum, lengths)
