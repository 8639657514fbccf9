"""Charts whose target and sigma are estimated from a baseline of normal data."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxspc.charts.base import Chart, require_chart
from jaxspc.charts.units import Units, own_units
from jaxspc.core import (
    Domain,
    Value,
    batch_shape,
    checked,
    is_traced,
    own_axes,
    require_complete,
)
from jaxspc.core.display import MOST_ROWS, Table, Tabulated
from jaxspc.design.constraints import limits_to_balance
from jaxspc.design.estimated import quantiles
from jaxspc.design.estimated.errors import Errors, baseline_errors
from jaxspc.design.estimated.limits import Promise, guaranteed_limit, unbiased_pair
from jaxspc.design.estimated.moments import moment, tail_ratio
from jaxspc.design.estimated.run_lengths import Mixture
from jaxspc.exact.averages import SAMPLE_NUMBER
from jaxspc.exact.run_length import SHOWN_QUANTILES
from jaxspc.processes import Normal, SampleVariance

PROBABILITY = Domain(0.001, 0.999, low_included=True, high_included=True)


def _elements(tree: Any) -> tuple[tuple[int, ...], list[Any]]:
    """The batch shape of models and arrays, and a copy of them for each place in it."""
    if is_traced(tree):
        raise ValueError("estimated parameters need concrete input, outside jit, vmap and grad")
    shape, (leaves, structure) = batch_shape(tree), jax.tree.flatten(tree)
    spread = [
        np.broadcast_to(leaf, shape + np.shape(leaf)[np.ndim(leaf) - axes :])
        for leaf, axes in zip(leaves, own_axes(tree), strict=True)
    ]
    places = ([leaf[at] for leaf in spread] for at in np.ndindex(shape))
    plain = ([leaf if leaf.ndim else float(leaf) for leaf in place] for place in places)
    return shape, [jax.tree.unflatten(structure, place) for place in plain]


def _shaped(values: list[float], shape: tuple[int, ...]) -> Value:
    return np.reshape(values, shape) if shape else values[0]


class EstimatedRunLength(Tabulated):
    """The run length's distribution before the baseline is drawn: the mean over all baselines."""

    def __init__(self, shape: tuple[int, ...], mixtures: list[Mixture]) -> None:
        self._shape, self._mixtures = shape, mixtures

    def _each(self, read: Callable[[Mixture, np.ndarray], Any], at: Value) -> Value:
        which, at = np.broadcast_arrays(np.arange(len(self._mixtures)).reshape(self._shape), at)
        found = np.empty(at.shape)
        for index in np.unique(which):
            found[which == index] = read(self._mixtures[index], at[which == index])
        return found if found.ndim else float(found)

    def _at(self, kind: str, n: Value) -> Value:
        return self._each(lambda mixture, n: mixture.at(kind, n), checked(n, "n", Domain()))

    def pmf(self, n: Value) -> Value:
        """P(L = n)."""
        return self._at("pmf", n)

    def cdf(self, n: Value) -> Value:
        """P(L <= n)."""
        return self._at("cdf", n)

    def sf(self, n: Value) -> Value:
        """P(L > n)."""
        return self._at("sf", n)

    def quantile(self, p: Value) -> Value:
        """The least n with `cdf(n) >= p`."""
        p = checked(p, "p", PROBABILITY)
        return self._each(lambda mixture, p: [mixture.quantile(one) for one in p], p)

    def _table(self) -> Table:
        mixtures = self._mixtures[:MOST_ROWS]
        first = EstimatedRunLength((len(mixtures),) if self._shape else (), mixtures)
        found = {name: first.quantile(p) for name, p in SHOWN_QUANTILES.items()}
        return Table("Run length over baselines", found, self._shape)


