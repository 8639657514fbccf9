"""What a compiled program depends on: our source, the machine, and any code of the user's."""

from __future__ import annotations

import dataclasses
import hashlib
import os
import platform
from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

PACKAGE = Path(__file__).parents[1]
_PLAIN = (type(None), bool, int, float, str, bytes)
_LIBRARIES = ("builtins", "jax", "jaxlib", "jaxspc", "numpy", "scipy", "typing", "abc")


def _source_stamps() -> list[tuple[str, int, int]]:
    found = [(path, path.stat()) for path in sorted(PACKAGE.rglob("*.py"))]
    return [(str(path), status.st_size, status.st_mtime_ns) for path, status in found]


# Taken on import: a file that is replaced later no longer holds the code that runs.
_LOADED = _source_stamps()


@cache
def _source() -> str | None:
    if not _LOADED or _source_stamps() != _LOADED:
        return None
    digest = hashlib.sha256()
    for path, *_ in _LOADED:
        digest.update(Path(path).read_bytes())
    return digest.hexdigest()


@cache
def _processor() -> str:
    """Machines that share a home folder need not share their instruction set."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.processor() + platform.node()


def surroundings(device: Any) -> str:
    """Everything outside the program itself that decides its machine code."""
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()  # type: ignore[attr-defined]
    hardware = device.client.platform_version, device.device_kind, device.id, jax.device_count()
    return repr(
        (versions, hardware, platform.machine(), _processor(), os.environ.get("XLA_FLAGS", ""))
    )


class _ForeignError(Exception):
    """Something is not fixed by our source alone."""


def _is_library(thing: Any) -> bool:
    return (getattr(thing, "__module__", None) or "").partition(".")[0] in _LIBRARIES


def _methods(kind: type) -> Iterator[Any]:
    for base in kind.__mro__:
        for member in vars(base).values():
            member = getattr(member, "__func__", None) or getattr(member, "fget", None) or member
            if isinstance(member, FunctionType):
                yield member


def _name(thing: Any) -> str:
    name = f"{thing.__module__}.{thing.__qualname__}"
    methods = _methods(thing) if isinstance(thing, type) else ()
    # Methods that dataclasses and named tuples generate have no file.
    patched = any(
        not _is_library(method)
        and method.__module__ not in ("dataclasses", "collections", "reprlib")
        and method.__code__.co_filename != "<string>"
        for method in methods
    )
    if not _is_library(thing) or "<" in name or patched:
        raise _ForeignError
    return name


def _spelled(thing: Any) -> Any:
    if type(thing) in _PLAIN or isinstance(thing, np.dtype | np.generic):
        return thing
    if isinstance(thing, type | FunctionType):
        return _name(thing)
    if isinstance(thing, PyTreeDef):
        return _spelled(thing.node_data()), [_spelled(child) for child in thing.children()]
    if isinstance(thing, tuple | list):
        return _name(type(thing)), [_spelled(part) for part in thing]
    if dataclasses.is_dataclass(thing):
        parts = [getattr(thing, field.name) for field in dataclasses.fields(thing)]
        return _name(type(thing)), [_spelled(part) for part in parts]
    raise _ForeignError


def spelled_out(thing: Any) -> str | None:
    """Text that fixes the thing's meaning in any process; None if it holds code of the user's."""
    with suppress(_ForeignError, OSError):
        if source := _source():
            return repr((source, _spelled(thing)))
    return None


@lru_cache(maxsize=1024)
def _users_classes(structure: PyTreeDef) -> tuple[type, ...]:
    node = structure.node_data()
    own = () if node is None or _is_library(node[0]) else (node[0],)
    return own + tuple(kind for child in structure.children() for kind in _users_classes(child))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _state(thing: Any, seen: set[int], names: tuple[str, ...] = ()) -> Hashable:
    """`names` are the attributes that the code in hand may read from an object."""
    if type(thing) in _PLAIN or isinstance(thing, np.generic):
        return repr(thing)
    if isinstance(thing, np.ndarray):
        return thing.shape, hash(thing.tobytes())
    if id(thing) in seen or isinstance(thing, jax.Array):
        return id(thing)
    seen.add(id(thing))
    if isinstance(thing, tuple | list | dict):
        parts = [*thing, *thing.values()] if isinstance(thing, dict) else thing
        return tuple(_state(part, seen, names) for part in parts)
    home = thing.__name__ if isinstance(thing, ModuleType) else ""
    if home.partition(".")[0] in _LIBRARIES or (not home and _is_library(thing)):
        return id(thing)
    if isinstance(thing, FunctionType):
        names, read = tuple(_names_in(thing.__code__)), [thing.__defaults__]
        read += [thing.__globals__[name] for name in names if name in thing.__globals__]
        with suppress(ValueError):
            read += [cell.cell_contents for cell in thing.__closure__ or ()]
        return thing.__code__, tuple(_state(value, seen, names) for value in read)
    held = getattr(thing, "__dict__", {})
    return id(thing), tuple(_state(held[name], seen, names) for name in names if name in held)


def edition(structure: PyTreeDef) -> int:
    """Changes when a class of the user's is edited in place, or a global that it reads is."""
    if not (classes := _users_classes(structure)):
        return 0
    seen: set[int] = set()
    members = [
        getattr(member, "__func__", None) or getattr(member, "fget", None) or member
        for kind in classes
        for base in kind.__mro__
        if not _is_library(base)
        for name, member in vars(base).items()
        if not name.startswith("__") and name not in ("domains", "options", "defaults")
    ]
    return hash(tuple(_state(member, seen) for member in members))
