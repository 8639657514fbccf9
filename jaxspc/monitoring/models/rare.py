"""The g and t charts: Shewhart charts of gaps, with the same chance beyond each limit."""

from __future__ import annotations

import math
from typing import Any

from jaxspc.charts import Shewhart
from jaxspc.monitoring.default_charts import DEFAULT_ARL0
from jaxspc.processes import Exponential, Gamma, Geometric

GAPS = {"geometric": Geometric, "exponential": Exponential, "gamma": Gamma}


def takes_gaps(process: Any) -> bool:
    """Whether a process, or its name, is one of the gaps between events."""
    if isinstance(process, str):
        return process.partition(":")[0] in GAPS
    return type(process) in GAPS.values()


def wants_probability_limits(chart: Any, process: Any, estimated: bool) -> bool:
    """A limit that is given for a given exponential process counts standard deviations."""
    if type(chart) is not Shewhart or chart.runs or not takes_gaps(process):
        return False
    is_open = estimated or chart.limit is None or not isinstance(process, Exponential)
    return is_open and chart.center is None and chart.scale is None


def _tails(process: Any, chance: float) -> tuple[float, float]:
    """The nearest values that are passed, downwards and upwards, with at most this chance."""
    if isinstance(process, Geometric):
        step = math.log1p(-float(process.p))
        return math.floor(math.log1p(-chance) / step), math.ceil(math.log(chance) / step) - 1
    from scipy.special import gammainccinv, gammaincinv

    shape = float(getattr(process, "shape", 1.0))
    scale = float(process.moments()[0]) / shape
    return scale * float(gammaincinv(shape, chance)), scale * float(gammainccinv(shape, chance))


def with_probability_limits(
    chart: Shewhart, process: Any, arl0: float | None
) -> tuple[Shewhart, tuple[str, ...]]:
    """A limit of 3 asks for the tails that normal data have beyond three sigma."""
    if chart.limit is None:
        chance = 1 / (arl0 or DEFAULT_ARL0) / (2 if chart.sided == "two" else 1)
    elif arl0 is None:
        chance = max(math.erfc(float(chart.limit) / math.sqrt(2)) / 2, 1e-300)
    else:
        raise ValueError("--arl0 sets the limit of a chart that lacks one; this one is complete")
    low, high = _tails(process, chance)
    if high <= low:
        raise ValueError(f"{process!r} leaves no room between limits with tails of {chance:.3g}")
    note = f"these are probability limits: each is passed with a chance of at most {chance:.3g}"
    return chart.replace(limit=1.0, center=(low + high) / 2, scale=(high - low) / 2), (note,)
