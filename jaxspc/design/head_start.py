"""Ties a chart's head start to its limit while that is being solved for."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.charts.dynamics import Dynamics
from jaxspc.charts.wrapper import Wrapper
from jaxspc.core import Domain, Value, checked, is_traced, parameter


class _Tied(Wrapper):
    head_start_share: Value = parameter(at_least=0, below=1)

    def head_start(self) -> Value:
        name = self.limit_field()
        return self.head_start_share * getattr(self.owner_of(name), name)

    def recursion(self) -> Dynamics:
        return self.chart.with_fields(head_start=self.head_start()).recursion()


def tied(chart: Chart, share: Value) -> Any:
    """The chart that starts at this share of its limit, whatever that is; with None, itself."""
    if share is None:
        return chart
    if not chart.has_field("head_start"):
        raise ValueError(f"head_start_share needs a chart with a head_start, got {chart!r}")
    start = chart.owner_of("head_start").head_start  # type: ignore[attr-defined]
    if start is not None and not is_traced(start) and np.any(start):
        raise ValueError(f"head_start_share sets the head start, so leave it out of {chart!r}")
    share = checked(share, "head_start_share", Domain(0, 1, low_included=True))
    return _Tied(chart.with_fields(head_start=0.0), share)


def untied(chart: Any) -> Any:
    """The plain chart, with the head start that its limit gives it."""
    if not isinstance(chart, _Tied):
        return chart
    plain = chart.chart.with_fields(head_start=chart.head_start())
    plain.check()
    return plain
