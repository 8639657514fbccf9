"""Joins a measure and an algorithm into a solver, which the runtime can run."""

from __future__ import annotations

import enum
import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxspc.charts.dynamics import Pair
from jaxspc.charts.radial import Radial
from jaxspc.core import (
    Bool,
    Real,
    RealArray,
    absolute,
    all_valid,
    array_module,
    batch_shape,
    compact,
    is_double,
    is_on_host,
    is_traced,
    whole_number,
)
from jaxspc.exact import smoothness, standard_form
from jaxspc.exact.chain import Algorithm, Case, Measure, Problem, Request, each_case
from jaxspc.exact.cross_check import has_own_update, is_read_exactly
from jaxspc.exact.dispatch import algorithms_for
from jaxspc.exact.measures import ZeroState
from jaxspc.exact.question import Question, problem_of
from jaxspc.exact.two_d import adaptive, adaptive_grid
from jaxspc.numerics.absorbing import precision
from jaxspc.runtime import (
    Refinement,
    Result,
    Solver,
    elementwise,
    solve,
    solve_at,
    solve_in_turn,
    solve_together,
)
from jaxspc.runtime.batch import Layout
from jaxspc.runtime.blocks import NARROW, scalar_program
from jaxspc.runtime.devices import default_device
from jaxspc.runtime.interpolation import Smoothness, interpolate_or_refine
from jaxspc.runtime.jacobian import with_derivatives_of, without_derivatives
from jaxspc.runtime.refinement import sizes_for_few
from jaxspc.runtime.replay import on_scalars

S = TypeVar("S", bound=Solver)

MOST_NODES = 4096
MOST_FLOATS = 70_000_000


class _Survey(NamedTuple):
    """What one look at a case's structure shows.

    Attributes:
        head_start: whether a sum may start above 0.
        start_leaf: the index of the leaf at which a sum starts, if it starts at one.
        shift_leaves: the indices of the shifts of vector processes.
        needs_cross_check: whether a user wrote the update, and something about it was inferred.
    """

    algorithms: tuple[Algorithm, ...]
    head_start: bool
    start_leaf: int | None
    shift_leaves: tuple[int, ...]
    needs_cross_check: bool


@lru_cache(maxsize=1024)
def _survey(
    measure: Measure, layout: Layout[Case], head_start: bool, centred: bool, double: bool
) -> _Survey:
    """Trace the case once without values, since the choice of algorithm depends on none."""
    found = []

    def look(leaves: list[Array]) -> None:
        case, places = layout.arguments(leaves), {id(x): i for i, x in enumerate(leaves)}
        problem, written = problem_of(case, measure.timed), case.chart.recursion()
        start = getattr(written.upper if isinstance(written, Pair) else written, "start", 0.0)
        start_leaf = places.get(id(start)) if getattr(problem.dynamics, "alike", True) else None
        ahead = head_start and (is_traced(start) or bool(np.any(jax.tree.leaves(start))))
        algorithms = algorithms_for(Question(measure, problem, ahead, centred))
        shifted = problem.processes if isinstance(problem.dynamics, Radial) else ()
        shift_leaves = tuple(places[id(getattr(p, p.shift_field()))] for p in shifted)
        needs_cross_check = has_own_update(case.chart) and not is_read_exactly(problem)
        found.append(_Survey(algorithms, ahead, start_leaf, shift_leaves, needs_cross_check))

    jax.eval_shape(look, layout.abstract())
    return found[0]


def _is_zero(leaf: Real) -> bool:
    if type(leaf) is float:
        return not leaf
    return not (is_traced(leaf) or array_module(leaf).any(compact(leaf)))


@lru_cache(maxsize=4096)
def _changed(solver: S, **changes: object) -> S:
    """Return a changed copy of a solver. It is cached, so that its properties are found once."""
    return replace(solver, **changes)  # type: ignore[type-var]


