"""Ties a chart's head start to its limit while that is being solved for."""

from __future__ import annotations

import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.charts.dynamics import Dynamics
from jaxspc.charts.wrapper import Wrapper
from jaxspc.core import Domain, Real, checked, is_traced, parameter
from jaxspc.design.problem import value_of


class _TiedHeadStart(Wrapper):
    """A chart that starts at a share of its limit, whatever that is."""

    head_start_share: Real = parameter(at_least=0, below=1)

    def plain(self) -> Chart:
        limit = value_of(self, self.limit_field())
        return self.chart.with_fields(head_start=self.head_start_share * limit)

    def recursion(self) -> Dynamics:
        return self.plain().recursion()


def tied(chart: Chart, share: Real | None) -> Chart:
    """Return the chart that starts at this share of its limit; without a share, the chart."""
    if share is None:
        return chart
    if not chart.has_field("head_start"):
        raise ValueError(f"head_start_share needs a chart with a head_start, got {chart!r}")
    start = value_of(chart, "head_start")
    if start is not None and not is_traced(start) and np.any(start):
        raise ValueError(f"head_start_share sets the head start, so leave it out of {chart!r}")
    share = checked(share, "head_start_share", Domain(0, 1, low_included=True))
    return _TiedHeadStart(chart.with_fields(head_start=0.0), share)


def untied(chart: Chart) -> Chart:
    """Undo `tied` for a complete chart, which keeps the head start that its limit gives it."""
    if not isinstance(chart, _TiedHeadStart):
        return chart
    plain = chart.plain()
    plain.check()
    return plain
