"""Makes a kernel a function that broadcasts and composes with every JAX transformation.

Each element depends on a handful of numbers, so derivatives are taken forward, inside the block,
and JAX sees only a product with them. Reverse mode then stores no matrices. `vmap` axes join the
flat batch, so that blocks keep their size.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxspc.nouns import is_traced, own_axes
from jaxspc.runtime.eager import run_concrete
from jaxspc.runtime.kernel import Job, Kernel


def evaluate(kernel: Kernel, arguments: Any) -> Any:
    """The kernel over the arguments' batch: a NumPy array if they are concrete, else a JAX one."""
    leaves, structure = jax.tree.flatten(arguments)
    own_shapes = tuple(
        np.shape(leaf)[np.ndim(leaf) - axes :] if axes else ()
        for leaf, axes in zip(leaves, own_axes(arguments), strict=True)
    )
    job = Job(kernel.specialised(arguments), structure, own_shapes)
    if not is_traced(leaves):
        return run_concrete(job, leaves)
    return _differentiable(job, [jnp.asarray(leaf, dtype=float) for leaf in leaves])


@jax.jit
def as_jax(results: Any) -> Any:
    """NumPy results as JAX arrays. A compiled identity is several times quicker than `asarray`."""
    return results


def _run(job: Job, leaves: list[Array]) -> Array:
    # Outside jit, the rules below are handed concrete values, and resolution is chosen for them.
    job = replace(job, kernel=job.kernel.specialised(job.arguments(leaves)))
    if is_traced(leaves):
        return _mappable(job)(*leaves)
    return jnp.asarray(run_concrete(job, leaves))


_differentiable = jax.custom_jvp(_run, nondiff_argnums=(0,))


@partial(_differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(job: Job, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (leaves,), steps = primals, job.kernel.step_like(job.arguments(primals[0]))
    moving = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
    smooth = tuple(index for index in moving if index not in steps)
    if smooth:
        table = _differentiable(replace(job, by=(*job.by, smooth)), leaves)
    else:
        table = _differentiable(job, leaves)[..., None]
    return _chain_rule(job, len(job.batch_shape(leaves)), smooth, table, moving)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _chain_rule(
    job: Job, batch_axes: int, smooth: tuple[int, ...], table: Array, moving: dict[int, Array]
) -> tuple[Array, Array]:
    value, *slopes = jnp.split(table, np.cumsum([1, *job.widths(smooth)])[:-1], axis=-1)
    by_leaf = dict(zip(smooth, slopes, strict=True))
    change = jnp.zeros_like(value[..., 0])
    for index, tangent in moving.items():
        batch = tangent.shape[: tangent.ndim - len(job.own_shapes[index])]
        spacer = (1,) * (table.ndim - 1 - batch_axes)
        tangent = tangent.reshape(*batch, *spacer, math.prod(job.own_shapes[index]))
        change = change + jnp.sum(by_leaf.get(index, jnp.nan * value) * tangent, axis=-1)
    return value[..., 0], change


@cache
def _mappable(job: Job) -> Any:
    @custom_vmap
    def function(*leaves: Array) -> Array:
        return _in_blocks(job, leaves)

    @function.def_vmap
    def rule(_: int, mapped: list[bool], *leaves: Array) -> tuple[Array, bool]:
        ranks = [
            leaf.ndim - len(own) - is_mapped
            for leaf, own, is_mapped in zip(leaves, job.own_shapes, mapped, strict=True)
        ]
        aligned = [
            jnp.expand_dims(leaf, range(1, 1 + max(ranks) - rank)) if is_mapped else leaf
            for leaf, rank, is_mapped in zip(leaves, ranks, mapped, strict=True)
        ]
        return _run(job, aligned), True

    return function


@partial(jax.jit, static_argnums=0)
def _in_blocks(job: Job, leaves: tuple[Array, ...]) -> Array:
    shape = job.batch_shape(leaves)
    count = math.prod(shape)
    varying = {
        index: jnp.broadcast_to(leaf, shape + own).reshape(count, *own)
        for index, (leaf, own) in enumerate(zip(leaves, job.own_shapes, strict=True))
        if leaf.ndim > len(own)
    }

    def block(values: dict[int, Array]) -> Array:
        return job.block([values.get(*pair) for pair in enumerate(leaves)], None)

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
    cached, wide = (job.lanes(None, on_cpu) for on_cpu in (True, False))
    if count <= cached:
        results = block(varying)
    else:
        results = lax.platform_dependent(
            varying, cpu=partial(blocks, cached), default=partial(blocks, wide)
        )
    return results.reshape(shape + results.shape[1:])
