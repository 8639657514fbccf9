"""Coordinates for the adaptive CUSUM: its sum, and the logarithm of its estimate."""

from __future__ import annotations

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.adaptive_cusum import AdaptiveSum
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Problem, vector
from jaxspc.exact.one_d.line import no_required_nodes
from jaxspc.exact.two_d import plane
from jaxspc.exact.two_d.curves import Curve, refined
from jaxspc.exact.two_d.plane import Plane, State
from jaxspc.numerics.fusion import stored


def largest_estimate(side: AdaptiveSum) -> Array:
    """Return the largest estimate with which a run can go on.

    To raise the estimate to d an observation must be at least d, which alone signals once
    d / 2 > h * h(d / 2).
    """
    chart = side.chart
    low, high = jnp.array(1e-3), jnp.array(64.0)
    bound = refined(lambda d: d / 2 - chart.h * side.divisor(d), low, high, True, 20)
    return jnp.clip(bound, chart.delta_0, high) + 1e-3


def _plane(problem: Problem) -> Plane:
    side, warning = problem.dynamics, problem.warning
    chart = side.chart
    # The solution varies fastest just above delta_min, over a distance that grows with lam.
    offset = lax.stop_gradient(jnp.minimum(1.5 * chart.lam + 0.1, chart.delta_min + 0.1))
    top = stored(largest_estimate(replace(side, chart=lax.stop_gradient(chart))))
    length = jnp.log1p((top - chart.delta_min) / offset)

    def coordinates(state: State) -> State:
        return state[0], jnp.log1p((state[1] - chart.delta_min) / offset) / length

    def state_at(u: Real, v: Real) -> State:
        return u, chart.delta_min + offset * jnp.expm1(v * length)

    def advance(state: State, z: Array) -> tuple[State, Bool]:
        total, estimate = side.advance(*state, z)
        return (jnp.maximum(total, 0.0), estimate), warning is not None and total < warning

    def curve(state: State) -> Curve:
        total, estimate = state
        held = side.observation_for(estimate, chart.delta_min)
        # The sum may turn back for very low observations, so each level is met up to three times:
        # once where the estimate is held, and at the first and last change of sign above that.
        levels = vector([chart.h, warning, 0.0])
        flat = chart.delta_min / 2 + (levels - total) * side.divisor(chart.delta_min)
        ceiling = top / 2 + chart.h * side.divisor(chart.delta_min) + 1
        first, reach = lax.stop_gradient((held, jnp.maximum(ceiling, top) + 8 - held))

        def probe(index: Real) -> Array:
            return first + reach * (index / 15) ** 2

        def gap(z: Array) -> Array:
            following = jnp.maximum(side.estimate(estimate, z), chart.delta_min)
            return z - following / 2 - (levels - total) * side.divisor(following)

        index = np.arange(16.0)[:, None]
        over = gap(probe(index)) > 0
        # Counted from either end, the first probe whose sign is not that end's.
        ends, away = jnp.stack([over[-1], over[0]]), np.stack([15 - index, index])
        steps = jnp.where(over != ends[:, None], away, 99).min(axis=1)
        is_last = np.array([[True], [False]])
        where = jnp.where(is_last, 15 - steps, steps - 1)
        crossings = refined(gap, probe(where), probe(where + 1), ends == is_last, 12)
        crossings = jnp.where(steps < 99, crossings, jnp.nan)
        high = jnp.where(flat[0] <= held, flat[0], crossings[1, 0])
        if chart.shewhart is not None:
            high = jnp.minimum(high, chart.shewhart)
        huber = [] if chart.huber is None else [estimate - chart.huber, estimate + chart.huber]
        corners = [
            jnp.where(flat[1:] < held, flat[1:], jnp.nan),
            crossings[:, 1:].ravel(),
            vector([held, *huber]),
        ]
        return Curve(jnp.minimum(held, flat[1:].min()), high, jnp.concatenate(corners), True)

    edges, start = vector([0.0, chart.h]), (0.0, chart.delta_0)
    return Plane(
        start, side.sign, edges, coordinates, state_at, curve, advance, warning is not None
    )


def _chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    sums = max(round(math.sqrt(size * 2 / 3)), 4)
    orders = sums, max(size // sums, 4)
    fewer = orders[0] // 5, orders[1] // 5
    pieces = 6 if problem.dynamics.chart.huber is None else 8
    return plane.chain(_plane(problem), orders, fewer, coarse, pieces, sums // 4 + 5)


ADAPTIVE = Algorithm(
    "collocation on the plane of the sum and the estimated shift",
    _chain,
    no_required_nodes,
    (216, 486, 1176),
    216,
    lambda size: 4 * size**2,
    tolerance=1e-3,
    traces_coarse=True,
    joins_derivatives=True,
)
