"""This plot shows a design's objective around its optimum."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspc.io.canvas import axes, legend, require_single
from jaxspc.io.words import short_name
from jaxspc.runtime import entry_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@entry_point
def plot_design(best: Any, ax: Axes | None = None) -> Axes:
    """Draw the objective against a design's first free field, with the limit recalibrated.

    It returns the Matplotlib `Axes`.

    Source:
        The values are the `profile` of the result of `design`.

    Example:
        >>> import jaxspc as spc
        >>> ax = spc.plot_design(spc.design(spc.Cusum(), 400, spc.Uniform(0.5, 4)))
        >>> ax.figure.savefig("objective.png")
    """
    require_single(best.objective, "the design")
    if not best.free:
        raise ValueError("the design has no free field to draw the objective against")
    name = best.free[0]
    values, objectives = map(np.asarray, best.profile())
    chosen, objective = getattr(best.chart.owner_of(name), name), float(best.objective)

    ax = axes(ax)
    ax.plot(values, objectives, label="at the same in-control run length")
    ax.plot(chosen, objective, "o", color="C3", label=f"{short_name(best.chart)}: {objective:.5g}")
    if ax.get_ylim()[1] > 3 * objective > 0:
        # A steep flank would flatten the valley that matters.
        ax.set_ylim(0.9 * min(objective, np.nanmin(objectives)), 3 * objective)
    ax.set(xlabel=name, ylabel="objective")
    ax.grid(alpha=0.3)
    legend(ax, loc="upper center")
    return ax
