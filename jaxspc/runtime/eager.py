"""Runs a kernel on concrete input, each element at the coarsest resolution that serves it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxspc.nouns import compact, is_double
from jaxspc.runtime.groups import FEW, group_of, run_groups
from jaxspc.runtime.kernel import Job

# How many finer sizes an element may try after the one that it seemed to need.
ESCALATIONS = 4


def _first_tiers(job: Job, demand: np.ndarray) -> np.ndarray:
    """Each element's index among the sizes. A small batch takes one size, which saves compiling."""
    sizes = job.kernel.sizes()
    tiers = np.zeros(demand.shape, np.int8)
    for size in sizes[:-1]:
        if not (beyond := demand > size).any():
            break
        tiers += beyond & (demand <= sizes[-1])
    usual = sizes.index(job.kernel.usual_size())
    finest = max(int(tiers.max()), usual)
    if len(tiers) * job.kernel.footprint(sizes[finest], 0) <= 2**17:
        tiers[:] = finest
    return tiers


def _run_flat(
    job: Job, leaves: list[np.ndarray], count: int, ask: Callable[[Any], np.ndarray]
) -> np.ndarray:
    sizes, members = job.kernel.sizes(), np.arange(count)
    tried, results = -1, None

    def attempt(by_tier: dict[int, np.ndarray]) -> np.ndarray:
        """Returns the members that failed."""
        nonlocal results
        work = {
            tier: len(some) * job.kernel.footprint(sizes[tier], 0) for tier, some in by_tier.items()
        }
        # The heaviest go first, so that the cores finish together.
        order = sorted(by_tier, key=work.__getitem__, reverse=True)
        groups = [
            group_of(job, sizes[tier], leaves, by_tier[tier], work[tier] / sum(work.values()))
            for tier in order
        ]
        failed = []
        for tier, found in zip(order, run_groups(groups), strict=True):
            if results is None:
                results = np.empty((count, *found.shape[1:]), found.dtype)
            results[by_tier[tier]] = found
            # The value comes first on each axis of derivatives.
            first: Any = (..., *(0,) * len(job.by))
            values = found[first].reshape(len(found), -1)
            failed.append(by_tier[tier][np.isnan(values).any(axis=1)])
        return np.concatenate(failed)

    if count <= FEW and not job.kernel.knows_demand:
        # Asking costs as much as trying.
        tried = sizes.index(job.kernel.usual_size())
        members = attempt({tried: members})
    if len(members):
        demand = ask(job.kernel.demand)
        hopeful, tiers = demand <= sizes[-1], np.maximum(_first_tiers(job, demand), tried + 1)
        if tried >= 0:
            members = members[hopeful[members] & (tiers[members] < len(sizes))]
        elif count > FEW and job.kernel.knows_effort:
            members = np.argsort(-ask(job.kernel.effort))
        for _ in range(1 + ESCALATIONS):
            if not len(members):
                break
            theirs = tiers[members]
            present = np.flatnonzero(np.bincount(theirs)).tolist()
            members = attempt({tier: members[theirs == tier] for tier in present})
            tiers[members] += 1
            members = members[hopeful[members] & (tiers[members] < len(sizes))]
    assert results is not None
    return results


def run_concrete(job: Job, leaves: list[Any]) -> np.ndarray:
    """Evaluate at the coarsest size that works. What stays NaN failed at every size tried."""
    dtype = np.float64 if is_double() else np.float32
    leaves = [np.asarray(leaf, dtype) for leaf in leaves]
    shape = job.batch_shape(leaves)
    count = math.prod(shape)
    if count == 0:
        one = [jax.ShapeDtypeStruct(own, dtype) for own in job.own_shapes]
        result = jax.eval_shape(partial(job.block, size=job.kernel.sizes()[0]), one)
        return np.zeros(shape + result.shape, dtype)
    flat, distinct = [], 1
    for index, own in enumerate(job.own_shapes):
        leaf = leaves[index] if own else compact(leaves[index])
        if leaf.ndim > len(own) and leaf.size == math.prod(own):
            leaf = leaf.reshape(own)
        leaves[index] = leaf
        if leaf.ndim > len(own):
            leaf, distinct = np.broadcast_to(leaf, shape + own).reshape(count, *own), count
        flat.append(leaf)

    def ask(question: Callable[[Any], Any]) -> np.ndarray:
        # Before flattening, so that a grid is asked about once for each value on its axes.
        answer = question(job.arguments(leaves))
        return np.broadcast_to(answer, shape if distinct > 1 else ()).reshape(distinct)

    results = _run_flat(job, flat, distinct, ask)
    return (results if distinct == count else results.repeat(count, 0)).reshape(
        shape + results.shape[1:]
    )
