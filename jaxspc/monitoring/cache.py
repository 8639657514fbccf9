"""Many streams ask the same questions about the same chart, and each is answered once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
import numpy as np

KEPT = 256
F = TypeVar("F", bound=Callable[..., Any])


def fingerprint(tree: Any) -> Hashable:
    """Equal for trees of nouns, numbers and text that hold the same."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(
        (leaf.shape, np.asarray(leaf).tobytes())
        if isinstance(leaf, np.ndarray | jax.Array)
        else leaf
        for leaf in leaves
    )


def cached(function: F) -> F:
    """Keep the latest results of a function of nouns, and its refusals too."""
    answers: dict[Hashable, Any] = {}

    @functools.wraps(function)
    def answer(*arguments: Any) -> Any:
        key = fingerprint(arguments), jax.dtypes.canonicalize_dtype(float)
        if (found := answers.get(key, answers)) is answers:
            try:
                found = function(*arguments)
            except ValueError as error:
                found = ValueError(str(error))
            if len(answers) >= KEPT:
                answers.clear()
            answers[key] = found
        if isinstance(found, ValueError):
            raise ValueError(str(found))
        return found

    return cast("F", answer)
