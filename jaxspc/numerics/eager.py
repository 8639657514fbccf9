"""Runs a kernel on concrete input: grouped by resolution, in blocks, on all cores."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxspc.nouns import compact, is_double
from jaxspc.numerics.compiling import (
    LIGHT_OPTIMISATION,
    OLDER_GENERATOR,
    WIDE_VECTORS,
    compiled,
    is_staging,
)
from jaxspc.numerics.fusion import stored
from jaxspc.numerics.kernel import Job

# A call holds this many blocks, and skips the unused ones: one compilation serves every count.
BLOCKS_PER_CALL = 64
FEW = 12
# How many finer sizes an element may try after the one that it seemed to need.
ESCALATIONS = 4
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_compiled: set[Any] = set()
_devices: ContextVar[tuple[Any, ...]] = ContextVar("devices", default=())


@cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(CORES, thread_name_prefix="jaxspc")


def _run_all(calls: Sequence[Callable[[], Any]]) -> list[Any]:
    """Worker threads share out the cores, and stay concrete even inside a caller's `jit`."""
    if len(calls) < 2 and not is_staging():
        return [call() for call in calls]
    double, device = is_double(), jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(call: Callable[[], Any]) -> Any:
        with jax.enable_x64(double), jax.default_device(device):
            return call()

    return list(_workers().map(run, calls))


def _run_compiling(program: Any, calls: Sequence[Callable[[], Any]]) -> list[Any]:
    """The first call ever goes alone, so that the threads do not all compile the same program."""
    if program in _compiled:
        return _run_all(calls)
    results = _run_all(calls[:1])
    _compiled.add(program)
    return results + _run_all(calls[1:])


@contextmanager
def on_all_devices() -> Iterator[None]:
    """Within this, concrete batches are sharded over every local device."""
    devices = tuple(jax.local_devices())
    token = _devices.set(devices if len(devices) > 1 else ())
    try:
        yield
    finally:
        _devices.reset(token)


def _unpack(job: Job, packed: Array, indices: tuple[int, ...]) -> dict[int, Array]:
    """Leaves from the rows of a vector, or of a matrix with one column an element."""
    pieces = jnp.split(packed, np.cumsum(job.widths(indices)))
    return {
        index: piece.T.reshape(packed.shape[1:] + job.own_shapes[index])
        for index, piece in zip(indices, pieces, strict=False)
    }


@cache
def _single_program(job: Job, size: int) -> Callable[[np.ndarray], Array]:
    everything = tuple(range(len(job.own_shapes)))

    def single(packed: Array) -> Array:
        return job.block(list(_unpack(job, packed, everything).values()), size)

    return compiled(single, WIDE_VECTORS, OLDER_GENERATOR, LIGHT_OPTIMISATION)


