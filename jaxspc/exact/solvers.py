"""Joins a measure and a method into a solver, which the runtime can run."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspc.charts.base import processes_in
from jaxspc.charts.dynamics import Pair
from jaxspc.charts.randomised import CHANCES
from jaxspc.core import (
    Value,
    all_valid,
    array_module,
    batch_shape,
    compact,
    is_double,
    is_traced,
    own_axes,
    whole_number,
)
from jaxspc.exact.chain import Algorithm, Problem
from jaxspc.exact.dispatch import method_for
from jaxspc.exact.measures import Case, Measure, ZeroState
from jaxspc.exact.structure import recognised
from jaxspc.exact.two_d import adaptive, adaptive_grid
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.ties import tie_slack
from jaxspc.processes import Change
from jaxspc.runtime import Result, Solver, each, solve, solve_at, solve_together
from jaxspc.runtime.blocks import NARROW
from jaxspc.runtime.identity import edition

MOST_NODES = 4096
MOST_FLOATS = 70_000_000


def problem_of(case: Case, timed: bool = False) -> Problem:
    sampling = case.chart.sampling() if timed else None
    processes = processes_in(case.source) + (() if case.in_control is None else (case.in_control,))
    warning = None
    if sampling is not None:
        # Calm is strictly inside the limit; this also keeps derivatives whole at a barrier.
        warning = sampling.warning - tie_slack(jnp.minimum(processes[0].moments()[1], 1.0)) / 10
    return Problem(recognised(case.chart.recursion()), warning, processes, case.source)


class _Survey(NamedTuple):
    """`start` is the index of the leaf at which a sum starts, if it starts at one."""

    method: Algorithm
    kind: type[ChainSolver]
    start: int | None
    head_start: bool
    # False for a pair whose sides have limits and starts of their own.
    alike: bool


@lru_cache(maxsize=1024)
def _survey(measure: Measure, structure: Any, head_start: bool, *_: Any) -> _Survey:
    """All that the choice of a solver depends on is structure, so one look at no values does."""
    found = []

    def look(leaves: list[Any]) -> None:
        case = structure.unflatten(leaves)
        problem = problem_of(case, getattr(measure, "timed", False))
        written = case.chart.recursion()
        start = getattr(written.upper if isinstance(written, Pair) else written, "start", 0.0)
        alike = getattr(problem.dynamics, "alike", True)
        index = next((i for i, leaf in enumerate(leaves) if leaf is start and alike), None)
        ahead = head_start and (is_traced(start) or bool(np.any(jax.tree.leaves(start))))
        method = method_for(problem, ahead)
        fitting = (kind for kind in _FAST_PATHS if kind.fits(measure, case, problem, method))
        found.append(_Survey(method, next(fitting, ChainSolver), index, ahead, alike))

    shapes = [(1,) * count for count in own_axes(structure)]
    jax.eval_shape(look, [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes])
    return found[0]


class ChainSolver(Solver):
    """A measure of a `Case`, through the chain that the case's method builds.

    A method without an error bound of its own is "checked" by comparing two programs: its "fine"
    chain and a "coarse" one. Searches share the fine one. Where the method allows, one program
    compares "both". A fast path is a subclass.
    """

    measure: Measure
    structure: Any
    nodes: int | None = None
    grid: Any = None
    # False once it is known that the chart starts at 0.
    head_start: bool = True
    stage: str = "checked"
    edition: int = 0

    @classmethod
    def fits(cls, measure: Measure, case: Case, problem: Problem, method: Algorithm) -> bool:
        """Whether a fast path serves this structure. The numbers in it are abstract."""
        return True

    @cached_property
    def _surveyed(self) -> _Survey:
        return _survey(self.measure, self.structure, self.head_start, is_double(), self.edition)

    @cached_property
    def method(self) -> Algorithm:
        if self.grid is None:
            return self._surveyed.method
        if self._surveyed.method is not adaptive.ADAPTIVE:
            raise ValueError("grid= selects the Markov chain of an AdaptiveCusum; use nodes= here")
        return adaptive_grid.method(self.grid)

    @property
    def is_quick(self) -> bool:
        """Whether an element takes microseconds, so that a search is best compiled round it."""
        return False

    @cached_property
    def is_compiled(self) -> bool:
        return self.stage != "checked" or self.method.tolerance is None

    @cached_property
    def unchecked(self) -> ChainSolver:
        return self if self.is_compiled else replace(self, stage="fine")

    def fixed_at(self, size: int | None) -> ChainSolver:
        """Unchecked, and at this size if it is one of ours, for a result that was checked there."""
        return replace(self.unchecked, nodes=size if size in self.sizes else self.nodes)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        return self.method.sizes if self.nodes is None else (self.nodes,)

    @cached_property
    def usual_size(self) -> int:
        return next((size for size in self.sizes if size >= self.method.usual), self.sizes[-1])

    @property
    def leaps(self) -> bool:
        return self.method.leaps

    def evaluate(self, case: Case) -> Result:
        """The measure of every element of a batch, each at the resolution that it needs."""
        return solve(self, case)

    def size_or_default(self, size: int | None) -> int:
        return size or self.nodes or self.method.default

    def memory_per_element(self, size: int | None, order: int) -> int:
        return self.method.memory_per_element(self.size_or_default(size))

    def problem(self, case: Case) -> Problem:
        return problem_of(case, getattr(self.measure, "timed", False))

    def required_nodes(self, case: Case) -> Value:
        return self.method.required_nodes(self.problem(case))

    @cached_property
    def _from_zero(self) -> ChainSolver:
        return replace(self, head_start=False)

    def specialise(self, case: Case) -> ChainSolver:
        # The chart's leaves come first.
        return self.for_leaves(jax.tree.leaves(case.chart)) if self.head_start else self

    def for_leaves(self, leaves: list[Value]) -> ChainSolver:
        if not self.head_start or (index := self._surveyed.start) is None:
            return self
        start = leaves[index]
        if type(start) is not float:
            start = is_traced(start) or array_module(start).any(compact(start))
        return self if start else self._from_zero

    def smooth_to(self, case: Case) -> float | None:
        processes = processes_in(case.source)
        has_steps = any(process.has_atoms() for process in processes) or self.method.small_steps
        # The time of a change, like the sample of a delay, acts in whole samples.
        is_timed = isinstance(case.source, Change) or case.query is not None
        if has_steps or is_timed or self.grid or not self._is_mean or any(own_axes(case)):
            return None
        return max(self.method.tolerance or 0.0, precision(1e-9, 1e-4))

    def step_like(self, case: Case) -> tuple[int, ...]:
        if not processes_in(case.source)[0].discrete:
            return ()
        paths = [path for path, _ in jax.tree.leaves_with_path(case)]
        return tuple(
            index
            for index, path in enumerate(paths)
            if path[-1].name == "n"
            or (path[0].name == "chart" and path[-1].name not in ("long", "short", *CHANCES))
        )

    @property
    def _is_mean(self) -> bool:
        return getattr(self.measure, "is_mean", True)

    def _one(self, size: int, case: Case) -> Result:
        chain = self.method.chain(self.problem(case), size, self.stage == "coarse")
        value, resolved = self.measure(chain, case)
        # Far beyond its resolution a chain may give anything, a negative mean too.
        return Result(
            value, resolved & (value.sum() > 0 if self._is_mean else ~jnp.isnan(value).any())
        )

    def estimate(self, case: Case, size: int | None, order: int) -> Result:
        """The values of a batch from one chain each. This is what a fast path replaces."""
        one = self._compared if self.stage == "both" else self._one
        return each(partial(one, self.size_or_default(size)), case)

    def solve(self, case: Case, size: int | None, order: int) -> Result:
        if not self.is_compiled:
            return self._checked(case, size, order)
        values, converged = self.estimate(case, size, order)
        return Result(values, converged & all_valid(case))

    def agrees(self, fine: Value, coarse: Value) -> Value:
        tolerance = max(self.method.tolerance or 0.0, precision(0.0, 1e-3))
        return (abs(coarse / fine - 1) <= tolerance) | (coarse == fine)

    @cached_property
    def coarse(self) -> ChainSolver:
        return replace(self, stage="coarse")

    @cached_property
    def _both(self) -> ChainSolver:
        return replace(self, stage="both")

    def _compared(self, size: int, case: Case) -> Result:
        """The fine and the rough chain in turn, from one copy of the code."""
        problem = self.problem(case)
        (fine, coarse), resolved = lax.map(
            lambda coarse: self.measure(self.method.chain(problem, size, coarse), case),
            np.array([False, True]),
        )
        return Result(fine, resolved[0] & (fine.sum() > 0) & self.agrees(fine.sum(), coarse.sum()))

    def _checked(self, case: Case, size: int | None, order: int) -> Result:
        is_few = math.prod(batch_shape(case)) <= NARROW
        is_joined = self.method.either_for_slopes if order else self.method.builds_either
        if is_joined and self._is_mean and is_few:
            return solve_at(self._both, case, size, order)
        frozen = lax.stop_gradient(case) if order else case
        if self._is_mean:
            fine, coarse = solve_together(
                [(self.unchecked, case), (self.coarse, frozen)], size, order
            )
            own = tuple(range(np.ndim(fine.converged), fine.values.ndim))
            agree = self.agrees(fine.values.sum(own), coarse.values.sum(own))
            return Result(fine.values, fine.converged & agree)
        # A distribution is as well resolved as its mean.
        plain = frozen._replace(query=None)
        mean = replace(self, measure=ZeroState(), structure=jax.tree.structure(plain))
        converged = solve_at(mean, plain, size).converged
        if not is_traced(case) and not converged.any():
            return Result(np.full((*converged.shape, *self.measure.shape(case)), np.nan), converged)  # type: ignore[attr-defined]
        found = solve_at(self.unchecked, case, size, order)
        return Result(found.values, array_module(case).logical_and(found.converged, converged))


def no_resolution(sizes: tuple[int, ...]) -> str:
    """How a refusal begins. A size that `nodes=` would not take means nothing to the user."""
    return f"no resolution up to nodes={sizes[-1]}" if sizes[-1] <= MOST_NODES else "no resolution"


_FAST_PATHS: list[type[ChainSolver]] = []
Kind = TypeVar("Kind", bound=type[ChainSolver])


def fast_path(kind: Kind) -> Kind:
    """Offer a solver for the structures that it `fits`. The first that fits is taken."""
    _FAST_PATHS.append(kind)
    return kind


@lru_cache(maxsize=1024)
def _solver(
    measure: Measure, structure: Any, nodes: int | None, grid: Any, double: bool, edited: int
) -> ChainSolver:
    found = _survey(measure, structure, True, double, edited)
    kind = found.kind if grid is None else ChainSolver
    solver = kind(measure, structure, nodes, grid, found.head_start, "checked", edited)
    if solver.method.memory_per_element(nodes or 1) > MOST_FLOATS and nodes:
        raise ValueError(f"nodes={nodes} is too many for memory with this chart")
    return solver


def solver_for(measure: Measure, case: Any, nodes: Any = None, grid: Any = None) -> ChainSolver:
    """The solver for a measure of this case or structure. Raises if there is no exact method."""
    if nodes is not None:
        nodes = whole_number(nodes, "nodes", 2, MOST_NODES)
    if grid is not None:
        grid = adaptive_grid.checked_grid(grid)
    structure = jax.tree.structure(case) if isinstance(case, Case) else case
    return _solver(measure, structure, nodes, grid, is_double(), edition(structure))
