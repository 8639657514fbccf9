"""The average number of observations to signal."""

from __future__ import annotations

import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart, require_chart
from jaxspc.charts.sample_sizes import counting_long_intervals, sample_sizes
from jaxspc.charts.units import in_control_for
from jaxspc.core import Real, is_traced
from jaxspc.exact.averages import arl, ats
from jaxspc.processes import Process, Source, as_source
from jaxspc.runtime import entry_point


def _is_shifted(chart: Chart, source: Source) -> bool:
    """Return whether concrete observations are known to differ from those in control."""
    if not isinstance(source, Process):
        return source.changes_in_time
    try:
        usual, found = in_control_for(chart, source).moments(), source.moments()
    except ValueError:
        # Counts have no standard form, but a chart may state their mean.
        center = chart.stated_center_and_scale()[0]
        return center is not None and not np.allclose(source.moments()[0], center, atol=0)
    return not all(np.allclose(a, b, atol=0) for a, b in zip(found, usual, strict=True))


@entry_point
def anos(
    chart: Chart,
    process: Source | Real = 0.0,
    *,
    sample_size: Real,
    alert_size: Real | None = None,
    start: str = "zero",
    in_control: Process | Real | None = None,
    nodes: int | None = None,
) -> Array:
    """The average number of observations to signal.

    Definition:
        ANOS = E[n_1 + n_2 + ... + n_L]

    L is the run length, and each n is `sample_size`. With a `Vsi` chart, a sample that follows a
    short interval may have `alert_size` units instead. The other arguments are those of `arl`.

    Sizes only weight the count: `process` is the distribution of the charted value whatever the
    sample's size. For a standardised mean with two sizes that holds in control, but not after a
    shift, which a larger sample magnifies. Two sizes at a shift therefore give a warning.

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
    after_long: Real = 0.0
    if alert_size is not None:
        if start != "zero":
            raise ValueError(f"alert_size needs start='zero', got {start!r}")
        source = as_source(process)
        is_concrete = not is_traced((chart, source, sizes))
        if (
            is_concrete
            and np.any(sizes.alert_size != sizes.sample_size)
            and _is_shifted(chart, source)
        ):
            warnings.warn(
                "anos gives samples of both sizes the same distribution, but in a standardised "
                "mean a larger sample magnifies a shift. For such a mean this ANOS is wrong: it "
                "holds only in control",
                stacklevel=3,
            )
        after_long = ats(counting_long_intervals(chart), process, nodes=nodes) - samples
    total = jnp.where(jnp.isinf(samples), jnp.inf, sizes.total(samples, after_long))
    return jnp.where(sizes.is_valid(), total, jnp.nan)
