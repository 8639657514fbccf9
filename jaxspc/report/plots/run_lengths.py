"""This plot shows a run-length distribution: exact, simulated and fitted."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol

import numpy as np

from jaxspc.core import Real
from jaxspc.io.canvas import axes, legend, literal, require_single
from jaxspc.runtime import entry_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHOWN_MASS = 0.995
MAX_BARS = 120


class Fitted(Protocol):
    """This is a distribution of run lengths, such as the result of `fit_gamma`."""

    def pmf(self, n: np.ndarray, /) -> Real: ...


class Exact(Fitted, Protocol):
    """This is a distribution that also has quantiles, such as the result of `run_length`."""

    def quantile(self, p: float, /) -> Real: ...


class Simulated(Protocol):
    """This is the result of `simulate`."""

    @property
    def lengths(self) -> Real: ...


def _last_length(
    exact: Exact | None, lengths: np.ndarray | None, fits: Mapping[str, Fitted]
) -> int:
    """Return the run length at which the picture ends."""
    if exact is not None:
        last = exact.quantile(SHOWN_MASS)
        require_single(last, "exact")
        if not np.isfinite(last):
            raise ValueError("the run length is too long to draw: the chart may never signal")
    elif lengths is not None:
        last = np.quantile(lengths, SHOWN_MASS)
    else:
        fit, last = next(iter(fits.values())), 16
        while last < 2**22 and np.sum(fit.pmf(np.arange(1, last + 1))) < SHOWN_MASS:
            last *= 2
    return max(int(last), 5)


def _finished(simulated: Simulated) -> tuple[np.ndarray, int]:
    """Return the lengths of the runs that signalled, and the number of all runs."""
    lengths = np.asarray(simulated.lengths, dtype=float)
    if lengths.ndim != 1:
        raise ValueError(f"simulated must be a single one, got lengths of shape {lengths.shape}")
    finished = np.isfinite(lengths)
    if np.shape(cut_off := getattr(simulated, "censored", False)) == lengths.shape:
        finished &= ~np.asarray(cut_off, dtype=bool)
    if not finished.any():
        raise ValueError("simulated holds no run that signalled")
    return lengths[finished], len(lengths)


@entry_point
def plot_run_length(
    exact: Exact | None = None,
    *,
    simulated: Simulated | None = None,
    fitted: Fitted | Mapping[str, Fitted] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the probability of each run length, as far as the 99.5% point.

    `exact` comes from `run_length` and `simulated` from `simulate`. `fitted` is anything with a
    `pmf(n)`, or a dict from label to such. Wide bars show the mean probability of their lengths.
    It returns the Matplotlib `Axes`.

    Source:
        After the figures of Chong and Pooi (2005).

    Example:
        >>> import jaxspc as spc
        >>> ax = spc.plot_run_length(spc.run_length(spc.Cusum(k=0.5, h=4), 1.0))
        >>> ax.figure.savefig("run-length.png")
    """
    fits: Mapping[str, Fitted] = {}
    if fitted is not None:
        fits = fitted if isinstance(fitted, Mapping) else {"fitted": fitted}
    if exact is None and simulated is None and not fits:
        raise ValueError("plot_run_length needs one of exact, simulated and fitted, got none")
    lengths, runs = (None, 0) if simulated is None else _finished(simulated)
    last = _last_length(exact, lengths, fits)
    # The geometric part resolves the early rise of a long distribution.
    spread = np.concatenate([np.linspace(1, last, 600), np.geomspace(1, last, 200)])
    n = np.unique(np.rint(spread).astype(np.int64))

    ax = axes(ax)
    if lengths is not None:
        width = math.ceil(last / MAX_BARS)
        edges = 0.5 + width * np.arange(math.ceil(last / width) + 1)
        heights = np.histogram(lengths, edges)[0] / (runs * width)
        cut_off = f", {runs - len(lengths):,} cut off" if runs > len(lengths) else ""
        ax.stairs(
            heights, edges, fill=True, color="0.8", label=f"simulated, {runs:,} runs{cut_off}"
        )
    if exact is not None:
        marker = "o" if last <= 60 else ""
        ax.plot(n, exact.pmf(n), color="black", marker=marker, markersize=3, label="exact")
    for index, (label, fit) in enumerate(fits.items()):
        dashes = ("--", "-.", ":")[index % 3]
        ax.plot(n, fit.pmf(n), linestyle=dashes, color=f"C{index}", label=literal(label))
    ax.set(xlabel="run length", ylabel="probability", xlim=(0, last + 0.5), ylim=(0, None))
    ax.locator_params(axis="x", integer=True)
    legend(ax, loc="upper right")
    return ax
