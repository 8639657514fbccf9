"""Variable sampling intervals around any chart."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp

from jaxspc.charts.base import Chart, Sampling, Search, unit_of, unsolvable
from jaxspc.charts.dynamics import Dynamics
from jaxspc.core import Rule, Value, option, parameter, part
from jaxspc.processes import Process


class Vsi(Chart):
    """Any chart with variable sampling intervals.

    Definition:
        t_n = long if Y_n < warning
        t_n = short otherwise

    t is the interval after sample n, and Y the chart's statistic; a two-sided chart waits long if
    both sides are inside. `warning` is in the units of the chart's limit. For a CUSUM it is often
    negative: it is compared with the sum before that is reset to 0. `first` names the interval
    before the first sample.

    Source:
        Reynolds, Amin, Arnold and Nachlas (1988).

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.calibrate(spc.Vsi(spc.Cusum(k=1)), 400)
        >>> print(f"{chart.chart.h:.4f} {chart.warning:.4f}")
        2.2137 -0.9014
    """

    chart: Any = part()
    warning: Value = parameter()
    long: Value = parameter(default=1.9, above=0, kw_only=True)
    short: Value = parameter(default=0.1, above=0, kw_only=True)
    first: str = option(default="short", choices=("short", "long"))

    def __post_init__(self) -> None:
        if not isinstance(self.chart, Chart) or self.chart.sampling() is not None:
            raise ValueError(f"Vsi.chart must be a chart with fixed intervals, got {self.chart!r}")
        super().__post_init__()

    def rules(self) -> Iterator[Rule]:
        if self.short is not None and self.long is not None:
            yield Rule("short", "at most long", self.short <= self.long)

    @property
    def sided(self) -> str:
        return self.chart.side()

    def recursion(self) -> Dynamics:
        return self.chart.recursion()

    def sampling(self) -> Sampling:
        return Sampling(self.warning, self.long, self.short, getattr(self, self.first))

    def limit_field(self) -> str:
        return self.chart.limit_field()

    def search(self, name: str, arl0: Value, process: Process) -> Search:
        if name in ("long", "short"):
            raise unsolvable(self, name, "the warning limit is what sets the in-control ATS")
        if name == "warning":
            # The ATS levels off both ways, so the search needs ends.
            far = 1e3 * jnp.maximum(process.moments()[1], 1.0)
            name = self.limit_field()
            limit = getattr(self.owner_of(name), name)
            # The warning limit shares the control limit's units, which may be tiny.
            unit = 1.0 if limit is None else unit_of(limit)
            return Search(0.1 * unit, -far * unit, far * unit)
        return self.chart.search(name, arl0, process)

    def centred_on(self, process: Process) -> Self:
        return self.with_fields(chart=self.chart.centred_on(process))

    def padded(self) -> Chart:
        return self.with_fields(chart=self.chart.padded())

    def check_process(self, process: Process) -> None:
        self.chart.check_process(process)
