"""`solve`: makes a solver a function that broadcasts and composes with every JAX transformation.

Each element depends on a handful of numbers, so derivatives are taken forward, inside the block,
and JAX sees only a product with them. Reverse mode then stores no matrices. `vmap` axes join the
flat batch, so that blocks keep their size.
"""

from __future__ import annotations

import math
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxspc.core import is_on_host, is_traced
from jaxspc.runtime.batch import Layout, each, float_type
from jaxspc.runtime.blocks import NARROW, lanes_for
from jaxspc.runtime.devices import on_each_device
from jaxspc.runtime.programs import default_device, finished, start_compiling
from jaxspc.runtime.resolution import ESCALATIONS, resolve
from jaxspc.runtime.solver import FEW, Jacobian, Solver


def solve(solver: Solver, arguments: Any, columns: bool = False) -> Any:
    """The solver's values over the arguments' batch, NaN where they are not sound.

    Concrete arguments must be valid, and give a NumPy array unless they live on another device.
    With `columns`, the values' last axis comes as a list.
    """
    if columns:
        table = solve(solver, arguments)
        return list(np.moveaxis(table, -1, 0) if isinstance(table, np.ndarray) else _columns(table))
    leaves, structure = jax.tree.flatten(arguments)
    solver = solver.specialise(arguments)
    if is_on_host(leaves):
        return resolve(solver, arguments, is_valid=True)
    layout, dtype = Layout.of(leaves, structure), float_type()
    arrays = [np.asarray(x, dtype) if is_on_host(x) else x.astype(dtype) for x in leaves]
    if not is_traced(leaves):
        return _in_place(solver, layout, arrays)
    return _differentiable(solver, layout, arrays)


@partial(jax.jit, static_argnums=(0, 1))
def _most_demanded(solver: Solver, layout: Layout, leaves: list[Array]) -> Array:
    def demands(*leaves: Array) -> Array:
        required_nodes = each(
            lambda one: jnp.asarray(solver.required_nodes(one), float), layout.arguments(leaves)
        )
        return jnp.where(required_nodes <= solver.sizes[-1], required_nodes, 0.0)

    return on_each_device(demands, layout, leaves).max(initial=0.0)


def _in_place(solver: Solver, layout: Layout, leaves: list[Any]) -> Array:
    """For concrete arrays on other devices. The host learns one demand, and whether any failed."""
    required_nodes = max(float(_most_demanded(solver, layout, leaves)), solver.usual_size)
    for size in [size for size in solver.sizes if size >= required_nodes][: 1 + ESCALATIONS]:
        values = _in_blocks(solver, layout, size, tuple(leaves))
        if not jnp.isnan(values).any():
            break
    return values


@jax.jit
def _columns(table: Array) -> tuple[Array, ...]:
    return jnp.unstack(table, axis=-1)


def _unchanged(*numbers: Array) -> tuple[Array, ...]:
    return numbers


def as_jax(results: Any) -> Any:
    """NumPy results as JAX arrays. For numbers a compiled identity is the quickest way."""
    leaves, structure = jax.tree.flatten(results)
    if not all(isinstance(x, np.ndarray | np.generic) and not x.ndim for x in leaves):
        placed = [jax.device_put(x) if is_on_host(x) else x for x in leaves]
        return jax.tree.unflatten(structure, placed)
    types = tuple(leaf.dtype for leaf in leaves)

    def inputs() -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(one)) for one in types]

    future = start_compiling((_unchanged, types), _unchanged, inputs, (), default_device())
    return jax.tree.unflatten(structure, finished(future)(*leaves))


def _run(solver: Solver, layout: Layout, leaves: list[Any]) -> Array:
    # Outside jit, the rules below are handed concrete values, and resolution is chosen for them.
    solver = solver.specialise(layout.arguments(leaves))
    if is_traced(leaves):
        return _mappable(solver, layout)(*leaves)
    if not is_on_host(leaves):
        return _in_place(solver, layout, leaves)
    return as_jax(resolve(solver, layout.arguments([np.asarray(leaf) for leaf in leaves])))


_differentiable = jax.custom_jvp(_run, nondiff_argnums=(0, 1))