class EstimatedArl(Tabulated):
    """How the ARL varies from one baseline to another. Each part is computed when it is read.

    `mean` and `sd` are inf where they do not exist, and NaN where they are too near that to be
    computed. The quantiles always exist.
    """

    def __init__(self, chart: Chart, shift: Value, errors: Errors) -> None:
        self._shape, self._cases = _elements((chart, shift))
        self._errors = errors

    @cached_property
    def _ratios(self) -> list[float]:
        return [tail_ratio(chart, shift, self._errors) for chart, shift in self._cases]

    @cached_property
    def _surfaces(self) -> list[quantiles.Surface]:
        return [quantiles.surface(chart, shift, self._errors) for chart, shift in self._cases]

    def _moment(self, power: int) -> Value:
        cases = zip(self._cases, self._ratios, strict=True)
        values = [moment(chart, at, self._errors, power, ratio) for (chart, at), ratio in cases]
        return _shaped(values, self._shape)

    def _each(self, read: Callable[[quantiles.Surface, float], float], at: Value) -> Value:
        which, at = np.broadcast_arrays(np.arange(len(self._cases)).reshape(self._shape), at)
        pairs = zip(which.flat, at.flat, strict=True)
        return _shaped([read(self._surfaces[index], value) for index, value in pairs], at.shape)

    @cached_property
    def mean(self) -> Value:
        """The ARL averaged over baselines."""
        return self._moment(1)

    @cached_property
    def sd(self) -> Value:
        """The standard deviation of the ARL between baselines."""
        return self._moment(2)

    @cached_property
    def run_length(self) -> EstimatedRunLength:
        """The distribution of the run length itself, whose mean is `mean`."""
        mixtures = [Mixture(chart, shift, self._errors) for chart, shift in self._cases]
        return EstimatedRunLength(self._shape, mixtures)

    def quantile(self, p: Value) -> Value:
        """The ARL that this share of baselines falls short of."""
        p = checked(p, "p", PROBABILITY)
        return self._each(lambda surface, one: math.exp(surface.quantile(one)), p)

    def sf(self, arl: Value) -> Value:
        """The probability that a baseline gives at least this ARL."""
        arl = checked(arl, "arl", Domain(0))
        return self._each(lambda surface, one: surface.above(math.log(one)), arl)

    def _table(self) -> Table:
        first = self
        if len(self._cases) > MOST_ROWS:
            head = jax.tree.map(lambda *leaves: np.array(leaves), *self._cases[:MOST_ROWS])
            first = EstimatedArl(*head, self._errors)  # type: ignore[call-arg]
        found = {
            "shift": _shaped([shift for _, shift in self._cases], self._shape),
            "mean": first.mean,
            "standard deviation": first.sd,
        }
        found |= {name: first.quantile(p) for name, p in SHOWN_QUANTILES.items()}
        return Table("ARL over baselines", found, self._shape)


def _setting(chart: Chart, process: Any, errors: Errors) -> tuple[Chart, Units]:
    if errors.process is None:
        return chart, own_units(chart, process)
    return chart.centred_on(process), Units()


def estimated_arl(
    chart: Chart,
    shift: Value = None,
    *,
    samples: int,
    size: int = 1,
    estimator: str | None = None,
    estimated: str = "both",
    process: Normal | SampleVariance | None = None,
) -> EstimatedArl:
    """The zero-state ARL over baselines, from which the target and sigma are estimated.

    Definition:
        x ~ Normal((shift - u) / w, 1 / w)

    That is what the chart sees if the target is off by u, and sigma by the factor w. The result is
    the distribution of its `arl` over u and w.

    Args:
        shift: in true standard deviations of a sample's mean.
        samples, size: the baseline's subgroups, and the normal values in each. Later samples have
            the same size.
        estimator: of sigma, with the choices and defaults of `estimate_baseline`.
        estimated: "both", or "target" or "sigma" where the other is known.
        process: the in-control `Normal`, for a chart in the data's units that has no `center` and
            `scale`. With `SampleVariance(df)` the chart is one for the variance: `shift` is then
            the true standard deviation, and by default sigma is pooled over subgroups of `df + 1`.

    Result:
        mean, sd, quantile(p): of the ARL over baselines.
        sf(arl): the chance of at least that ARL.
        run_length: the run length itself, averaged over baselines, with `pmf(n)`, `cdf(n)`,
            `sf(n)` and `quantile(p)`.

    Source:
        Jones, Champ and Rigdon (2001).

    Example:
        >>> import jaxspc as spc
        >>> spread = spc.estimated_arl(spc.Shewhart(3), samples=25, size=5, estimated="target")
        >>> bool(spread.run_length.quantile(0.5) < spread.mean < 370)
        True
    """
    require_chart(chart)
    require_complete(chart)
    errors = baseline_errors(samples, size, estimator, estimated, process)
    chart, units = _setting(chart, process, errors)
    domain = Domain() if errors.process is None else Domain(0)
    shift = errors.resting if shift is None else checked(shift, "shift", domain)
    return EstimatedArl(units.standardised(chart), shift, errors)


