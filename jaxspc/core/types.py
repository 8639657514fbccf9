"""This module defines the types of numbers and pytrees that the package's annotations use."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from jax import Array

# A Python scalar, a NumPy array or a JAX array, which may be traced.
Real: TypeAlias = float | np.ndarray | Array
# An array with axes of its own, such as a list of values.
RealArray: TypeAlias = np.ndarray | Array
# What a user may give for a number: also a list of numbers, or nested lists.
Numbers: TypeAlias = Real | Sequence["Numbers"]
Integer: TypeAlias = int | np.ndarray | Array
Bool: TypeAlias = bool | np.bool_ | np.ndarray | Array

# Any nest of containers that JAX can flatten. Code that takes one may do nothing with it but pass
# it on or use `jax.tree`; code that knows the structure names its class, or uses a type variable.
PyTree: TypeAlias = object


class PyTreeDef(Protocol):
    """This is the part of JAX's `PyTreeDef` that we use. A type checker cannot see JAX's own."""

    @property
    def num_leaves(self) -> int: ...

    def unflatten(self, leaves: Iterable[object], /) -> Any: ...

    def __hash__(self) -> int: ...


def absolute(x: Real) -> Real:
    """Return `abs(x)`, of whose result on a union such as `Real` a type checker knows nothing."""
    return x.__abs__()
