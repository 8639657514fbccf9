"""A chart's name in words."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxspc.charts import Shewhart, Vsi

if TYPE_CHECKING:
    from jaxspc.monitoring.result import Monitoring

# Where the words of a class's own name will not do.
NAMES = {
    "CusumPair": "CUSUM",
    "EwmaBand": "EWMA",
    "Hotelling": "Hotelling T²",
    "Individuals": "Individuals and moving-range",
    "Joint": "Mean and variance",
    "RiskAdjustedCusum": "Risk-adjusted CUSUM",
    "ShewhartCusum": "Shewhart-CUSUM",
    "ShiryaevRoberts": "Shiryaev-Roberts",
}
SHEWHART_NAMES = {
    "Poisson": "c",
    "NegativeBinomial": "c",
    "Binomial": "np",
    "SampleVariance": "Variance",
}


def _kind(result: Monitoring) -> str:
    if usual := result.model.kind(result.start):
        return usual
    chart = result.chart.chart if isinstance(result.chart, Vsi) else result.chart
    if isinstance(chart, Shewhart):
        usual = "X-bar" if result.subgroups else "Individuals"
        return SHEWHART_NAMES.get(type(result.process).__name__, usual)
    name = type(chart).__name__
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).capitalize()
    return NAMES.get(name) or re.sub(
        r"\b[Mm]?(cusum|ewma)\b", lambda m: m[0].upper(), words, flags=re.I
    )


def title_of(result: Any) -> str:
    """As in "CUSUM chart of weight"."""
    if not isinstance(result, Mapping):
        return f"{_kind(result)} chart" + (f" of {result.name}" if result.name else "")
    names = {one.name for one in result.values()}
    name = names.pop() if len(names) == 1 else None
    kind = _kind(next(iter(result.values())))
    return f"{kind} charts{f' of {name}' if name else ''}, {len(result):,} streams"
