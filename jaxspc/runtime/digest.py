"""Identifies traced code by its operations and by the bytes of its constants."""

from __future__ import annotations

import hashlib
import itertools
import os
import weakref
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxspc.core.jaxprs import interpret


class Digest(NamedTuple):
    """Two equal digests stand for code that computes the same.

    Attributes:
        text: a hash that is the same in any process.
        opaque: what could not be read, such as a callback. It is compared as an object.
        has_custom_rule: whether a user has given the code derivatives, which `text` does not cover.
    """

    text: str
    opaque: tuple[Hashable, ...] = ()
    has_custom_rule: bool = False


_READABLE = (ClosedJaxpr, Jaxpr, tuple, int, str)
_JAX_FOLDER = os.path.join(os.path.dirname(jax.__file__), "")
# JAX reuses the jaxprs of its own functions, which are most of what a user's code calls.
_known: weakref.WeakKeyDictionary[ClosedJaxpr | Jaxpr, Digest] = weakref.WeakKeyDictionary()


def _is_jaxs_own(rule: object) -> bool:
    """Return whether a rule for derivatives is known to come with JAX, and so never changes."""
    source = getattr(getattr(rule, "debug_info", None), "func_filename", None)
    return (
        isinstance(source, str) and source.startswith(_JAX_FOLDER) and "custom_deriv" not in source
    )


class Hasher:
    """Collects values and jaxprs into one `Digest`."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self._opaque: list[Hashable] = []
        self._has_custom_rule = False

    def digest(self) -> Digest:
        return Digest(self._hash.hexdigest(), tuple(self._opaque), self._has_custom_rule)

    def add_unknown(self) -> None:
        """Make the digest differ from every other."""
        self._opaque.append(object())

    def add(self, value: object) -> None:
        """Add an array, a jaxpr, a digest, a sequence of them, or anything with a stable `repr`."""
        if isinstance(value, ClosedJaxpr | Jaxpr):
            self.add(_digest_of_inner(value))
        elif isinstance(value, Digest):
            self._hash.update(value.text.encode())
            self._opaque += value.opaque
            self._has_custom_rule |= value.has_custom_rule
        elif isinstance(value, tuple | list):
            self._hash.update(b"(")
            for item in value:
                self.add(item)
            self._hash.update(b")")
        elif isinstance(value, jax.core.Tracer):
            self.add_unknown()
        elif hasattr(value, "__array__") and not isinstance(value, type):
            self._add_array(value)
        elif " at 0x" not in (text := repr(value)):
            self._hash.update(text.encode() + b";")
        else:
            self._opaque.append(value if isinstance(value, Hashable) else object())

    def _add_array(self, value: object) -> None:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            self.add(str(value.dtype))
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
        array = np.asarray(value)
        self._hash.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())

    def add_jaxpr(self, traced: ClosedJaxpr | Jaxpr) -> None:
        """Add each operation, with its parameters and the numbers of the values that it reads."""
        numbers = itertools.count()

        def constant(value: object, kind: ShapedArray) -> int:
            self.add((value, str(kind.dtype)))
            return next(numbers)

        def apply(equation: JaxprEqn, operands: list[int]) -> list[int]:
            name = equation.primitive.name
            self._hash.update(f"{name}{operands}".encode())
            if name.startswith(("custom_jvp", "custom_vjp")):
                self._has_custom_rule |= not _is_jaxs_own(equation.params.get("jvp_jaxpr_fun"))
            for parameter, value in equation.params.items():
                # A rule for a transformation is a new closure in each trace.
                is_rule = name.startswith("custom_") and not isinstance(value, _READABLE)
                if value is not None and not is_rule:
                    self.add((parameter, value))
            return [next(numbers) for _ in equation.outvars]

        arguments = traced.in_avals
        if not isinstance(traced, ClosedJaxpr):
            arguments = [variable.aval for variable in (*traced.constvars, *traced.invars)]
        self.add([argument.str_short() for argument in arguments])
        inputs = [next(numbers) for _ in arguments]
        self.add(str(interpret(traced, inputs, constant, apply, inlines=lambda _: False)))


def digest_of(traced: ClosedJaxpr | Jaxpr) -> Digest:
    """Return the digest of one jaxpr."""
    hasher = Hasher()
    hasher.add_jaxpr(traced)
    return hasher.digest()


def _digest_of_inner(traced: ClosedJaxpr | Jaxpr) -> Digest:
    if (digest := _known.get(traced)) is None:
        digest = _known[traced] = digest_of(traced)
    return digest
