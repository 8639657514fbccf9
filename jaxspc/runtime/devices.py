"""Traced work on a mesh: each device solves its own part of the batch, and nothing is gathered."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, PartitionSpec

from jaxspc.core import is_double, is_on_host, is_traced
from jaxspc.runtime.batch import Layout

P = ParamSpec("P")
R = TypeVar("R")


def _varying_axes(leaves: Sequence[Any]) -> frozenset:
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in leaves))


def within_a_shard(function: Callable[..., Any], *leaves: Any) -> Any:
    """Call a function whose loops start from constants, which a caller's `shard_map` refuses.

    It is lowered on another thread, which knows of no mesh, and goes in as one operation.
    """
    if not (axes := _varying_axes(leaves)):
        return function(*leaves)
    inputs, double = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves], is_double()

    def lower() -> Any:
        with jax.enable_x64(double):
            return jax.export.export(jax.jit(function))(*inputs)

    with ThreadPoolExecutor(1) as thread:
        results = thread.submit(lower).result().call(*leaves)
    return jax.tree.map(
        lambda x: lax.pcast(x, tuple(axes - _varying_axes([x])), to="varying"), results
    )


def _batch_spec(mesh: Any, layout: Layout, leaves: Sequence[Array]) -> list[Any]:
    """The mesh axes over which each batch axis is spread.

    Types say so for explicit axes. Automatic ones go to the first batch axis that they divide.
    """
    shape = layout.batch_shape(leaves)
    spec: list[Any] = [()] * len(shape)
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
    """Apply a function of a batch's leaves. The result is sharded as they are."""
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


def by_way_of_the_host(verb: Callable[P, R]) -> Callable[P, R]:
    """For a verb that the host drives: concrete input is fetched, and answers go where it was."""

    @wraps(verb)
    def call(*arguments: Any, **named: Any) -> Any:
        given = arguments, named
        away = [leaf for leaf in jax.tree.leaves(given) if not is_on_host(leaf)]
        if not away or is_traced(away):
            return verb(*arguments, **named)
        arguments, named = jax.tree.map(lambda x: x if is_on_host(x) else np.asarray(x), given)
        like = max(away, key=np.size)

        def placed(leaf: Any) -> Any:
            fits = len(like.devices()) == 1 or np.shape(leaf) == like.shape
            return jax.device_put(leaf, like.sharding) if isinstance(leaf, Array) and fits else leaf

        return jax.tree.map(placed, verb(*arguments, **named))

    return call
