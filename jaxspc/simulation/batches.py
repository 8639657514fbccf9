"""This module maps a simulation of one chart over a batch of charts, on common random numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxspc.core import PyTree, batch_shape, own_axes, whole_number
from jaxspc.numerics.steps import without_derivative

Models = TypeVar("Models")
Shared = TypeVar("Shared")
Result = TypeVar("Result")

MAX_RUNS = 10**9
MAX_STEPS = 2 * 10**9
_NO_AUTODIFF = (
    "autodiff through a simulation would give 0, as run lengths move in steps: "
    "use estimate_gradient, or differentiate the exact arl"
)


def run_count(runs: int, models: PyTree, least: int = 1) -> int:
    """Validate the number of runs for each chart of a batch."""
    runs = whole_number(runs, "runs", least, MAX_RUNS)
    if (size := math.prod(batch_shape(models))) * runs > MAX_RUNS:
        raise ValueError(
            f"runs must be at most {MAX_RUNS:,} over the whole batch, got {runs:,} for each of "
            f"{size:,} charts"
        )
    return runs


def _sequential_on_cpu(function: Callable[[Models], Result]) -> Callable[[Models], Result]:
    """Make `vmap` of the function a loop on a CPU, where a batch would wait for its slowest."""
    mappable = custom_vmap(function)

    @mappable.def_vmap
    def rule(size: int, mapped: list[PyTree], tree: PyTree) -> tuple[Result, PyTree]:
        tree = jax.tree.map(
            lambda leaf, has_axis: (
                leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))
            ),
            tree,
            mapped[0],
        )
        results = lax.platform_dependent(
            tree, cpu=lambda tree: lax.map(mappable, tree), default=jax.vmap(function)
        )
        return results, jax.tree.map(lambda _: True, results)

    return mappable


def for_each(
    function: Callable[[Models, Shared], Result], models: Models, shared: Shared
) -> Result:
    """Map `function(models, shared)` over the models' batch axes, which lead in the result."""
    shape, one = batch_shape(models), _sequential_on_cpu(jax.jit(lambda pair: function(*pair)))
    leaves, structure = jax.tree.flatten(without_derivative(models, _NO_AUTODIFF))
    flat = []
    for leaf, axes in zip(leaves, own_axes(models), strict=True):
        own = jnp.shape(leaf)[jnp.ndim(leaf) - axes :]
        leaf = jnp.broadcast_to(jnp.asarray(leaf, dtype=float), shape + own)
        flat.append(leaf.reshape(math.prod(shape), *own) if shape else leaf)
    models = jax.tree.unflatten(structure, flat)
    if not shape:
        return one((models, shared))
    results = jax.vmap(lambda model: one((model, shared)))(models)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)
