"""Guards results that move in steps, whose derivative by autodiff would silently be 0."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def without_derivative(tree: Any, reason: str) -> Any:
    """The tree as it is. Differentiating through it raises a `ValueError` with the reason."""
    return tree


@without_derivative.defjvp
def _refuse(reason: str, primals: tuple, tangents: tuple) -> Any:
    raise ValueError(reason)
