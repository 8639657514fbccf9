"""Gives what a search found its derivatives, from the equations that hold there."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Value, batch_shape, is_traced
from jaxspc.numerics.roots import implicit
from jaxspc.runtime import Result, Solver, columns_of, solve


def frozen(tree: Any) -> Any:
    """Without derivatives, for a search. What is then concrete goes to the host."""
    tree = jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


class Root(Solver):
    """A search for the unknowns `x`, along a last axis, at which its residuals are constant."""

    def residuals(self, size: int | None, x: Array, arguments: Any) -> Array:
        raise NotImplementedError

    def fields(self, x: Array, arguments: Any) -> Array:
        """The chart's fields that the unknowns stand for."""
        return x


class RootOfMeasure(Root):
    """A search over its field `measure`: compiled whole if that is quick, else led by the host."""

    @property
    def is_compiled(self) -> bool:
        return self.measure.is_quick  # type: ignore[attr-defined]

    @property
    def foresees(self) -> bool:
        return not self.is_compiled


class _AtRoot(Solver):
    """As a solver it is one program for each order of derivative, and no eager operation."""

    search: Root

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.search.sizes

    @property
    def usual_size(self) -> int:
        return self.search.usual_size

    def required_nodes(self, arguments: Any) -> Value:
        return arguments[2]

    def memory_per_element(self, size: int | None, order: int) -> int:
        return self.search.memory_per_element(size, order)

    def specialise(self, arguments: Any) -> Solver:
        search: Any = self.search.specialise(arguments[0])
        return self if search is self.search else _AtRoot(search)

    def solve(self, arguments: Any, size: int | None, order: int) -> Result:
        shape, (given, unknowns, _) = batch_shape(arguments), arguments
        x = jnp.stack([jnp.broadcast_to(unknown, shape) for unknown in unknowns], axis=-1)
        if order:
            x = implicit(partial(self.search.residuals, size), x, given)
        return Result(self.search.fields(x, given), jnp.ones(shape, bool))


def differentiable(search: Root, arguments: Any, x: list[Value], size: Value) -> list[Array]:
    """The fields at the unknowns `x`, which were found at `size`, as functions of the arguments."""
    return columns_of(solve(_AtRoot(search), (arguments, tuple(x), size)))
