"""Processes that hold a list of values are built here from their flags."""

import os
from collections.abc import Callable

import numpy as np

import jaxspc as spc
from jaxspc.cli.registry import LIST_PROCESSES

FORM = "FILE[,COLUMN[,WEIGHTS]]"
FORMS = ", ".join(f"{name}:{FORM}" for name in LIST_PROCESSES)


def _columns(path: str, names: list[str]) -> list[np.ndarray]:
    """Read a file's column of values, and its column of weights if one is named."""
    from jaxspc.io.files import read_samples

    sides = {"weights": names[1]} if len(names) > 1 else {}
    samples = read_samples(path, values=names[:1], sides=sides).samples
    if isinstance(samples, dict) or samples.owners is not None:
        raise ValueError(f"{path} has several columns of numbers: name one, as in {path},COLUMN")
    return [column[samples.present] for column in (samples.values, *samples.sides.values())]


def listed_process(text: str) -> spc.Process:
    """Build a process from `NAME:FILE,COLUMN,WEIGHTS`, or from values as in `NAME:1,2,3`."""
    name, _, listed = text.partition(":")
    kind: Callable[..., spc.Process] = LIST_PROCESSES[name.lower()]
    words = listed.split(",")
    for count in range(min(3, len(words))):
        if os.path.isfile(path := ",".join(words[: len(words) - count])):
            return kind(*_columns(path, words[len(words) - count :]))
    try:
        values = [float(word) for word in words]
    except ValueError:
        raise ValueError(
            f"--process takes {name}:{FORM} or {name}:A,B,C; there is no file {words[0]!r}"
        ) from None
    return kind(values)
