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
from jaxspc.design.estimated import quantiles
from jaxspc.design.estimated.errors import Errors, baseline_errors, log_arl
from jaxspc.design.estimated.moments import moment, tail_ratio
from jaxspc.design.estimated.run_lengths import Mixture
from jaxspc.nouns import (
    Domain,
    Value,
    batch_shape,
    checked,
    is_traced,
    own_axes,
    require_complete,
)
from jaxspc.processes import Normal, SampleVariance
from jaxspc.runtime import elementwise

PROBABILITY = Domain(0.001, 0.999, low_included=True, high_included=True)
# A guaranteed limit is sought up to this multiple of the ordinary one.
WIDEST = 10.0


def _elements(tree: Any) -> tuple[tuple[int, ...], list[Any]]:
    """The batch shape of nouns and arrays, and a copy of them for each place in it."""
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


class EstimatedRunLength:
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


class EstimatedArl:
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


def _resting(errors: Errors) -> float:
    """The `shift` of a process that is in control."""
    return 0.0 if errors.process is None else float(errors.process.sd)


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
    """The zero-state ARL over baselines of `samples` subgroups of `size` normal values.

    `shift` is in true standard deviations of a sample's mean. `estimator` is that of sigma, with
    the choices and defaults of `monitor`. `estimated` is "both", "target" or "sigma".
    A chart in the data's units is read by its `center` and `scale`, or by `process`, the
    in-control distribution of what it charts.

    With `process=SampleVariance(df)` the chart is one for the variance. `shift` is then the true
    standard deviation, and by default sigma is pooled over subgroups of `df + 1`.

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
    shift = _resting(errors) if shift is None else checked(shift, "shift", domain)
    return EstimatedArl(units.standardised(chart), shift, errors)


def _crossing(gap: Callable[[float], float], x: float, low: float, high: float) -> float | None:
    """The root of an increasing function, by secant steps kept inside what is known of it."""
    last = None
    floor, ceiling = low, high
    for _ in range(40):
        value = gap(x)
        if abs(value) < 2e-5:
            return x
        if (value < 0 and x >= ceiling) or (value > 0 and x <= floor):
            return None
        low, high = (x, high) if value < 0 else (low, x)
        # The log ARL is roughly proportional to a limit, and near 6 at the usual ones.
        slope = 6 / abs(x) if last is None else (value - last[1]) / (x - last[0])
        last, reach = (x, value), max(abs(x), 1e-3)
        step = -value / slope if slope > 0 else -math.copysign(reach, value)
        x = min(max(x + min(max(step, -reach), reach), floor), ceiling)
        if not (low < x < high or x == high == ceiling or x == low == floor):
            x = (low + high) / 2
    return None


def _search(name: str, wanted: tuple[Chart, float, Any]) -> Any:
    chart, arl0, process = wanted
    return chart.search(name, arl0, process)


def _guaranteed_limit(
    chart: Chart, name: str, arl0: float, probability: float | None, errors: Errors
) -> float:
    """Without a `probability`, the limit at which the mean ARL is `arl0`."""
    resting, process = _resting(errors), errors.process or Normal()
    wanted = chart.with_fields(**{name: None}), arl0, process
    guess, low, high = map(float, elementwise(_search, wanted, name))
    # A lower limit widens as it falls.
    probes = (guess, min(guess + 0.05 * abs(guess), high))
    # Two copies, so that this shares the batched program with the search.
    near, far = (
        log_arl(chart.with_fields(**{name: x}), resting, 0, np.ones(2), errors.process)[0]
        for x in probes
    )
    sign = -1.0 if far < near - 1e-9 else 1.0
    span = WIDEST * max(abs(guess), 0.1)
    low, high = sorted((sign * max(low, -span), sign * min(high, span)))
    tables: list[np.ndarray] = []
    x: float | None = sign * guess

    def gap(value: float) -> float:
        trial = chart.with_fields(**{name: sign * value})
        if probability is None:
            mean = moment(trial, resting, errors, 1, tail_ratio(trial, resting, errors))
            return math.log(mean / arl0) if mean < math.inf else 50.0
        tables[:] = [quantiles.tabulate(trial, resting, errors, level)]
        return quantiles.interpolated(tables[0], errors).quantile(1 - probability) - math.log(arl0)

    for level in range(quantiles.LEVELS):  # noqa: B007 (`gap` reads it)
        if x is None or (x := _crossing(gap, x, low, high)) is None:
            break
        if probability is None or quantiles.is_resolved(tables[0], errors, [math.log(arl0)]):
            return sign * x
    ends = sorted((sign * low, sign * high))
    promise = "on average" if probability is None else f"with probability {probability:g}"
    raise ValueError(
        f"no {name} from {ends[0]:.3g} to {ends[1]:.3g} guarantees an ARL of {arl0:.5g} "
        f"{promise}; use a longer baseline, or widen the chart's other fields"
    )


def calibrate_guaranteed(
    chart: Chart,
    arl0: Value,
    probability: Value = 0.9,
    *,
    samples: int,
    size: int = 1,
    estimator: str | None = None,
    estimated: str = "both",
    process: Normal | SampleVariance | None = None,
) -> Chart:
    """The chart whose in-control ARL is at least `arl0` for this share of all baselines.

    With `probability="mean"` it is the chart whose ARL is `arl0` on average over baselines.
    It solves for the field that is None, or replaces the limit of a complete chart. The baseline
    and `process` are as for `estimated_arl`.
    """
    require_chart(chart)
    chart.check()
    if len(names := chart.missing()) > 1:
        raise ValueError(f"only one field can be solved for, but {' and '.join(names)} are None")
    name = names[0] if names else chart.limit_field()
    if name == "warning":
        raise ValueError("a warning limit does not change the ARL; calibrate it first")
    errors = baseline_errors(samples, size, estimator, estimated, process)
    is_mean = isinstance(probability, str) and probability == "mean"
    share = None if is_mean else checked(probability, "probability", PROBABILITY)
    wanted, (chart, units) = (
        (checked(arl0, "arl0", Domain(1)), share),
        _setting(chart, process, errors),
    )
    shape, cases = _elements((units.standardised(chart).with_fields(**{name: None}), *wanted))
    limits = [_guaranteed_limit(one, name, least, share, errors) for one, least, share in cases]
    return chart.replace(**{name: units.restored(chart, name, _shaped(limits, shape))})
