"""`estimated_arl`: the ARL of a chart whose target and sigma are estimated from normal data."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import jax
import numpy as np

from jaxspc.charts.base import Chart, require_chart
from jaxspc.charts.units import Units, own_units
from jaxspc.core import (
    Domain,
    Real,
    batch_shape,
    checked,
    element,
    is_traced,
    require_complete,
)
from jaxspc.core.display import MOST_ROWS, Table, Tabulated
from jaxspc.design.estimated import quantiles
from jaxspc.design.estimated.errors import BaselineErrors, baseline_errors
from jaxspc.design.estimated.moments import moment, tail_ratio
from jaxspc.design.estimated.run_lengths import RunLengthMixture
from jaxspc.exact.run_length import SHOWN_QUANTILES
from jaxspc.processes import Process
from jaxspc.runtime import entry_point

T = TypeVar("T")
ChartT = TypeVar("ChartT", bound=Chart)

PROBABILITY = Domain(0.001, 0.999, low_included=True, high_included=True)


def elements_of(tree: T) -> tuple[tuple[int, ...], list[T]]:
    """Return the batch shape of concrete models and arrays, and each element in turn."""
    if is_traced(tree):
        raise ValueError("estimated parameters need concrete input, outside jit, vmap and grad")
    shape = batch_shape(tree)
    return shape, [element(tree, index) for index in np.ndindex(shape)]


def shaped(values: list[float], shape: tuple[int, ...]) -> Real:
    return np.reshape(values, shape) if shape else values[0]


class EstimatedRunLength(Tabulated):
    """The run length's distribution before the baseline is drawn: the mean over all baselines."""

    def __init__(self, shape: tuple[int, ...], mixtures: list[RunLengthMixture]) -> None:
        self._shape, self._mixtures = shape, mixtures

    @entry_point
    def _each(self, read: Callable[[RunLengthMixture, np.ndarray], np.ndarray], at: Real) -> Real:
        which, at = np.broadcast_arrays(np.arange(len(self._mixtures)).reshape(self._shape), at)
        found = np.empty(at.shape)
        for index in np.unique(which):
            found[which == index] = read(self._mixtures[index], at[which == index])
        return found if found.ndim else float(found)

    def _at(self, kind: str, n: Real) -> Real:
        return self._each(lambda mixture, n: mixture.at(kind, n), checked(n, "n", Domain()))

    def pmf(self, n: Real) -> Real:
        """Return P(L = n)."""
        return self._at("pmf", n)

    def cdf(self, n: Real) -> Real:
        """Return P(L <= n)."""
        return self._at("cdf", n)

    def sf(self, n: Real) -> Real:
        """Return P(L > n)."""
        return self._at("sf", n)

    def quantile(self, p: Real) -> Real:
        """Return the least n with `cdf(n) >= p`."""
        p = checked(p, "p", PROBABILITY)
        return self._each(lambda mixture, p: np.array([mixture.quantile(one) for one in p]), p)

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

    def __init__(self, chart: Chart, shift: Real, errors: BaselineErrors) -> None:
        self._shape, cases = elements_of((chart, shift))
        self._cases = [(one, float(at)) for one, at in cases]
        self._errors = errors

    @cached_property
    def _ratios(self) -> list[float]:
        return [tail_ratio(chart, shift, self._errors) for chart, shift in self._cases]

    @cached_property
    def _distributions(self) -> list[quantiles.ArlDistribution]:
        return [quantiles.distribution(chart, shift, self._errors) for chart, shift in self._cases]

    @entry_point
    def _moment(self, power: int) -> Real:
        cases = zip(self._cases, self._ratios, strict=True)
        values = [moment(chart, at, self._errors, power, ratio) for (chart, at), ratio in cases]
        return shaped(values, self._shape)

    @entry_point
    def _each(self, read: Callable[[quantiles.ArlDistribution, float], float], at: Real) -> Real:
        which, at = np.broadcast_arrays(np.arange(len(self._cases)).reshape(self._shape), at)
        pairs = zip(which.flat, at.flat, strict=True)
        return shaped([read(self._distributions[index], value) for index, value in pairs], at.shape)

    @cached_property
    def mean(self) -> Real:
        """The ARL averaged over baselines."""
        return self._moment(1)

    @cached_property
    def sd(self) -> Real:
        """The standard deviation of the ARL between baselines."""
        return self._moment(2)

    @cached_property
    def run_length(self) -> EstimatedRunLength:
        """The distribution of the run length itself, whose mean is `mean`."""
        mixtures = [RunLengthMixture(chart, shift, self._errors) for chart, shift in self._cases]
        return EstimatedRunLength(self._shape, mixtures)

    def quantile(self, p: Real) -> Real:
        """Return the ARL that this share of baselines falls short of."""
        p = checked(p, "p", PROBABILITY)
        return self._each(lambda distribution, one: math.exp(distribution.quantile(one)), p)

    def sf(self, arl: Real) -> Real:
        """Return the probability that a baseline gives at least this ARL."""
        arl = checked(arl, "arl", Domain(0))
        return self._each(lambda distribution, one: distribution.above(math.log(one)), arl)

    def _table(self) -> Table:
        first = self
        if len(self._cases) > MOST_ROWS:
            charts, shifts = jax.tree.map(lambda *x: np.array(x), *self._cases[:MOST_ROWS])
            first = EstimatedArl(charts, shifts, self._errors)
        found = {
            "shift": shaped([shift for _, shift in self._cases], self._shape),
            "mean": first.mean,
            "standard deviation": first.sd,
        }
        found |= {name: first.quantile(p) for name, p in SHOWN_QUANTILES.items()}
        return Table("ARL over baselines", found, self._shape)


def in_standard_units(
    chart: ChartT, process: Process | None, errors: BaselineErrors
) -> tuple[ChartT, Units]:
    """Return the chart, centred if it is one for the variance, and the units that it is in."""
    if errors.process is None:
        return chart, own_units(chart, process)
    return chart.centred_on(errors.process), Units()


@entry_point
def estimated_arl(
    chart: Chart,
    shift: Real | None = None,
    *,
    samples: int,
    size: int = 1,
    estimator: str | None = None,
    estimated: str = "both",
    process: Process | None = None,
) -> EstimatedArl:
    """Return the zero-state ARL over baselines, from which the target and sigma are estimated.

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
    chart, units = in_standard_units(chart, process, errors)
    domain = Domain() if errors.process is None else Domain(0)
    shift = errors.in_control if shift is None else checked(shift, "shift", domain)
    return EstimatedArl(units.standardised(chart), shift, errors)
