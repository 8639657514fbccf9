"""The average number of observations to signal."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxspc.charts.base import Chart, require_chart
from jaxspc.charts.sample_sizes import counting_long_intervals, sample_sizes
from jaxspc.core import Value
from jaxspc.exact.averages import arl, ats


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
    """The average number of observations to signal.

    Definition:
        ANOS = E[n_1 + n_2 + ... + n_L]

    L is the run length, and each n is `sample_size`. With a `Vsi` chart, a sample that follows a
    short interval may have `alert_size` units instead. The other arguments are those of `arl`.

    Sizes only weight the count: `process` is the distribution of the charted value whatever the
    sample's size. For a standardised mean with two sizes that holds in control, but not after a
    shift, which a larger sample magnifies.

    Source:
        Fu and Hu (1997), section 5.

    Example:
        >>> import jaxspc as spc
        >>> print(f"{spc.anos(spc.Cusum(k=0.5, h=4), 1.0, sample_size=5):.1f}")
        41.9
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
