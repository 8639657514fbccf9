"""Coordinates for the adaptive CUSUM: its sum, and the logarithm of its estimate."""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxspc.charts.adaptive_cusum import AdaptiveSum
from jaxspc.exact.chain import Chain, Method, Problem, vector
from jaxspc.exact.methods import plane
from jaxspc.exact.methods.curves import Curve
from jaxspc.exact.methods.line import no_demand
from jaxspc.exact.methods.plane import Plane, State
from jaxspc.nouns import Value
from jaxspc.numerics.roots import invert


def largest_estimate(side: AdaptiveSum) -> Array:
    """No run goes on with a larger estimate.

    To raise the estimate to d an observation must be at least d, which alone signals once
    d / 2 > h * h(d / 2).
    """
    chart = side.chart
    bound = invert(lambda d: d / 2 - chart.h * side.divisor(d), 0.0, 3.0, 0.5)
    return jnp.maximum(bound, chart.delta_0) + 1e-3


def _plane(problem: Problem) -> Plane:
    side, warning = problem.dynamics, problem.warning
    chart = side.chart
    # The solution varies fastest just above delta_min, over a distance that grows with lam.
    offset = lax.stop_gradient(jnp.minimum(1.5 * chart.lam + 0.1, chart.delta_min + 0.1))
    top = lax.stop_gradient(largest_estimate(side))
    length = jnp.log1p((top - chart.delta_min) / offset)

    def coordinates(state: State) -> State:
        return state[0], jnp.log1p((state[1] - chart.delta_min) / offset) / length

    def state_at(u: Value, v: Value) -> State:
        return u, chart.delta_min + offset * jnp.expm1(v * length)

    def advance(state: State, z: Array) -> tuple[State, Value]:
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
        probes = held + (jnp.maximum(ceiling, top) + 8 - held) * jnp.linspace(0, 1, 16) ** 2

        def gap(z: Array, level: Array) -> Array:
            following = jnp.maximum(side.estimate(estimate, z), chart.delta_min)
            return z - following / 2 - (level - total) * side.divisor(following)

        over = gap(probes, levels[:, None]) > 0
        changes = over[:, 1:] != over[:, :-1]
        where = jnp.stack([14 - jnp.argmax(changes[:, ::-1], axis=1), jnp.argmax(changes, axis=1)])
        crossings = _refine(lambda z: gap(z, levels), probes[where], probes[where + 1])
        crossings = jnp.where(changes.any(axis=1), crossings, jnp.nan)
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


def _refine(gap: Value, low: Array, high: Array) -> Array:
    """A bracketed root by bisection, then a secant step that also carries its derivative."""
    rising = gap(high) > 0

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        past = (gap(middle) > 0) == rising
        return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

    low, high = lax.stop_gradient(lax.fori_loop(0, 12, halve, lax.stop_gradient((low, high))))
    return low - gap(low) * (high - low) / (gap(high) - gap(low))


def _chain(problem: Problem, size: int, rough: bool) -> Chain:
    sums = max(round(math.sqrt(size * 2 / 3)), 4)
    orders = sums, max(size // sums, 4)
    if rough:
        orders = orders[0] - orders[0] // 5, orders[1] - orders[1] // 5
    pieces = 6 if problem.dynamics.chart.huber is None else 8
    return plane.chain(_plane(problem), orders, pieces, sums // 4 + 5)


ADAPTIVE = Method(
    _chain, no_demand, (216, 486, 1176), 216, lambda size: 4 * size**2, tolerance=1e-3
)
