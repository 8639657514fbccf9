"""Guards results that move in steps, whose derivative by autodiff would silently be 0."""

from __future__ import annotations

from functools import partial
from typing import NoReturn, TypeVar

import jax

Tree = TypeVar("Tree")


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_derivative(tree: Tree, reason: str) -> Tree:
    """Return the tree as it is. Differentiating through it raises ValueError with the reason."""
    return tree


@without_derivative.defjvp
def _refuse(reason: str, primals: tuple[Tree], tangents: tuple[Tree]) -> NoReturn:
    raise ValueError(reason)