class Stage(enum.Enum):
    """Which chains a solver builds, where its algorithm is checked against a coarser chain."""

    CHECKED = enum.auto()
    FINE = enum.auto()
    COARSE = enum.auto()


class ChainSolver(Solver[Case]):
    """Computes a measure of a `Case` by one of the algorithms that `dispatch` gives for it.

    Attributes:
        nodes, grid: the resolution, if the user has fixed it.
        head_start: False once it is known that every sum starts at 0.
        centred: True once it is known that no vector process is shifted.
        choice: the index of the algorithm, among those for the case.
    """

    measure: Measure
    layout: Layout[Case]
    nodes: int | None = None
    grid: tuple[int, int, int] | None = None
    head_start: bool = True
    centred: bool = False
    choice: int = 0
    stage: Stage = Stage.CHECKED

    # The algorithm and its sizes

    @cached_property
    def _surveyed(self) -> _Survey:
        return _survey(self.measure, self.layout, self.head_start, self.centred, is_double())

    @cached_property
    def algorithm(self) -> Algorithm:
        chosen = self._surveyed.algorithms[self.choice]
        if self.grid is None:
            return chosen
        if chosen is not adaptive.ADAPTIVE:
            raise ValueError("grid= selects the Markov chain of an AdaptiveCusum; use nodes= here")
        return adaptive_grid.algorithm(self.grid)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        return self.algorithm.sizes if self.nodes is None else (self.nodes,)

    @cached_property
    def usual_size(self) -> int:
        return next((size for size in self.sizes if size >= self.algorithm.usual), self.sizes[-1])

    @cached_property
    def is_compiled(self) -> bool:
        if self.algorithm.tolerance is None:
            return True
        return self.stage is not Stage.CHECKED and not self.algorithm.traces_coarse

    @property
    def is_quick(self) -> bool:
        """Whether an element takes microseconds, so that a search is best compiled round it."""
        return self.algorithm.standard_form is not None and not self.head_start

    def size_or_default(self, size: int | None) -> int:
        return size or self.nodes or self.algorithm.default

    def memory_per_element(self, size: int | None, order: int) -> int:
        return self.algorithm.memory_per_element(self.size_or_default(size))

    def problem(self, case: Case) -> Problem:
        return problem_of(case, self.measure.timed)

    def required_nodes(self, case: Case) -> Real:
        return self.algorithm.required_nodes(self.problem(case))

    # Related solvers

    def _with(self, **changes: object) -> Self:
        return _changed(self, **changes)

    @cached_property
    def unchecked(self) -> Self:
        """The solver without its comparison with a coarser chain, for use within a search."""
        return self if self.algorithm.tolerance is None else self._with(stage=Stage.FINE)

    @cached_property
    def coarse(self) -> Self:
        """The solver of the coarser chain alone."""
        return self._with(stage=Stage.COARSE)

    def fixed_at(self, size: int | None) -> Self:
        """Return the unchecked solver at this size, if it is one of ours, for a checked result."""
        return self.unchecked._with(nodes=size if size in self.sizes else self.nodes)

    def specialise(self, case: Case) -> Self:
        return self.for_leaves(jax.tree.leaves(case))

    def for_leaves(self, leaves: Sequence[Real]) -> Self:
        """Return the solver that exploits a start or shifts that are 0 in these leaves."""
        start, shifts = self._surveyed.start_leaf, self._surveyed.shift_leaves
        if self.head_start and start is not None and _is_zero(leaves[start]):
            return self._with(head_start=False)
        if shifts and self.centred != all(_is_zero(leaves[index]) for index in shifts):
            return self._with(centred=not self.centred)
        return self

    def with_algorithm(self, choice: int) -> Self:
        """Return the solver of this one of the case's algorithms, or else of the last."""
        last = len(self._surveyed.algorithms) - 1
        return self._with(choice=min(choice, last)) if self.nodes is None else self

    def alternatives(self, case: Case) -> Iterator[tuple[Bool, Self]]:
        """Yield the solver of each algorithm in turn, after the concrete elements that it suits."""
        algorithms = self._surveyed.algorithms
        if self.nodes is not None or self.choice or len(algorithms) == 1:
            yield True, self
            return
        for choice, algorithm in enumerate(algorithms):
            solver = self._with(choice=choice)
            yield algorithm.suits is None or elementwise(_suits, case, solver), solver

    def suited_to(self, case: Case) -> Self:
        """Return the solver of the first algorithm that suits any element, for use in a search."""
        if not is_on_host(case):
            return self
        return next((solver for suits, solver in self.alternatives(case) if np.any(suits)), self)

    def smoothness(self, case: Case) -> Smoothness | None:
        """Return how a dense batch of such cases may be interpolated, or None if it may not."""
        if self.grid or self.layout.user_code is not None:
            return None
        return smoothness.of(self.measure, self.algorithm, case)

    # Solving

    def evaluate(self, case: Case) -> RealArray:
        """Return the measure of each element at the resolution that it needs, or NaN."""
        if is_on_host(case):
            return _solve_concrete(self.specialise(case), case, is_valid=True)
        return solve(self, case, _solve_concrete, smoothness.step_leaves(self.algorithm, case))

    def solve(self, case: Case, size: int | None, order: int) -> Result:
        if self.algorithm.tolerance is not None and self.stage is Stage.CHECKED:
            check = self._checked_mean if self.measure.is_mean else self._checked_distribution
            return check(case, size, order)
        coarse = self.stage is Stage.COARSE
        if self.is_compiled or is_traced(case):
            return self.estimate(case, size, order, coarse)
        return solve_at(self._either_chain, (case, float(coarse)), size)

    def estimate(self, case: Case, size: int | None, order: int, coarse: Bool) -> Result:
        """Return the values of a traced batch from one chain each, or by the algorithm's solve."""
        algorithm, nodes = self.algorithm, self.size_or_default(size)

        def of_one(case: Case, coarse: Bool) -> Result:
            value, resolved = self.measure(algorithm.chain(self.problem(case), nodes, coarse), case)
            return Result(value, resolved & self.measure.is_plausible(value))

        def by_chain() -> Result:
            return each_case(of_one, case, coarse)

        if algorithm.solve is None:
            values, converged = by_chain()
        else:
            is_default = not (size or self.nodes)
            request = Request(self.measure, case, nodes, is_default, order, coarse, by_chain)
            values, converged = algorithm.solve(request)
        return Result(values, converged & all_valid(case))

    @property
    def needs_cross_check(self) -> bool:
        return self._surveyed.needs_cross_check

    def agrees(self, fine: Real, coarse: Real) -> Bool:
        """Return where the values of the fine and the coarse chain are within the tolerance."""
        tolerance = max(self.algorithm.tolerance or 0.0, precision(0.0, 1e-3))
        return (absolute(coarse / fine - 1) <= tolerance) | (coarse == fine)

    @cached_property
    def _either_chain(self) -> _EitherChain:
        return _EitherChain(self.unchecked)

    def _checked_mean(self, case: Case, size: int | None, order: int) -> Result:
        algorithm, shape = self.algorithm, batch_shape(case)
        is_joined = algorithm.joins_derivatives if order else algorithm.traces_coarse
        is_few = math.prod(shape) <= NARROW
        if algorithm.traces_coarse and not is_traced(case) and not is_few:
            # The coarse chain is cheaper in a program of its own, which a wide batch repays.
            programs = [(_EitherChain(self.unchecked, x), (case, 0.0)) for x in (False, True)]
            (fine, converged), (coarse, _) = solve_together(programs, size)
        elif algorithm.traces_coarse and not is_traced(case):
            flags = np.arange(2.0).reshape(2, *(1,) * len(shape))
            both = solve_at(self._either_chain, (case, flags), size)
            (fine, coarse), converged = both.values, np.asarray(both.converged)[0]
        elif is_joined and is_few:
            both = lax.map(partial(self.estimate, case, size, order), np.array([False, True]))
            (fine, coarse), converged = both.values, both.converged[0]
        else:
            frozen = lax.stop_gradient(case) if order else case
            problems = [(self.unchecked, case), (self.coarse, frozen)]
            (fine, converged), (coarse, _) = solve_together(problems, size, order)
        own = tuple(range(np.ndim(converged), fine.ndim))
        return Result(fine, converged & self.agrees(fine.sum(own), coarse.sum(own)))

    def _checked_distribution(self, case: Case, size: int | None, order: int) -> Result:
        """Take a distribution to be as well resolved as its mean."""
        plain = (lax.stop_gradient(case) if order else case)._replace(query=None)
        mean = self._with(measure=ZeroState(), layout=_layout_of(plain))
        same = [
            i
            for i, one in enumerate(mean._surveyed.algorithms)
            if one.sizes == self.algorithm.sizes
        ]
        converged = solve_at(mean._with(choice=(*same, 0)[0]), plain, size).converged
        if not is_traced(case) and not np.any(converged):
            shape = *np.shape(converged), *self.measure.shape(case)
            return Result(np.full(shape, np.nan), converged)
        found = solve_at(self.unchecked, case, size, order)
        return Result(found.values, array_module(case).logical_and(found.converged, converged))


