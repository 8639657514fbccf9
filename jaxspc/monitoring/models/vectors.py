"""Several measurements a sample, which are charted together by their Mahalanobis distance."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, ClassVar

import numpy as np

from jaxspc.charts import Hotelling, Mewma
from jaxspc.charts.base import Chart
from jaxspc.charts.radial import MultivariateChart
from jaxspc.io import words
from jaxspc.io.samples import Samples
from jaxspc.monitoring import checks
from jaxspc.monitoring.baseline_error import Errors, exact_limits, samples_between_alarms
from jaxspc.monitoring.contributions import signed_shares
from jaxspc.monitoring.covariance import (
    MOST_VARIABLES,
    Rows,
    VectorBaseline,
    as_tuples,
    doubts_about,
    fit_vectors,
    whitening,
)
from jaxspc.monitoring.default_charts import DEFAULT_ARL0
from jaxspc.monitoring.models.base import DataModel, Standard, exact_arl, ready_chart
from jaxspc.monitoring.observations import Observations
from jaxspc.monitoring.scan import Scanned
from jaxspc.monitoring.settings import Request
from jaxspc.monitoring.signals import Series
from jaxspc.monitoring.state import State, States
from jaxspc.processes import MultivariateNormal

# In standard deviations. Beyond this a square could overflow.
FARTHEST = 1e140
# The verdict doubts the ARL where the baseline's error leaves less than this share of it.
FAR_TOO_HIGH = 0.6
LISTED_VARIABLES, NAMED_IN_FULL = 12, 4


def _inner(chart: Any) -> Any:
    return getattr(chart, "chart", chart)


def takes_vectors(chart: Any, process: Any = None, state: Any = None) -> bool:
    """Whether a run with these settings reads each row as one vector."""
    if isinstance(state, States) or hasattr(state, "values"):
        state = next(iter(state.states if isinstance(state, States) else state.values()), None)
    is_continued = isinstance(state, State) and bool(state.components)
    is_asked = isinstance(_inner(chart), MultivariateChart)
    return is_asked or is_continued or isinstance(process, MultivariateNormal)


def _are_numbered(names: tuple[str, ...]) -> bool:
    return all(name.removeprefix("column ").isdecimal() for name in names)


def _in_order_of(data: Samples, names: tuple[str, ...], whose: str) -> Samples:
    """Columns are matched by name, and where one side has no names by position."""
    own = data.components
    if set(own) == set(names) and len(own) == len(names):
        values = data.values.reshape(-1, len(own))[:, [own.index(name) for name in names]]
        return dataclasses.replace(data, values=values.ravel(), components=names)
    if len(own) != len(names) or not (_are_numbered(own) or _are_numbered(names)):
        raise ValueError(
            f"{whose} is for the columns {', '.join(names)}, but the data have {', '.join(own)}; "
            "choose them with --value"
        )
    return dataclasses.replace(data, components=names)


def _by_name(table: Any, names: tuple[str, ...], what: str) -> Any:
    """A mapping or a pandas object in the order of the data's columns, and anything else as is."""
    if not hasattr(table, "keys"):
        return table
    keys = {str(key): key for key in table.keys()}  # noqa: SIM118
    if set(names) <= set(keys):
        return [_by_name(table[keys[name]], names, what) for name in names]
    if not (_are_numbered(names) or _are_numbered(tuple(keys))):
        raise ValueError(f"{what} has no entry for column {min(set(names) - set(keys))!r}")
    return [_by_name(table[key], names, what) for key in keys.values()]


def _given(value: Any, names: tuple[str, ...], what: str, axes: int) -> Any:
    if value is None:
        return None
    count, value = len(names), _by_name(value, names, what)
    wanted = f"{count} numbers" if axes == 1 else f"a {count} by {count} matrix"
    wanted = f"{what} must be {wanted}, for the columns {', '.join(names)}"
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}; got {value!r}") from None
    if array.shape != (count,) * axes and not array.size == count == 1:
        raise ValueError(f"{wanted}; got {f'shape {array.shape}' if array.ndim else value}")
    if not np.isfinite(array := array.reshape((count,) * axes)).all():
        raise ValueError(f"{what} must be finite, got {array[~np.isfinite(array)][0]}")
    if axes == 2:
        spread = np.sqrt(abs(np.diag(array)))
        if (skew := abs(array - array.T) > 1e-8 * spread * spread[:, None]).any():
            first, second = (names[index] for index in np.argwhere(skew)[0])
            raise ValueError(f"{what} must be symmetric, but is not for {first!r} and {second!r}")
    return as_tuples(array)


