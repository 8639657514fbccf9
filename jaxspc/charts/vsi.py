"""This module defines variable sampling intervals around any chart."""

from __future__ import annotations

from collections.abc import Iterator

import jax.numpy as jnp

from jaxspc.charts.base import Chart, Search, unit_of, unsolvable
from jaxspc.charts.sampling import Sampling
from jaxspc.charts.wrapper import Wrapper
from jaxspc.core import Real, Rule, option, parameter
from jaxspc.processes import Process


class Vsi(Wrapper):
    """This wrapper gives any chart variable sampling intervals.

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

    warning: Real = parameter()
    long: Real = parameter(default=1.9, above=0, kw_only=True)
    short: Real = parameter(default=0.1, above=0, kw_only=True)
    first: str = option(default="short", choices=("short", "long"))

    def __post_init__(self) -> None:
        if not isinstance(self.chart, Chart) or self.chart.sampling() is not None:
            raise ValueError(f"Vsi.chart must be a chart with fixed intervals, got {self.chart!r}")
        super().__post_init__()

    def rules(self) -> Iterator[Rule]:
        if self.short is not None and self.long is not None:
            yield Rule("short", "at most long", self.short <= self.long)

    def sampling(self) -> Sampling:
        return Sampling(self.warning, self.long, self.short, starts_long=self.first == "long")

    def with_fixed_intervals(self) -> Chart:
        return self.chart

    def units_of_fields(self) -> dict[str, str]:
        units = super().units_of_fields()
        # The warning limit is a distance in the units of the control limit.
        if units and not self.unwrapped().has_center_and_scale:
            return units | {"warning": "distance"}
        return units

    def search(self, name: str, arl0: Real, process: Process) -> Search:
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
