"""Keeps compiled programs on disk between processes. Any failure here costs only time."""

from __future__ import annotations

import hashlib
import os
import tempfile
import time
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 256 * 2**20
# The first bytes of an entry: its format, and that format's version.
HEADER = b"jaxspc program 1\n"
ABANDONED_AFTER = 3600


def is_on() -> bool:
    return os.environ.get("JAXSPC_CACHE", "").lower() not in ("0", "off", "false", "no")


def _folder() -> Path:
    """Return the cache's folder. Entries hold machine code, so nobody else may write there."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxspc"
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder = home / "programs"
    folder.mkdir(mode=0o700, exist_ok=True)
    if hasattr(os, "getuid"):
        for status in (home.stat(), folder.stat()):
            if status.st_uid != os.getuid() or status.st_mode & 0o022:
                raise PermissionError(f"{folder} is not private")
    return folder


def _seal(key: str, content: bytes) -> bytes:
    return HEADER + hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """Return what was written under this key, if it is there and whole."""
    with suppress(OSError, RuntimeError):
        path = _folder() / key
        stored, start = path.read_bytes(), len(_seal("", b""))
        if stored[:start] == _seal(key, stored[start:]):
            with suppress(OSError):
                path.touch()
            return stored[start:]
    return None


def write(key: str, content: bytes) -> None:
    """Write an entry. It appears at once or not at all, so that processes need no lock."""
    with suppress(OSError, RuntimeError):
        folder = _folder()
        handle, name = tempfile.mkstemp(".part", dir=folder)
        try:
            with open(handle, "wb") as stream:
                stream.write(_seal(key, content) + content)
            os.replace(name, folder / key)
        finally:
            Path(name).unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Drop the entries used longest ago, and what a killed process left behind."""
    entries = []
    for path in folder.iterdir():
        with suppress(OSError):
            status = path.stat()
            if path.suffix != ".part":
                entries.append((status.st_mtime, status.st_size, path))
            elif status.st_mtime < time.time() - ABANDONED_AFTER:
                path.unlink()
    kept = 0
    for _, size, path in sorted(entries, reverse=True):
        kept += size
        if kept > MOST_BYTES:
            with suppress(OSError):
                path.unlink()
