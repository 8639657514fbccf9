"""Every picture gets its axes here, keeps users' text as text, and is written to a file."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from jaxspc.core.storage import PathLike, atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "tif", "tiff", "webp")
SIZE = (8.0, 4.8)


def axes(ax: Axes | None) -> Axes:
    """Return the caller's axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=SIZE, layout="constrained")[1]


def literal(text: object, width: int = 90) -> str:
    """Put a user's text on one line, safe from being read as mathematics between dollar signs."""
    line = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(text))
    return (line if len(line) <= width else line[: width - 1] + "…").replace("$", r"\$")


def legend(ax: Axes, **placement: Any) -> None:
    """Add a legend that, unlike Matplotlib's own, keeps a label that starts with an underscore."""
    named = [
        artist
        for artist in (*ax.patches, *ax.lines)
        if (label := str(artist.get_label())) and not re.fullmatch(r"_child\d+|_nolegend_", label)
    ]
    box = ax.legend(named, ["label"] * len(named), fontsize="small", **placement)
    for text, artist in zip(box.get_texts(), named, strict=True):
        text.set_text(artist.get_label())


def require_single(value: ArrayLike, name: str) -> None:
    if np.ndim(value):
        raise ValueError(f"{name} must be a single one, got a batch of shape {np.shape(value)}")


def check_plot_path(path: PathLike) -> str:
    """Return the picture format that a file's name asks for. Call it before any long work."""
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in FORMATS:
        endings = ", ".join(f".{ending}" for ending in FORMATS)
        raise ValueError(f"a plot's file name must end in one of {endings}; got {str(path)!r}")
    return kind


def render(draw: Callable[[Axes], object], stream: BinaryIO, kind: str) -> None:
    """Draw on a figure of its own, which needs no display and leaves pyplot alone."""
    import matplotlib
    from matplotlib.figure import Figure

    settings: Any = {"text.usetex": False, "text.parse_math": True, "agg.path.chunksize": 10_000}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        figure = Figure(figsize=SIZE, layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(stream, format=kind, dpi=120)


def save_plot(draw: Callable[[Axes], object], path: PathLike) -> None:
    """Write the picture that `draw(ax)` makes, in the format of the file's extension."""
    kind = check_plot_path(path)
    with atomic_write(path) as stream:
        render(draw, stream, kind)
