"""Makes a solver a function that broadcasts, and composes with every JAX transformation.

Each element depends on a handful of numbers, so derivatives are taken forward, inside the block,
and JAX sees only a product with them. Reverse mode then stores no matrices. `vmap` axes join the
flat batch, so that blocks keep their size.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxspc.core import RealArray, is_on_host, is_traced
from jaxspc.runtime.batch import Layout, each, float_type
from jaxspc.runtime.blocks import NARROW, lanes_for
from jaxspc.runtime.devices import default_device, on_each_device
from jaxspc.runtime.entry import entry_point
from jaxspc.runtime.jacobian import Jacobian
from jaxspc.runtime.programs import start_compiling
from jaxspc.runtime.refinement import MOST_RETRIES, refine
from jaxspc.runtime.solver import Solver

A = TypeVar("A")
T = TypeVar("T")


def _refined_values(solver: Solver[A], arguments: A) -> np.ndarray:
    return refine(solver, arguments).values


class _Problem(NamedTuple):
    """The static part of a call of `solve`."""

    solver: Solver
    layout: Layout
    on_host: Callable[..., np.ndarray]
    step_leaves: tuple[int, ...]


def solve(
    solver: Solver[A],
    arguments: A,
    on_host: Callable[[Solver[A], A], np.ndarray] = _refined_values,
    step_leaves: tuple[int, ...] = (),
) -> RealArray:
    """Return the solver's values over the arguments' batch, with NaN where they did not converge.

    Concrete arguments give a NumPy array, unless they live on another device.

    Args:
        on_host: a top-level function that solves concrete arguments; by default `refine` does.
            Under `grad` outside `jit` it is given the solver inside a `Jacobian`.
        step_leaves: the leaves in which the values move in steps, so that a derivative is NaN.
    """
    leaves, structure = jax.tree.flatten(arguments)
    solver = solver.specialise(arguments)
    if is_on_host(leaves):
        return on_host(solver, arguments)
    problem, dtype = (
        _Problem(solver, Layout.of(leaves, structure), on_host, step_leaves),
        float_type(),
    )
    arrays = [np.asarray(x, dtype) if is_on_host(x) else x.astype(dtype) for x in leaves]
    return _differentiable(problem, arrays) if is_traced(leaves) else _on_devices(problem, arrays)


@jax.jit
def _unstacked(table: Array) -> tuple[Array, ...]:
    return jnp.unstack(table, axis=-1)


def columns_of(table: RealArray) -> list[RealArray]:
    """Split a solver's values along their last axis, leaving them where they are."""
    return list(np.moveaxis(table, -1, 0) if isinstance(table, np.ndarray) else _unstacked(table))


def _unchanged(*numbers: Array) -> tuple[Array, ...]:
    return numbers


@entry_point
def as_jax(results: T) -> T:
    """Convert NumPy results to JAX arrays. For scalars a compiled identity is the quickest way."""
    leaves, structure = jax.tree.flatten(results)
    if not all(isinstance(x, np.ndarray | np.generic) and not x.ndim for x in leaves):
        placed = [jax.device_put(x) if is_on_host(x) else x for x in leaves]
        return jax.tree.unflatten(structure, placed)
    types = tuple(leaf.dtype for leaf in leaves)

    def inputs() -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(one)) for one in types]

    pending = start_compiling((_unchanged, types), _unchanged, inputs, (), default_device())
    return jax.tree.unflatten(structure, pending.wait()(*leaves))


def _from_the_host(problem: _Problem, leaves: Sequence[RealArray]) -> np.ndarray:
    return problem.on_host(problem.solver, problem.layout.arguments(map(np.asarray, leaves)))


@partial(jax.jit, static_argnums=(0, 1))
def _most_nodes(solver: Solver, layout: Layout, leaves: list[Array]) -> Array:
    def required(*leaves: Array) -> Array:
        arguments = layout.arguments(leaves)
        nodes = each(lambda one: jnp.asarray(solver.required_nodes(one), float), arguments)
        return jnp.where(nodes <= solver.sizes[-1], nodes, 0.0)

    return on_each_device(required, layout, leaves).max(initial=0.0)


def _on_devices(problem: _Problem, leaves: list[RealArray]) -> Array:
    """Solve concrete arrays where they live. They go to the host only if no size suffices."""
    solver, layout = problem.solver, problem.layout
    nodes = max(float(_most_nodes(solver, layout, leaves)), solver.usual_size)
    for size in [size for size in solver.sizes if size >= nodes][: 1 + MOST_RETRIES]:
        values = _in_blocks(solver, layout, size, tuple(leaves))
        if not jnp.isnan(values).any():
            return values
    return jax.device_put(_from_the_host(problem, leaves), values.sharding)