@cache
def _batch_program(
    job: Job, size: int, varying: tuple[int, ...], lanes: int, devices: tuple[Any, ...]
) -> Callable[..., Array]:
    """Takes the shared leaves packed in one vector, and the varying ones as rows of a matrix."""
    shared = tuple(index for index in range(len(job.own_shapes)) if index not in varying)

    @jax.jit
    def block(constants: Array, columns: Array) -> Array:
        leaves = _unpack(job, constants, shared) | _unpack(job, stored(columns), varying)
        return job.block([leaves[index] for index in sorted(leaves)], size)

    def blocks(constants: Array, columns: Array, count: Array) -> Array:
        def fill(index: Array, results: Array) -> Array:
            result = block(constants, lax.dynamic_slice_in_dim(columns, index * lanes, lanes, 1))
            return lax.dynamic_update_index_in_dim(results, result, index, 0)

        result = jax.eval_shape(block, constants, columns[:, :lanes])
        results = jnp.zeros((columns.shape[1] // lanes, *result.shape), result.dtype)
        return lax.fori_loop(0, count, fill, results).reshape(-1, *result.shape[1:])

    if not devices:
        return compiled(blocks, WIDE_VECTORS, OLDER_GENERATOR)
    # Each device takes its own stretch of the columns, and all skip as many blocks.
    sharded = jax.shard_map(
        blocks,
        mesh=Mesh(np.array(devices), ("points",)),
        in_specs=(PartitionSpec(), PartitionSpec(None, "points"), PartitionSpec()),
        out_specs=PartitionSpec("points"),
        check_vma=False,
    )
    return compiled(sharded, WIDE_VECTORS, OLDER_GENERATOR)


def _run_singly(job: Job, size: int, rows: np.ndarray) -> np.ndarray:
    """One program serves a single element and a few, whichever fields vary."""
    program = _single_program(job, size)

    def call(some: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(program(row)) for row in some]

    is_light = job.kernel.footprint(size, 0) < 2**13
    calls = [partial(call, some) for some in ([rows] if is_light else rows[:, None])]
    return np.array([result for some in _run_compiling(program, calls) for result in some])


def _run_group(job: Job, size: int, leaves: list[np.ndarray], members: np.ndarray) -> np.ndarray:
    """Evaluate some elements of a flat batch. Leaves without its axis are shared."""
    count, on_cpu, devices = len(members), jax.default_backend() == "cpu", _devices.get()
    varying = tuple(i for i, own in enumerate(job.own_shapes) if leaves[i].ndim > len(own))
    picked = {i: leaves[i].take(members, 0).reshape(count, -1) for i in varying}
    lanes = job.lanes(size, on_cpu)
    if count <= FEW or (lanes == 1 and not devices):
        rows = [
            picked[i] if i in picked else leaf.reshape(1, -1).repeat(count, 0)
            for i, leaf in enumerate(leaves)
        ]
        return _run_singly(job, size, np.concatenate(rows, axis=1))

    shared = [leaf.ravel() for i, leaf in enumerate(leaves) if i not in picked]
    constants = np.concatenate([leaves[varying[0]].ravel()[:0], *shared])
    columns, shards = np.concatenate([rows.T for rows in picked.values()]), max(len(devices), 1)
    if not on_cpu:
        lanes = min(lanes, 16 ** math.ceil(math.log(count, 16)))
    capacity = lanes * BLOCKS_PER_CALL if on_cpu else lanes
    is_small = count * job.kernel.footprint(size, 0) < 2**15
    pieces = 1 if is_small or devices or not on_cpu else 2 * CORES
    stride = shards * min(capacity, -(-count // (pieces * shards * lanes)) * lanes)
    program = _batch_program(job, size, varying, lanes, devices)

    def call(start: int) -> np.ndarray:
        piece = columns[:, start : start + stride]
        used = piece.shape[1]
        share = -(-used // shards)
        padded = np.empty((len(columns), shards, capacity), columns.dtype)
        padded[...] = piece[:, :1, None]
        for shard in range(shards):
            part = piece[:, shard * share : (shard + 1) * share]
            padded[:, shard, : part.shape[1]] = part
        padded = padded.reshape(len(columns), shards * capacity)
        found = np.asarray(program(constants, padded, np.int32(-(-share // lanes))))
        own = found.shape[1:]
        return found.reshape(shards, capacity, *own)[:, :share].reshape(-1, *own)[:used]

    calls = [partial(call, start) for start in range(0, count, stride)]
    if devices:
        return np.concatenate([_run_all([one])[0] for one in calls])
    return np.concatenate(_run_compiling(program, calls))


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
    job: Job, leaves: list[np.ndarray], count: int, ask: Callable[[], np.ndarray]
) -> np.ndarray:
    sizes, members = job.kernel.sizes(), np.arange(count)
    tried, results = -1, None

    def attempt(tier: int, members: np.ndarray) -> np.ndarray:
        """Returns the members that failed."""
        nonlocal results
        found = _run_group(job, sizes[tier], leaves, members)
        if results is None:
            results = np.empty((count, *found.shape[1:]), found.dtype)
        results[members] = found
        # The value comes first on each axis of derivatives.
        first: Any = (..., *(0,) * len(job.by))
        values = found[first].reshape(len(members), -1)
        return members[np.isnan(values).any(axis=1)]

    if count <= FEW and not job.kernel.knows_demand:
        # Asking costs as much as trying.
        tried = sizes.index(job.kernel.usual_size())
        members = attempt(tried, members)
    if len(members):
        demand = ask()
        hopeful = demand <= sizes[-1]
        tiers = _first_tiers(job, demand)
        if tried >= 0:
            tiers = np.where(
                np.isin(np.arange(count), members) & hopeful, np.maximum(tiers, tried + 1), -1
            )
        last_tier = hopeful * (tiers + ESCALATIONS)
        for tier in range(len(sizes)):
            if tier > tiers.max():
                break
            if len(members := np.flatnonzero(tiers == tier)):
                failed = attempt(tier, members)
                tiers[failed[last_tier[failed] > tier]] += 1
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

    def ask() -> np.ndarray:
        # Before flattening, so that a grid is asked about once for each value on its axes.
        demand = job.kernel.demand(job.arguments(leaves))
        return np.broadcast_to(demand, shape if distinct > 1 else ()).reshape(distinct)

    results = _run_flat(job, flat, distinct, ask)
    return (results if distinct == count else results.repeat(count, 0)).reshape(
        shape + results.shape[1:]
    )
