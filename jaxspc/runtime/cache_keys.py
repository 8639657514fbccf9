"""Names a compiled program for the cache on disk, by everything that decides its machine code."""

from __future__ import annotations

import dataclasses
import enum
import hashlib
import importlib.metadata
import os
import platform
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxspc.core.provenance import is_built_in, is_in_package
from jaxspc.runtime.digest import Digest

PACKAGE = Path(__file__).parents[1]
_PLAIN = (type(None), bool, int, float, str, bytes)
_CONTAINERS = (type(None), tuple, list, dict)
# JAX's settings that change what a program computes, or how well it is optimised.
_SETTINGS = (
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_disable_most_optimizations",
    "jax_optimization_level",
    "jax_exec_time_optimization_effort",
    "jax_memory_fitting_level",
    "jax_memory_fitting_effort",
)


def _source_stamps() -> list[tuple[str, int, int]]:
    found = [(path, path.stat()) for path in sorted(PACKAGE.rglob("*.py"))]
    return [(str(path), status.st_size, status.st_mtime_ns) for path, status in found]


# Taken on import: a file that is replaced later no longer holds the code that runs.
_LOADED = _source_stamps()


@cache
def source_digest() -> str | None:
    """Return a hash of the package's source, or None if that has changed since it was imported."""
    if not _LOADED or _source_stamps() != _LOADED:
        return None
    digest = hashlib.sha256()
    for path, *_ in _LOADED:
        digest.update(Path(path).read_bytes())
    return digest.hexdigest()


@cache
def _processor() -> str:
    """Return the instruction set, which machines that share a home folder need not share."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.processor() + platform.node()


@cache
def _versions() -> tuple[str, ...]:
    found = [platform.python_version()]
    for library in ("jax", "jaxlib", "numpy", "scipy", "optax"):
        with suppress(importlib.metadata.PackageNotFoundError):
            found.append(f"{library} {importlib.metadata.version(library)}")
    return tuple(found)


def environment(device: jax.Device) -> str:
    """Describe the libraries, their settings and the hardware."""
    hardware = device.client.platform_version, device.device_kind, device.id, jax.device_count()
    settings = [jax.config.values.get(name) for name in _SETTINGS], os.environ.get("XLA_FLAGS", "")
    return repr((_versions(), hardware, platform.machine(), _processor(), settings))


class _NotOursError(Exception):
    """Something in a program's name is not fixed by the package's source alone."""


def _qualified_name(thing: type | FunctionType) -> str:
    is_ours = is_built_in(thing) if isinstance(thing, type) else is_in_package(thing)
    if not is_ours and thing not in _CONTAINERS:
        raise _NotOursError
    return f"{thing.__module__}.{thing.__qualname__}"


def _described(thing: object) -> object:
    if type(thing) in _PLAIN or isinstance(thing, np.dtype | np.generic):
        return thing
    if isinstance(thing, Digest):
        raise _NotOursError
    if isinstance(thing, type | FunctionType):
        return _qualified_name(thing)
    if isinstance(thing, PyTreeDef):
        return _described(thing.node_data()), [_described(child) for child in thing.children()]
    if isinstance(thing, enum.Enum):
        return _qualified_name(type(thing)), thing.name
    if isinstance(thing, tuple | list):
        return _qualified_name(type(thing)), [_described(part) for part in thing]
    if dataclasses.is_dataclass(thing):
        parts = [getattr(thing, field.name) for field in dataclasses.fields(thing)]
        return _qualified_name(type(thing)), [_described(part) for part in parts]
    raise _NotOursError


def portable_name(name: object) -> str | None:
    """Return text that means the same program in any process, or None if it holds user code."""
    with suppress(_NotOursError, OSError):
        if source := source_digest():
            return repr((source, _described(name)))
    return None
