"""Spreads work over the cores of a CPU, over local devices, and over a caller's mesh."""

from __future__ import annotations

import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from jaxspc.core import PyTree, is_double, is_on_host, is_traced
from jaxspc.runtime.batch import Layout
from jaxspc.runtime.progress import Activity

P = ParamSpec("P")
R = TypeVar("R")

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_shared_devices: ContextVar[tuple[jax.Device, ...]] = ContextVar("devices", default=())


@cache
def _first_device(backend: str | None) -> jax.Device:
    return jax.local_devices(backend=backend)[0]


def default_device() -> jax.Device:
    """Return the device on which JAX would place a new array."""
    chosen = jax.default_device.value
    return _first_device(chosen) if chosen is None or isinstance(chosen, str) else chosen


def devices_in_use() -> tuple[jax.Device, ...]:
    """Return the devices among which a concrete batch is shared out."""
    return _shared_devices.get() or (default_device(),)


@contextmanager
def on_all_devices() -> Iterator[None]:
    """Share concrete batches out among all local devices, within this context."""
    token = _shared_devices.set(tuple(jax.local_devices()))
    try:
        yield
    finally:
        _shared_devices.reset(token)


@cache
def _thread_pool(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="jaxspc")


def on_all_cores(tasks: Sequence[Callable[[], R]]) -> list[R]:
    """Return the tasks' results. This thread works too, so it never waits for another to wake."""
    if len(tasks) == 1:
        return [tasks[0]()]
    double, waiting = is_double(), deque(enumerate(tasks))
    results: dict[int, R] = {}

    def work() -> None:
        with jax.enable_x64(double):
            while True:
                try:
                    index, task = waiting.popleft()
                except IndexError:
                    return
                results[index] = task()
                activity.done += 1

    others = max(CORES, len(_shared_devices.get())) - 1
    with Activity("solving", len(tasks)) as activity:
        threads = [_thread_pool(others).submit(work) for _ in range(min(others, len(tasks) - 1))]
        try:
            work()
        finally:
            waiting.clear()
        for thread in threads:
            if not thread.cancel():
                thread.result()
    return [results[index] for index in range(len(tasks))]


def _varying_axes(leaves: Sequence[Array]) -> frozenset[str]:
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in leaves))


def within_a_shard(function: Callable[..., R], *leaves: Array) -> R:
    """Call a function whose loops start from constants, which a caller's `shard_map` refuses.

    It is lowered on another thread, which knows of no mesh, and goes in as one operation.
    """
    if not (axes := _varying_axes(leaves)):
        return function(*leaves)
    inputs, double = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves], is_double()

    def lower() -> jax.export.Exported:
        with jax.enable_x64(double):
            return jax.export.export(jax.jit(function))(*inputs)

    with ThreadPoolExecutor(1) as thread:
        results = thread.submit(lower).result().call(*leaves)
    return jax.tree.map(
        lambda x: lax.pcast(x, tuple(axes - _varying_axes([x])), to="varying"), results
    )


def _batch_spec(
    mesh: AbstractMesh, layout: Layout, leaves: Sequence[Array]
) -> list[tuple[str, ...]]:
    """Return the mesh axes over which each batch axis is spread.

    Types say so for explicit axes. Automatic ones go to the first batch axis that they divide.
    """
    shape = layout.batch_shape(leaves)
    spec: list[tuple[str, ...]] = [()] * len(shape)
    for leaf, own in zip(leaves, layout.own_shapes, strict=True):
        rank = leaf.ndim - len(own)
        for axis, names in enumerate(jax.typeof(leaf).sharding.spec[:rank], len(shape) - rank):
            spec[axis] = spec[axis] or ((names,) if isinstance(names, str) else names or ())
    for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True):
        for axis, length in enumerate(shape if kind == AxisType.Auto else ()):
            if length % math.prod(mesh.shape[one] for one in (*spec[axis], name)) == 0:
                spec[axis] = (*spec[axis], name)
                break
    return spec


def on_each_device(
    function: Callable[..., Array], layout: Layout, leaves: Sequence[Array]
) -> Array:
    """Apply a function to each device's part of a batch. The result is sharded likewise."""
    meshes = [mesh for leaf in leaves if (mesh := jax.typeof(leaf).sharding.mesh).size > 1]
    if not meshes or meshes[0].manual_axes:
        return within_a_shard(function, *leaves)
    mesh, shape = meshes[0], layout.batch_shape(leaves)
    spec, specs, placed = _batch_spec(mesh, layout, leaves), [], []
    explicit = {
        name
        for name, kind in zip(mesh.axis_names, mesh.axis_types, strict=True)
        if kind == AxisType.Explicit
    }
    for leaf, own in zip(leaves, layout.own_shapes, strict=True):
        lengths = leaf.shape[: leaf.ndim - len(own)]
        pairs = zip(spec[len(shape) - len(lengths) :], lengths, strict=True)
        parts = [names if length > 1 else () for names, length in pairs]
        specs.append(PartitionSpec(*(names or None for names in parts)))
        if explicit:
            typed = (tuple(name for name in names if name in explicit) or None for names in parts)
            leaf = jax.reshard(jnp.asarray(leaf), jax.NamedSharding(mesh, PartitionSpec(*typed)))
        placed.append(leaf)
    result = PartitionSpec(*(names or None for names in spec))
    return jax.shard_map(
        function, mesh=mesh, in_specs=tuple(specs), out_specs=result, check_vma=False
    )(*placed)


def by_way_of_the_host(function: Callable[P, R]) -> Callable[P, R]:
    """Fetch a function's concrete arguments from their device, and put its results back there."""

    @wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> R:
        given = arguments, named
        away = [leaf for leaf in jax.tree.leaves(given) if not is_on_host(leaf)]
        if not away or is_traced(away):
            return function(*arguments, **named)
        arguments, named = jax.tree.map(lambda x: x if is_on_host(x) else np.asarray(x), given)
        like = max(away, key=np.size)

        def placed(leaf: PyTree) -> PyTree:
            if isinstance(leaf, Array) and (len(like.devices()) == 1 or leaf.shape == like.shape):
                return jax.device_put(leaf, like.sharding)
            return leaf

        return jax.tree.map(placed, function(*arguments, **named))

    return call
