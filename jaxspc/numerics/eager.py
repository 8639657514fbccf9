"""Runs a kernel on concrete input: grouped by resolution, in blocks, on all cores."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator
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

from jaxspc.nouns import batch_shape, compact
from jaxspc.numerics.kernel import Job

# A call holds this many blocks, and skips the unused ones: one compilation serves every count.
BLOCKS_PER_CALL = 64
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_compiled: set[Any] = set()
_devices: ContextVar[tuple[Any, ...]] = ContextVar("devices", default=())


@cache
def _workers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(CORES, thread_name_prefix="jaxspc")


def outside_trace(calls: Iterable[Callable[[], Any]]) -> list[Any]:
    """Run calls on worker threads, where they stay concrete even inside a caller's `jit`."""
    double, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(call: Callable[[], Any]) -> Any:
        with jax.enable_x64(double), jax.default_device(device):
            return call()

    return list(_workers().map(run, calls))


@cache
def _wide_vectors() -> dict[str, Any]:
    """XLA stops at 256-bit vectors unless it is asked; an XLA without the option is no error."""
    options = {"xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for a function that is only ever called outside any trace."""
    return jax.jit(function, compiler_options=_wide_vectors())


@contextmanager
def on_all_devices() -> Iterator[None]:
    """Within this, concrete batches are sharded over every local device."""
    devices = tuple(jax.local_devices())
    token = _devices.set(devices if len(devices) > 1 else ())
    try:
        yield
    finally:
        _devices.reset(token)


@cache
def _program(
    job: Job, size: int, varying: tuple[int, ...], lanes: int, devices: tuple[Any, ...]
) -> Callable[..., Array]:
    """Takes the shared leaves packed in one vector, and the varying ones as rows of a matrix."""
    shared = tuple(index for index in range(len(job.own_shapes)) if index not in varying)

    def unpack(packed: Array, indices: tuple[int, ...]) -> dict[int, Array]:
        pieces = jnp.split(packed, np.cumsum(job.widths(indices)))
        return {
            index: piece.T.reshape(packed.shape[1:] + job.own_shapes[index])
            for index, piece in zip(indices, pieces, strict=False)
        }

    @jax.jit
    def block(constants: Array, columns: Array) -> Array:
        leaves = unpack(constants, shared) | unpack(columns, varying)
        return job.block([leaves[index] for index in sorted(leaves)], size)

    def blocks(constants: Array, columns: Array, count: Array) -> Array:
        def fill(index: Array, results: Array) -> Array:
            result = block(constants, lax.dynamic_slice_in_dim(columns, index * lanes, lanes, 1))
            return results.at[index].set(result)

        result = jax.eval_shape(block, constants, columns[:, :lanes])
        results = jnp.zeros((columns.shape[1] // lanes, *result.shape), result.dtype)
        return lax.fori_loop(0, count, fill, results).reshape(-1, *result.shape[1:])

    def single(constants: Array, columns: Array, count: Array) -> Array:
        return block(constants, columns[:, 0])[None]

    run = single if lanes == 1 else blocks
    if len(devices) > 1:
        # Each device takes its own stretch of the columns, and all skip as many blocks.
        run = jax.shard_map(
            run,
            mesh=Mesh(np.array(devices), ("points",)),
            in_specs=(PartitionSpec(), PartitionSpec(None, "points"), PartitionSpec()),
            out_specs=PartitionSpec("points"),
            check_vma=False,
        )
    return compiled(run)


def _run_group(
    job: Job, size: int, constants: np.ndarray, varying: tuple[int, ...], columns: np.ndarray
) -> np.ndarray:
    on_cpu, devices = jax.default_backend() == "cpu", _devices.get() if varying else ()
    count, shards = columns.shape[1], max(len(devices), 1)
    lanes = job.lanes(size, on_cpu) if varying else 1
    if not on_cpu:
        lanes = min(lanes, 16 ** math.ceil(math.log(count, 16)))
    capacity = lanes * BLOCKS_PER_CALL if lanes > 1 and on_cpu else lanes
    is_small = count * job.kernel.footprint(size, 0) < 2**15
    pieces = 1 if is_small or devices or not on_cpu else 2 * CORES
    stride = shards * min(capacity, -(-count // (pieces * shards * lanes)) * lanes)
    program = _program(job, size, varying, lanes, devices)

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
        return np.concatenate([outside_trace([one])[0] for one in calls])
    # The first call goes alone, so that the threads do not all compile the same program.
    ahead = 0 if program in _compiled else 1
    results = outside_trace(calls[:ahead]) + outside_trace(calls[ahead:])
    _compiled.add(program)
    return np.concatenate(results)


def _first_tiers(job: Job, demand: np.ndarray) -> np.ndarray:
    """Each element's index among the sizes. Small groups join a finer one that runs anyway."""
    sizes = job.kernel.sizes()
    tiers = np.zeros(demand.shape, np.int8)
    for size in sizes[:-1]:
        if not (beyond := demand > size).any():
            break
        tiers += beyond & (demand <= sizes[-1])
    finest = max(int(tiers.max()), sizes.index(job.kernel.usual_size()))
    if len(tiers) * job.kernel.footprint(sizes[finest], 0) <= 2**17:
        tiers[:] = finest
    return tiers


def run_concrete(job: Job, leaves: list[Any]) -> np.ndarray:
    """Evaluate at the coarsest size that works. What stays NaN failed at every size tried."""
    dtype = jnp.result_type(float)
    leaves = [np.asarray(leaf, dtype) for leaf in leaves]
    shape = batch_shape(job.arguments(leaves))
    count = math.prod(shape)
    if count == 0:
        one = [jax.ShapeDtypeStruct(own, dtype) for own in job.own_shapes]
        result = jax.eval_shape(partial(job.block, size=job.kernel.sizes()[0]), one)
        return np.zeros(shape + result.shape, dtype)

    varying, rows, shared = [], [np.zeros((0, count), dtype)], [np.zeros(0, dtype)]
    for index, (leaf, own) in enumerate(zip(leaves, job.own_shapes, strict=True)):
        if count == 1 or leaf.shape == own or (not own and compact(leaf).size == 1):
            leaves[index] = leaf[(0,) * (leaf.ndim - len(own))]
            shared.append(leaves[index].ravel())
        else:
            leaves[index] = np.broadcast_to(leaf, shape + own).reshape(count, *own)
            varying.append(index)
            rows.append(leaves[index].reshape(count, -1).T)
    constants, columns = np.concatenate(shared), np.concatenate(rows)

    sizes = job.kernel.sizes()
    demand = np.broadcast_to(job.kernel.demand(job.arguments(leaves)), count if varying else 1)
    tiers, results = _first_tiers(job, demand), None
    last_tier = np.where(demand <= sizes[-1], tiers + 4, 0)
    for tier in range(tiers.min(), len(sizes)):
        if tier > tiers.max():
            break
        if not len(members := np.flatnonzero(tiers == tier)):
            continue
        found = _run_group(job, sizes[tier], constants, tuple(varying), columns.take(members, 1))
        if results is None:
            results = np.empty((len(tiers), *found.shape[1:]), dtype)
        results[members] = found
        values = found[(..., *(0,) * len(job.by))].reshape(len(members), -1)
        failed = members[np.isnan(values).any(axis=1)]
        tiers[failed[last_tier[failed] > tier]] += 1
    assert results is not None
    return np.broadcast_to(results, (count, *results.shape[1:])).reshape(shape + results.shape[1:])
