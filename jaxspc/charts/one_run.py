"""Maps a user's function, which is written for one run and one sample, over arrays of them.

Called on whole arrays, a reduction such as `jnp.max(jnp.array(sums))` would mix the runs. The
recursions therefore wrap a user's functions when they are built, and no caller needs to know.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Generic, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.core import PyTree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# What JAX raises for arrays of the wrong shape.
SHAPE_ERRORS = (IndexError, TypeError, ValueError)


class OneRun(Generic[Arguments, Result]):
    """This is a function from single numbers to single numbers, made to broadcast like a ufunc.

    With `axes`, only so many last axes of the arguments index runs. Any axes before them belong
    to one run, as the coordinates of a vector observation do.
    """

    def __init__(self, function: Callable[Arguments, Result], axes: int | None = None) -> None:
        self.function, self.axes = function, axes

    def __call__(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        function: Callable[..., Result] = functools.partial(self.function, **named)
        axes = self.axes
        if axes is None:
            axes = max(map(np.ndim, jax.tree.leaves(arguments)), default=0)
        for call in (_call_on_one_run, _call_on_batch_of_one):
            with contextlib.suppress(*SHAPE_ERRORS):
                return _vmap_last_axes(functools.partial(call, function), axes, arguments)
        # Either it closes over a batch of charts, or it raises its own error here.
        return function(*arguments)


def for_one_run(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap a user's function in `OneRun`. The package's own functions are elementwise already."""
    is_ours = (getattr(function, "__module__", None) or "").startswith("jaxspc.")
    # `functools.wraps` gives a user's function the module of the one that it wraps.
    return function if is_ours and not hasattr(function, "__wrapped__") else OneRun(function)


def over_runs(function: Callable[Arguments, Result], state: PyTree) -> Callable[Arguments, Result]:
    """Return a function from `for_one_run` that maps over the axes of `state` alone."""
    if not isinstance(function, OneRun):
        return function
    return OneRun(function.function, axes=max(map(np.ndim, jax.tree.leaves(state))))


def _as_scalars(result: Result) -> Result:
    return jax.tree.map(lambda leaf: jnp.reshape(leaf, ()) if np.ndim(leaf) else leaf, result)


def _call_on_one_run(function: Callable[..., Result], *arguments: PyTree) -> Result:
    return _as_scalars(function(*arguments))


def _call_on_batch_of_one(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """Call a function that needs the runs as a last axis, as one with `x[:, None]` does."""
    batch = jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], arguments)
    # An empty batch refuses `x[0]`, which takes a single number for a vector.
    jax.eval_shape(function, *jax.tree.map(lambda leaf: leaf[..., :0], batch))
    return _as_scalars(function(*batch))


def _vmap_last_axes(function: Callable[..., Result], axes: int, arguments: PyTree) -> Result:
    """Apply `vmap` over the last axes of the arguments, which broadcast as in NumPy."""
    leaves, structure = jax.tree.flatten(arguments)

    def mapped(axes: int, *leaves: jax.Array) -> Result:
        if not axes:
            return function(*jax.tree.unflatten(structure, leaves))
        (size,) = np.broadcast_shapes((1,), *(np.shape(leaf)[-1:] for leaf in leaves))
        # An axis of length 1 is dropped, so that work on that argument alone is done once.
        in_axes = [-1 if np.shape(leaf)[-1:] == (size,) else None for leaf in leaves]
        inputs = [
            leaf[..., 0] if axis is None and np.ndim(leaf) else leaf
            for leaf, axis in zip(leaves, in_axes, strict=True)
        ]
        return jax.vmap(functools.partial(mapped, axes - 1), in_axes, -1, axis_size=size)(*inputs)

    return mapped(axes, *leaves)
