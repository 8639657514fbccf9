"""A pytree of arguments, seen as a batch of elements."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import array_module, batch_shape, common_shape, compact, is_double, own_axes
from jaxspc.runtime.identity import edition

Shape = tuple[int, ...]


class Layout(NamedTuple):
    """How leaves make up one element: the pytree, and the axes that are each leaf's own."""

    structure: Any
    own_shapes: tuple[Shape, ...]
    # Whatever is cached by layout must be made anew once a user's class has been edited.
    edition: int = 0

    @classmethod
    def of(cls, leaves: list[Any], structure: Any) -> Layout:
        counts = own_axes(structure)
        if not any(counts):
            return cls(structure, ((),) * len(leaves), edition(structure))
        shapes = zip(map(np.shape, leaves), counts, strict=True)
        own = tuple(shape[len(shape) - count :] for shape, count in shapes)
        return cls(structure, own, edition(structure))

    def arguments(self, leaves: Any) -> Any:
        return self.structure.unflatten(leaves)

    def batch_shape(self, leaves: Any) -> Shape:
        pairs = zip(leaves, self.own_shapes, strict=True)
        return common_shape([leaf.shape[: leaf.ndim - len(own)] for leaf, own in pairs])

    def widths(self, indices: tuple[int, ...]) -> list[int]:
        return [math.prod(self.own_shapes[index]) for index in indices]

    def abstract(self) -> list[jax.ShapeDtypeStruct]:
        """One element's leaves, without values."""
        return [jax.ShapeDtypeStruct(own, float_type()) for own in self.own_shapes]


def float_type() -> Any:
    return np.float64 if is_double() else np.float32


class Batch(NamedTuple):
    """Concrete elements in a row. A leaf without the batch's axis is the same for all."""

    layout: Layout
    leaves: list[np.ndarray]
    size: int

    @classmethod
    def of(cls, arguments: Any) -> tuple[Batch, Shape]:
        """The flattened batch, and the shape that it had."""
        leaves, structure = jax.tree.flatten(arguments)
        layout, dtype = Layout.of(leaves, structure), float_type()
        leaves = [np.asarray(leaf, dtype) for leaf in leaves]
        shape = layout.batch_shape(leaves)
        size = math.prod(shape)
        for index, own in enumerate(layout.own_shapes if shape else ()):
            leaf = leaves[index] if own else compact(leaves[index])
            if leaf.size == math.prod(own):
                leaves[index] = leaf.reshape(own)
            else:
                leaves[index] = np.broadcast_to(leaf, shape + own).reshape(size, *own)
        return cls(layout, leaves, size), shape

    def varying(self) -> list[int]:
        shapes = enumerate(self.layout.own_shapes)
        return [index for index, own in shapes if self.leaves[index].ndim > len(own)]

    def take(self, members: np.ndarray) -> Batch:
        leaves = list(self.leaves)
        for index in self.varying():
            leaves[index] = leaves[index].take(members, 0)
        return Batch(self.layout, leaves, len(members))

    def arguments(self) -> Any:
        return self.layout.arguments(self.leaves)


def flattened(arguments: Any) -> Any:
    """The batch with one axis, which every leaf has."""
    xp, shape, (leaves, structure) = (
        array_module(arguments),
        batch_shape(arguments),
        jax.tree.flatten(arguments),
    )
    pairs = zip(leaves, Layout.of(leaves, structure).own_shapes, strict=True)
    return jax.tree.unflatten(
        structure,
        [
            xp.broadcast_to(xp.asarray(leaf, float_type()), shape + own).reshape(
                math.prod(shape), *own
            )
            for leaf, own in pairs
        ],
    )


def each(function: Callable[[Any], Any], arguments: Any) -> Any:
    """Apply a function of one element over the batch axes. Leaves without any stay shared."""
    shape = batch_shape(arguments)
    if not shape:
        return function(arguments)
    leaves, structure = jax.tree.flatten(arguments)
    varying = {}
    for index, (leaf, axes) in enumerate(zip(leaves, own_axes(structure), strict=True)):
        if jnp.ndim(leaf) > axes:
            own = leaf.shape[leaf.ndim - axes :]
            varying[index] = jnp.broadcast_to(leaf, shape + own).reshape(math.prod(shape), *own)

    def one(values: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, [values.get(*x) for x in enumerate(leaves)]))

    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), jax.vmap(one)(varying))
