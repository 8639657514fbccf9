"""Wraps a solver so that it gives derivatives beside its values."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import Real, own_axes
from jaxspc.runtime.solver import Result, Solver

A = TypeVar("A")


class Jacobian(Solver[A]):
    """Adds a last axis to a solver's values: each value, then its derivatives in some leaves.

    Attributes:
        indices: the leaves of the arguments in which to differentiate, in forward mode.
    """

    inner: Solver[A]
    indices: tuple[int, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.inner.sizes

    @property
    def usual_size(self) -> int:
        return self.inner.usual_size

    def required_nodes(self, arguments: A) -> Real:
        return self.inner.required_nodes(arguments)

    def memory_per_element(self, size: int | None, order: int) -> int:
        return self.inner.memory_per_element(size, order + 1)

    def specialise(self, arguments: A) -> Self:
        inner = self.inner.specialise(arguments)
        return self if inner is self.inner else replace(self, inner=inner)

    def solve(self, arguments: A, size: int | None, order: int) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        primals = [jnp.asarray(leaves[index], dtype=float) for index in self.indices]
        axes = [own_axes(structure)[index] for index in self.indices]
        own_shapes = [x.shape[x.ndim - count :] for x, count in zip(primals, axes, strict=True)]
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in own_shapes])

        def of_moving(*moving: Array) -> tuple[Array, Array]:
            changed = dict(zip(self.indices, moving, strict=True))
            moved = jax.tree.unflatten(
                structure, [changed.get(*pair) for pair in enumerate(leaves)]
            )
            values, converged = self.inner.solve(moved, size, order + 1)
            return jnp.asarray(values), jnp.asarray(converged)

        @partial(jax.vmap, out_axes=(None, -1, None))
        def along(direction: Array) -> tuple[Array, Array, Array]:
            pieces = zip(primals, own_shapes, jnp.split(direction, ends[:-1]), strict=True)
            tangents = [jnp.broadcast_to(piece.reshape(own), x.shape) for x, own, piece in pieces]
            return jax.jvp(of_moving, primals, tangents, has_aux=True)

        values, derivatives, converged = along(jnp.asarray(np.eye(ends[-1])))
        return Result(jnp.concatenate([values[..., None], derivatives], axis=-1), converged)


def without_derivatives(solver: Solver[A]) -> Solver[A]:
    """Return the solver inside any number of `Jacobian`s."""
    return without_derivatives(solver.inner) if isinstance(solver, Jacobian) else solver


def with_derivatives_of(template: Solver[A], solver: Solver[A]) -> Solver[A]:
    """Wrap a solver in the same `Jacobian`s as `template` is wrapped in."""
    if not isinstance(template, Jacobian):
        return solver
    return Jacobian(with_derivatives_of(template.inner, solver), template.indices)
