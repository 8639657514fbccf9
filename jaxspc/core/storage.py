"""Models and records are stored as versioned JSON, and any file is written atomically."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, ClassVar, TypeAlias, TypeVar

import jax
import numpy as np

from jaxspc.core.model import Model
from jaxspc.core.spelling import suggestion

PathLike: TypeAlias = str | os.PathLike[str]
Json: TypeAlias = "dict[str, Json] | list[Json] | str | int | float | None"
T = TypeVar("T")

VERSION = 1
MAX_BYTES = 64 * 2**20


class Record:
    """A record is a dataclass, other than a model, that can be saved.

    A record checks its own fields when it is built. Defining a subclass of `Record` or `Model` is
    all it takes to register it. A class that is renamed sets `stored_as` to its released name.
    """

    stored_as: ClassVar[str]


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a binary file that replaces `path` when the block ends, unless the block fails."""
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
    if not _is_ours(kind):
        return f"{kind.__module__}.{kind.__name__}"
    return vars(kind).get("stored_as", kind.__name__)


def _descendants(kind: type[object]) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def _class_named(name: Json, import_more: Callable[[], None] | None) -> type:
    """Find a class among those already defined, so that a file never names an import."""
    known = [*_descendants(Model), *_descendants(Record)]
    found = [kind for kind in known if _stored_name(kind) == name]
    if not found and import_more is not None and "." not in str(name):
        import_more()
        return _class_named(name, None)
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


def _encode(value: object) -> Json:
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


def _decode(stored: Json, import_more: Callable[[], None] | None = None) -> object:
    if isinstance(stored, list):
        return tuple(_decode(item, import_more) for item in stored)
    if not isinstance(stored, dict):
        return stored
    if set(stored) == {"float"} and isinstance(stored["float"], str | int | float):
        return float(stored["float"])
    if set(stored) != {"type", "fields"} or not isinstance(stored["fields"], dict):
        raise ValueError('each object needs just a "type" and its "fields"')
    kind = _class_named(stored["type"], import_more)
    names = [field.name for field in dataclasses.fields(kind)]
    if foreign := [name for name in stored["fields"] if name not in names]:
        hint = suggestion(foreign[0], names)
        raise ValueError(f"{kind.__name__} has no field {foreign[0]!r}{hint}")
    return kind(**{name: _decode(value, import_more) for name, value in stored["fields"].items()})


def write(path: PathLike, entries: Mapping[str, Model | Record]) -> None:
    """Write a document with these entries, of which "object" is the thing that is saved."""
    encoded = {name: _encode(value) for name, value in entries.items()}
    # What could not be read back must not replace a good file.
    _decode(encoded["object"])
    document = {"format": "jaxspc", "version": VERSION, **encoded}
    text = json.dumps(document, indent=2, allow_nan=False) + "\n"
    if len(text) > MAX_BYTES:
        name = type(entries["object"]).__name__
        raise ValueError(f"this {name} is over the limit of {MAX_BYTES >> 20} MiB")
    with atomic_write(path) as stream:
        stream.write(text.encode())


def read(
    path: PathLike, entry: str, kinds: tuple[type[T], ...], import_more: Callable[[], None]
) -> T:
    """Read one entry of a document, which must be of one of these kinds.

    `import_more` is called when the file names a class of the package that is not yet defined.
    """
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
        found = _decode(document.get(entry), import_more)
        if not isinstance(found, kinds):
            raise ValueError(f'its "{entry}" is missing or of the wrong kind')
        return found
    except RecursionError:
        raise ValueError(f"cannot load {path}: it is nested past the limit of recursion") from None
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"cannot load {path}: {error}") from None
