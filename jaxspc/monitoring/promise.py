"""What a run's chart promises in control, as far as that can be computed."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from jaxspc.design.estimated.errors import is_quick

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


def promise(result: Monitoring) -> Promise:
    # A chart with no exact ARL can still monitor, so its verdict only says what is lacking.
    known = Promise()
    try:
        known = Promise(result.arl0)
        known = Promise(result.arl0, result.ats0) if result.chart.sampling() else known
    except ValueError as error:
        return known._replace(obstacle=str(error))
    baseline = result.baseline
    if baseline is None or result.guaranteed or result.offset:
        return known
    if baseline.samples < FEWEST_SAMPLES or not is_quick(result.chart.recursion()):
        return known
    try:
        chart = result.guaranteed_chart(OFFERED_PROBABILITY)
    except ValueError as error:
        return known._replace(obstacle=str(error))
    field = chart.limit_field()
    limit = float(getattr(chart.owner_of(field), field))
    return known._replace(offer=Offer(field, limit, result.arl0, OFFERED_PROBABILITY))
