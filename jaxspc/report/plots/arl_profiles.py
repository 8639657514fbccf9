"""This plot shows the ARL or ATS of several charts against the shift."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxspc.charts.base import Chart, require_chart
from jaxspc.charts.units import own_units, stated
from jaxspc.core import Domain, Real, batch_shape, checked
from jaxspc.exact import arl, ats
from jaxspc.io.canvas import axes, legend, literal
from jaxspc.io.words import short_name
from jaxspc.processes import Normal, Process, as_process
from jaxspc.runtime import entry_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _labelled(charts: Chart | Sequence[Chart] | Mapping[str, Chart]) -> list[tuple[str, Chart]]:
    labels: list[str | None]
    if isinstance(charts, Mapping):
        labels, listed = list(charts), list(charts.values())
    else:
        listed = list(charts) if isinstance(charts, Sequence) else [charts]
        labels = [None] * len(listed)
    if not listed:
        raise ValueError("charts must hold at least one chart, got none")
    for chart in listed:
        require_chart(chart)
        if shape := batch_shape(chart):
            raise ValueError(f"charts must be listed one by one, got a batch of shape {shape}")
    return [
        (short_name(chart) if label is None else literal(label), chart)
        for label, chart in zip(labels, listed, strict=True)
    ]


def _profile(chart: Chart, shifts: np.ndarray, process: Process | None, start: str) -> Real:
    measure = ats if chart.sampling() else arl
    if process is None:
        if stated(chart)[1] is not None:
            chart = own_units(chart).standardised(chart)
        return measure(chart, shifts, start=start)
    shifted = process.replace(**{process.shift_field(): shifts})
    in_control = None if start == "zero" else process
    return measure(chart.centred_on(process), shifted, start=start, in_control=in_control)


@entry_point
def plot_arl(
    charts: Chart | Sequence[Chart] | Mapping[str, Chart],
    shifts: ArrayLike,
    *,
    process: Process | None = None,
    start: str = "zero",
    ax: Axes | None = None,
) -> Axes:
    """Draw the ARL of each chart, or the ATS of a `Vsi` chart, on a logarithmic axis.

    `charts` is one chart, a list, or a dict from label to chart. With an in-control `process`,
    `shifts` are values of its parameter that shifts, such as a Poisson rate. Without one they
    count standard deviations, from the centre of a chart that states its `center` and `scale`.
    It returns the Matplotlib `Axes`.

    Source:
        The values are those of `arl` and `ats`.

    Example:
        >>> import jaxspc as spc
        >>> ax = spc.plot_arl([spc.Cusum(0.5, 4), spc.Cusum(1, 2.1)], [0, 0.5, 1, 2, 3])
        >>> ax.figure.savefig("profiles.png")
    """
    named = _labelled(charts)
    shifts = np.sort(np.ravel(checked(shifts, "shifts", Domain())))
    process = None if process is None else as_process(process)
    profiles = [np.asarray(_profile(chart, shifts, process, start)) for _, chart in named]

    from matplotlib import ticker

    ax = axes(ax)
    for (label, _), profile in zip(named, profiles, strict=True):
        ax.plot(shifts, profile, marker="o" if len(shifts) < 16 else "", markersize=4, label=label)
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high < 1e4 * low:
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    measures = " or ".join(sorted({"ATS" if chart.sampling() else "ARL" for _, chart in named}))
    state = {"steady": "steady-state ", "cyclical": "cyclical steady-state "}.get(start, "")
    ax.set_ylabel(state + measures)
    if process is None or process == Normal():
        ax.set_xlabel("shift of the mean, in standard deviations")
    else:
        ax.set_xlabel(f"{process.shift_field()} (in control: {short_name(process)})")
    ax.grid(alpha=0.3)
    legend(ax)
    return ax
