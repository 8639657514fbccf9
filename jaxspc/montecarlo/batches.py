"""Runs a simulation of one chart over a batch of charts, one at a time and on common numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from jaxspc.nouns import batch_shape, own_axes

MAX_RUNS = 10**9
MAX_STEPS = 2 * 10**9


def count(value: Any, name: str, least: int, most: int) -> int:
    """Refuse anything but a concrete whole number in range."""
    if isinstance(value, jax.core.Tracer):
        raise ValueError(f"{name} must be a plain whole number, not traced: make it static")
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in "iuf" or not least <= number <= most or number % 1:
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, got {value!r}")
    return int(number)


def run_count(runs: Any, nouns: Any, least: int = 1) -> int:
    runs = count(runs, "runs", least, MAX_RUNS)
    if (size := math.prod(batch_shape(nouns))) * runs > MAX_RUNS:
        raise ValueError(
            f"runs must be at most {MAX_RUNS:,} over the whole batch, got {runs:,} for each of "
            f"{size:,} charts"
        )
    return runs


@jax.custom_jvp
def _not_differentiable(nouns: Any) -> Any:
    return nouns


@_not_differentiable.defjvp
def _refuse_derivative(primals: tuple, tangents: tuple) -> Any:
    raise ValueError(
        "autodiff through a simulation would give 0, as run lengths move in steps: "
        "use estimate_gradient, or differentiate the exact arl"
    )


def for_each(function: Callable[[Any, Any], Any], nouns: Any, shared: Any) -> Any:
    """Map `function(nouns, shared)` over the nouns' batch axes, which lead in the result.

    Under `vmap` too the elements take turns: in lockstep each would wait for the slowest.
    """
    shape, function = batch_shape(nouns), sequential_vmap(function)
    leaves, structure = jax.tree.flatten(_not_differentiable(nouns))
    flat = []
    for leaf, axes in zip(leaves, own_axes(nouns), strict=True):
        own = jnp.shape(leaf)[jnp.ndim(leaf) - axes :]
        leaf = jnp.broadcast_to(jnp.asarray(leaf, dtype=float), shape + own)
        flat.append(leaf.reshape(math.prod(shape), *own) if shape else leaf)
    nouns = jax.tree.unflatten(structure, flat)
    if not shape:
        return function(nouns, shared)
    results = lax.map(lambda one: function(one, shared), nouns)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