def _promise(
    arl0: Value, median: Value, false_alarm: Value, horizon: Value, probability: Value
) -> Promise:
    given = [x is not None for x in (arl0, median, false_alarm)]
    if sum(given) != 1 or (false_alarm is None) != (horizon is None):
        raise ValueError("give one of arl0, median, and false_alarm with its horizon")
    is_mean = isinstance(probability, str) and probability == "mean"
    share = None if is_mean else checked(probability, "probability", PROBABILITY)
    if arl0 is not None:
        return Promise(checked(arl0, "arl0", Domain(1)), None, share)
    if median is not None:
        # Above one half by more than the search may miss, so that the median is not one larger.
        return Promise(0.5 + 1e-5, checked(median, "median", SAMPLE_NUMBER), share)
    chance = checked(false_alarm, "false_alarm", Domain(0, 1))
    return Promise(chance, checked(horizon, "horizon", SAMPLE_NUMBER), share)


def calibrate_guaranteed(
    chart: Chart,
    arl0: Value = None,
    probability: Value = 0.9,
    *,
    median: Value = None,
    false_alarm: Value = None,
    horizon: Value = None,
    unbiased: bool = False,
    samples: int,
    size: int = 1,
    estimator: str | None = None,
    estimated: str = "both",
    process: Normal | SampleVariance | None = None,
) -> Chart:
    """The chart whose in-control ARL is at least `arl0` for a given share of all baselines.

    Definition:
        P(ARL_0 >= arl0) = probability

    With `probability="mean"` it is the chart whose ARL is `arl0` on average over baselines.
    It solves for the field that is None, or replaces the limit of a complete chart. The baseline
    and `process` are as for `estimated_arl`.

    In place of `arl0` give a `median`, or the greatest chance `false_alarm` of a signal within
    `horizon` samples. `unbiased=True` finds both limits of a chart for the variance, at which the
    run is on average longest in control; it needs `probability="mean"`.

    Source:
        The criterion of Gandy and Kvaløy (2013).

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.Cusum(k=0.5, sided="two")  # h = 4.77 if nothing is estimated
        >>> print(f"{spc.calibrate_guaranteed(chart, 370, 0.9, samples=25, size=5).h:.1f}")
        8.8
    """
    require_chart(chart)
    chart.check()
    promise = _promise(arl0, median, false_alarm, horizon, probability)
    errors = baseline_errors(samples, size, estimator, estimated, process)
    names = chart.missing() or [chart.limit_field()]
    if unbiased:
        if errors.process is None or promise.probability is not None:
            raise ValueError(
                "unbiased limits need process=SampleVariance(df) and probability='mean'"
            )
        names = list(limits_to_balance(chart)[0][:2])
    elif len(names) > 1:
        raise ValueError(f"only one field can be solved for, but {' and '.join(names)} are None")
    if "warning" in chart.missing():
        raise ValueError("a warning limit does not change the ARL; calibrate it first")
    chart, units = _setting(chart, process, errors)
    opened = units.standardised(chart).with_fields(**dict.fromkeys(names))
    shape, cases = _elements((opened, promise))
    found = [
        unbiased_pair(one, names, own, errors)
        if unbiased
        else [guaranteed_limit(one, names[0], own, errors)]
        for one, own in cases
    ]
    limits = (_shaped([row[index] for row in found], shape) for index in range(len(names)))
    return chart.replace(
        **{name: units.restored(chart, name, x) for name, x in zip(names, limits, strict=True)}
    )
