"""A computation on one small problem, and how it runs over a block of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.nouns import Value, batch_shape, common_shape, own_axes

# Floats in a block's largest array: one that stays in a core's cache, and one that fills a GPU.
CPU_BLOCK = 2**15
ACCELERATOR_BLOCK = 2**24


class Kernel:
    """Works elementwise on a pytree of arguments, at a resolution `size`. Must be hashable."""

    # Whether `demand` costs next to nothing.
    knows_demand = False
    # Whether it has an `effort`.
    knows_effort = False

    def block(self, arguments: Any, size: int | None, order: int) -> Array:
        """The results, batch axes first, and NaN where `size` is too coarse.

        `size` None asks for the default under a trace. The result will be differentiated `order`
        times, in forward mode only, so loops of unknown length are allowed.
        """
        raise NotImplementedError

    def sizes(self) -> tuple[int, ...]:
        """The resolutions to choose from, coarsest first."""
        raise NotImplementedError

    def demand(self, arguments: Any) -> Value:
        """For concrete arguments, the least size worth trying; NaN where none is."""
        raise NotImplementedError

    def effort(self, arguments: Any) -> Value:
        """For concrete arguments, how long a loop will run. A block waits for its longest."""
        raise NotImplementedError

    def usual_size(self) -> int:
        """Small batches use no coarser size than this, which saves compilations."""
        return self.sizes()[0]

    def footprint(self, size: int | None, order: int) -> int:
        """Floats in the largest array that one element needs."""
        raise NotImplementedError

    def specialised(self, arguments: Any) -> Kernel:
        """A kernel that exploits what is known of the arguments' concrete leaves."""
        return self

    def step_like(self, arguments: Any) -> tuple[int, ...]:
        """Indices of the leaves in which the result has no meaningful derivative."""
        return ()


def each(function: Callable[[Any], Any], arguments: Any) -> Any:
    """Apply a function of one element over the batch axes. Leaves without any stay shared."""
    shape = batch_shape(arguments)
    if not shape:
        return function(arguments)
    leaves, structure = jax.tree.flatten(arguments)
    varying = {}
    for index, (leaf, axes) in enumerate(zip(leaves, own_axes(arguments), strict=True)):
        if jnp.ndim(leaf) > axes:
            own = leaf.shape[leaf.ndim - axes :]
            varying[index] = jnp.broadcast_to(leaf, shape + own).reshape(math.prod(shape), *own)

    def one(values: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, [values.get(*x) for x in enumerate(leaves)]))

    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), jax.vmap(one)(varying))


@dataclass(frozen=True)
class Job:
    """A kernel on flattened arguments, differentiated once for each entry of `by`.

    Each entry lists leaves. It adds a last axis to the result: the value, then its derivatives.
    """

    kernel: Kernel
    structure: Any
    own_shapes: tuple[tuple[int, ...], ...]
    by: tuple[tuple[int, ...], ...] = ()

    def arguments(self, leaves: Any) -> Any:
        return jax.tree.unflatten(self.structure, leaves)

    def batch_shape(self, leaves: Any) -> tuple[int, ...]:
        shapes = zip(leaves, self.own_shapes, strict=True)
        return common_shape([leaf.shape[: leaf.ndim - len(own)] for leaf, own in shapes])

    def widths(self, indices: tuple[int, ...]) -> list[int]:
        return [math.prod(self.own_shapes[index]) for index in indices]

    def lanes(self, size: int | None, on_cpu: bool) -> int:
        """Elements in a block: a power of two."""
        floats = self.kernel.footprint(size, len(self.by))
        if not on_cpu:
            floats *= math.prod(1 + sum(self.widths(indices)) for indices in self.by)
            return 2 ** max(int(math.log2(ACCELERATOR_BLOCK / floats)), 0)
        return 2 ** min(max(int(math.log2(CPU_BLOCK / floats)), 0), 6)

    def block(self, leaves: list[Array], size: int | None, order: int = 0) -> Array:
        if not self.by:
            return self.kernel.block(self.arguments(leaves), size, order)
        inner, indices = replace(self, by=self.by[:-1]), self.by[-1]
        ends = np.cumsum(self.widths(indices))

        def of_moving(*moving: Array) -> Array:
            changed = dict(zip(indices, moving, strict=True))
            return inner.block([changed.get(*pair) for pair in enumerate(leaves)], size, order + 1)

        @partial(jax.vmap, out_axes=(None, -1))
        def along(direction: Array) -> tuple[Array, Array]:
            tangents = [
                jnp.broadcast_to(piece.reshape(self.own_shapes[index]), leaves[index].shape)
                for index, piece in zip(indices, jnp.split(direction, ends[:-1]), strict=True)
            ]
            return jax.jvp(of_moving, [leaves[index] for index in indices], tangents)

        value, slopes = along(jnp.eye(ends[-1]))
        value = value[..., None]
        return jnp.concatenate([value, jnp.where(jnp.isnan(value), jnp.nan, slopes)], axis=-1)
