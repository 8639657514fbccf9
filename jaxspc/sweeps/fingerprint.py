"""A digest of the user's own code in a sweep's arguments, and of the values that it reads.

It only decides how much of a store is computed again on resuming, so a change that it misses is
still looked for in a sample of the points, and one that it imagines costs only time.
"""

from __future__ import annotations

import dis
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxspc.core import Model

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_WRITES = ("STORE_GLOBAL", "STORE_DEREF")


def _is_users(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    if package == "jaxspc" or package in sys.stdlib_module_names - {"__main__"}:
        return False
    path = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return package == "__main__" or not path.startswith(_INSTALLED)


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    """A function's code and defaults, and the globals and closures that it only reads."""
    codes = list(_nested(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    written = {op.argval for c in codes for op in dis.get_instructions(c) if op.opname in _WRITES}
    for code in codes:
        constants = (x for x in code.co_consts if not isinstance(x, types.CodeType))
        yield code.co_code, code.co_names, *constants
    yield function.__defaults__, *(function.__kwdefaults__ or {}).values()
    known = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():
            known[name] = cell.cell_contents
    for name, value in known.items():
        if isinstance(value, types.ModuleType) and _is_users(value.__name__):
            yield tuple(vars(value).get(attribute) for attribute in names)
        elif name not in written:
            yield value


class _Walk:
    def __init__(self) -> None:
        self.found_code = False
        self.digest = hashlib.sha256()
        # Holding the objects keeps their ids from being used again.
        self.seen: dict[int, Any] = {}

    def add(self, value: Any) -> None:
        if isinstance(value, str | bytes | int | float | np.generic | None):
            self.digest.update(repr(value).encode())
        elif isinstance(value, np.ndarray | jax.Array):
            if jax.dtypes.issubdtype(value.dtype, np.number):
                self.digest.update(np.asarray(value).tobytes())
        elif id(value) not in self.seen:
            self.seen[id(value)] = value
            for inner in self._inside(value):
                self.add(inner)

    def _inside(self, value: Any) -> Iterator[Any]:
        # Lists, dicts and objects are left out, since a log or a cache changes with every call.
        if isinstance(value, tuple):
            yield from value
        elif isinstance(value, functools.partial):
            yield value.func, value.args, *value.keywords.items()
        elif isinstance(value, types.MethodType):
            yield value.__func__, value.__self__
        elif isinstance(value, property | staticmethod | classmethod):
            yield value.fget if isinstance(value, property) else value.__func__
        elif isinstance(value, types.FunctionType) and _is_users(value.__module__):
            self.found_code = True
            yield from _read_by(value)
        elif isinstance(value, type):
            for kind in value.__mro__:
                if _is_users(kind.__module__):
                    self.found_code = True
                    own = sorted(vars(kind).items())
                    yield from (x for name, x in own if name[:2] != "__" or name == "__call__")
        elif isinstance(value, Model) or _is_users(type(value).__module__):
            yield type(value)
            if isinstance(value, Model):
                yield from vars(value).values()
        elif callable(value):
            yield getattr(value, "__wrapped__", None)


def fingerprint(values: tuple[Any, ...]) -> str | None:
    """None if no code of the user's is reached."""
    walk = _Walk()
    walk.add(values)
    return walk.digest.hexdigest() if walk.found_code else None
