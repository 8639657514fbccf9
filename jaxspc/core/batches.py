"""These functions give the shape of a batch of models, and its single elements."""

from __future__ import annotations

from typing import TypeVar

import jax
import numpy as np

from jaxspc.core.model import Model, batch_shape, leaf_domains, own_axes
from jaxspc.core.types import Bool, PyTree

T = TypeVar("T")


def whole_leaves(tree: PyTree) -> list[bool]:
    """Return, for each leaf, whether its field takes whole numbers only."""
    return [bool(domain and domain.integer) for domain in leaf_domains(tree)]


def all_valid(tree: PyTree) -> Bool:
    """Return where every model in a tree is valid."""
    valid: Bool = True
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Model)):
        if isinstance(node, Model):
            valid = valid & node.is_valid()
    return valid


def element(tree: T, index: tuple[int | np.integer | np.ndarray, ...]) -> T:
    """Return one element of a concrete batch, or several for an index of arrays."""
    shape, (leaves, structure) = batch_shape(tree), jax.tree.flatten(tree)
    picked = [
        np.broadcast_to(leaf, shape + np.shape(leaf)[np.ndim(leaf) - axes :])[index]
        for leaf, axes in zip(leaves, own_axes(tree), strict=True)
    ]
    return jax.tree.unflatten(structure, [x if x.ndim else float(x) for x in picked])


def first_of(tree: T, marked: np.ndarray | np.bool_) -> T:
    """Return the first marked element of a concrete batch."""
    return element(tree, np.unravel_index(np.argmax(marked), marked.shape))
