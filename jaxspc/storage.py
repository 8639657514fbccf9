"""Charts, processes, priors, baselines and monitoring states are saved and loaded here."""

from __future__ import annotations

import importlib
from typing import Any

from jaxspc.core import Model, is_traced
from jaxspc.core.storage import MAX_BYTES, PathLike, Record, atomic_write, read, write
from jaxspc.processes import Process

__all__ = ["MAX_BYTES", "atomic_write", "load", "load_process", "save"]

# These define classes that can be saved, and are not imported with the package.
LOADED_ON_DEMAND = ("jaxspc.design.economic", "jaxspc.monitoring.models")


def _import_stored_classes() -> None:
    for module in LOADED_ON_DEMAND:
        importlib.import_module(module)


def save(obj: Model | Record, path: PathLike, process: Process | None = None) -> None:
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
    write(path, {"object": obj} if process is None else {"object": obj, "process": process})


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
    return read(path, "object", (Model, Record), _import_stored_classes)


def load_process(path: PathLike) -> Process | None:
    """Return the in-control process that was saved with a chart, if one was."""
    kinds: tuple[type[Process | None], ...] = (Process, type(None))
    return read(path, "process", kinds, _import_stored_classes)
