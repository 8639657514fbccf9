"""Solves concrete input, each element at the coarsest resolution that serves it.

Each size is a compilation, so a small batch takes fewer and finer ones than a large batch.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from functools import cache, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.core import Value, all_valid, batch_shape, is_double
from jaxspc.runtime.batch import Batch, Layout
from jaxspc.runtime.blocks import NARROW, Order, one_by_one, run
from jaxspc.runtime.host import elementwise, on_numbers
from jaxspc.runtime.identity import edition
from jaxspc.runtime.interpolation import interpolated
from jaxspc.runtime.programs import default_device
from jaxspc.runtime.solver import Jacobian, Solver

# How many sizes beyond the one that it seemed to need an element may go.
ESCALATIONS = 4
STRAGGLERS = 16
# Work, in floats of footprint, that takes about a millisecond: far less than a compilation.
AFFORDABLE = 2**19


@lru_cache(maxsize=4096)
def _milestones(solver: Solver) -> tuple[int, ...]:
    """The sizes for a few elements: far apart, until one element's work is worth saving."""
    kept = [solver.usual_size]
    for size in solver.sizes:
        is_costly = size > kept[-1] and solver.memory_per_element(size, 0) > AFFORDABLE // 16
        if size >= 1.6 * kept[-1] or is_costly or size == solver.sizes[-1] > kept[-1]:
            kept.append(size)
    return tuple(kept)


def _required_nodes(solver: Solver, arguments: Any) -> Any:
    return elementwise(type(solver).required_nodes, arguments, solver)


@lru_cache(maxsize=1024)
def _knows_demand(solver: Solver, layout: Layout, double: bool) -> bool:
    return solver.foresees and on_numbers(type(solver).required_nodes, layout, solver) is not None


def _merged(solver: Solver, sizes: tuple[int, ...], tiers: np.ndarray, spare: float) -> np.ndarray:
    """Elements move up to the next size in use, for as long as there is work to `spare`."""
    counts, target = np.bincount(tiers), np.arange(len(sizes), dtype=tiers.dtype)
    present = np.flatnonzero(counts).tolist()
    while len(present) > 1:
        floats = [solver.memory_per_element(sizes[tier], 0) for tier in present]
        extra = counts[present[:-1]] * np.diff(floats)
        cheapest = int(np.argmin(extra))
        if (spare := spare - extra[cheapest]) < 0:
            break
        low, high = present.pop(cheapest), present[cheapest]
        counts[high] += counts[low]
        target[target == low] = high
    return target[tiers]


def _next_tier(solver: Solver, sizes: tuple[int, ...], tier: int, count: int) -> int:
    """Where few elements failed, skip a size whose compilation would cost more than it saves."""
    far = min(tier + 2, len(sizes) - 1)
    return (
        far
        if far > tier and count * solver.memory_per_element(sizes[far], 0) < 2 * AFFORDABLE
        else tier + 1
    )


def _tiers(sizes: tuple[int, ...], required_nodes: Any) -> np.ndarray:
    """Each element's index among the sizes: 0 where none meets its demand."""
    tiers = np.zeros(np.shape(required_nodes), np.int8)
    for size in sizes:
        if not (beyond := required_nodes > size).any():
            return tiers
        tiers += beyond
    return tiers * ~beyond


