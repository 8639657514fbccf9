"""A sweep's result is drawn here as a heat map over two axes of its grid."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jaxspc.io.canvas import axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_heat_map(
    grid: dict[str, np.ndarray],
    values: np.ndarray,
    name: str,
    fixed: dict[str, float],
    ax: Axes | None,
) -> Axes:
    """Draw a heat map, grey where a value is not finite, and logarithmic over a wide range."""
    ax = axes(ax)
    (x_name, x), (y_name, y) = grid.items()
    across, up = np.argsort(x), np.argsort(y)
    shown = np.ma.masked_invalid(values[np.ix_(across, up)].T)
    wide = shown.count() and shown.min() > 0 and shown.max() > 50 * shown.min()
    mesh = ax.pcolormesh(
        x[across], y[up], shown, shading="nearest", norm="log" if wide else None, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=literal(name))
    where = ", ".join(f"{axis} = {value:g}" for axis, value in fixed.items())
    title = f"{name} at {where}" if where else name
    if np.ma.is_masked(shown):
        title += " (grey: no finite value)"
    ax.set(xlabel=literal(x_name), ylabel=literal(y_name), title=literal(title), facecolor="0.85")
    return ax
