"""Solves concrete input, each element at the coarsest resolution at which it converges.

Each size is a compilation, so a small batch takes fewer and finer ones than a large batch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxspc.core import Bool, Real, is_double
from jaxspc.runtime.batch import Batch
from jaxspc.runtime.blocks import NARROW, Job, run
from jaxspc.runtime.replay import can_replay, elementwise
from jaxspc.runtime.solver import Solver

A = TypeVar("A")

# How many sizes beyond its `required_nodes` an element may go.
MOST_RETRIES = 4
# So few elements of a wide batch take the narrow program.
STRAGGLERS = 16
# Work, in floats of `memory_per_element`, that takes about a millisecond: far less than compiling.
AFFORDABLE = 2**19


class Refinement(NamedTuple):
    """How `refine` chooses among a solver's sizes.

    Attributes:
        spare_work: the work that may be wasted on finer sizes, in order to compile fewer.
        estimates_small: whether a small batch asks for `required_nodes`, or tries the usual size.
        retries_once: whether a small batch that fails gets just one more try, two sizes up. That
            suits a solver which is slow to compile, and is often asked what no size can answer.
        iterations: gives how long one element's loops run. A block waits for its slowest element,
            so a wide batch is sorted by this. It takes the solver and the element.
    """

    spare_work: float = AFFORDABLE
    estimates_small: bool = True
    retries_once: bool = False
    iterations: Callable[..., Real | None] | None = None


class Refined(NamedTuple):
    """Each element's values, which are NaN if no size sufficed, and the last size that it tried."""

    values: np.ndarray
    sizes: np.ndarray


@lru_cache(maxsize=4096)
def sizes_for_few(solver: Solver) -> tuple[int, ...]:
    """Return the sizes for a small batch: far apart, until one element's work is worth saving."""
    kept = [solver.usual_size]
    for size in solver.sizes:
        is_costly = size > kept[-1] and solver.memory_per_element(size, 0) > AFFORDABLE // 16
        if size >= 1.6 * kept[-1] or is_costly or size == solver.sizes[-1] > kept[-1]:
            kept.append(size)
    return tuple(kept)


def required_nodes(solver: Solver[A], arguments: A) -> Real:
    """Return the solver's `required_nodes` for each element of a batch."""
    return elementwise(type(solver).required_nodes, arguments, solver)


def _levels(sizes: tuple[int, ...], nodes: Real) -> np.ndarray:
    """Return the index of the first size that has so many nodes, or 0 if none has."""
    levels = np.zeros(np.shape(nodes), np.int8)
    for size in sizes:
        if not (beyond := np.greater(nodes, size)).any():
            return levels
        levels += beyond
    return levels * ~beyond


def _merged(solver: Solver, sizes: tuple[int, ...], levels: np.ndarray, spare: float) -> np.ndarray:
    """Move elements up to the next size in use, for as long as there is work to spare."""
    counts, target = np.bincount(levels), np.arange(len(sizes), dtype=levels.dtype)
    present = np.flatnonzero(counts).tolist()
    while len(present) > 1:
        floats = [solver.memory_per_element(sizes[level], 0) for level in present]
        extra = counts[present[:-1]] * np.diff(floats)
        cheapest = int(np.argmin(extra))
        if (spare := spare - extra[cheapest]) < 0:
            break
        low, high = present.pop(cheapest), present[cheapest]
        counts[high] += counts[low]
        target[target == low] = high
    return target[levels]