class _Climb:
    """A batch on its way up the sizes."""

    def __init__(self, solver: Solver, batch: Batch) -> None:
        self.solver, self.batch = solver, batch
        self.sizes = _milestones(solver) if batch.size <= NARROW else solver.sizes
        self.values: Any = None

    def among(self, members: np.ndarray) -> int:
        """A wide batch keeps to its wide programs, except for a few stragglers."""
        return len(members) if len(members) <= STRAGGLERS else self.batch.size

    def attempt(self, by_tier: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Returns the members that failed."""
        orders = [
            Order(self.solver, self.batch.take(members), self.sizes[tier], self.among(members))
            for tier, members in by_tier.items()
        ]
        failures = {}
        for (tier, members), (values, converged) in zip(by_tier.items(), run(orders), strict=True):
            if self.values is None:
                self.values = np.empty((self.batch.size, *values.shape[1:]), values.dtype)
            self.values[members] = values
            if not converged.all():
                failures[tier] = members[~converged]
                self.values[failures[tier]] = np.nan
        return failures

    def onward(self, failures: dict[int, np.ndarray], required_nodes: np.ndarray) -> None:
        """Try finer sizes for those that failed, up to a few beyond what they seemed to need."""
        solver, sizes = self.solver, self.sizes
        seemed = _tiers(solver.sizes, np.maximum(required_nodes, sizes[0]))
        leaps = solver.leaps and self.batch.size <= NARROW
        last = np.take(solver.sizes, seemed + (2 if leaps else ESCALATIONS), mode="clip")
        last = last * (required_nodes <= sizes[-1])
        while failures:
            pending: dict[int, np.ndarray] = {}
            for tier, failed in failures.items():
                failed = failed[last[failed] > sizes[tier]]
                finer = _next_tier(solver, sizes, tier, len(failed))
                wanted = np.maximum(
                    _tiers(sizes, (last if leaps else required_nodes)[failed]), finer
                )
                for size in np.unique(wanted).tolist():
                    pending[size] = np.append(pending.get(size, failed[:0]), failed[wanted == size])
            failures = self.attempt(pending) if pending else {}


def _solve_batch(
    solver: Solver, arguments: Any, batch: Batch, shape: tuple[int, ...], spare: float
) -> Any:
    climb, members, required_nodes = _Climb(solver, batch), np.arange(batch.size), None

    def over_batch(answer: Any) -> np.ndarray:
        return np.broadcast_to(answer, shape).ravel()

    if batch.size <= NARROW and not _knows_demand(solver, batch.layout, is_double()):
        # Asking would cost as much as trying.
        failures = climb.attempt({0: members})
    else:
        # Asked before flattening, so that a grid is asked once for each value on its axes.
        required_nodes = _required_nodes(solver, arguments)
        if not (tiers := _tiers(climb.sizes, required_nodes)).any():
            tiers = None
        if batch.size > NARROW:
            effort = elementwise(type(solver).effort, arguments, solver)
            members = members if effort is None else np.argsort(-over_batch(effort))
        by_tier = {0: members}
        if tiers is not None:
            tiers = _merged(solver, climb.sizes, over_batch(tiers)[members], spare)
            present = np.flatnonzero(np.bincount(tiers)).tolist()
            by_tier = {tier: members[tiers == tier] for tier in present}
        failures = climb.attempt(by_tier)
    if failures:
        climb.onward(
            failures,
            over_batch(
                _required_nodes(solver, arguments) if required_nodes is None else required_nodes
            ),
        )
    return climb.values


def _resolve(solver: Solver, arguments: Any) -> np.ndarray:
    # Nodes stand for a far larger batch, which repays more programs.
    values = interpolated(solver, arguments, partial(_directly, spare=AFFORDABLE / 4))
    return _directly(solver, arguments) if values is None else values


def _directly(solver: Solver, arguments: Any, spare: float = AFFORDABLE) -> np.ndarray:
    batch, shape = Batch.of(arguments)
    if not batch.size:
        one = batch.layout.arguments(batch.layout.abstract())
        found = jax.eval_shape(lambda one: solver.solve(one, solver.sizes[0], 0).values, one)
        return np.zeros(shape + found.shape, found.dtype)
    if batch.size > 1 and not batch.varying():
        value = _directly(solver, batch.arguments())
        return np.broadcast_to(value, shape + value.shape).copy()
    values = _solve_batch(solver, arguments, batch, shape, spare)
    return values.reshape(shape + values.shape[1:])


def _rates(solver: Jacobian, arguments: Any) -> list[list[Value]]:
    """For each leaf that moves, how each of the simpler solver's leaves moves with it."""
    leaves, structure = jax.tree.flatten(arguments)

    def along(index: int) -> list[Value]:
        def fewer(leaf: Value) -> list[Value]:
            moved = jax.tree.unflatten(structure, [*leaves[:index], leaf, *leaves[index + 1 :]])
            return [jnp.asarray(x, float) for x in solver.inner.simplify(moved)[0]]

        return jax.jvp(fewer, (leaves[index],), (jnp.ones_like(leaves[index]),))[1]

    return [along(index) for index in solver.indices]


def _simplified(solver: Solver, arguments: Any, is_valid: bool) -> np.ndarray | None:
    """By way of the simpler solver, where that serves the whole batch."""
    plain = solver.inner if isinstance(solver, Jacobian) else solver
    if (simpler := plain.simpler) is None or (plain is not solver and not plain.has_simple_slopes):
        return None
    fewer, served = elementwise(type(plain).simplify, arguments, plain)
    if not (served.all() and (is_valid or elementwise(all_valid, arguments).all())):
        return None
    shape = batch_shape(arguments)
    if plain is solver:
        is_narrow = math.prod(batch_shape(fewer)) <= NARROW
        values = _resolve(simpler if is_narrow else simpler.specialise(fewer), fewer)
        return values if values.shape == shape else np.broadcast_to(values, shape).copy()
    rates = elementwise(_rates, arguments, solver)
    moving = tuple(
        i for i, column in enumerate(zip(*rates, strict=True)) if any(map(np.any, column))
    )
    if not moving:
        return None
    table = _resolve(Jacobian(simpler.specialise(fewer), moving), fewer)
    values = np.zeros((*shape, 1 + len(rates)), table.dtype)
    values[..., 0] = table[..., 0]
    for column, rate in enumerate(rates, start=1):
        for place, index in enumerate(moving, start=1):
            if rate[index].any():
                values[..., column] += table[..., place] * rate[index]
    return values


def resolve(solver: Solver, arguments: Any, is_valid: bool = False) -> np.ndarray:
    """The values, and NaN where they were unsound at every size tried."""
    values = _simplified(solver, arguments, is_valid)
    return _resolve(solver, arguments) if values is None else values


def _first_look(solver: Solver, arguments: Any) -> tuple[Value, Value, list[Value]]:
    if solver.simpler is None:
        return True, solver.required_nodes(arguments), []
    fewer, served = solver.simplify(arguments)
    return served, solver.simpler.required_nodes(fewer), fewer


@lru_cache(maxsize=1024)
def _shortcut(solver: Solver, structure: Any, edited: int, double: bool, device: Any) -> Any:
    layout = Layout(structure, ((),) * structure.num_leaves, edited)
    if not solver.is_compiled or (look := on_numbers(_first_look, layout, solver)) is None:
        return None
    if solver.simpler is not None:
        one = layout.arguments([1.0] * structure.num_leaves)
        fewer = elementwise(type(solver).simplify, one, solver)[0]
        solver, layout = solver.simpler, Layout.of(*jax.tree.flatten(fewer))
    sizes = _milestones(solver)
    program = cache(lambda tier: one_by_one(solver, layout, sizes[tier], double, device))

    def solve(leaves: list[float]) -> jax.Array | None:
        served, required_nodes, *fewer = look(leaves)
        if not (served and required_nodes <= sizes[-1]):
            return None
        value = program(bisect_left(sizes, required_nodes))(fewer or leaves)[0]
        return None if math.isnan(np.asarray(value)) else value

    return solve


def solve_at_once(solver: Solver, leaves: list[Any], structure: Any) -> jax.Array | None:
    """One number from the leaves of valid arguments, in the least time if they are plain floats.

    It gives None for any other input, and where the first size that it tries is too coarse.
    """
    if not all([isinstance(leaf, float) for leaf in leaves]):
        return None
    solve = _shortcut(solver, structure, edition(structure), is_double(), default_device())
    return solve and solve(leaves)
