"""The IRAATS criterion of Luo, Li and Wang (2009), and their guideline design."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxspc.charts import AdaptiveCusum, Chart, Cusum, Vsi
from jaxspc.charts.base import require_runnable
from jaxspc.charts.units import own_units
from jaxspc.core import (
    Domain,
    Real,
    RealArray,
    absolute,
    array_module,
    batch_shape,
    checked,
    require,
    require_complete,
)
from jaxspc.design.calibration import RUN_LENGTH, calibrate
from jaxspc.design.objectives import shifts_first
from jaxspc.design.priors import Shifts, as_prior
from jaxspc.exact import ats
from jaxspc.processes import Normal
from jaxspc.runtime import entry_point


def best_aats(chart: Chart, arl0: Real, shifts: RealArray) -> Array:
    """Return the adjusted ATS of CUSUMs with k = shift / 2, which sample as `chart` does."""
    xp = array_module((chart, arl0, shifts))
    require(shifts != 0, "a shift in the IRAATS criterion", "other than 0", shifts)
    reference: Chart = Cusum(absolute(shifts) / 2, sided=chart.side())
    if (sampling := chart.sampling()) is not None:
        long, short = (xp.asarray(x)[..., None] for x in (sampling.long, sampling.short))
        first = "long" if sampling.starts_long else "short"
        reference = Vsi(reference, long=long, short=short, first=first)
    return ats(calibrate(reference, xp.asarray(arl0)[..., None]), shifts, start="steady")


@entry_point
def iraats(
    chart: Chart,
    shifts: Shifts,
    *,
    arl0: Real = 400.0,
    nodes: int | None = None,
    process: Normal | None = None,
) -> Array:
    """Return the mean over shifts of the chart's adjusted ATS, relative to the best CUSUM's.

    Definition:
        IRAATS = E[ATS(delta) / ATS_best(delta)]

    1 is about the best possible. `shifts` is a prior, or a list of equally likely mean shifts of
    N(0, 1). Each best CUSUM has k = shift / 2, the chart's sampling intervals, and ARL = ATS =
    `arl0`. For a chart in the data's units the shifts count standard deviations: its own `scale`,
    or that of the in-control `process`.

    Source:
        Luo, Li and Wang (2009), Eqs. (12) and (13).

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.calibrate(spc.Cusum(k=0.5), 400)
        >>> print(f"{spc.iraats(chart, [0.5, 1, 2]):.3f}")
        1.132
    """
    prior, arl0 = as_prior(shifts), checked(arl0, "arl0", RUN_LENGTH)
    require_runnable(chart, Normal())
    require_complete(prior)
    chart = own_units(chart, process).standardised(chart)
    points, weights = prior.quadrature(24)
    rank = len(batch_shape((chart, prior, arl0)))
    weights = shifts_first(weights / best_aats(chart, arl0, points), rank)
    times = ats(chart, shifts_first(points, rank), start="steady", nodes=nodes)
    return jnp.sum(weights * times, axis=0)


@entry_point
def guideline_design(
    low: Real,
    high: Real,
    *,
    arl0: Real = 400.0,
    lam: Real = 0.1,
    long: Real = 1.9,
    short: Real = 0.1,
) -> Vsi:
    """Return a `Vsi` adaptive CUSUM for upward shifts from `low` to `high`, by a rule of thumb.

    Definition:
        delta_min = low,  delta_0 = (low + high) / 2

    Its limits make both the ARL and the ATS `arl0` in control.

    Source:
        Luo, Li and Wang (2009).

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.guideline_design(0.5, 4)
        >>> print(f"{chart.chart.h:.3f} {chart.warning:.3f}")
        1.172 0.110
    """
    low, high = checked(low, "low", Domain(0)), checked(high, "high", Domain(0))
    require(high >= low, "high", "at least low", high)
    chart = AdaptiveCusum(lam, low, (low + high) / 2, nominal_arl=arl0)
    return calibrate(Vsi(chart, long=long, short=short), arl0)
