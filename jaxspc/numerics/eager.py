"""Runs a kernel on concrete input: grouped by resolution, in blocks, on all cores."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.nouns import batch_shape, compact
from jaxspc.numerics.kernel import Job

# A call holds this many blocks, and skips the unused ones: one compilation serves every count.
BLOCKS_PER_CALL = 64
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_compiled: set[Any] = set()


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


@cache
def _program(job: Job, size: int, varying: tuple[int, ...], lanes: int) -> Callable[..., Array]:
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

    return jax.jit(single if lanes == 1 else blocks, compiler_options=_wide_vectors())


def _run_group(
    job: Job, size: int, constants: np.ndarray, varying: tuple[int, ...], columns: np.ndarray
) -> np.ndarray:
    on_cpu = jax.default_backend() == "cpu"
    count = columns.shape[1]
    lanes = job.lanes(size, on_cpu) if varying else 1
    if not on_cpu:
        lanes = min(lanes, 16 ** math.ceil(math.log(count, 16)))
    capacity = lanes * BLOCKS_PER_CALL if lanes > 1 and on_cpu else lanes
    share = count if count * job.kernel.footprint(size, 0) < 2**15 else -(-count // (2 * CORES))
    stride = min(capacity, -(-share // lanes) * lanes)

    def call(start: int) -> np.ndarray:
        piece = columns[:, start : start + stride]
        used = piece.shape[1]
        padded = np.empty((len(columns), capacity), columns.dtype)
        padded[:, :used], padded[:, used:] = piece, piece[:, :1]
        program = _program(job, size, varying, lanes)
        return np.asarray(program(constants, padded, np.int32(-(-used // lanes))))[:used]

    calls = [partial(call, start) for start in range(0, count, stride)]
    # The first call goes alone, so that the threads do not all compile the same program.
    ahead = 0 if (job, size, varying) in _compiled else 1
    results = outside_trace(calls[:ahead]) + outside_trace(calls[ahead:])
    _compiled.add((job, size, varying))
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