class _EitherChain(Solver[tuple[Case, Real]]):
    """Builds the fine or the coarse chain as an argument says, so that one program serves both.

    Attributes:
        coarse: fixes the choice after all, unless it is None.
    """

    inner: ChainSolver
    coarse: bool | None = None

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.inner.sizes

    def memory_per_element(self, size: int | None, order: int) -> int:
        return self.inner.memory_per_element(size, order)

    def solve(self, arguments: tuple[Case, Real], size: int | None, order: int) -> Result:
        case, is_coarse = arguments
        coarse = is_coarse > 0 if self.coarse is None else self.coarse
        return self.inner.estimate(case, size, order, coarse)


def _suits(solver: ChainSolver, case: Case) -> Bool:
    return solver.algorithm.suits is None or solver.algorithm.suits(solver.problem(case))


def _plain(solver: Solver[Case]) -> ChainSolver:
    plain = without_derivatives(solver)
    assert isinstance(plain, ChainSolver)
    return plain


def _iterations(solver: Solver[Case], case: Case) -> Real | None:
    plain = _plain(solver)
    return plain.algorithm.iterations and plain.algorithm.iterations(plain.problem(case))


def refinement_for(algorithm: Algorithm) -> Refinement:
    """Return the options with which an algorithm's sizes are refined."""
    iterations = _iterations if algorithm.iterations else None
    return Refinement(retries_once=algorithm.retries_once, iterations=iterations)


