"""Several measurements a sample are charted together by their Mahalanobis distance."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from jaxspc.charts import Mewma
from jaxspc.io import words
from jaxspc.io.options import option, option_with_repr
from jaxspc.io.samples import Keyed, Samples
from jaxspc.monitoring import checks, findings
from jaxspc.monitoring.baseline_error import BaselineSize, exact_limits, samples_between_alarms
from jaxspc.monitoring.contributions import signed_shares
from jaxspc.monitoring.covariance import (
    MOST_VARIABLES,
    Rows,
    VectorBaseline,
    as_matrix,
    as_vector,
    check_covariance,
    fit_vectors,
    whitening,
)
from jaxspc.monitoring.default_charts import DEFAULT_ARL0, Designed, ready_chart
from jaxspc.monitoring.findings import Finding
from jaxspc.monitoring.models.base import (
    ChartInput,
    DataModel,
    Description,
    Estimates,
    Fit,
    Guarantee,
    Statistics,
    exact_arl,
    present,
)
from jaxspc.monitoring.observations import (
    Observations,
    field_value,
)
from jaxspc.monitoring.scan import Scanned
from jaxspc.monitoring.settings import Settings
from jaxspc.monitoring.state import InControl, State
from jaxspc.processes import MultivariateNormal

# In standard deviations. Beyond this a square could overflow.
FARTHEST = 1e140
# A warning is given where the baseline's error leaves less than this share of it.
FAR_TOO_HIGH = 0.6
LISTED_VARIABLES, NAMED_IN_FULL = 12, 4


@dataclass(frozen=True)
class VectorEstimates(Estimates):
    """This holds the mean vector and covariance. `estimator` is None if the covariance was given.

    `exact_limits` are those of T² for a usual sample within its baseline, and for one outside it.
    """

    names: tuple[str, ...]
    target: np.ndarray
    covariance: np.ndarray
    is_target_estimated: bool
    estimator: str | None
    exact_limits: tuple[float, float] | None


def _are_numbered(names: tuple[str, ...]) -> bool:
    return all(name.removeprefix("column ").isdecimal() for name in names)


def _in_order_of(data: Samples, names: tuple[str, ...], whose: str) -> Samples:
    """Put the columns in the order of `names`, or match by position if one side has no names."""
    own = data.components
    if set(own) == set(names) and len(own) == len(names):
        values = data.values.reshape(-1, len(own))[:, [own.index(name) for name in names]]
        return dataclasses.replace(data, values=values.ravel(), components=names)
    if len(own) != len(names) or not (_are_numbered(own) or _are_numbered(names)):
        raise ValueError(
            f"{whose} is for the columns {', '.join(names)}, but the data have {', '.join(own)}; "
            f"choose them with {option('value')}"
        )
    return dataclasses.replace(data, components=names)


def _by_name(table: object, names: tuple[str, ...], what: str) -> object:
    """Put a mapping or a pandas object in the order of the columns, and leave anything else."""
    if not isinstance(table, Keyed):
        return table
    keys = {str(key): key for key in table.keys()}  # noqa: SIM118
    if set(names) <= set(keys):
        return [_by_name(table[keys[name]], names, what) for name in names]
    if not (_are_numbered(names) or _are_numbered(tuple(keys))):
        raise ValueError(f"{what} has no entry for column {min(set(names) - set(keys))!r}")
    return [_by_name(table[key], names, what) for key in keys.values()]


def _given(value: object, names: tuple[str, ...], what: str, axes: int) -> np.ndarray | None:
    """Check a mean vector (with one axis) or a covariance (with two) that the user gave."""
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
    return array


def _exact_limits(state: State, sizes: int | np.ndarray, inside: bool | np.ndarray) -> np.ndarray:
    """Return the limits of T² for samples of these sizes, `inside` the baseline or not."""
    baseline = state.baseline
    assert isinstance(baseline, VectorBaseline)
    size, pooled = BaselineSize.of(baseline, state.estimated), baseline.estimator == "pooled"
    return exact_limits(field_value(state.chart, "h"), size, sizes, inside, pooled)


def _has_exact_limits(state: State) -> bool:
    return state.baseline is not None and state.chart.unwrapped().is_shewhart_type


def _overstated_arl(state: State) -> Finding | None:
    """Find by simulation whether the baseline's error leaves far less than the stated ARL."""
    chart, baseline = state.chart.unwrapped(), state.baseline
    if not isinstance(baseline, VectorBaseline) or _has_exact_limits(state):
        return None
    try:
        stated = exact_arl(state.chart, state.process)
    except ValueError:
        return None
    size = BaselineSize.of(baseline, state.estimated)
    simulated = samples_between_alarms(chart, size, baseline.size, math.ceil(stated))
    if not simulated < FAR_TOO_HIGH * stated:
        return None
    return findings.OverstatedArl(stated, simulated, size.dimension, baseline.samples)


