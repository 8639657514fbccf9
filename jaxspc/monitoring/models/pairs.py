"""Measurements under a chart that watches their spread itself: `Joint` and `Individuals`."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.charts.units import Units, stated
from jaxspc.io import words
from jaxspc.io.samples import Samples
from jaxspc.monitoring import observations as units
from jaxspc.monitoring.default_charts import usual_fields
from jaxspc.monitoring.models.base import Standard, ready_chart
from jaxspc.monitoring.models.measurements import Measurements, in_standard_units
from jaxspc.monitoring.observations import Observations
from jaxspc.monitoring.scan import Scanned
from jaxspc.monitoring.settings import Request
from jaxspc.monitoring.signals import Series, distinct_names, in_user_units
from jaxspc.monitoring.spread import FARTHEST
from jaxspc.monitoring.state import State
from jaxspc.processes import MeanAndVariance


class ValuesAndRanges(Measurements):
    """For `Individuals`, whose moving range takes the place of the usual one beside a chart."""

    guarantees: ClassVar[bool] = False

    def spread(self, start: State, data: Samples) -> None:
        return None

    def series(self, start: State, observations: Observations, scanned: Scanned) -> list[Series]:
        values = in_user_units(scanned.traces[0], observations, "value")
        ranges = in_user_units(scanned.traces[1], observations._replace(origin=0.0), "moving range")
        if start.previous is None:
            ranges.values[np.flatnonzero(~np.isnan(ranges.values))[:1]] = np.nan
        return [values, ranges._replace(kind="scatter")]


def _at_usual_size(variances: np.ndarray, degrees: np.ndarray, usual: float) -> np.ndarray:
    """The variances of the usual degrees of freedom that are just as unusual in control."""
    if not (odd := (degrees != usual) & ~np.isnan(variances)).any():
        return variances
    from scipy import special

    shape, sums = degrees[odd] / 2, variances[odd] * degrees[odd] / 2
    below, above = special.gammainc(shape, sums), special.gammaincc(shape, sums)
    moved = np.where(
        below < above, special.gammaincinv(usual / 2, below), special.gammainccinv(usual / 2, above)
    )
    variances = variances.copy()
    # Where the tail underflows, the sums of squares are all but equal.
    variances[odd] = np.where(np.isinf(moved), sums, moved) * 2 / usual
    return variances


class MeansAndVariances(Measurements):
    """For `Joint`. The state's process has the degrees of freedom of the usual subgroup."""

    guarantees: ClassVar[bool] = False

    def prepare(self, request: Request, data: Samples) -> tuple[Request, Samples]:
        sizes = data.sizes[data.sizes > 1]
        if data.owners is None or (request.state is None and not sizes.size):
            raise ValueError(
                "a Joint chart needs subgroups, for their variances: name them with --subgroup or "
                "--wide, or take Individuals (--chart individuals) for single values"
            )
        if request.change_to is not None:
            raise ValueError("change_to sets the k of one CUSUM; give a Joint's own")
        if request.state is not None:
            return request, data
        process = request.process or MeanAndVariance(np.bincount(sizes).argmax() - 1)
        if not isinstance(process, MeanAndVariance) or process != process.in_control():
            raise ValueError(
                f"a Joint chart takes standardised normal subgroups: leave out process={process!r}"
            )
        return request._replace(process=process), data

    def fit(self, request: Request, baseline: Samples | None) -> tuple[Standard, list[str]]:
        standard, warnings = super().fit(request._replace(process=None), baseline)
        return standard._replace(process=request.process), warnings

    def chart(self, request: Any, standard: Any, data: Samples) -> tuple[Chart, tuple[str, ...]]:
        mean = in_standard_units(request.chart.mean_chart, request.units, standard, data)
        spread, variance = request.chart.spread_chart, standard.process.split()[1]
        centre, square = stated(spread)[0], standard.sigma**2
        if centre and centre > 0 and abs(np.log(centre / square)) < abs(np.log(centre)) - 1:
            # It is in the data's units.
            spread = Units(0.0, square).standardised(spread)
        pair = request.chart.replace(
            mean_chart=mean.replace(**usual_fields(mean, None)),
            spread_chart=spread.replace(**usual_fields(spread, variance)),
        )
        return ready_chart(pair.centred_on(standard.process), standard.process, request.arl0, None)

    def shape(self, start: State) -> tuple[int, ...]:
        return (2,)

    def observe(self, start: Any, data: Samples) -> Observations:
        means = units.standardised(data, start.target, start.sigma, None)
        scaled = np.clip((data.values - start.target) / start.sigma, -FARTHEST, FARTHEST)
        degrees = np.where(data.sizes > 1, data.sizes - 1, np.nan)
        variances = Samples(scaled, data.owners).squares() / degrees
        variances = _at_usual_size(variances, degrees, float(start.process.df))
        values = np.where(data.sizes > 1, means.values, np.nan)
        return means._replace(x=np.stack([means.x, variances], axis=1), values=values)

    def series(self, start: State, observations: Observations, scanned: Scanned) -> list[Series]:
        squares, found = observations._replace(origin=0.0, unit=start.sigma**2), []
        for trace, name in zip(scanned.traces, distinct_names(scanned.traces), strict=True):
            role, _, own = name.partition(" ")
            if role == "mean":
                found.append(in_user_units(trace, observations, own))
                continue
            one = in_user_units(trace, squares, "variance" if own == "value" else f"variance {own}")
            found.append(one._replace(kind="scatter rule" if one.kind == "rule" else "scatter"))
        return found

    def doubts(self, start: Any, data: Samples, observations: Observations) -> list[str]:
        plain = observations._replace(x=observations.x[:, 0])
        found, usual = super().doubts(start, data, plain), int(start.process.df) + 1
        numbers = np.arange(len(data)) + start.samples + 1
        if (lone := numbers[data.sizes == 1]).size:
            found.append(f"skipped {words.numbered('sample', lone)}: one value has no variance")
        if (odd := numbers[(data.sizes > 1) & (data.sizes != usual)]).size:
            found.append(
                f"the subgroup's size is not {usual} in {words.numbered('sample', odd)}, so the "
                f"variance is charted as the one of {usual} values that is just as unusual"
            )
        return found

    def spread(self, start: State, data: Samples) -> None:
        return None

    def facts(self, start: State, source: str) -> list[tuple[str, str]]:
        return [line for line in super().facts(start, source) if line[0] != "Process"]