@entry_point
def _dispatch(problem: _Problem, leaves: list[RealArray]) -> Array:
    # Outside jit, the rules below are handed concrete values, and resolution is chosen for them.
    problem = problem._replace(solver=problem.solver.specialise(problem.layout.arguments(leaves)))
    if is_traced(leaves):
        return _mappable(problem)(*leaves)
    if not is_on_host(leaves):
        return _on_devices(problem, leaves)
    return as_jax(_from_the_host(problem, leaves))  # type: ignore[return-value]


_differentiable = jax.custom_jvp(_dispatch, nondiff_argnums=(0,))


@partial(_differentiable.defjvp, symbolic_zeros=True)
@entry_point
def _differentiable_jvp(
    problem: _Problem, primals: tuple[list[Array]], tangents: tuple[list[Array]]
) -> tuple[Array, Array]:
    (leaves,), solver = primals, problem.solver
    # JAX may call this rule long after the function itself, when the user's code has changed.
    layout = Layout.of(leaves, problem.layout.structure)
    moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
    smooth = tuple(index for index in moving if index not in problem.step_leaves)
    solver = Jacobian(solver, smooth) if smooth else solver
    table = _differentiable(problem._replace(solver=solver, layout=layout), leaves)
    own_shapes, batch_axes = layout.own_shapes, len(layout.batch_shape(leaves))
    return _chain_rule(own_shapes, batch_axes, smooth, table, moving)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _chain_rule(
    own_shapes: tuple[tuple[int, ...], ...],
    batch_axes: int,
    smooth: tuple[int, ...],
    table: Array,
    moving: dict[int, Array],
) -> tuple[Array, Array]:
    """Return the values in a `Jacobian`'s table, and their change along the leaves' tangents."""
    table = table if smooth else table[..., None]
    ends = np.cumsum([1, *(math.prod(own_shapes[index]) for index in smooth)])
    value, *derivatives = jnp.split(table, ends[:-1], axis=-1)
    by_leaf = dict(zip(smooth, derivatives, strict=True))
    change, spacer = jnp.zeros_like(value[..., 0]), (1,) * (table.ndim - 1 - batch_axes)
    for index, tangent in moving.items():
        own = own_shapes[index]
        tangent = tangent.reshape(
            *tangent.shape[: tangent.ndim - len(own)], *spacer, math.prod(own)
        )
        derivative = by_leaf[index] if index in by_leaf else jnp.nan * value
        change = change + jnp.sum(derivative * tangent, axis=-1)
    return value[..., 0], change


@lru_cache(maxsize=1024)
def _mappable(problem: _Problem) -> Callable[..., Array]:
    """Return the traced solver as a function whose `vmap` axes join its own batch axes."""
    layout = problem.layout

    @custom_vmap
    def function(*leaves: Array) -> Array:
        return _in_blocks(problem.solver, layout, None, leaves)

    @function.def_vmap
    def rule(_: int, mapped: list[bool], *leaves: Array) -> tuple[Array, bool]:
        ranks = [
            leaf.ndim - len(own) - is_mapped
            for leaf, own, is_mapped in zip(leaves, layout.own_shapes, mapped, strict=True)
        ]
        aligned: list[RealArray] = [
            jnp.expand_dims(leaf, range(1, 1 + max(ranks) - rank)) if is_mapped else leaf
            for leaf, rank, is_mapped in zip(leaves, ranks, mapped, strict=True)
        ]
        return _dispatch(problem, aligned), True

    return function


@partial(jax.jit, static_argnums=(0, 1, 2))
def _in_blocks(
    solver: Solver, layout: Layout, size: int | None, leaves: tuple[Array, ...]
) -> Array:
    return on_each_device(partial(_on_one_device, solver, layout, size), layout, leaves)


def _on_one_device(solver: Solver, layout: Layout, size: int | None, *leaves: Array) -> Array:
    """Solve a traced batch block by block, so that its memory is bounded."""
    shape = layout.batch_shape(leaves)
    if not (count := math.prod(shape)):
        one = jax.eval_shape(partial(_on_one_device, solver, layout, size), *layout.abstract())
        return jnp.zeros(shape + one.shape, one.dtype)
    varying = {
        index: jnp.broadcast_to(leaf, shape + own).reshape(count, *own)
        for index, (leaf, own) in enumerate(zip(leaves, layout.own_shapes, strict=True))
        if leaf.ndim > len(own)
    }

    def block(values: dict[int, Array]) -> Array:
        arguments = layout.arguments([values.get(*pair) for pair in enumerate(leaves)])
        with jax.default_matmul_precision("highest"):
            return jnp.asarray(solver.solve(arguments, size, 0).or_nan())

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
    on_cpu, elsewhere = (lanes_for(solver, layout, size, is_cpu) for is_cpu in (True, False))
    if count <= on_cpu or (count <= 2 * NARROW and on_cpu >= 8):
        results = block(varying)
    else:
        results = lax.platform_dependent(
            varying, cpu=partial(blocks, on_cpu), default=partial(blocks, elsewhere)
        )
    return results.reshape(shape + results.shape[1:])
