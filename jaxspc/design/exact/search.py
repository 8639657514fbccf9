"""Runs a search as a solver of the runtime, which batches it and refines its resolution.

A solver's values are one array. Searches give named tuples, which are packed and unpacked here.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import lax

from jaxspc.core import Bool, PyTree, Real, RealArray, array_module, is_traced
from jaxspc.runtime import Refinement, Solver, columns_of, refine, solve, solve_at, solve_in_turn
from jaxspc.runtime.batch import float_type

A = TypeVar("A")
T = TypeVar("T")


class Resolution(NamedTuple):
    """The index of the algorithm, and its size, at which a search ended. 0 is the default."""

    algorithm: Real = 0.0
    size: Real = 0.0


def pack(record: PyTree) -> RealArray:
    """Stack the leaves of a record along a last axis."""
    leaves = jax.tree.leaves(record)
    xp = array_module(leaves)
    return xp.stack(xp.broadcast_arrays(*(xp.asarray(x, float_type()) for x in leaves)), axis=-1)


def unpack(like: T, table: RealArray) -> T:
    """Undo `pack`, for a record with the structure of `like`."""
    is_one_row = isinstance(table, np.ndarray) and table.ndim == 1
    return jax.tree.unflatten(jax.tree.structure(like), table if is_one_row else columns_of(table))


def frozen(tree: T) -> T:
    """Return a tree without its derivatives, and on the host if it is then concrete."""
    tree = jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


class Search(Solver[A]):
    """A solver that evaluates a chart repeatedly at one resolution.

    It is compiled whole where an evaluation is quick. Otherwise Python drives it, over the same
    compiled programs that `arl` uses.
    """

    def with_algorithm(self, choice: int) -> Self:
        """Return the search that uses this one of the problem's algorithms, or else the last."""
        return self

    def alternatives(self, arguments: A) -> Iterator[tuple[Bool, Self]]:
        """Yield the search for each algorithm in turn, after the elements that it suits."""
        search, choice = self, 0
        while True:
            yield True, search
            choice, before = choice + 1, search
            if (search := self.with_algorithm(choice)) == before:
                return

    @cached_property
    def refinement(self) -> Refinement:
        # An estimate of the size would cost a compiled search about as much as trying the usual.
        return Refinement(estimates_small=not self.is_compiled)

    def refined(self, arguments: A) -> np.ndarray:
        """Return the packed results for concrete input, by this one algorithm."""
        return refine(self, arguments, self.refinement).values


def _by_each_algorithm(search: Solver[A], arguments: A) -> np.ndarray:
    assert isinstance(search, Search)
    alternatives = search.alternatives(arguments)
    return solve_in_turn(arguments, ((suits, one.refined) for suits, one in alternatives))


def run_search(search: Search[A], arguments: A, like: T) -> T:
    """Return a search's results as a record `like` this. They are NaN where no size sufficed."""
    if search.is_compiled and all(isinstance(x, float) for x in jax.tree.leaves(arguments)):
        # One element needs no batching, and seldom another size.
        table, converged = solve_at(search, arguments, search.usual_size)
        if converged:
            return unpack(like, table)
    return unpack(like, solve(search, arguments, _by_each_algorithm))