@partial(_differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(
    solver: Solver, layout: Layout, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    (leaves,), steps = primals, solver.step_like(layout.arguments(primals[0]))
    moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
    smooth = tuple(index for index in moving if index not in steps)
    table = _differentiable(Jacobian(solver, smooth) if smooth else solver, layout, leaves)
    return _chain_rule(layout, len(layout.batch_shape(leaves)), smooth, table, moving)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _chain_rule(
    layout: Layout, batch_axes: int, smooth: tuple[int, ...], table: Array, moving: dict[int, Array]
) -> tuple[Array, Array]:
    table = table if smooth else table[..., None]
    value, *slopes = jnp.split(table, np.cumsum([1, *layout.widths(smooth)])[:-1], axis=-1)
    by_leaf = dict(zip(smooth, slopes, strict=True))
    change = jnp.zeros_like(value[..., 0])
    for index, tangent in moving.items():
        own = layout.own_shapes[index]
        spacer = (1,) * (table.ndim - 1 - batch_axes)
        tangent = tangent.reshape(
            *tangent.shape[: tangent.ndim - len(own)], *spacer, math.prod(own)
        )
        slope = by_leaf[index] if index in by_leaf else jnp.nan * value
        change = change + jnp.sum(slope * tangent, axis=-1)
    return value[..., 0], change


@cache
def _mappable(solver: Solver, layout: Layout) -> Any:
    @custom_vmap
    def function(*leaves: Array) -> Array:
        return _in_blocks(solver, layout, None, leaves)

    @function.def_vmap
    def rule(_: int, mapped: list[bool], *leaves: Array) -> tuple[Array, bool]:
        ranks = [
            leaf.ndim - len(own) - is_mapped
            for leaf, own, is_mapped in zip(leaves, layout.own_shapes, mapped, strict=True)
        ]
        aligned = [
            jnp.expand_dims(leaf, range(1, 1 + max(ranks) - rank)) if is_mapped else leaf
            for leaf, rank, is_mapped in zip(leaves, ranks, mapped, strict=True)
        ]
        return _run(solver, layout, aligned), True

    return function


@partial(jax.jit, static_argnums=(0, 1, 2))
def _in_blocks(solver: Solver, layout: Layout, size: int | None, leaves: tuple) -> Array:
    return on_each_device(partial(_on_one_device, solver, layout, size), layout, leaves)


def _on_one_device(solver: Solver, layout: Layout, size: int | None, *leaves: Array) -> Array:
    shape = layout.batch_shape(leaves)
    if not (count := math.prod(shape)):
        one = jax.eval_shape(partial(_on_one_device, solver, layout, size), *layout.abstract())
        return jnp.zeros(shape + one.shape, one.dtype)
    size = FEW if size is None and count <= 2 * NARROW else size
    varying = {
        index: jnp.broadcast_to(leaf, shape + own).reshape(count, *own)
        for index, (leaf, own) in enumerate(zip(leaves, layout.own_shapes, strict=True))
        if leaf.ndim > len(own)
    }

    def block(values: dict[int, Array]) -> Array:
        arguments = layout.arguments([values.get(*pair) for pair in enumerate(leaves)])
        with jax.default_matmul_precision("highest"):
            return solver.solve(arguments, size, 0).or_nan()

    def blocks(lanes: int, values: dict[int, Array]) -> Array:
        if count <= lanes:
            return block(values)

        def cut(x: Array) -> Array:
            padding = jnp.broadcast_to(x[-1], (-count % lanes, *x.shape[1:]))
            return jnp.concatenate([x, padding]).reshape(-1, lanes, *x.shape[1:])

        results = lax.map(block, jax.tree.map(cut, values))
        return results.reshape(-1, *results.shape[2:])[:count]

    if not shape:
        return block(varying)
    cached, wide = (lanes_for(solver, layout, size, on_cpu) for on_cpu in (True, False))
    if count <= cached or (count <= 2 * NARROW and cached >= 8):
        results = block(varying)
    else:
        results = lax.platform_dependent(
            varying, cpu=partial(blocks, cached), default=partial(blocks, wide)
        )
    return results.reshape(shape + results.shape[1:])
