"""Coordinates for two CUSUMs that share their observations.

While both sums are positive, their difference (dual chart) or their total (two-sided chart)
moves by a fixed amount. That is the first coordinate, so all kinks lie across it.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxspc.charts.dynamics import Point, Recursion
from jaxspc.exact.chain import Chain, Method, Problem, vector
from jaxspc.exact.methods import plane
from jaxspc.exact.methods.curves import Curve
from jaxspc.exact.methods.line import no_demand
from jaxspc.exact.methods.plane import Plane, State
from jaxspc.nouns import Value
from jaxspc.numerics.quadrature import panel_edges


def _fraction(part: Array, whole: Array, h: Value) -> Array:
    return jnp.clip(part / jnp.maximum(whole, 1e-13 * h), 0, 1)


def _advance(problem: Problem, sums: tuple[Recursion, Recursion], sign: int) -> Callable:
    def advance(state: State, z: Array) -> tuple[State, Value]:
        points = tuple(Point(total, 0.0) for total in state)
        moved = problem.dynamics.step(points, sign * z, 2)
        calm = problem.warning is not None and problem.dynamics.is_calm(moved, problem.warning)
        return (sums[0].reflect(moved[0].statistic), sums[1].reflect(moved[1].statistic)), calm

    return advance


def _dual(problem: Problem, panels: int) -> Plane:
    first, second = sums = problem.dynamics.first, problem.dynamics.second
    in_order = first.reference <= second.reference

    def ordered(a: Value, b: Value) -> State:
        """The slower sum, which is never the smaller, first. Its own inverse."""
        return jnp.where(in_order, a, b), jnp.where(in_order, b, a)

    (k_slow, k_fast), (h_slow, h_fast) = (
        ordered(first.reference, second.reference),
        ordered(first.upper, second.upper),
    )
    steps = jnp.arange(panels)[:, None] * (k_fast - k_slow)
    kinks = (jnp.array([h_slow - h_fast, h_slow]) - steps).ravel()
    edges = panel_edges(0.0, h_slow, kinks, panels, panels - 1 - panels // 8)

    def coordinates(state: State) -> State:
        slow, fast = ordered(*state)
        return slow - fast, _fraction(fast, jnp.minimum(h_fast, h_slow - slow + fast), h_slow)

    def state_at(u: Value, v: Value) -> State:
        fast = v * jnp.minimum(h_fast, h_slow - u)
        return ordered(u + fast, fast)

    def curve(state: State) -> Curve:
        slow, fast = ordered(*state)
        low, high = k_slow - slow, jnp.minimum(h_slow + k_slow - slow, h_fast + k_fast - fast)
        warned = None if problem.warning is None else problem.warning + first.reference - state[0]
        corners = jnp.concatenate([vector([warned, k_fast - fast, low]), low + edges[1:-1]])
        return Curve(low if warned is None else jnp.minimum(low, warned), high, corners, True)

    advance = _advance(problem, sums, first.sign)
    return Plane(
        (0.0, 0.0),
        first.sign,
        edges,
        coordinates,
        state_at,
        curve,
        advance,
        problem.warning is not None,
    )


def _two_sided(problem: Problem, panels: int) -> Plane:
    upper, lower = sums = problem.dynamics.upper, problem.dynamics.lower
    h, allowance, warning = upper.upper, upper.reference + lower.reference, problem.warning
    seeds = vector([None if warning is None else 2 * warning, h, 0.0])
    kinks = (seeds + jnp.arange(1, panels + 1)[:, None] * allowance).ravel()
    extra = None if upper.cut is None else h + upper.reference - upper.cut
    kinks = jnp.concatenate([vector([h, extra]), kinks])
    largest = jnp.maximum(h, 2 * upper.start - allowance)
    edges = panel_edges(0.0, largest, kinks, panels, panels - 1 - panels // 8)

    def coordinates(state: State) -> State:
        total = state[0] + state[1]
        least = jnp.maximum(total - h, 0)
        return total, _fraction(state[0] - least, total - 2 * least, h)

    def state_at(u: Value, v: Value) -> State:
        least = jnp.maximum(u - h, 0)
        x = least + v * (u - 2 * least)
        return x, u - x

    def curve(state: State) -> Curve:
        rises, falls = upper.reference - state[0], state[1] - lower.reference
        levels = jnp.concatenate([vector([warning, 0.0]), edges[1:-1]])
        corners = jnp.stack([rises + levels, falls - levels], axis=1).ravel()
        low, high = falls - h, rises + h
        if upper.cut is not None:
            low, high = jnp.maximum(low, -lower.cut), jnp.minimum(high, upper.cut)
        return Curve(low, high, corners, False)

    start, advance = (upper.start, lower.start), _advance(problem, sums, 1)
    return Plane(start, 1, edges, coordinates, state_at, curve, advance, warning is not None)


def _method(geometry: Callable[[Problem, int], Plane], branches: int) -> Method:
    def chain(problem: Problem, size: int, rough: bool) -> Chain:
        # Each doubling of the size adds panels, and a little order.
        growth = max(round(math.log2(size / 480)), 0)
        orders = (6 + growth // 2, (6 if branches == 1 else 10) + 2 * growth)
        panels = max(size // math.prod(orders), 2)
        orders = (orders[0] - 1, orders[1] - 1) if rough else orders
        return plane.chain(geometry(problem, panels), orders, branches * (panels + 3), 6)

    return Method(chain, no_demand, (480, 960, 1920), 480, lambda size: 4 * size**2, tolerance=1e-4)


DUAL = _method(_dual, branches=1)
TWO_SIDED = _method(_two_sided, branches=2)
