"""Solves concrete input, each element at the coarsest resolution that serves it.

Each size is a compilation, so a small batch takes fewer and finer ones than a large batch.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxspc.runtime.batch import Batch, Layout
from jaxspc.runtime.blocks import NARROW, Order, run, solve_one
from jaxspc.runtime.host import elementwise, is_replayed
from jaxspc.runtime.solver import Result, Solver

# How many sizes beyond the one that it seemed to need an element may go.
ESCALATIONS = 4
# Work, in floats of footprint, that takes about a millisecond: far less than a compilation.
AFFORDABLE = 2**19


@lru_cache(maxsize=4096)
def _milestones(solver: Solver) -> tuple[int, ...]:
    """The sizes for a few elements: far apart, until one element's work is worth saving."""
    kept = [solver.usual_size]
    for size in solver.sizes:
        is_costly = size > kept[-1] and solver.footprint(size, 0) > AFFORDABLE // 16
        if size >= 1.6 * kept[-1] or is_costly or size == solver.sizes[-1] > kept[-1]:
            kept.append(size)
    return tuple(kept)


def _demand(solver: Solver, arguments: Any) -> Any:
    return elementwise(type(solver).demand, arguments, solver)


def _merged(solver: Solver, sizes: tuple[int, ...], tiers: np.ndarray) -> np.ndarray:
    """Elements move up to the next size in use for as long as that costs next to nothing."""
    counts, target, spare = np.bincount(tiers), np.arange(len(sizes), dtype=tiers.dtype), AFFORDABLE
    present = np.flatnonzero(counts).tolist()
    while len(present) > 1:
        floats = [solver.footprint(sizes[tier], 0) for tier in present]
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
        far if far > tier and count * solver.footprint(sizes[far], 0) < 2 * AFFORDABLE else tier + 1
    )


def _failed(result: Result) -> np.ndarray:
    return ~result.sound | np.isnan(result.values).reshape(len(result.sound), -1).all(axis=1)


def _solve_batch(solver: Solver, arguments: Any, batch: Batch, shape: tuple[int, ...]) -> Any:
    is_small = batch.size <= NARROW
    sizes = _milestones(solver) if is_small else solver.sizes
    values: Any = None

    def attempt(by_tier: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Returns the members that failed."""
        nonlocal values
        orders = [
            Order(solver, batch.take(members), sizes[tier], len(members))
            for tier, members in by_tier.items()
        ]
        failures = {}
        for (tier, members), result in zip(by_tier.items(), run(orders), strict=True):
            if values is None:
                values = np.empty((batch.size, *result.values.shape[1:]), result.values.dtype)
            values[members] = result.values
            if len(failed := members[_failed(result)]):
                values[failed], failures[tier] = np.nan, failed
        return failures

    def over_batch(answer: Any) -> np.ndarray:
        return np.broadcast_to(answer, shape).ravel()

    members, least = np.arange(batch.size), 0
    if is_small and not is_replayed(type(solver).demand, arguments, solver):
        # Asking would cost as much as trying.
        if not (failures := attempt({0: members})):
            return values
        members, least = failures[0], 1
    # Asked before flattening, so that a grid is asked once for each value on its axes.
    demand = _demand(solver, arguments)
    hopeful = demand <= sizes[-1]
    tiers = over_batch(np.where(hopeful, np.maximum(np.searchsorted(sizes, demand), least), 0))
    hopeful = over_batch(hopeful) & (tiers < len(sizes))
    if least:
        members = members[hopeful[members]]
    if not is_small and (effort := elementwise(type(solver).effort, arguments, solver)) is not None:
        members = members[np.argsort(-over_batch(effort)[members])]
    first = _merged(solver, sizes, tiers[members]) if len(members) else members
    pending = {tier: members[first == tier] for tier in np.flatnonzero(np.bincount(first)).tolist()}
    last = None
    while pending:
        failures, pending = attempt(pending), {}
        if failures and last is None:
            seemed = np.searchsorted(solver.sizes, np.take(sizes, tiers, mode="clip"))
            last = np.where(hopeful, np.take(solver.sizes, seemed + ESCALATIONS, mode="clip"), 0)
        for tier, failed in failures.items():
            if len(failed := failed[last[failed] > sizes[tier]]):  # type: ignore[index]
                finer = _next_tier(solver, sizes, tier, len(failed))
                pending[finer] = np.concatenate([pending.get(finer, failed[:0]), failed])
    return values


def resolve(solver: Solver, arguments: Any) -> np.ndarray:
    """The values, and NaN where they were unsound at every size tried."""
    batch, shape = Batch.of(arguments)
    if not batch.size:
        one = batch.layout.arguments(batch.layout.abstract())
        found = jax.eval_shape(lambda one: solver.block(one, solver.sizes[0], 0).values, one)
        return np.zeros(shape + found.shape, found.dtype)
    if batch.size > 1 and not batch.varying():
        value = resolve(solver, batch.arguments())
        return np.broadcast_to(value, shape + value.shape).copy()
    values = _solve_batch(solver, arguments, batch, shape)
    return values.reshape(shape + values.shape[1:])


def solve_at_once(solver: Solver, arguments: Any) -> jax.Array | None:
    """`solve` for valid plain numbers, where overhead is most of the cost.

    It gives None for any other input, and where the first size that it tries is too coarse.
    """
    if not all(isinstance(leaf, float) for leaf in jax.tree.leaves(arguments)):
        return None
    solver, arguments = solver.specialised(arguments).simplified(arguments)
    if not solver.is_compiled or not is_replayed(type(solver).demand, arguments, solver):
        return None
    sizes = _milestones(solver)
    if (tier := bisect_left(sizes, _demand(solver, arguments))) == len(sizes):
        return None
    leaves, structure = jax.tree.flatten(arguments)
    value = solve_one(solver, Layout.of(leaves, structure), leaves, sizes[tier])
    return None if math.isnan(value) else value
