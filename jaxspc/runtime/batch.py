"""Treats a pytree of arguments as a batch of elements, each of which is one problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxspc.core import (
    Real,
    RealArray,
    array_module,
    batch_shape,
    common_shape,
    compact,
    is_double,
    own_axes,
)
from jaxspc.runtime.digest import Digest
from jaxspc.runtime.user_code import Shape, digest_of_user_code

A = TypeVar("A")
R = TypeVar("R")


def float_type() -> type[np.floating]:
    """Return the floating type in which JAX computes."""
    return np.float64 if is_double() else np.float32


class Layout(NamedTuple, Generic[A]):
    """Everything about one element but its numbers. Whatever is compiled is cached by this.

    Attributes:
        structure: the pytree.
        own_shapes: the last axes of each leaf, which belong to the element and not to the batch.
        user_code: what the users' models in the pytree compute, or None if all are built in.
    """

    structure: PyTreeDef
    own_shapes: tuple[Shape, ...]
    user_code: Digest | None

    @classmethod
    def of(cls, leaves: Sequence[Real], structure: PyTreeDef) -> Layout:
        counts = own_axes(structure)
        own: tuple[Shape, ...] = ((),) * len(leaves)
        if any(counts):
            shapes = zip(map(np.shape, leaves), counts, strict=True)
            own = tuple(shape[len(shape) - count :] for shape, count in shapes)
        return cls(structure, own, digest_of_user_code(structure, own))

    def arguments(self, leaves: Iterable[object]) -> A:
        """Build the pytree from its leaves."""
        return self.structure.unflatten(leaves)

    def batch_shape(self, leaves: Sequence[RealArray]) -> Shape:
        pairs = zip(leaves, self.own_shapes, strict=True)
        return common_shape([leaf.shape[: leaf.ndim - len(own)] for leaf, own in pairs])

    def widths(self, indices: Iterable[int]) -> list[int]:
        """Return how many numbers each of these leaves holds for one element."""
        return [math.prod(self.own_shapes[index]) for index in indices]

    def abstract(self) -> list[jax.ShapeDtypeStruct]:
        """Return one element's leaves, without values."""
        return [jax.ShapeDtypeStruct(own, float_type()) for own in self.own_shapes]


class Batch(NamedTuple, Generic[A]):
    """Concrete elements along one axis. A leaf without that axis is the same for all of them."""

    layout: Layout[A]
    leaves: list[np.ndarray]
    size: int

    @classmethod
    def of(cls, arguments: A) -> tuple[Batch[A], Shape]:
        """Return the flattened batch, and the shape that it had."""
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
        """Return the indices of the leaves that have the batch's axis."""
        shapes = enumerate(self.layout.own_shapes)
        return [index for index, own in shapes if self.leaves[index].ndim > len(own)]

    def take(self, members: np.ndarray) -> Batch[A]:
        """Return the elements at these indices."""
        leaves = list(self.leaves)
        for index in self.varying():
            leaves[index] = leaves[index].take(members, 0)
        return Batch(self.layout, leaves, len(members))

    def arguments(self) -> A:
        return self.layout.arguments(self.leaves)


def flattened(arguments: A) -> A:
    """Return the batch with one axis, which every leaf has."""
    xp, shape = array_module(arguments), batch_shape(arguments)
    leaves, structure = jax.tree.flatten(arguments)

    def in_a_row(leaf: Real, axes: int) -> RealArray:
        own = np.shape(leaf)[np.ndim(leaf) - axes :]
        whole = xp.broadcast_to(xp.asarray(leaf, float_type()), shape + own)
        return whole.reshape(math.prod(shape), *own)

    return jax.tree.unflatten(structure, map(in_a_row, leaves, own_axes(structure)))


def each(function: Callable[[A], R], arguments: A) -> R:
    """Map a function of one element over the batch axes. Leaves without any stay shared."""
    shape = batch_shape(arguments)
    if not shape:
        return function(arguments)
    leaves, structure = jax.tree.flatten(arguments)
    varying = {}
    for index, (leaf, axes) in enumerate(zip(leaves, own_axes(structure), strict=True)):
        if jnp.ndim(leaf) > axes:
            own = leaf.shape[leaf.ndim - axes :]
            varying[index] = jnp.broadcast_to(leaf, shape + own).reshape(math.prod(shape), *own)

    def one(values: dict[int, Array]) -> R:
        return function(
            jax.tree.unflatten(structure, [values.get(*pair) for pair in enumerate(leaves)])
        )

    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), jax.vmap(one)(varying))
