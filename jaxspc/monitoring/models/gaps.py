"""The g and t charts are Shewhart charts of gaps, with the same chance beyond each limit."""

from __future__ import annotations

import math

from jaxspc.charts import Chart
from jaxspc.monitoring.default_charts import (
    DEFAULT_ARL0,
    Designed,
    already_complete,
    is_plain_shewhart,
)
from jaxspc.monitoring.observations import (
    field_value,
)
from jaxspc.monitoring.settings import takes_gaps
from jaxspc.processes import Process


def wants_probability_limits(chart: Chart, process: Process, estimated: bool) -> bool:
    """Tell whether a chart of gaps is to get probability limits.

    A limit that is given for a given exponential process counts standard deviations.
    """
    if not is_plain_shewhart(chart) or not takes_gaps(process):
        return False
    is_exponential = process.has_constant_hazard and not process.discrete
    is_open = estimated or "limit" in chart.missing() or not is_exponential
    return is_open and chart.stated_center_and_scale() == (None, None)


def _tails(process: Process, chance: float) -> tuple[float, float]:
    """Return the nearest low and high values that are passed with at most this chance."""
    if process.discrete:
        step = math.log1p(-field_value(process, "p"))
        return math.floor(math.log1p(-chance) / step), math.ceil(math.log(chance) / step) - 1
    from scipy.special import gammainccinv, gammaincinv

    shape = 1.0 if process.has_constant_hazard else field_value(process, "shape")
    scale = float(process.moments()[0]) / shape
    return scale * float(gammaincinv(shape, chance)), scale * float(gammainccinv(shape, chance))


def with_probability_limits(chart: Chart, process: Process, arl0: float | None) -> Designed:
    """Set the chart's limits. A limit of 3 asks for the tails of normal data at three sigma."""
    if "limit" in chart.missing():
        chance = 1 / (arl0 or DEFAULT_ARL0) / (2 if chart.side() == "two" else 1)
    elif arl0 is None:
        chance = max(math.erfc(field_value(chart, "limit") / math.sqrt(2)) / 2, 1e-300)
    else:
        raise already_complete()
    low, high = _tails(process, chance)
    if high <= low:
        raise ValueError(f"{process!r} leaves no room between limits with tails of {chance:.3g}")
    note = f"these are probability limits: each is passed with a chance of at most {chance:.3g}"
    return chart.replace(limit=1.0, center=(low + high) / 2, scale=(high - low) / 2), (note,)
