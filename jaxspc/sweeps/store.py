"""A sweep on disk: `sweep.json` with its settings, and one `.npz` file for each finished block."""

from __future__ import annotations

import contextlib
import json
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import jax
import numpy as np

from jaxspc.core import Model
from jaxspc.core.storage import Json, PathLike, atomic_write
from jaxspc.sweeps.blocks import Block
from jaxspc.sweeps.plan import SweepPlan
from jaxspc.sweeps.staleness import TracedCode, first_change

FORMAT, VERSION = "jaxspc sweep", 1


class Manifest(TypedDict):
    """This is the content of `sweep.json`. Release 0.2.0 wrote no "traced_code"."""

    format: str
    version: int
    settings: dict[str, Any]
    traced_code: NotRequired[TracedCode | None]


def _described(value: Any) -> Json:
    """Return a setting as JSON, for comparison with a stored one."""
    if isinstance(value, Model):
        # Defaults are left out, so that a release which adds a field can resume an older sweep.
        fields = {name: _described(getattr(value, name)) for name in value.defaults}
        given = {name: x for name, x in fields.items() if x != _described(value.defaults[name])}
        return {"type": type(value).__name__} | given
    if isinstance(value, Mapping):
        return {name: _described(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if callable(value):
        return "a function"
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return value.tolist() if hasattr(value, "tolist") else value


def settings_of(plan: SweepPlan) -> dict[str, Json]:
    """Return everything that must be the same for a sweep to resume."""
    settings = {
        "what": plan.what,
        "arguments": plan.arguments,
        "over": list(plan.axes.items()),
        "gradients": plan.gradients,
        "block": plan.block,
        "float64": bool(plan.double),
    }
    return {name: _described(value) for name, value in settings.items()}


class Store:
    """A store is the folder that keeps a sweep's settings and finished blocks."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self.manifest = self.folder / "sweep.json"

    def settings(self) -> dict[str, Any]:
        """Return the stored settings, as `settings_of` gave them."""
        return self._content()["settings"]

    def _content(self) -> Manifest:
        try:
            content = json.loads(self.manifest.read_bytes())
            known, version = content["format"] == FORMAT, content["version"]
        except FileNotFoundError:
            raise ValueError(f"{self.folder} holds no sweep: it has no sweep.json") from None
        except (ValueError, KeyError, TypeError):
            known = False
        if not known:
            raise ValueError(f"{self.manifest} is damaged, or was not written by a sweep")
        if version != VERSION:
            raise ValueError(
                f"{self.manifest} has format version {version!r}, and this jaxspc reads version "
                f"{VERSION}; upgrade jaxspc"
            )
        return content

    def require_empty(self) -> None:
        """Refuse a folder that holds anything but hidden files."""
        if self.folder.exists() and any(not x.name.startswith(".") for x in self.folder.iterdir()):
            raise ValueError(f"{self.folder} holds other files; give store a new or empty folder")

    def begin(self, plan: SweepPlan, code: TracedCode | None = None) -> None:
        """Start a sweep in a new or empty folder, or make sure that the one there is the same."""
        wanted = settings_of(plan)
        if not self.manifest.exists():
            self.require_empty()
            self.folder.mkdir(parents=True, exist_ok=True)
            with atomic_write(self.manifest) as stream:
                content = {"format": FORMAT, "version": VERSION, "settings": wanted}
                stream.write(json.dumps(content | {"traced_code": code}).encode())
            return
        kept = self._content()
        stored = kept["settings"]
        # Compared as text, because NaN differs from itself.
        changed = [name for name in wanted if _text(wanted[name]) != _text(stored.get(name))]
        if changed:
            raise ValueError(
                f"{self.folder} holds a sweep with different settings ({', '.join(changed)}); "
                "repeat the original call, or give store another folder"
            )
        names = (re.fullmatch(r"block-(\d+)\.npz", path.name) for path in self.folder.iterdir())
        finished = sorted(int(name[1]) for name in names if name)
        change = first_change(
            plan, kept.get("traced_code"), finished, lambda i: self.read(i, len(plan.span(i)))
        )
        if change:
            raise ValueError(
                f"{self.folder} holds a sweep with different settings (a function, a class or "
                f"jaxspc itself has changed): {change}; give store another folder"
            )

    def clear_scratch(self) -> None:
        """Remove what a sweep was writing when it was killed."""
        for pattern in (".block-*.npz.*.tmp", ".sweep.json.*.tmp"):
            for path in self.folder.glob(pattern):
                with contextlib.suppress(OSError):
                    path.unlink()

    def _path(self, index: int) -> Path:
        return self.folder / f"block-{index:08d}.npz"

    def write(self, index: int, block: Block) -> None:
        """Write a finished block atomically."""
        with atomic_write(self._path(index)) as stream:
            np.savez(
                stream,
                version=VERSION,
                names=np.array(list(block.columns), dtype=str),
                columns=np.array(list(block.columns.values())),
                codes=block.codes,
                reasons=np.array(block.reasons),
            )

    def read(self, index: int, count: int) -> Block | None:
        """Return the block, or None if it is absent or fails its checksum."""
        try:
            with self._path(index).open("rb") as stream, np.load(stream) as content:
                columns = dict(zip(content["names"].tolist(), content["columns"], strict=True))
                block = Block(columns, content["codes"], content["reasons"].tolist())
        except (FileNotFoundError, zipfile.BadZipFile, EOFError, KeyError, ValueError):
            return None
        return block if len(block.codes) == count else None


def _text(value: Json) -> str:
    return json.dumps(value, sort_keys=True)