class _Refiner:
    """The state of one batch while it is refined. A level is an index into `sizes`."""

    def __init__(self, solver: Solver, batch: Batch) -> None:
        self.solver, self.batch = solver, batch
        self.sizes = sizes_for_few(solver) if batch.size <= NARROW else solver.sizes
        self.values: np.ndarray | None = None
        self.last_size = np.empty(batch.size, np.int32)

    def attempt(self, members_by_level: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Solve each group of members at its level, and return those that failed."""
        jobs = [
            Job(
                self.solver,
                self.batch.take(members),
                self.sizes[level],
                len(members) if len(members) <= STRAGGLERS else self.batch.size,
            )
            for level, members in members_by_level.items()
        ]
        failures = {}
        for (level, members), found in zip(members_by_level.items(), run(jobs), strict=True):
            if self.values is None:
                shape = self.batch.size, *found.values.shape[1:]
                self.values = np.empty(shape, found.values.dtype)
            self.values[members], self.last_size[members] = found.values, self.sizes[level]
            if not np.all(found.converged):
                failures[level] = members[np.logical_not(found.converged)]
                self.values[failures[level]] = np.nan
        return failures

    def _next_level(self, level: int, count: int) -> int:
        """Skip a size if so few elements failed that compiling it would cost more than it saves."""
        far = min(level + 2, len(self.sizes) - 1)
        is_cheap = count * self.solver.memory_per_element(self.sizes[far], 0) < 2 * AFFORDABLE
        return far if far > level and is_cheap else level + 1

    def retry(self, failures: dict[int, np.ndarray], nodes: np.ndarray, once: bool) -> None:
        """Try finer sizes for the failures, up to a few beyond the nodes that they require."""
        every_size, sizes = self.solver.sizes, self.sizes
        first = _levels(every_size, np.maximum(nodes, sizes[0]))
        finest = np.take(every_size, first + (2 if once else MOST_RETRIES), mode="clip")
        finest = finest * (nodes <= sizes[-1])
        while failures:
            pending: dict[int, np.ndarray] = {}
            for level, failed in failures.items():
                failed = failed[finest[failed] > sizes[level]]
                wanted = _levels(sizes, (finest if once else nodes)[failed])
                wanted = np.maximum(wanted, self._next_level(level, len(failed)))
                for one in np.unique(wanted).tolist():
                    pending[one] = np.append(pending.get(one, failed[:0]), failed[wanted == one])
            failures = self.attempt(pending) if pending else {}


def _empty_result(solver: Solver, batch: Batch, shape: tuple[int, ...]) -> Refined:
    element = batch.layout.arguments(batch.layout.abstract())
    found = jax.eval_shape(lambda one: solver.solve(one, solver.sizes[0], 0).values, element)
    return Refined(np.zeros(shape + found.shape, found.dtype), np.zeros(shape, np.int32))


def refine(solver: Solver[A], arguments: A, options: Refinement = Refinement()) -> Refined:
    """Solve each concrete element at the size that it requires, and at finer ones if it fails."""
    batch, shape = Batch.of(arguments)
    if not batch.size:
        return _empty_result(solver, batch, shape)
    if batch.size > 1 and not batch.varying():
        found = refine(solver, batch.arguments(), options)
        return Refined(*(np.broadcast_to(x, shape + x.shape).copy() for x in found))

    def flat(values: Real) -> np.ndarray:
        return np.broadcast_to(values, shape).ravel()

    refiner, members = _Refiner(solver, batch), np.arange(batch.size)
    is_small, nodes = batch.size <= NARROW, None
    if not is_small and options.iterations is not None:
        iterations = elementwise(options.iterations, arguments, solver)
        members = members if iterations is None else np.argsort(-flat(iterations))
    groups = {0: members}
    # For a few elements, an estimate that must be compiled would cost as much as trying.
    if not is_small or (
        options.estimates_small
        and can_replay(type(solver).required_nodes, (solver,), batch.layout, is_double())
    ):
        # Asked before flattening, so that a grid is asked once for each value on its axes.
        nodes = required_nodes(solver, arguments)
        if (levels := _levels(refiner.sizes, nodes)).any():
            levels = _merged(solver, refiner.sizes, flat(levels)[members], options.spare_work)
            present = np.flatnonzero(np.bincount(levels)).tolist()
            groups = {level: members[levels == level] for level in present}
    if failures := refiner.attempt(groups):
        nodes = required_nodes(solver, arguments) if nodes is None else nodes
        refiner.retry(failures, flat(nodes), options.retries_once and is_small)
    assert refiner.values is not None
    values = refiner.values.reshape(shape + refiner.values.shape[1:])
    return Refined(values, refiner.last_size.reshape(shape))


def solve_in_turn(
    arguments: A, alternatives: Iterable[tuple[Bool, Callable[[A], np.ndarray]]]
) -> np.ndarray:
    """Give each concrete element to the first alternative that suits it and does not give NaN.

    An alternative is a mask of the elements that it suits, and a function that solves a batch.
    Later ones are drawn only while elements are left. The first also takes what none suits.
    """
    first, values, pending = None, None, np.True_
    for suits, function in alternatives:
        first = first or function
        if values is None and np.all(suits):
            if not np.isnan(found := function(arguments)).any():
                return found
            batch, shape = Batch.of(arguments)
            values = found.reshape(batch.size, *found.shape[len(shape) :]).copy()
        elif np.any(chosen := pending & suits):
            batch, shape = Batch.of(arguments)
            members = np.flatnonzero(np.broadcast_to(chosen, shape))
            found = function(batch.take(members).arguments())
            if values is None:
                own = found.shape[1 if batch.varying() else 0 :]
                values = np.full((batch.size, *own), np.nan, found.dtype)
            values[members] = found
        if values is not None:
            pending = np.isnan(values).reshape(math.prod(shape), -1).any(axis=1).reshape(shape)
            if not pending.any():
                break
    assert first is not None
    return first(arguments) if values is None else values.reshape(shape + values.shape[1:])