class Vectors(DataModel):
    """Vectors of measurements. The state's `target` is their mean, and `sigma` their covariance."""

    # A run asks for this model by reading each row as a vector: see `takes_vectors`.
    guarantee = Guarantee.UNAVAILABLE

    def prepare(self, settings: Settings, data: Samples) -> tuple[Settings, Samples]:
        if settings.state is not None:
            data = _in_order_of(data, settings.state.components, "the state")
        elif isinstance(settings.baseline, VectorBaseline):
            data = _in_order_of(data, settings.baseline.names, "the baseline")
        count = len(names := data.components)
        if not 0 < count <= MOST_VARIABLES or len(set(names)) < count:
            raise ValueError(
                f"a multivariate chart takes 1 to {MOST_VARIABLES} columns, each with a name of "
                f"its own; got {count}"
            )
        if settings.process not in (None, process := MultivariateNormal(count)):
            raise ValueError(
                f"the data are {count} columns, which are standardised and so in control are "
                f"{process!r}; leave out {option_with_repr('process', settings.process)}"
            )
        unused = {"estimator": None, "change_to": None, "units": "sigma"}
        for name in (name for name, usual in unused.items() if getattr(settings, name) != usual):
            raise ValueError(f"{name} is for a chart of one variable: leave it out")
        if settings.count_spread:
            raise ValueError("count_spread is for a chart of one variable: leave it out")
        target = _given(settings.target, names, "target", 1)
        sigma = _given(settings.sigma, names, "covariance", 2)
        if data.name and 1 < count <= NAMED_IN_FULL:
            data = dataclasses.replace(data, name=words.joined(names))
        settings = settings._replace(
            target=None if target is None else as_vector(target),
            sigma=None if sigma is None else as_matrix(sigma),
        )
        return settings, data

    def fit(self, settings: Settings, baseline: Samples | None, data: Samples) -> Fit:
        target, covariance, whose = settings.target, settings.sigma, "the covariance"
        fitted, estimated = None, None
        if settings.baseline is not None:
            if target is not None and covariance is not None:
                raise ValueError("with the target and covariance given, leave out the baseline")
            if baseline is not None:
                fitted = fit_vectors(baseline, needs_covariance=covariance is None)
            elif isinstance(settings.baseline, VectorBaseline):
                fitted = settings.baseline
            else:
                raise ValueError("this baseline is of one variable, but the chart takes vectors")
            estimated = "sigma" if target else "both" if covariance is None else "target"
            whose = whose if covariance else "the baseline's covariance"
            target, covariance = target or fitted.target, covariance or fitted.covariance
        elif target is None or covariance is None:
            raise ValueError(
                f"a multivariate chart needs the mean as {option('target')} and "
                f"{option('covariance')}, or {option('baseline', 'N')} to estimate them from the "
                "first N samples"
            )
        names = data.components
        process = MultivariateNormal(len(names))
        in_control = InControl(process, target, covariance, fitted, estimated, components=names)
        return Fit(in_control, check_covariance(np.array(covariance), names, whose))

    def design(self, settings: Settings, in_control: InControl, data: Samples) -> Designed:
        if settings.chart is not None:
            return super().design(settings, in_control, data)
        arl0 = settings.arl0 or DEFAULT_ARL0
        note = f"no chart was given, so a MEWMA was designed for ARL0 {arl0:g}"
        return ready_chart(Mewma(), in_control.process, arl0, None)[0], (note,)

    def observe(self, state: State, data: Samples) -> Observations:
        """Whiten each sample's mean. `unit` is the sample's own limit for T² over the chart's."""
        rows, target, covariance = Rows.of(data), np.array(state.target), np.array(state.sigma)
        deviations = data.values.reshape(-1, len(covariance)) - target
        if (far := abs(deviations) > FARTHEST * np.sqrt(np.diag(covariance))).any():
            index = int(np.argmax(far))
            raise ValueError(
                f"{data.place(index)}: {data.values[index]:g} is too far from the target to chart"
            )
        x = rows.means(target) @ whitening(covariance) * np.sqrt(rows.sizes)[:, None]
        unit: float | np.ndarray = 1.0
        if _has_exact_limits(state):
            inside = state.window.mask(state.samples, len(data)) if state.window else False
            sizes = np.where(rows.sizes > 0, rows.sizes, rows.sizes.max())
            unit = _exact_limits(state, sizes, inside) / field_value(state.chart, "h")
            unit = unit if np.ptp(unit) else float(np.ravel(unit)[0])
        distances = np.linalg.norm(x, axis=1)
        return Observations(x / np.sqrt(unit)[..., None], 0.0, unit, distances)

    def chart_input(self, state: State, data: Samples) -> ChartInput:
        return super().chart_input(state, data)._replace(shape=(len(state.components),))

    def statistics(
        self, state: State, data: Samples, observations: Observations, scanned: Scanned
    ) -> Statistics:
        series, unit = (
            super().statistics(state, data, observations, scanned).series,
            observations.unit,
        )
        if _has_exact_limits(state):
            series = [
                one._replace(values=one.values * unit, upper=np.asarray(one.upper) * unit)
                for one in series
            ]
        # A user's chart does not say which vector it watches, so the observation is taken.
        vectors = np.transpose(scanned.vector) if scanned.vector else observations.x
        shares = signed_shares(vectors.reshape(-1, len(state.components)), np.array(state.sigma))
        shares[np.isnan(observations.values)] = np.nan
        return Statistics(series, contributions=dict(zip(state.components, shares.T, strict=True)))

    def check(self, state: State, data: Samples, observations: Observations) -> list[Finding]:
        means = Rows.of(data).means(np.array(state.target))[~np.isnan(observations.x[:, 0])]
        columns = zip(state.components, means.T, strict=True)
        correlated = tuple(name for name, column in columns if checks.autocorrelation(column))
        return present(
            findings.AutocorrelatedVariables(correlated[:LISTED_VARIABLES]) if correlated else None,
            None if data.present.all() else findings.IncompleteRows(),
            _overstated_arl(state),
        )

    def describe(self, state: State, data: Samples) -> Description:
        baseline, limits = state.baseline, None
        if baseline is not None and _has_exact_limits(state):
            inside, outside = (_exact_limits(state, baseline.size, own) for own in (True, False))
            limits = float(inside), float(outside)
        estimates = VectorEstimates(
            state.components,
            np.array(state.target),
            np.array(state.sigma),
            is_target_estimated=state.estimated in ("both", "target"),
            estimator=baseline.estimator if baseline and state.estimated != "target" else None,
            exact_limits=limits,
        )
        has_subgroups = len(data.values) > len(data) * len(data.components)
        return Description(
            estimates, data.name, Rows.of(data).sizes, has_subgroups, estimates.target
        )
