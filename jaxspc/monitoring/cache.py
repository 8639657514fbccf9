"""Many streams ask the same questions about the same chart, and each is answered once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxspc.core import PyTree
from jaxspc.io.options import USES_FLAGS
from jaxspc.runtime import entry_point
from jaxspc.runtime.batch import Layout

KEPT = 256
P = ParamSpec("P")
T = TypeVar("T")


def fingerprint(tree: PyTree) -> Hashable:
    """Return a key that is equal for pytrees with the same structure, code and values."""
    leaves, structure = jax.tree.flatten(tree)
    return Layout.of(leaves, structure), *(
        (leaf.shape, np.asarray(leaf).tobytes())
        if isinstance(leaf, np.ndarray | jax.Array)
        else leaf
        for leaf in leaves
    )


def cached(function: Callable[P, T]) -> Callable[P, T]:
    """Keep the latest results and refusals of a function of pytrees."""
    results: dict[Hashable, T | ValueError] = {}

    @entry_point
    @functools.wraps(function)
    def lookup(*arguments: P.args, **keywords: P.kwargs) -> T:
        # Notes and refusals name Python's arguments or the command's flags.
        context = jax.dtypes.canonicalize_dtype(float), USES_FLAGS.get()
        key = fingerprint((arguments, keywords)), context
        if key in results:
            result = results[key]
        else:
            try:
                result = function(*arguments, **keywords)
            except ValueError as error:
                result = ValueError(str(error))
            if len(results) >= KEPT:
                results.clear()
            results[key] = result
        if isinstance(result, ValueError):
            raise ValueError(str(result))
        return result

    return lookup
