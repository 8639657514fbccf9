"""The average number of observations to signal."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxspc.charts.base import Chart, require_chart
from jaxspc.charts.sample_sizes import counting_long_intervals, sample_sizes
from jaxspc.exact.verbs import arl, ats
from jaxspc.nouns import Value


def anos(
    chart: Chart,
    process: Any = 0.0,
    *,
    sample_size: Value,
    alert_size: Value = None,
    start: str = "zero",
    in_control: Any = None,
    nodes: int | None = None,
) -> Array:
    """The average number of units measured up to the first signal (Fu and Hu, 1997).

    With a `Vsi` chart, a sample that follows a short interval may have `alert_size` units.
    `process` is the distribution of the charted value whatever the sample's size. The other
    arguments are those of `arl`.
    """
    require_chart(chart)
    sizes = sample_sizes(sample_size, alert_size, chart.sampling() is not None)
    samples = arl(chart, process, start=start, in_control=in_control, nodes=nodes)
    after_long: Value = None
    if alert_size is not None:
        if start != "zero":
            raise ValueError(f"alert_size needs start='zero', got {start!r}")
        after_long = ats(counting_long_intervals(chart), process, nodes=nodes) - samples
    total = jnp.where(jnp.isinf(samples), jnp.inf, sizes.total(samples, after_long))
    return jnp.where(sizes.is_valid(), total, jnp.nan)
