"""Gives the result of a search its derivatives, from the equations that hold there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import Bool, Real, batch_shape, is_traced, own_axes
from jaxspc.design.exact.evaluator import ExactEvaluator, case_for
from jaxspc.design.exact.search import Resolution, Search, pack, unpack
from jaxspc.design.problem import Calibration, Fields
from jaxspc.numerics.implicit import implicit_root
from jaxspc.runtime import Result, Solver, refine, solve, solve_in_turn
from jaxspc.runtime.jacobian import with_derivatives_of, without_derivatives

A = TypeVar("A")
P = TypeVar("P")
U = TypeVar("U")

_DEFAULT = Resolution()


class Equations(Search[A], Generic[A, P, U]):
    """The equations that hold for unknowns of type `U` at the solution of a problem of type `P`."""

    def residuals(self, size: int | None, unknowns: U, problem: P) -> Sequence[Real]:
        """Return a number for each unknown, which stays constant as the problem changes."""
        raise NotImplementedError

    def results(self, unknowns: U, problem: P) -> U:
        """Return what the unknowns stand for, if they are only coordinates."""
        return unknowns


class _Solved(NamedTuple, Generic[P, U]):
    problem: P
    unknowns: U
    resolution: Resolution


class _AtSolution(Solver[_Solved]):
    """Returns known unknowns. As a solver, each order of their derivatives is one program."""

    equations: Equations

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.equations.sizes

    @property
    def usual_size(self) -> int:
        return self.equations.usual_size

    def required_nodes(self, solved: _Solved) -> Real:
        return solved.resolution.size

    def memory_per_element(self, size: int | None, order: int) -> int:
        return self.equations.memory_per_element(size, order)

    def solve(self, solved: _Solved, size: int | None, order: int) -> Result:
        shape, structure = batch_shape(solved), jax.tree.structure(solved.unknowns)

        def named(x: Array) -> object:
            return jax.tree.unflatten(structure, jnp.unstack(x, axis=-1))

        def residuals(x: Array, problem: object) -> Array:
            return jnp.asarray(pack(list(self.equations.residuals(size, named(x), problem))))

        x = jnp.broadcast_to(pack(solved.unknowns), (*shape, len(jax.tree.leaves(solved.unknowns))))
        if order:
            x = implicit_root(residuals, x, solved.problem)
        return Result(pack(self.equations.results(named(x), solved.problem)), jnp.ones(shape, bool))


def _by_their_algorithms(solver: Solver[_Solved], solved: _Solved) -> np.ndarray:
    """Give each concrete element to the algorithm that found it."""
    plain, chosen = without_derivatives(solver), np.nan_to_num(solved.resolution.algorithm)
    assert isinstance(plain, _AtSolution)

    def by_algorithm(choice: int, solved: _Solved) -> np.ndarray:
        own = replace(plain, equations=plain.equations.with_algorithm(choice))
        return refine(with_derivatives_of(solver, own), solved).values

    def groups() -> Iterator[tuple[Bool, partial[np.ndarray]]]:
        for choice in np.unique(chosen).astype(int).tolist() or [0]:
            yield chosen == choice, partial(by_algorithm, choice)

    return solve_in_turn(solved, groups())


def differentiable(
    equations: Equations[A, P, U], problem: P, unknowns: U, resolution: Resolution = _DEFAULT
) -> U:
    """Return the results of a search as differentiable functions of its traced problem."""
    solved = _Solved(problem, unknowns, resolution)
    return unpack(unknowns, solve(_AtSolution(equations), solved, _by_their_algorithms))


class ConstraintsHold(Equations[None, Calibration, Fields]):
    """The equations of any calibration: each constraint's `miss` is constant.

    Attributes:
        zeros: the leaves of the problem that are known to be 0, such as a head start. They are
            put back in a trace, where they allow the same algorithms as in the search.
        floats: the memory of one evaluation.
    """

    evaluator: ExactEvaluator
    zeros: tuple[int, ...]
    floats: int

    @classmethod
    def of(cls, problem: Calibration, evaluator: ExactEvaluator) -> ConstraintsHold:
        setting, metric = (problem.chart, problem.process), problem.target.metric
        leaves = zip(jax.tree.leaves(setting), own_axes(setting), strict=True)
        zeros = [not (axes or is_traced(leaf) or np.any(leaf)) for leaf, axes in leaves]
        solver = evaluator.solver(metric, case_for(metric, *setting))
        indices = tuple(np.flatnonzero(zeros).tolist())
        return cls(evaluator, indices, solver.memory_per_element(None, 0))

    def memory_per_element(self, size: int | None, order: int) -> int:
        return 3 * self.floats

    def at(self, unknowns: Fields, problem: Calibration) -> Calibration:
        """Return the problem with its unknowns filled in."""
        return problem.with_fields(unknowns)

    def residuals(self, size: int | None, unknowns: Fields, problem: Calibration) -> list[Real]:
        leaves, structure = jax.tree.flatten(problem)
        leaves = [0.0 if index in self.zeros else leaf for index, leaf in enumerate(leaves)]
        chart, process, constraints, _, _ = self.at(unknowns, jax.tree.unflatten(structure, leaves))
        return [constraint.miss(chart, process, self.evaluator) for constraint in constraints]