def _has_exact_limits(start: State) -> bool:
    return isinstance(_inner(start.chart), Hotelling) and start.baseline is not None


def _exact_limits(start: Any, sizes: Any, inside: Any) -> Any:
    errors, pooled = (
        Errors.of(start.baseline, start.estimated),
        start.baseline.estimator == "pooled",
    )
    return exact_limits(float(_inner(start.chart).h), errors, sizes, inside, pooled)


def exact_limits_of(start: State) -> tuple[float, float] | None:
    """The limits of T² for a usual sample within its baseline, and for one outside it."""
    if not _has_exact_limits(start):
        return None
    own, later = (float(_exact_limits(start, start.baseline.size, x)) for x in (True, False))
    return own, later


class Vectors(DataModel):
    """The state's `target` is the mean vector, and its `sigma` the covariance of one row."""

    guarantees: ClassVar[bool] = False

    def prepare(self, request: Request, data: Samples) -> tuple[Request, Samples]:
        if request.state is not None:
            data = _in_order_of(data, request.state.components, "the state")
        elif isinstance(request.baseline, VectorBaseline):
            data = _in_order_of(data, request.baseline.names, "the baseline")
        count = len(names := data.components)
        if not 0 < count <= MOST_VARIABLES or len(set(names)) < count:
            raise ValueError(
                f"a multivariate chart takes 1 to {MOST_VARIABLES} columns, each with a name of "
                f"its own; got {count}"
            )
        if request.process not in (None, process := MultivariateNormal(count)):
            raise ValueError(
                f"the data are {count} columns, which are standardised and so in control are "
                f"{process!r}; leave out process={request.process!r}"
            )
        unused = {"estimator": None, "change_to": None, "units": "sigma"}
        for name in (name for name, usual in unused.items() if getattr(request, name) != usual):
            raise ValueError(f"{name} is for a chart of one variable: leave it out")
        if request.count_spread:
            raise ValueError("count_spread is for a chart of one variable: leave it out")
        target = _given(request.target, names, "target", 1)
        sigma = _given(request.sigma, names, "covariance", 2)
        if data.name and 1 < count <= NAMED_IN_FULL:
            data = dataclasses.replace(data, name=words.joined(names))
        return request._replace(target=target, sigma=sigma, components=names), data

    def fit(self, request: Request, baseline: Samples | None) -> tuple[Standard, list[str]]:
        target, covariance, found, estimated = request.target, request.sigma, request.baseline, None
        names, whose = request.components, "the covariance"
        if found is not None:
            if target is not None and covariance is not None:
                raise ValueError("with the target and covariance given, leave out the baseline")
            if baseline is not None:
                found = fit_vectors(baseline, needs_covariance=covariance is None)
            elif not isinstance(found, VectorBaseline):
                raise ValueError("this baseline is of one variable, but the chart takes vectors")
            estimated = "sigma" if target else "both" if covariance is None else "target"
            whose = whose if covariance else "the baseline's covariance"
            target, covariance = target or found.target, covariance or found.covariance
        elif target is None or covariance is None:
            raise ValueError(
                "a multivariate chart needs the mean as target= and covariance=, or baseline=N to "
                "estimate them from the first N samples"
            )
        warnings = doubts_about(np.array(covariance), names, whose)
        process = MultivariateNormal(len(names))
        return Standard(process, target, covariance, found, estimated, components=names), warnings

    def chart(
        self, request: Request, standard: Standard, data: Samples
    ) -> tuple[Chart, tuple[str, ...]]:
        if request.chart is not None:
            return super().chart(request, standard, data)
        arl0 = request.arl0 or DEFAULT_ARL0
        note = f"no chart was given, so a MEWMA was designed for ARL0 {arl0:g}"
        return ready_chart(Mewma(), standard.process, arl0, None)[0], (note,)

    def observe(self, start: State, data: Samples) -> Observations:
        """A sample is shown as its distance. `unit` is its own limit for T² over the chart's."""
        rows, covariance = Rows.of(data), np.array(start.sigma)
        deviations = data.values.reshape(-1, len(covariance)) - start.target
        if (far := abs(deviations) > FARTHEST * np.sqrt(np.diag(covariance))).any():
            index = int(np.argmax(far))
            raise ValueError(
                f"{data.place(index)}: {data.values[index]:g} is too far from the target to chart"
            )
        x = rows.means(start.target) @ whitening(covariance) * np.sqrt(rows.sizes)[:, None]
        unit: Any = 1.0
        if _has_exact_limits(start):
            inside = start.window.mask(start.samples, len(data)) if start.window else False
            sizes = np.where(rows.sizes > 0, rows.sizes, rows.sizes.max())
            unit = _exact_limits(start, sizes, inside) / float(_inner(start.chart).h)
            unit = unit if np.ptp(unit) else float(np.ravel(unit)[0])
        distances = np.linalg.norm(x, axis=1)
        return Observations(x / np.sqrt(unit)[..., None], 0.0, unit, distances)

    def series(self, start: State, observations: Observations, scanned: Scanned) -> list[Series]:
        series = super().series(start, observations, scanned)
        if not _has_exact_limits(start):
            return series
        unit = observations.unit
        return [one._replace(values=one.values * unit, upper=one.upper * unit) for one in series]

    def contributions(
        self, start: State, observations: Observations, scanned: Scanned
    ) -> dict[str, np.ndarray]:
        # A user's chart does not say which vector it watches, so the observation is taken.
        vectors = np.transpose(scanned.vector) if scanned.vector else observations.x
        shares = signed_shares(vectors.reshape(-1, len(start.components)), start.sigma)
        shares[np.isnan(observations.values)] = np.nan
        return dict(zip(start.components, shares.T, strict=True))

    def shape(self, start: State) -> tuple[int, ...]:
        return (len(start.components),)

    def grouping(self, data: Samples) -> tuple[np.ndarray, bool]:
        return Rows.of(data).sizes, len(data.values) > len(data) * len(data.components)

    def doubts(self, start: State, data: Samples, observations: Observations) -> list[str]:
        means = Rows.of(data).means(start.target)[~np.isnan(observations.x[:, 0])]
        named = zip(start.components, means.T, strict=True)
        found = [name for name, column in named if checks.autocorrelation(column)]
        doubts = [
            f"the data are autocorrelated in {', '.join(map(repr, found[:LISTED_VARIABLES]))}, and "
            "the limits and the in-control ARL assume independent samples"
        ] * bool(found)
        if not data.present.all():
            doubts.append("a row that lacks one of its values is left out whole")
        return doubts + self._baseline_error(start)

    @staticmethod
    def _baseline_error(start: Any) -> list[str]:
        chart, baseline = _inner(start.chart), start.baseline
        if baseline is None or isinstance(chart, Hotelling):
            return []
        try:
            promised = exact_arl(start.chart, start.process)
        except ValueError:
            return []
        errors = Errors.of(baseline, start.estimated)
        found = samples_between_alarms(chart, errors, baseline.size, math.ceil(promised))
        if not found < FAR_TOO_HIGH * promised:
            return []
        return [
            f"the in-control ARL of {words.roughly(promised)} is far too high for so short a "
            f"baseline: with {errors.dimension} variables estimated from "
            f"{words.counted(baseline.samples, 'sample')}, expect a false alarm about every "
            f"{float(f'{found:.2g}'):,g} samples (simulated); take a longer baseline, or "
            "--chart hotelling, whose limits allow for its error"
        ]

    def target(self, start: State) -> Any:
        return np.array(start.target)

    def sigma(self, start: State) -> None:
        return None

    def centre(self, start: State) -> None:
        return None

    def facts(self, start: Any, source: str) -> list[tuple[str, str]]:
        names, spreads = start.components, np.sqrt(np.diag(start.sigma))
        pairs = zip(names[:LISTED_VARIABLES], start.target, spreads, strict=False)
        shown = [f"{name} {words.level(mean, sd, 3)} (sd {sd:.3g})" for name, mean, sd in pairs]
        shown += [f"and {len(names) - len(shown)} more"] * (len(names) > len(shown))
        target = f"means of {source}" if start.estimated in ("both", "target") else "given"
        covariance = "given"
        if start.estimated in ("both", "sigma"):
            how = (
                "pooled within" if start.baseline.estimator == "pooled" else "sample covariance of"
            )
            covariance = f"{how} {source}"
        lines = [("Target", f"{', '.join(shown)}; {target}"), ("Covariance", covariance)]
        if limits := exact_limits_of(start):
            own, later = limits
            rate = words.roughly(exact_arl(start.chart, start.process))
            text = f"{later:.7g} for any other (Phase II)"
            text = f"{own:.7g} for a sample of the baseline (Phase I), {text}"
            if start.estimated == "sigma":
                text = f"{later:.7g} for a sample outside the baseline, and a cautious one inside"
            text += f"; they take the place of h, and keep its chance of 1 in {rate} a sample"
            lines.append(("Exact limits", text))
        return lines
