"""A step that moves each state to a place on an even grid, and then adds an independent amount.

Whatever falls between two grid points is split between them, which keeps its mean. The states are
the start, and then the grid's points; places and amounts count its spacings.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.core import Integer, Real
from jaxspc.numerics.absorbing import Factored, Totals


class Split(NamedTuple):
    """A place on a grid: the point at or below it, and the share that goes to the next."""

    below: Array
    share: Array

    @classmethod
    def of(cls, place: Array, low: int, high: int, slack: Real = 0.0) -> Split:
        """Split places, clipped to `low` and `high`. One within `slack` of a point is on it."""
        place = jnp.clip(place, low, high)
        below = jnp.minimum(jnp.floor(place + slack), high - 1)
        share = place - below
        share = share - lax.stop_gradient(jnp.where(share <= slack, share, 0.0))
        return cls((below - low).astype(jnp.int32), share)

    def read(self, values: Array) -> Array:
        """Interpolate values on the grid linearly at the places."""
        left, right = (
            values.at[self.below + step].get(mode="promise_in_bounds") for step in (0, 1)
        )
        return (1 - self.share) * left + self.share * right

    def binned(self, mass: Array, length: int) -> Array:
        """Share each place's mass between its two grid points; the transpose of `read`."""
        index = jnp.concatenate([self.below, self.below + 1])
        parts = jnp.concatenate([(1 - self.share) * mass, self.share * mass])
        return jnp.zeros(length).at[index].add(parts, mode="promise_in_bounds")


class Moves(NamedTuple):
    """The factors of one step's transition matrix.

    Attributes:
        places: where each state moves before the amount is added.
        spectrum: that of the amounts' probabilities, on a circle of twice the grid's length.
        kept: the share of each point that lies within the limits.
        targets, further: some points, and each state's further chance of moving to each.
    """

    places: Split
    spectrum: Array
    kept: Array
    targets: Array
    further: Array


def spectrum_of(chances: Array) -> Array:
    """Return the spectrum for `Moves`, from the probabilities of the amounts -n to n - 1."""
    return jnp.fft.rfft(jnp.fft.ifftshift(chances)).conj()


def _filtered(spectrum: Array, values: Array) -> Array:
    count = len(values)
    return jnp.fft.irfft(spectrum * jnp.fft.rfft(values, 2 * count))[:count]


def product(moves: Moves, values: Array) -> Array:
    """Multiply the transition matrix by a vector of values."""
    ahead = _filtered(moves.spectrum, moves.kept * values[1:])
    there = values.at[1 + moves.targets].get(mode="clip")
    return moves.places.read(ahead) + (there[:, None] * moves.further).sum(axis=0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Walk(Factored):
    """The step of a sum that is reflected at the grid's first point, its regeneration state."""

    def _on_a_circle(self) -> Array:
        """Return the preconditioner: the spectrum of the same walk's visits on a circle."""
        free = 1 - lax.stop_gradient(self.factors.spectrum)
        return 1 / (free + jnp.abs(free[1]) / 10 + 1e-9)

    def signal_rate(self, exit: Array) -> Array:
        """Return 1 over the mean time to absorption from the regeneration state."""
        moves, inverse = self.factors, self._on_a_circle().conj()
        inside, is_regeneration = moves.kept > 0, jnp.arange(len(moves.kept)) == 0

        def preconditioned(y: Array) -> Array:
            return inside * _filtered(inverse, inside * y)

        def system(y: Array) -> Array:
            visits = preconditioned(y)
            arrivals = moves.kept * _filtered(moves.spectrum.conj(), visits)
            arrivals = arrivals.at[moves.targets].add(moves.further[:, 1:] @ visits, mode="clip")
            return jnp.where(inside, visits - jnp.where(is_regeneration, 0.0, arrivals), y)

        visits = preconditioned(self._solve(system, 1.0 * is_regeneration))
        return jnp.abs(visits @ exit[1:]) / visits.sum()

    def excursions(self, exit: Array, regeneration: Integer, rewards: Array) -> Array:
        """Return the same sums as `Dense.excursions`."""
        inverse, inside = self._on_a_circle(), jnp.append(0.0, self.factors.kept > 0)
        onward = jnp.arange(len(exit)) > 1

        def preconditioned(y: Array) -> Array:
            return jnp.where(inside, jnp.append(0.0, _filtered(inverse, (inside * y)[1:])), 0.0)

        def system(y: Array) -> Array:
            x = preconditioned(y)
            return jnp.where(inside, x - self.apply(onward * x), y)

        def summed(reward: Array) -> Array:
            return reward + self.apply(
                onward * preconditioned(self._solve(system, inside * reward))
            )

        return lax.map(summed, rewards.T).T

    def totals(self, exit: Array, regeneration: Integer, reward: Array) -> Totals:
        gathered, absorbed = self.excursions(
            exit, regeneration, jnp.stack([reward, exit], axis=1)
        ).T
        return Totals(gathered, 1 - absorbed, gathered[1] / jnp.abs(absorbed[1]))
