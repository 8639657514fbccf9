"""A picture's title names its chart and its data."""

from __future__ import annotations

import re

from jaxspc.monitoring.default_charts import is_shewhart
from jaxspc.monitoring.result import StreamResult
from jaxspc.monitoring.streams import ManyStreams, Result


def _shewhart_name(result: StreamResult) -> str:
    if (process := result.process) is not None:
        if process.poisson_mixing_shape() is not None:
            return "c"
        if process.binomial_trials() is not None:
            return "np"
        if process.is_sample_variance:
            return "Variance"
    return "X-bar" if result.subgroups else "Individuals"


def _kind(result: StreamResult) -> str:
    if usual := result.description.chart_name:
        return usual
    chart = result.chart.with_fixed_intervals()
    if is_shewhart(chart):
        return _shewhart_name(result)
    if declared := vars(type(chart)).get("name_in_titles"):
        return declared
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(chart).__name__).capitalize()
    return re.sub(r"\b[Mm]?(cusum|ewma)\b", lambda m: m[0].upper(), words, flags=re.I)


def title_of(result: Result) -> str:
    """Return the title, as in "CUSUM chart of weight"."""
    if not isinstance(result, ManyStreams):
        return f"{_kind(result)} chart" + (f" of {result.name}" if result.name else "")
    names = {one.name for one in result.values()}
    name = names.pop() if len(names) == 1 else None
    kind = _kind(next(iter(result.values())))
    return f"{kind} charts{f' of {name}' if name else ''}, {len(result):,} streams"
