"""Charts, baselines and monitoring state as versioned JSON, and atomic writing of any file."""

from __future__ import annotations

import contextlib
import dataclasses
import importlib
import json
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import jax
import numpy as np

from jaxspc.core import Model, is_traced, suggestion
from jaxspc.processes import Process

PathLike: TypeAlias = str | os.PathLike[str]

VERSION = 1
MAX_BYTES = 64 * 2**20


class Record:
    """A dataclass, other than a model, that can be saved. It checks its own fields when built."""


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` once the block ends, and vanishes if the block fails."""
    given = Path(path)
    if given.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if given.exists() and not given.is_file():
        # A pipe or a device is written to, never replaced.
        with given.open("wb") as stream:
            yield stream
        return
    target = given.resolve()
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {given.parent}")
    scratch = target.with_name(f".{target.name[:64]}.{secrets.token_hex(6)}.tmp")
    try:
        with scratch.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, scratch)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(scratch, target)
    except OSError as error:
        if error.filename == str(scratch):
            raise type(error)(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        scratch.unlink(missing_ok=True)


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "jaxspc"


def _stored_name(kind: type) -> str:
    return kind.__name__ if _is_ours(kind) else f"{kind.__module__}.{kind.__name__}"


def _descendants(kind: type[Any]) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def _class_named(name: Any) -> type:
    """Looks only among classes that are already defined: a file never names an import."""
    known = [*_descendants(Model), *_descendants(Record)]
    found = [kind for kind in known if _stored_name(kind) == name]
    if not found and "." not in str(name) and "jaxspc.monitoring" not in sys.modules:
        # States and baselines are ours, but their module is loaded on first use.
        importlib.import_module("jaxspc.monitoring")
        return _class_named(name)
    if not found and "." in str(name):
        # A user's class may have moved, as from a script into a module.
        short = str(name).rpartition(".")[2]
        found = [kind for kind in known if kind.__name__ == short and not _is_ours(kind)]
    if len(set(map(_stored_name, found))) != 1:
        hint = suggestion(name, map(_stored_name, known))
        raise ValueError(
            f"its type {name!r} is unknown{hint}; define or import your own class first"
        )
    return found[-1]


def _encode(value: Any) -> Any:
    if isinstance(value, Model | Record):
        names = [field.name for field in dataclasses.fields(value)]  # type: ignore[arg-type]
        fields = {name: _encode(getattr(value, name)) for name in names}
        return {"type": _stored_name(type(value)), "fields": fields}
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if isinstance(value, str | int | float | None):
        return value
    raise ValueError(f"a field that holds a {type(value).__name__} cannot be saved as JSON")


def _decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return tuple(_decode(item) for item in stored)
    if not isinstance(stored, dict):
        return stored
    if set(stored) == {"float"}:
        return float(stored["float"])
    if set(stored) != {"type", "fields"} or not isinstance(stored["fields"], dict):
        raise ValueError('each object needs just a "type" and its "fields"')
    kind = _class_named(stored["type"])
    names = [field.name for field in dataclasses.fields(kind)]
    if foreign := [name for name in stored["fields"] if name not in names]:
        hint = suggestion(foreign[0], names)
        raise ValueError(f"{kind.__name__} has no field {foreign[0]!r}{hint}")
    return kind(**{name: _decode(value) for name, value in stored["fields"].items()})


def save(obj: Any, path: PathLike, process: Process | None = None) -> None:
    """Write a chart, process, prior, baseline or monitoring state as JSON, atomically.

    With a chart, `process` records the in-control process that it was designed for, which
    `jaxspc monitor --chart FILE` then uses.

    Source:
        The format is jaxspc's own: see docs/files.md.

    Example:
        >>> import jaxspc as spc
        >>> spc.save(spc.Cusum(k=5, h=8), "counts.json", process=spc.Poisson(4))
    """
    if not isinstance(obj, Model | Record):
        raise ValueError(
            "save takes a chart, a process, a baseline or a monitoring state (a result's .chart, "
            f".baseline or .state), got a {type(obj).__name__}"
        )
    if not isinstance(process, Process | None):
        raise ValueError(f"process must be a process such as Poisson(4), got {process!r}")
    if is_traced((obj, process)):
        raise ValueError("save needs concrete values: call it outside jit, vmap and grad")
    document = {"format": "jaxspc", "version": VERSION, "object": _encode(obj)}
    if process is not None:
        document["process"] = _encode(process)
    # What could not be read back must not replace a good file.
    _decode(document["object"])
    text = json.dumps(document, indent=2, allow_nan=False) + "\n"
    if len(text) > MAX_BYTES:
        raise ValueError(f"this {type(obj).__name__} is over the limit of {MAX_BYTES >> 20} MiB")
    with atomic_write(path) as stream:
        stream.write(text.encode())


def _read(path: PathLike, entry: str) -> Any:
    with open(path, "rb") as stream:
        content = stream.read(MAX_BYTES + 1)
    try:
        if len(content) > MAX_BYTES:
            raise ValueError(f"it is over the limit of {MAX_BYTES >> 20} MiB")
        try:
            document = json.loads(content)
        except ValueError as error:
            raise ValueError(f"it is not JSON ({error})") from None
        if not isinstance(document, dict) or document.get("format") != "jaxspc":
            raise ValueError("it was not written by jaxspc.save or --save")
        if (version := document.get("version")) != VERSION:
            raise ValueError(f"it has format version {version!r}; this jaxspc reads {VERSION}")
        found = _decode(document.get(entry))
        if not isinstance(found, Model | Record if entry == "object" else Process | None):
            raise ValueError(f'its "{entry}" is missing or of the wrong kind')
        return found
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"cannot load {path}: {error}") from None


def load(path: PathLike) -> Any:
    """Read what `save` wrote. Its fields are checked as if it were built by hand.

    A chart comes back alone; `jaxspc.storage.load_process` returns a process saved with it.

    Source:
        The format is jaxspc's own: see docs/files.md.

    Example:
        >>> import jaxspc as spc
        >>> spc.save(spc.Cusum(k=0.5, h=4), "chart.json")
        >>> spc.load("chart.json")
        Cusum(k=0.5, h=4.0)
    """
    return _read(path, "object")


def load_process(path: PathLike) -> Process | None:
    """The in-control process that was saved with a chart, if one was."""
    return _read(path, "process")
