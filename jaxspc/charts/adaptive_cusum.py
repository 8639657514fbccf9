"""The adaptive CUSUM, whose reference value follows an estimate of the shift."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp

from jaxspc.charts.base import Chart, Search, sided_option, unsolvable
from jaxspc.charts.dynamics import Dynamics, Track, by_side, observation_track, side_name
from jaxspc.charts.siegmund import shu_jiang_h
from jaxspc.core import Bool, Real, Rule, parameter
from jaxspc.numerics.roots import invert
from jaxspc.processes import Process


class AdaptiveState(NamedTuple):
    """The state holds the sum before its reset to 0, the estimated shift, and the last `z`."""

    total: Real
    estimate: Real
    observation: Real


@dataclass(frozen=True)
class AdaptiveSum(Dynamics):
    """This is one side of an adaptive CUSUM, in which `z` is the observation times `sign`."""

    chart: AdaptiveCusum
    sign: int

    def estimate(self, previous: Real, z: Real) -> Real:
        """Return the next estimate of the shift, before it is held at `delta_min`."""
        error, huber = z - previous, self.chart.huber
        damped = error if huber is None else jnp.clip(error, -huber, huber)
        return z - (1 - self.chart.lam) * damped

    def observation_for(self, previous: Real, estimate: Real) -> Real:
        """Return the `z` that moves the estimate from `previous` to `estimate`."""
        lam, huber, change = self.chart.lam, self.chart.huber, estimate - previous
        damped = change / lam if huber is None else jnp.clip(change / lam, -huber, huber)
        return estimate + (1 - lam) * damped

    def divisor(self, estimate: Real) -> Real:
        """Return the approximate limit of the plain CUSUM for this shift, which scales the
        increment.
        """
        # As h(k) falls to 0 the increment grows without bound; past that point it stays huge.
        return jnp.maximum(shu_jiang_h(estimate / 2, self.chart.nominal_arl), 1e-9)

    def advance(self, total: Real, previous: Real, z: Real) -> tuple[Real, Real]:
        """Return the sum and the estimate after the observation `z`."""
        estimate = self.estimate(previous, z)
        estimate = jnp.where(estimate > self.chart.delta_min, estimate, self.chart.delta_min)
        increment = (z - estimate / 2) / self.divisor(estimate)
        return jnp.where(total >= 0, total, 0.0) + increment, estimate

    def initial(self) -> AdaptiveState:
        return AdaptiveState(0.0, self.chart.delta_0, 0.0)

    def step(self, state: AdaptiveState, x: Real, sample: Real) -> AdaptiveState:
        z = self.sign * x
        return AdaptiveState(*self.advance(state.total, state.estimate, z), z)

    def tracks(self, state: AdaptiveState, sample: Real) -> tuple[Track, ...]:
        total = jnp.maximum(state.total, 0.0)
        track = Track(side_name(self.sign), total, None, self.chart.h, self.sign)
        if self.chart.shewhart is None:
            return (track,)
        return track, observation_track(state.observation, self.chart.shewhart, self.sign)

    def inside_warning(self, state: AdaptiveState, warning: Real) -> Bool:
        return state.total < warning


class AdaptiveCusum(Chart):
    """This is a CUSUM whose reference value follows an estimate of the shift.

    Definition:
        d_n = max(delta_min, (1 - lam) d_(n-1) + lam x_n),  d_0 = delta_0
        C_n = max(0, C_(n-1)) + (x_n - k_n) / g(k_n),  k_n = d_n / 2
        g(k) = ln(1 + 2 k^2 nominal_arl + 2.332 k) / (2 k) - 1.166

    The sum starts at 0 and signals above `h`, which is near 1, since g is a plain CUSUM's
    approximate limit. A lower chart is the mirror image: its deltas are positive too.

    With `huber`, the part of a prediction error beyond it enters the estimate in full; the estimate
    is still held at `delta_min`. An observation beyond `shewhart` signals by itself.

    g falls to 0 near an estimate of 8.1 for `nominal_arl=400`. A `delta_min` or `delta_0` beyond
    that is refused. An observation that carries the estimate there signals, as the sum grows
    without bound on the way.

    Source:
        Sparks (2000), as Luo, Li and Wang (2009) state it, with the g of Shu and Jiang (2006).

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.AdaptiveCusum(lam=0.1, delta_min=0.5, delta_0=2.25, h=1.1681)
        >>> print(f"{spc.arl(chart):.1f}")
        395.5
    """

    lam: Real = parameter(above=0, at_most=1)
    delta_min: Real = parameter(above=0)
    delta_0: Real = parameter(above=0)
    h: Real = parameter(above=0)
    nominal_arl: Real = parameter(default=400.0, at_least=10, kw_only=True)
    sided: str = sided_option("upper")
    huber: Real | None = parameter(at_least=0, optional=True, kw_only=True)
    shewhart: Real | None = parameter(above=0, optional=True, kw_only=True)

    def rules(self) -> Iterator[Rule]:
        for name in ("delta_min", "delta_0"):
            if (delta := getattr(self, name)) is not None and self.nominal_arl is not None:
                positive = shu_jiang_h(delta / 2, self.nominal_arl) > 0
                yield Rule(name, "small enough that h(k) of Eq. (9) is positive", positive)
        if self.delta_min is not None and self.delta_0 is not None:
            yield Rule("delta_0", "at least delta_min", self.delta_0 >= self.delta_min)

    def recursion(self) -> Dynamics:
        return by_side(self.sided, lambda sign: AdaptiveSum(self, sign))

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        if self.nominal_arl is None:
            raise unsolvable(self, "nominal_arl", "it only sets the scale of h")
        if name == "h":
            return Search(1.1, 1e-9, 4.0)
        if name == "lam":
            return Search(0.15, 0.01, 1.0)
        # Beyond this the chart with h near 1 is a Shewhart chart.
        largest = 2 * invert(lambda k: -shu_jiang_h(k, self.nominal_arl), -0.5, 2.0, 0.5)
        if name == "delta_min":
            return Search(0.6, 0.1, largest if self.delta_0 is None else self.delta_0)
        low = 0.1 if self.delta_min is None else self.delta_min
        return Search(low + 0.5, low, largest)
