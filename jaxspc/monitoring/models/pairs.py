"""These models serve the charts that watch the spread themselves: `Joint` and `Individuals`."""

from __future__ import annotations

import numpy as np

from jaxspc.charts import Joint
from jaxspc.charts.units import Units, stated
from jaxspc.io.options import option, option_with_repr, python_or_flags
from jaxspc.io.samples import Samples
from jaxspc.monitoring import findings
from jaxspc.monitoring.default_charts import Designed, ready_chart, usual_fields
from jaxspc.monitoring.findings import Finding
from jaxspc.monitoring.models.base import (
    ChartInput,
    Fit,
    Guarantee,
    Statistics,
)
from jaxspc.monitoring.models.measurements import Measurements, in_standard_units
from jaxspc.monitoring.observations import (
    Observations,
    field_value,
    standardised,
)
from jaxspc.monitoring.scan import Scanned
from jaxspc.monitoring.settings import Settings
from jaxspc.monitoring.signals import Kind, distinct_names, in_user_units
from jaxspc.monitoring.spread import FARTHEST
from jaxspc.monitoring.state import InControl, State
from jaxspc.processes import MeanAndVariance, ObservationKind


class ValuesAndRanges(Measurements):
    """Single values under `Individuals`, whose moving range takes the place of the usual one."""

    guarantee = Guarantee.UNAVAILABLE

    def statistics(
        self, state: State, data: Samples, observations: Observations, scanned: Scanned
    ) -> Statistics:
        values = in_user_units(scanned.traces[0], observations, "value")
        ranges = in_user_units(scanned.traces[1], observations._replace(origin=0.0), "moving range")
        if state.previous is None:
            ranges.values[np.flatnonzero(~np.isnan(ranges.values))[:1]] = np.nan
        return Statistics([values, ranges._replace(kind=Kind.SPREAD)])


def _at_usual_size(variances: np.ndarray, degrees: np.ndarray, usual: float) -> np.ndarray:
    """Return the variances with the usual degrees of freedom that are just as unusual."""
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
    """Subgroups under `Joint`. The state's process has the usual subgroup's degrees of freedom."""

    classes = (Joint,)
    guarantee = Guarantee.UNAVAILABLE

    def prepare(self, settings: Settings, data: Samples) -> tuple[Settings, Samples]:
        sizes = data.sizes[data.sizes > 1]
        if data.owners is None or (settings.state is None and not sizes.size):
            raise ValueError(
                "a Joint chart needs subgroups, for their variances: name them with "
                f"{option('subgroup')} or {python_or_flags('give a row for each', '--wide')}, or "
                f"take Individuals{python_or_flags('', ' (--chart individuals)')} for single "
                "values"
            )
        if settings.change_to is not None:
            raise ValueError("change_to sets the k of one CUSUM; give a Joint's own")
        if settings.state is not None:
            return settings, data
        process = settings.process or MeanAndVariance(int(np.bincount(sizes).argmax()) - 1)
        if (
            isinstance(process, str)
            or process.observation_kind is not ObservationKind.MEAN_AND_VARIANCE
            or process != process.in_control()
        ):
            raise ValueError(
                "a Joint chart takes standardised normal subgroups: leave out "
                f"{option_with_repr('process', process)}"
            )
        return settings._replace(process=process), data

    def fit(self, settings: Settings, baseline: Samples | None, data: Samples) -> Fit:
        in_control, found = super().fit(settings._replace(process=None), baseline, data)
        return Fit(in_control._replace(process=settings.given_process), found)

    def design(self, settings: Settings, in_control: InControl, data: Samples) -> Designed:
        joint, process = settings.chart, in_control.process
        assert isinstance(joint, Joint)
        assert isinstance(process, MeanAndVariance)
        mean = in_standard_units(joint.mean_chart, settings.units, in_control, data)
        spread, variance = joint.spread_chart, process.split()[1]
        centre, square = stated(spread)[0], in_control.target_and_sigma()[1] ** 2
        if centre and centre > 0 and abs(np.log(centre / square)) < abs(np.log(centre)) - 1:
            # It is in the data's units.
            spread = Units(0.0, square).standardised(spread)
        pair = joint.replace(
            mean_chart=mean.replace(**usual_fields(mean, None)),
            spread_chart=spread.replace(**usual_fields(spread, variance)),
        )
        return ready_chart(pair.centred_on(process), process, settings.arl0, None)

    def chart_input(self, state: State, data: Samples) -> ChartInput:
        return super().chart_input(state, data)._replace(shape=(2,))

    def observe(self, state: State, data: Samples) -> Observations:
        target, sigma = state.in_control.target_and_sigma()
        means = standardised(data, target, sigma, None)
        scaled = np.clip((data.values - target) / sigma, -FARTHEST, FARTHEST)
        degrees = np.where(data.sizes > 1, data.sizes - 1, np.nan)
        variances = Samples(scaled, data.owners).squares() / degrees
        variances = _at_usual_size(
            variances, degrees, field_value(state.in_control.known_process(), "df")
        )
        values = np.where(data.sizes > 1, means.values, np.nan)
        return means._replace(x=np.stack([means.x, variances], axis=1), values=values)

    def statistics(
        self, state: State, data: Samples, observations: Observations, scanned: Scanned
    ) -> Statistics:
        sigma, series = state.in_control.target_and_sigma()[1], []
        squares = observations._replace(origin=0.0, unit=sigma**2)
        for trace, name in zip(scanned.traces, distinct_names(scanned.traces), strict=True):
            part, _, own = name.partition(" ")
            if part == "mean":
                series.append(in_user_units(trace, observations, own))
                continue
            one = in_user_units(trace, squares, "variance" if own == "value" else f"variance {own}")
            kind = Kind.SPREAD_RULE if one.kind is Kind.RULE else Kind.SPREAD
            series.append(one._replace(kind=kind))
        return Statistics(series)

    def check(self, state: State, data: Samples, observations: Observations) -> list[Finding]:
        found = super().check(state, data, observations._replace(x=observations.x[:, 0]))
        usual = int(field_value(state.in_control.known_process(), "df")) + 1
        numbers = np.arange(len(data)) + state.samples + 1
        if (lone := numbers[data.sizes == 1]).size:
            found.append(findings.SingleValueSubgroups(lone))
        if (odd := numbers[(data.sizes > 1) & (data.sizes != usual)]).size:
            found.append(findings.UnequalSubgroups(odd, usual))
        return found
