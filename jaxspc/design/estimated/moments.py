"""The mean and spread of the ARL over baselines, either of which may be infinite."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jaxspc.charts import Chart
from jaxspc.charts.dynamics import Recursion
from jaxspc.design.estimated.errors import BaselineErrors, log_arl

# Halving a trapezoid rule's step squares its error, so the finer result is far better than this.
AGREEMENT = 3e-4
NEGLIGIBLE = math.log(1e-9)
MAX_POINTS = 60_000
# The rate of growth is fitted, so this near 1 it does not decide whether a moment exists.
UNDECIDED = 0.03
# The rays, and the distances along them, at which the rate of growth is fitted.
SLOPES = np.array([0.1, 0.2, 0.3, 0.45, 0.65, 1.0, 1.5, 2.5, 4.0])
RADII = np.array([1.5, 2.0, 2.5, 3.0])


def _variance_ratio(chart: Chart, sd: float, errors: BaselineErrors) -> float:
    """Return the `tail_ratio` of a chart for the variance.

    Where sigma is far too large, an upper chart waits for one variance that signals alone. Any
    other chart's ARL grows more slowly, if at all, and the quadrature judges it.
    """
    assert errors.process is not None and errors.sigma is not None
    side = chart.recursion()
    if not (isinstance(side, Recursion) and side.affine and chart.side() == "upper"):
        return 0.0
    resting = 0.0 if side.memoryless else side.reflect(0.0)
    needed = float(side.needed(resting, side.limits()[1])[0])
    needed = needed if side.cut is None else min(needed, side.cut)
    return float(errors.process.df * needed / (sd**2 * errors.sigma.tail))


def tail_ratio(chart: Chart, shift: float, errors: BaselineErrors) -> float:
    """Return how fast the ARL grows with the errors, over how fast their density falls.

    Along any ray both logarithms end up quadratic, so the moment of order p is finite just if p
    times this ratio is below 1.
    """
    if errors.process is not None:
        return _variance_ratio(chart, shift, errors)
    offset, w = np.zeros((1, 1)), RADII[None, :]
    if errors.sigma is None:
        offset, w = np.array([[-0.8], [0.8]]) * RADII, np.ones((1, 1))
    elif errors.samples is not None:
        slopes = np.concatenate([-SLOPES, [0.0], SLOPES])[:, None]
        w = RADII / np.hypot(1, 1.5 * slopes)
        offset = slopes * w
    rarity = (errors.samples or 0) * offset**2 + (errors.sigma.tail * w**2 if errors.sigma else 0)
    growth = log_arl(chart, 0.0, offset, w)
    basis = np.stack([RADII**2, RADII, np.log(RADII), np.ones(4)], axis=1)
    fitted = np.isfinite(growth).all(axis=1)
    rates = np.linalg.solve(basis, np.where(fitted[:, None], growth, 0.0).T)[0]
    ratios = rates * RADII[-1] ** 2 / (rarity[:, -1] / 2)
    # Where the ARL overflows, the ray adds nothing only if it is rarer still.
    return float(np.max(np.where(fitted | (rarity[:, -1] > 4000), ratios, np.nan)))


class _Axis(NamedTuple):
    """Evenly spaced points, which may spread as far as `floor` and `ceiling`."""

    low: float
    high: float
    step: float
    floor: float
    ceiling: float
    # A long stride upwards in log W would overshoot to ARLs that overflow.
    stride: float = math.inf

    def points(self) -> np.ndarray:
        return self.low + self.step * np.arange(round((self.high - self.low) / self.step) + 1)

    def widened(self, down: bool, up: bool) -> _Axis:
        more = self.step * math.ceil((self.high - self.low) / self.step / 6)
        rise = self.step * max(min(self.stride, more) // self.step, 1)
        room_below = self.step * ((self.low - self.floor) // self.step)
        room_above = self.step * ((self.ceiling - self.high) // self.step)
        return self._replace(
            low=self.low - down * min(more, room_below), high=self.high + up * min(rise, room_above)
        )


def first_axes(errors: BaselineErrors) -> list[_Axis]:
    """Return the first grids of U and of log W. A value that is known has a single point."""
    axes = [_Axis(0.0, 0.0, 1.0, 0.0, 0.0)] * 2
    if errors.samples is not None:
        axes[0] = _Axis(-7.2, 7.2, 0.4, -40.0, 40.0)
    if errors.sigma is not None:
        low, middle, above, high = np.log(errors.sigma.quantile(np.array([-6.5, 0.0, 1.0, 6.5])))
        step = (above - middle) / 2.5
        high = low + step * ((high - low) // step)
        axes[1] = _Axis(low, high, step, errors.sigma.log_w[0], errors.sigma.log_w[-1], 0.2)
    return axes


def _improved(axis: _Axis, terms: np.ndarray) -> _Axis | None:
    """Return the axis, wider or finer if the sum along it needs that; None if it cannot be."""
    if len(terms) == 1:
        return axis
    down, up = (bool(edge > math.exp(NEGLIGIBLE) * terms.max()) for edge in terms[[0, -1]])
    if down or up:
        wider = axis.widened(down, up)
        return None if wider == axis else wider
    if abs(2 * terms[::2].sum() / terms.sum() - 1) > AGREEMENT:
        return axis._replace(step=axis.step / 2)
    return axis


def moment(chart: Chart, shift: float, errors: BaselineErrors, power: int, ratio: float) -> float:
    """Return the mean ARL for `power` 1, or its standard deviation for 2; NaN if too large."""
    if not power * ratio < 1 - UNDECIDED:
        return math.inf if power * ratio > 1 + UNDECIDED else math.nan
    axes = first_axes(errors)
    while True:
        u, log_w = axes[0].points()[:, None], axes[1].points()
        if u.size * log_w.size > MAX_POINTS:
            return math.nan
        log_weights = -(u**2) / 2 + (errors.sigma.log_pdf(log_w) if errors.sigma else 0.0)
        logs = log_arl(
            chart, shift, u / math.sqrt(errors.samples or 1), np.exp(log_w), errors.process
        )
        if not np.isfinite(logs).all():
            return math.nan
        terms = np.exp(log_weights + power * logs - np.max(log_weights + power * logs))
        better = [_improved(axis, terms.sum(axis=1 - i)) for i, axis in enumerate(axes)]
        if better == axes:
            break
        axes = [axis for axis in better if axis is not None]
        if len(axes) < 2:
            return math.nan
    log_weights = log_weights - math.log(np.exp(log_weights).sum())
    mean = float(np.exp(log_weights + logs).sum())
    if power == 1:
        return mean
    # Weighted before it is squared, which would overflow.
    return float(np.linalg.norm(np.exp(log_weights / 2 + logs) - mean * np.exp(log_weights / 2)))
