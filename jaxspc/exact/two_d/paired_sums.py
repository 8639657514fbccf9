"""Coordinates for a two-sided CUSUM that does not split into its sides.

While both sums are positive their total moves by a fixed amount. That is the first coordinate, so
all kinks lie across it.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
from jax import Array

from jaxspc.charts.dynamics import Point
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Problem, vector
from jaxspc.exact.one_d.line import no_required_nodes
from jaxspc.exact.two_d import plane
from jaxspc.exact.two_d.curves import Curve
from jaxspc.exact.two_d.plane import Plane, State
from jaxspc.numerics.quadrature import panel_edges
from jaxspc.numerics.ties import tie_slack


def _fraction(part: Real, whole: Real, h: Real) -> Array:
    """Return the part as a share of a whole that may be 0."""
    return jnp.clip(part / jnp.maximum(whole, 1e-13 * h), 0, 1)


def _two_sided(problem: Problem, panels: int) -> Plane:
    """Return the chart in the total of its sums, and the upper sum's place in its range."""
    upper, lower = problem.dynamics.upper, problem.dynamics.lower
    allowance, warning = upper.reference + lower.reference, problem.warning
    h, limits = jnp.maximum(upper.upper, lower.upper), [upper.upper, lower.upper]
    limits = limits[:1] if problem.dynamics.alike else limits
    seeds = vector([None if warning is None else 2 * warning, *limits, 0.0])
    kinks = (seeds + jnp.arange(1, panels + 1)[:, None] * allowance).ravel()
    extra = None if upper.cut is None else h + upper.reference - upper.cut
    kinks = jnp.concatenate([vector([*limits, extra]), kinks])
    largest = jnp.maximum(h, upper.start + lower.start - allowance)
    edges = panel_edges(0.0, largest, kinks, panels, panels - 1 - panels // 8)

    def excess(total: Real, limit: Real) -> Array:
        # At a tie `maximum` would halve the derivative, and so move a node apart from its panel.
        return jnp.where(total > limit + tie_slack(h), total - limit, 0.0)

    def upper_sums(total: Real) -> tuple[Array, Array]:
        """Return the least upper sum that goes with this total, and the range above it."""
        least = excess(total, lower.upper)
        return least, total - least - excess(total, upper.upper)

    def coordinates(state: State) -> State:
        least, width = upper_sums(total := state[0] + state[1])
        return total, _fraction(state[0] - least, width, h)

    def state_at(u: Real, v: Real) -> State:
        least, width = upper_sums(u)
        x = least + v * width
        return x, u - x

    def curve(state: State) -> Curve:
        rises, falls = upper.reference - state[0], state[1] - lower.reference
        levels = jnp.concatenate([vector([warning, 0.0]), edges[1:-1]])
        corners = jnp.stack([rises + levels, falls - levels], axis=1).ravel()
        low, high = falls - lower.upper, rises + upper.upper
        if upper.cut is not None:
            low, high = jnp.maximum(low, -lower.cut), jnp.minimum(high, upper.cut)
        return Curve(low, high, corners, False)

    def advance(state: State, x: Array) -> tuple[State, Bool]:
        moved = problem.dynamics.step(tuple(Point(total, 0.0) for total in state), x, 2)
        inside = warning is not None and problem.dynamics.inside_warning(moved, warning)
        return (upper.reflect(moved[0].statistic), lower.reflect(moved[1].statistic)), inside

    start = upper.start, lower.start
    return Plane(start, 1, edges, coordinates, state_at, curve, advance, warning is not None)


def _chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    # Each doubling of the size adds panels, and a little order.
    growth = max(round(math.log2(size / 480)), 0)
    orders = 6 + growth // 2, 10 + 2 * growth
    panels = max(size // math.prod(orders), 2)
    return plane.chain(_two_sided(problem, panels), orders, (1, 1), coarse, 2 * (panels + 3), 6)


TWO_SIDED = Algorithm(
    "collocation on the plane of the upper and the lower sum",
    _chain,
    no_required_nodes,
    (480, 960, 1920),
    480,
    lambda size: 4 * size**2,
    tolerance=1e-4,
)