def _in_standard_form(solver: Solver[Case], case: Case, is_valid: bool) -> np.ndarray | None:
    plain = _plain(solver)
    if plain.algorithm.standard_form is None or plain.nodes is not None:
        return None
    if not (is_valid or np.all(elementwise(all_valid, case))):
        return None
    return standard_form.solve(solver, case, plain.algorithm.standard_form, _standardised)


def _standardised(solver: Solver[Case], case: Case) -> tuple[tuple[Real, ...], Bool]:
    plain = _plain(solver)
    assert plain.algorithm.standard_form is not None
    return plain.algorithm.standard_form.arguments(plain.problem(case)), _suits(plain, case)


def _solve_concrete(solver: Solver[Case], case: Case, is_valid: bool = False) -> np.ndarray:
    """Solve concrete input for a `ChainSolver`, which may stand inside `Jacobian`s."""
    if (values := _in_standard_form(solver, case, is_valid)) is not None:
        return values

    def by_one_algorithm(plain: ChainSolver, case: Case) -> np.ndarray:
        wrapped = with_derivatives_of(solver, plain)
        if (values := _in_standard_form(wrapped, case, is_valid)) is not None:
            return values
        options = refinement_for(plain.algorithm)
        return interpolate_or_refine(wrapped, case, plain.smoothness(case), options)

    alternatives = _plain(solver).alternatives(case)
    return solve_in_turn(case, ((x, partial(by_one_algorithm, one)) for x, one in alternatives))


