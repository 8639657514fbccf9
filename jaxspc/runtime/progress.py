"""Shows what is being done, once it has taken a few seconds, on a terminal or in a notebook."""

from __future__ import annotations

import sys
import threading
import time
from functools import cache
from typing import Self

PATIENCE = 2.5
_under_way: list[Activity] = []
_drawing = threading.RLock()
_shown = ""


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()


def _draw(line: str) -> None:
    global _shown
    with _drawing:
        if line != _shown:
            sys.stderr.write(f"\r{line:<{len(_shown)}}" + "\r" * (not line))
            sys.stderr.flush()
            _shown = line


def _refresh() -> None:
    with _drawing:
        if not _under_way or any(one.shown is False for one in _under_way):
            return
        whole = _under_way[0]
        if (spent := time.monotonic() - whole.start) > PATIENCE or whole.shown:
            clock = f"{spent:.0f} s"
            if whole.total and whole.done:
                clock += f", about {spent * (whole.total / whole.done - 1):.0f} s left"
            doing = dict.fromkeys(map(str, _under_way))
            _draw(f"jaxspc: {', '.join(doing)} ({clock})"[:79])


def _watch() -> None:
    while True:
        time.sleep(0.25)
        _refresh()


@cache
def _start_watching() -> None:
    threading.Thread(target=_watch, name="jaxspc-progress", daemon=True).start()


class Activity:
    """A context for work that may be long. Add to `done` as it goes, of a `total` if known.

    With `shown` true it appears at once, watched or not; false hides it and all that is inside it.
    """

    def __init__(self, name: str, total: int | None = None, shown: bool | None = None) -> None:
        self.name, self.total, self.shown, self.done, self.start = name, total, shown, 0, 0.0

    def __str__(self) -> str:
        if self.total:
            return f"{self.name} {self.done / self.total:.0%}"
        return f"{self.name}, step {self.done}" if self.done else self.name

    def __enter__(self) -> Self:
        if _under_way or self.shown or _is_watched():
            _start_watching()
            self.start = time.monotonic()
            _under_way.append(self)
            if self.shown:
                _refresh()
        return self

    def __exit__(self, *_: object) -> None:
        if self.start:
            with _drawing:
                _under_way.remove(self)
                if not _under_way:
                    _draw("")
