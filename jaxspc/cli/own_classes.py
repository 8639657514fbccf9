"""A user's own chart or process, named on the command line. Only a flag ever causes an import."""

import argparse
import contextlib
import importlib
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from jaxspc.core import suggestion

Base = TypeVar("Base")

_NAMED = re.compile(r"(?P<module>.+\.py|[^\W\d][\w.]*):(?P<name>[^\W\d]\w*)(:(?P<numbers>.*))?")


def imported(module: str) -> ModuleType:
    """Import a module by its name or by its file, from the current folder or the path."""
    folder, name = Path.cwd(), module
    if module.endswith(".py"):
        if not Path(module).is_file():
            raise ValueError(f"there is no file {module}")
        folder, name = Path(module).resolve().parent, Path(module).stem
    # It stays, as the module may import its neighbours later.
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        found = importlib.import_module(name)
    except Exception as error:
        raise ValueError(f"cannot import {module}: {type(error).__name__}: {error}") from None
    if module.endswith(".py") and Path(found.__file__ or "").resolve() != Path(module).resolve():
        raise ValueError(f"cannot import {module}: another module is called {name}; rename it")
    return found


def own_class(text: str, base: type[Base]) -> tuple[type[Base], str] | None:
    """Return the class that `MODULE:CLASS` names and the text after it, or else None."""
    if (named := _NAMED.fullmatch(text)) is None:
        return None
    module = imported(named["module"])
    kind = getattr(module, named["name"], None)
    if not (isinstance(kind, type) and issubclass(kind, base)):
        kinds = [n for n, x in vars(module).items() if isinstance(x, type) and issubclass(x, base)]
        raise ValueError(
            f"{named['module']} has no subclass of jaxspc.{base.__name__} called {named['name']}"
            + suggestion(named["name"], kinds)
        )
    return kind, named["numbers"] or ""


def parsed_value(text: str) -> float | str:
    """Parse the value of a static field: an integer, a number, true, false, or else text."""
    for convert in (int, float):
        with contextlib.suppress(ValueError):
            return convert(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def assignment(text: str) -> tuple[str, float | str]:
    """Parse `NAME=VALUE`."""
    name, equals, value = text.partition("=")
    if not (equals and name):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE as in width=2.5, got {text!r}")
    try:
        return name.replace("-", "_"), float(value)
    except ValueError:
        return name.replace("-", "_"), parsed_value(value)