def _first_look(solver: ChainSolver, case: Case) -> tuple[Bool, Real, tuple[Real, ...]]:
    """Return whether the solver suits an element, its nodes, and any standard form of it."""
    if (form := solver.algorithm.standard_form) is None or solver.nodes is not None:
        return _suits(solver, case), solver.required_nodes(case), ()
    arguments, suits = _standardised(solver, case)
    return suits, form.solver.required_nodes(arguments), arguments


@lru_cache(maxsize=1024)
def _scalar_path(
    solver: ChainSolver, double: bool, device: jax.Device
) -> Callable[[Sequence[float]], Array | None] | None:
    if not solver.is_compiled or (look := on_scalars(_first_look, solver.layout, solver)) is None:
        return None
    compiled: Solver = solver
    layout: Layout = solver.layout
    if (form := solver.algorithm.standard_form) is not None and solver.nodes is None:
        case = layout.arguments([1.0] * len(layout.own_shapes))
        arguments = elementwise(_standardised, case, solver)[0]
        compiled, layout = form.solver, Layout.of(*jax.tree.flatten(arguments))
    sizes = sizes_for_few(compiled)
    program_at = cache(lambda level: scalar_program(compiled, layout, sizes[level], double, device))

    def solve_floats(leaves: Sequence[float]) -> Array | None:
        suits, nodes, *standardised = look(leaves)
        if not (suits and nodes <= sizes[-1]):
            return None
        value = program_at(bisect_left(sizes, nodes))(standardised or leaves)[0]
        return None if math.isnan(np.asarray(value)) else value

    return solve_floats


def solve_scalar(solver: ChainSolver, leaves: Sequence[Real]) -> Array | None:
    """Return one mean in the least time, from the leaves of a valid case.

    The result is None unless they are all plain floats, and the first size tried suffices.
    """
    floats = [leaf for leaf in leaves if isinstance(leaf, float)]
    if len(floats) < len(leaves):
        return None
    path = _scalar_path(solver.for_leaves(leaves), is_double(), default_device())
    return None if path is None else path(floats)


def no_resolution(sizes: tuple[int, ...]) -> str:
    """Return how a refusal begins. A size that `nodes=` would not take means nothing to users."""
    return f"no resolution up to nodes={sizes[-1]}" if sizes[-1] <= MOST_NODES else "no resolution"


def _layout_of(case: Case) -> Layout[Case]:
    layout = Layout.of(*jax.tree.flatten(case))
    if layout.user_code is not None or not any(layout.own_shapes):
        return layout
    # Built-in code has one structure for lists of any length, so one solver serves them all.
    return layout._replace(own_shapes=tuple((1,) * len(own) for own in layout.own_shapes))


@lru_cache(maxsize=1024)
def _solver(
    measure: Measure,
    layout: Layout[Case],
    nodes: int | None,
    grid: tuple[int, int, int] | None,
    double: bool,
) -> ChainSolver:
    head_start = _survey(measure, layout, True, False, double).head_start
    solver = ChainSolver(measure, layout, nodes, grid, head_start)
    if solver.algorithm.memory_per_element(nodes or 1) > MOST_FLOATS and nodes:
        raise ValueError(f"nodes={nodes} is too many for memory with this chart")
    return solver


def solver_for(
    measure: Measure, case: Case, nodes: int | None = None, grid: Sequence[int] | None = None
) -> ChainSolver:
    """Return the solver for a measure of such cases. Raise if there is no exact algorithm."""
    nodes = None if nodes is None else whole_number(nodes, "nodes", 2, MOST_NODES)
    cells = None if grid is None else adaptive_grid.checked_grid(grid)
    return _solver(measure, _layout_of(case), nodes, cells, is_double())
