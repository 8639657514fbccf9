"""The error of an estimated mean and covariance changes a multivariate chart's false alarms."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.charts.radial import Radial
from jaxspc.core import Real
from jaxspc.monitoring.cache import cached
from jaxspc.monitoring.covariance import VectorBaseline
from jaxspc.runtime import elementwise

RUNS, COVARIANCES, LONGEST = 1000, 100, 1000
FEWEST_ALARMS = 30


class BaselineSize(NamedTuple):
    """This counts the mean's `rows` and the covariance's `degrees`; None if either was given."""

    dimension: int
    rows: int | None
    degrees: int | None

    @classmethod
    def of(cls, baseline: VectorBaseline, estimated: str | None) -> BaselineSize:
        return cls(
            len(baseline.names),
            None if estimated == "sigma" else baseline.rows,
            None if estimated == "target" else baseline.degrees,
        )


def exact_limits(
    h: float,
    estimates: BaselineSize,
    sizes: int | np.ndarray,
    inside: bool | np.ndarray,
    pooled: bool,
) -> np.ndarray:
    """Return the limits that T² passes as rarely as it would pass `h` were nothing estimated.

    A sample `inside` the baseline is part of the estimates, and so lies nearer to them. T² is then
    a beta variable for single rows (Tracy, Young and Mason, 1992), and otherwise an F variable.
    """
    from scipy.special import betaincinv, chdtrc

    dimension, rows, degrees = estimates
    share = 0.0 if rows is None else sizes / rows
    widening = np.where(inside, 1 - share, 1 + share)
    if degrees is None:
        return widening * h
    chance = max(chdtrc(dimension, h), 1e-100)
    rest = betaincinv((degrees - dimension + 1) / 2, dimension / 2, chance)
    limits = widening * degrees * (1 - rest) / rest
    if pooled or rows is None or not np.any(inside):
        return limits
    rest = betaincinv((degrees - dimension) / 2, dimension / 2, chance)
    return np.where(inside, degrees**2 / rows * (1 - rest), limits)


def _radial_parameters(chart: Chart) -> tuple[Real, Real | None, Real]:
    dynamics = chart.recursion()
    assert isinstance(dynamics, Radial)
    assert dynamics.memory is not None
    return dynamics.memory, dynamics.allowance, dynamics.radius(dynamics.limit)


def _scale_errors(random: np.random.Generator, dimension: int, degrees: int | None) -> np.ndarray:
    """Draw how estimated covariances scale the data along their axes, by Bartlett's factor."""
    if degrees is None:
        return np.ones((1, dimension))
    factors = np.tril(random.standard_normal((COVARIANCES, dimension, dimension)), -1)
    axes = np.arange(dimension)
    factors[:, axes, axes] = np.sqrt(random.chisquare(degrees - axes, (COVARIANCES, dimension)))
    return np.sqrt(degrees) / np.linalg.svd(factors, compute_uv=False)


@cached
def samples_between_alarms(chart: Chart, estimates: BaselineSize, size: int, horizon: int) -> float:
    """Simulate the mean time between false alarms within `horizon` samples.

    Each run has a baseline of its own. The result is infinite where alarms are too rare to be
    counted.
    """
    memory, allowance, radius = elementwise(_radial_parameters, chart)
    random, shape = np.random.default_rng(0), (RUNS, estimates.dimension)
    scales = np.resize(_scale_errors(random, estimates.dimension, estimates.degrees), shape)
    bias = random.standard_normal(shape) * (
        np.sqrt(size / estimates.rows) if estimates.rows else 0.0
    )
    state, samples = np.zeros(shape), 0
    for _ in range(min(horizon, LONGEST)):
        samples += len(state)
        state = float(memory) * state + scales * (bias + random.standard_normal(state.shape))
        length = np.linalg.norm(state, axis=1)
        state *= np.maximum(1 - (allowance or 0.0) / length, 0.0)[:, None]
        state, scales, bias = (one[length <= radius] for one in (state, scales, bias))
    alarms = RUNS - len(state)
    return samples / alarms if alarms >= FEWEST_ALARMS else np.inf
