"""What a run's chart promises in control, as far as that can be computed."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from jaxspc.charts.base import Chart
from jaxspc.design.estimated import calibrate_guaranteed
from jaxspc.design.estimated.errors import is_quick
from jaxspc.exact import ats
from jaxspc.monitoring.cache import cached
from jaxspc.monitoring.models import model_of
from jaxspc.monitoring.state import State
from jaxspc.processes import Process

if TYPE_CHECKING:
    from jaxspc.monitoring.result import Monitoring

OFFERED_PROBABILITY = 0.9
# From fewer samples the limit is too wide to be of use, and slow to find.
FEWEST_SAMPLES = 15


class Offer(NamedTuple):
    """With `field` at `limit`, the in-control ARL is at least `arl0` with this probability."""

    field: str
    limit: float
    arl0: float
    probability: float


class Promise(NamedTuple):
    """`obstacle` says why the first of the others that is lacking could not be computed."""

    arl0: float | None = None
    ats0: float | None = None
    offer: Offer | None = None
    obstacle: str | None = None


@cached
def exact_ats(chart: Chart, process: Process | None) -> float:
    return float(ats(chart, 0.0 if process is None else process))


@cached
def _widened(chart: Chart, arl0: float, probability: float, plan: dict[str, Any]) -> Chart:
    return calibrate_guaranteed(chart, arl0, probability, **plan)


@cached
def _is_quick(chart: Chart) -> bool:
    return is_quick(chart.recursion())


def guaranteed_chart(start: State, arl0: float, probability: float) -> Chart:
    if start.dynamic:
        raise ValueError("a guarantee widens a fixed limit, but these limits are dynamic")
    if widened := model_of(start).widened:
        return widened(start, arl0, probability)
    if not model_of(start).guarantees:
        raise ValueError(f"a guaranteed limit is for a chart of one statistic, got {start.chart!r}")
    if start.baseline is None or start.estimated is None:
        raise ValueError("a guaranteed limit needs a baseline; target and sigma were given")
    plan = start.baseline.plan() | {"estimated": start.estimated}
    return _widened(start.chart, arl0, probability, plan)


def promise(result: Monitoring, offer: bool = True) -> Promise:
    """Without `offer` it leaves out the guaranteed limit, which takes by far the longest."""
    # A chart with no exact ARL can still monitor, so its verdict only says what is lacking.
    known = Promise()
    try:
        known = Promise(result.arl0)
        known = Promise(result.arl0, result.ats0) if result.chart.sampling() else known
    except ValueError as error:
        return known._replace(obstacle=str(error))
    baseline = result.baseline
    if not offer or baseline is None or result.guaranteed or result.continued:
        return known
    if not result.model.guarantees or result.start.dynamic:
        return known
    if baseline.plan()["samples"] < FEWEST_SAMPLES or not _is_quick(result.chart):
        return known
    try:
        chart = result.guaranteed_chart(OFFERED_PROBABILITY)
    except ValueError as error:
        return known._replace(obstacle=str(error))
    field = chart.limit_field()
    limit = float(getattr(chart.owner_of(field), field))
    return known._replace(offer=Offer(field, limit, result.arl0, OFFERED_PROBABILITY))
