"""A limit is widened here until the chart keeps its in-control ARL despite the baseline's error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxspc.charts import Chart
from jaxspc.charts.dynamics import Pair
from jaxspc.design.estimated import calibrate_guaranteed
from jaxspc.design.estimated.bootstrap import bootstrapped
from jaxspc.design.estimated.errors import is_quick
from jaxspc.exact.structure import recognised
from jaxspc.monitoring.baseline import Baseline
from jaxspc.monitoring.cache import cached
from jaxspc.monitoring.models.base import DataModel, Guarantee
from jaxspc.monitoring.state import State
from jaxspc.processes import Empirical

SUGGESTED_PROBABILITY = 0.9
# From fewer samples the limit is too wide to be of use, and slow to find.
FEWEST_SAMPLES = 15


class GuaranteedLimit(NamedTuple):
    """With `field` at `limit`, the in-control ARL is at least `arl0` with this probability."""

    field: str
    limit: float
    arl0: float
    probability: float


_normal_theory = cached(calibrate_guaranteed)


@cached
def _bootstrap(chart: Chart, process: Empirical, arl0: float, probability: float) -> Chart:
    values = np.repeat(process.values, np.asarray(process.weights, int))
    return bootstrapped(chart, values, arl0, probability)


@cached
def _is_quick(chart: Chart) -> bool:
    dynamics = recognised(chart.recursion())
    sides = (dynamics.upper, dynamics.lower) if isinstance(dynamics, Pair) else (dynamics,)
    # With corners in the update, the many ARLs that a guarantee needs take minutes.
    return is_quick(dynamics) and all(getattr(side, "corners", None) is None for side in sides)


def guaranteed_chart(model: DataModel, start: State, arl0: float, probability: float) -> Chart:
    """Return the state's chart with a limit that keeps `arl0` with this probability."""
    if start.dynamic:
        raise ValueError("a guarantee widens a fixed limit, but these limits are dynamic")
    if model.guarantee is Guarantee.UNAVAILABLE:
        raise ValueError(f"a guaranteed limit is for a chart of one statistic, got {start.chart!r}")
    if model.guarantee is Guarantee.BOOTSTRAP:
        assert isinstance(start.process, Empirical)
        return _bootstrap(start.chart, start.process, arl0, probability)
    if not isinstance(start.baseline, Baseline) or start.estimated is None:
        raise ValueError("a guaranteed limit needs a baseline; target and sigma were given")
    sampling = start.baseline.plan()
    return _normal_theory(start.chart, arl0, probability, estimated=start.estimated, **sampling)


def is_worth_suggesting(model: DataModel, start: State) -> bool:
    """Tell whether a guaranteed limit that nobody asked for is useful, and quick to find."""
    if model.guarantee is not Guarantee.NORMAL_THEORY or start.guaranteed or start.dynamic:
        return False
    if not isinstance(start.baseline, Baseline):
        return False
    return start.baseline.plan()["samples"] >= FEWEST_SAMPLES and _is_quick(start.chart)
