"""Runs groups of concrete elements that share a resolution: in blocks, on all cores or devices."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxspc.nouns import is_double
from jaxspc.numerics.fusion import stored
from jaxspc.runtime.compiling import (
    LIGHT_OPTIMISATION,
    OLDER_GENERATOR,
    WIDE_VECTORS,
    compiled,
    is_staging,
)
from jaxspc.runtime.kernel import Job

# A call holds this many blocks, and skips the unused ones: one compilation serves every count.
BLOCKS_PER_CALL = 64
FEW = 12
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


class Group(NamedTuple):
    """Calls of one program, whose results follow one another."""

    program: Any
    calls: list[Callable[[], np.ndarray]]


def run_groups(groups: list[Group]) -> list[np.ndarray]:
    """A program's first call ever precedes its others, so that only one thread compiles it."""
    done: list[list[np.ndarray]] = [[] for _ in groups]

    def run(work: list[tuple[int, Callable[[], np.ndarray]]]) -> None:
        calls = [call for _, call in work]
        # A sharded call takes every device.
        found = [_run_all([call])[0] for call in calls] if _devices.get() else _run_all(calls)
        for (index, _), result in zip(work, found, strict=True):
            done[index].append(result)

    if firsts := [(i, g.calls[0]) for i, g in enumerate(groups) if g.program not in _compiled]:
        run(firsts)
        _compiled.update(group.program for group in groups)
    run([(i, call) for i, group in enumerate(groups) for call in group.calls[len(done[i]) :]])
    return [np.concatenate(parts) for parts in done]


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


def _singly(job: Job, size: int, rows: np.ndarray) -> Group:
    """One program serves a single element and a few, whichever fields vary."""
    program = _single_program(job, size)

    def call(some: np.ndarray) -> np.ndarray:
        return np.array([np.asarray(program(row)) for row in some])

    parts = [rows] if job.kernel.footprint(size, 0) < 2**13 else rows[:, None]
    return Group(program, [partial(call, some) for some in parts])


def group_of(
    job: Job, size: int, leaves: list[np.ndarray], members: np.ndarray, share: float
) -> Group:
    """Calls for some elements of a flat batch, which are this share of the work in hand.

    Leaves without the batch's axis are shared.
    """
    count, on_cpu, devices = len(members), jax.default_backend() == "cpu", _devices.get()
    varying = tuple(i for i, own in enumerate(job.own_shapes) if leaves[i].ndim > len(own))
    picked = {i: leaves[i].take(members, 0).reshape(count, -1) for i in varying}
    lanes = job.lanes(size, on_cpu)
    if count <= FEW or (lanes == 1 and not devices):
        rows = [
            picked[i] if i in picked else leaf.reshape(1, -1).repeat(count, 0)
            for i, leaf in enumerate(leaves)
        ]
        return _singly(job, size, np.concatenate(rows, axis=1))

    shared = [leaf.ravel() for i, leaf in enumerate(leaves) if i not in picked]
    constants = np.concatenate([leaves[varying[0]].ravel()[:0], *shared])
    columns, shards = np.concatenate([rows.T for rows in picked.values()]), max(len(devices), 1)
    if not on_cpu:
        lanes = min(lanes, 16 ** math.ceil(math.log(count, 16)))
    capacity = lanes * BLOCKS_PER_CALL if on_cpu else lanes
    is_small = count * job.kernel.footprint(size, 0) < 2**15
    pieces = 1 if is_small or devices or not on_cpu else math.ceil(2 * CORES * share)
    stride = shards * min(capacity, -(-count // (pieces * shards * lanes)) * lanes)
    program = _batch_program(job, size, varying, lanes, devices)

    def call(start: int) -> np.ndarray:
        piece = columns[:, start : start + stride]
        used = piece.shape[1]
        each = -(-used // shards)
        padded = np.empty((len(columns), shards, capacity), columns.dtype)
        padded[...] = piece[:, :1, None]
        for shard in range(shards):
            part = piece[:, shard * each : (shard + 1) * each]
            padded[:, shard, : part.shape[1]] = part
        padded = padded.reshape(len(columns), shards * capacity)
        found = np.asarray(program(constants, padded, np.int32(-(-each // lanes))))
        own = found.shape[1:]
        return found.reshape(shards, capacity, *own)[:, :each].reshape(-1, *own)[:used]

    return Group(program, [partial(call, start) for start in range(0, count, stride)])
