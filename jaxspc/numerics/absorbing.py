"""Transition matrices of absorbing chains, their expected totals and quasi-stationary states."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.core import Integer, Real, is_double
from jaxspc.numerics.fusion import written_out
from jaxspc.numerics.inverse import chain_inverse, inverse, solve
from jaxspc.numerics.krylov import krylov_solve


def precision(double: float, single: float) -> float:
    """Return the tolerance for the floating-point type in use."""
    return double if is_double() else single


class Totals(NamedTuple):
    """The expected reward until absorption, by state: `before + reaches * at_regeneration`.

    `at_regeneration` may be 1e30 or infinite, so the parts are kept apart until they are averaged.
    """

    before: Array
    reaches: Array
    at_regeneration: Array

    def under(self, mass: Array) -> Array:
        """Return the expected total from a distribution over the states."""
        reaching = mass @ self.reaches
        return mass @ self.before + reaching * jnp.where(reaching == 0, 0.0, self.at_regeneration)

    def by_state(self) -> Array:
        return self.before + self.reaches * self.at_regeneration


class Dense(NamedTuple):
    """A transition matrix among the states that are not absorbed."""

    entries: Array

    def apply(self, values: Array) -> Array:
        """Return `P @ values`: the expected values after one step."""
        return self.entries @ values

    def push(self, mass: Array) -> Array:
        """Return `mass @ P`: the distribution after one step."""
        return mass @ self.entries

    def scaled(self, factor: Real) -> Self:
        return self._replace(entries=self.entries * factor)

    def excursions(self, exit: Array, regeneration: Integer, rewards: Array) -> Array:
        """Return each column of `rewards`, summed until absorption or a visit to `regeneration`.

        This is Page's form. `I - P` is nearly singular when absorption is rare, but stopping at a
        much-visited state as well leaves a well-conditioned system, which gives even a tiny
        probability of absorption to full relative accuracy.
        """
        count = exit.shape[0]
        same, is_regeneration = jnp.eye(count, dtype=bool), jnp.arange(count) == regeneration
        moving = jnp.where(same, 0.0, self.entries)
        # The diagonal comes from what leaves a state, so quadrature error cannot leak mass.
        leaving = jnp.where(is_regeneration, 1.0, moving.sum(axis=1) + exit)
        system = jnp.where(same, leaving, jnp.where(is_regeneration, 0.0, -moving))
        return solve(system, rewards, chain_inverse)

    def totals(self, exit: Array, regeneration: Integer, reward: Array) -> Totals:
        """Return the expected sum of `reward` until absorption, whose chances are `exit`."""
        gathered, absorbed = self.excursions(
            exit, regeneration, jnp.stack([reward, exit], axis=1)
        ).T
        return Totals(
            gathered, 1 - absorbed, gathered[regeneration] / jnp.abs(absorbed[regeneration])
        )

    def quasi_stationary(self, start: Array) -> Array:
        """Return the limit of the distribution given no absorption.

        A small chain iterates with its 256th power, and a large one with a shifted inverse.
        """

        def square(_: int, power: Array) -> Array:
            power = power / power.max()
            return power @ power

        if len(start) <= 72:
            accelerated = lax.fori_loop(0, 8, square, lax.stop_gradient(self.entries))
        else:
            accelerated = inverse((1 + precision(1e-7, 1e-4)) * jnp.eye(len(start)) - self.entries)
        return _dominant_distribution(
            self.push,
            start,
            lambda mass: mass @ accelerated,
            lambda linear, b: solve(jax.jacfwd(linear)(b), b),
            most=2000,
        )


class Sparse(NamedTuple):
    """A transition matrix with the same few entries in each row; columns may repeat."""

    entries: Array
    columns: Array

    def apply(self, values: Array) -> Array:
        gathered = values.at[self.columns].get(mode="promise_in_bounds")
        return jnp.sum(self.entries * gathered, axis=1)

    def push(self, mass: Array) -> Array:
        moved = self.entries * mass[:, None]
        return jnp.zeros_like(mass).at[self.columns].add(moved, mode="promise_in_bounds")

    def scaled(self, factor: Real) -> Self:
        return self._replace(entries=self.entries * factor)

    def totals(self, exit: Array, regeneration: Integer, reward: Array) -> Totals:
        solved = krylov_solve(lambda x: x - self.apply(x), reward)
        return Totals(solved, jnp.zeros_like(solved), jnp.zeros(()))

    def quasi_stationary(self, start: Array) -> Array:
        return _dominant_distribution(self.push, start, self.push, krylov_solve, most=50_000)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factored:
    """A transition matrix that is never stored: `product(factors, values)` multiplies by it.

    `factors` is any pytree of arrays, and `product` a top-level function that is linear in the
    vector `values`. `precondition(factors, residual)` may approximate `(I - P)^-1 residual`.
    `depth` and `tolerance` are those of `krylov_solve`.
    """

    factors: Any
    product: Callable[[Any, Array], Array] = field(metadata={"static": True})
    precondition: Callable[[Any, Array], Array] | None = field(
        default=None, metadata={"static": True}
    )
    depth: int = field(default=40, metadata={"static": True})
    tolerance: float = field(default=1e-9, metadata={"static": True})
    scale: Real | None = None

    def _times(self, values: Array) -> Array:
        moved = self.product(self.factors, values)
        return moved if self.scale is None else moved * self.scale

    def apply(self, values: Array) -> Array:
        return self._times(written_out(values, jax.tree.leaves(self.factors)[0]))

    def push(self, mass: Array) -> Array:
        mass = written_out(mass, jax.tree.leaves(self.factors)[0])
        return jax.linear_transpose(self._times, mass)(mass)[0]

    def scaled(self, factor: Real) -> Self:
        return replace(self, scale=factor if self.scale is None else factor * self.scale)

    def _solve(self, linear: Callable[[Array], Array], b: Array) -> Array:
        return krylov_solve(linear, b, self.depth, self.tolerance)

    def totals(self, exit: Array, regeneration: Integer, reward: Array) -> Totals:
        """Return the totals, to about their size times the precision; NaN beyond the tolerance."""
        # As in a dense chain, quadrature error must not leak mass.
        leaving = self.apply(jnp.ones_like(exit)) + exit

        def preconditioned(y: Array) -> Array:
            if self.precondition is None:
                return y
            return self.precondition(lax.stop_gradient(self.factors), y)

        def system(y: Array) -> Array:
            x = preconditioned(y)
            return leaving * x - self._times(x)

        solved = preconditioned(self._solve(system, reward))
        return Totals(solved, jnp.zeros_like(solved), jnp.zeros(()))

    def quasi_stationary(self, start: Array) -> Array:
        return _dominant_distribution(self.push, start, self.push, self._solve, most=50_000)


Operator = Dense | Sparse | Factored


class _Iteration(NamedTuple):
    mass: Array
    change: Array
    steps: Integer


def _dominant_distribution(
    push: Callable[[Array], Array],
    start: Array,
    improve: Callable[[Array], Array],
    tangent_solve: Callable[[Callable[[Array], Array], Array], Array],
    most: int,
) -> Array:
    """Return the distribution that `push` only rescales, by repeating `improve`."""
    tolerance = precision(1e-13, 2e-6)

    def residual(mass: Array) -> Array:
        pushed = push(mass)
        return pushed / pushed.sum() - mass

    def iterate(state: _Iteration) -> _Iteration:
        mass = improve(state.mass)
        mass = mass / mass.sum()
        return _Iteration(mass, jnp.abs(mass - state.mass).sum(), state.steps + 1)

    def search(_: Callable[[Array], Array], mass: Array) -> Array:
        last = lax.while_loop(
            lambda state: (state.change > tolerance) & (state.steps < most),
            iterate,
            _Iteration(mass, jnp.ones((), mass.dtype), 0),
        )
        return jnp.where(last.change <= 100 * tolerance, last.mass, jnp.nan)

    return lax.custom_root(residual, start, search, tangent_solve)
