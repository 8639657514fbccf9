"""The dual CUSUM, in the difference u of its sums and the smaller sum v.

While v stays positive u grows by a fixed amount, so all kinks lie across u. One observation
therefore leads to both sums at 0, to the edge v = 0, or to one line of constant u. The three
together are far smaller than the whole matrix.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Observed, Problem, Step
from jaxspc.exact.one_d.line import no_required_nodes
from jaxspc.exact.two_d.plane import Axis, lagrange
from jaxspc.numerics.absorbing import Factored
from jaxspc.numerics.quadrature import gauss_legendre, lobatto_nodes, panel_edges
from jaxspc.numerics.ties import tie_slack
from jaxspc.processes import Process


def _product(factors: tuple[Array, ...], values: Array) -> Array:
    to_edge, to_line, onward = factors
    table = values.reshape(len(onward), -1)
    return to_edge @ table[:, 0] + jnp.einsum("cjk,ck->cj", to_line, onward @ table).ravel()


def _chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    # Each doubling of the size adds panels, and a little order.
    growth = max(round(math.log2(size / 480)), 0)
    panels = max(size // ((6 + growth // 2) * (6 + 2 * growth)), 2)
    orders = 6 + growth // 2 - int(coarse), 8 + 3 * growth - int(coarse)
    first, second = problem.dynamics.first, problem.dynamics.second
    in_order = first.reference <= second.reference
    # The slower sum is never the smaller.
    fields = jnp.array([[one.reference, one.upper] for one in (first, second)], float)
    (k_slow, h_slow), (k_fast, h_fast) = jnp.where(in_order, fields, fields[::-1])
    # With equal k an empty stretch would get half its derivative. A tie's slack parts them.
    slack = tie_slack(h_slow)
    k_fast = k_fast + slack / 4

    def height(u: Array) -> Array:
        """Return the greatest v that goes with u. At a tie one limit gives the whole derivative."""
        return jnp.where(h_fast < h_slow - u - slack, h_fast, h_slow - u)

    kinks = h_slow - np.tile([1, 0], panels) * h_fast
    kinks = kinks - np.repeat(np.arange(panels), 2) * (k_fast - k_slow)
    edges = panel_edges(0.0, h_slow, kinks, panels, panels - 1 - panels // 8)
    across = Axis(edges, orders[0])
    # The axes are those of u, of v, of a stretch of landings, and of the points on it.
    u = across.nodes()[:, None, None]
    v = height(u) * lobatto_nodes(orders[1])[:, None]
    following = u + (k_fast - k_slow)
    top, onward = height(following), across.weights(following.ravel())

    def step(process: Process, sample: Real | None) -> Step:
        # t is the faster sum before it is held at 0.
        observed, shift = Observed(process, first.sign), k_fast - v

        def integrals(low: Array, width: Array, ceiling: Array, order: int, points: int) -> Array:
            """Integrate each node's polynomial on the stretches from `low`, up to the ceiling."""
            least, most = observed.support()
            start = low if least is None else jnp.maximum(low, least - shift)
            end = ceiling if most is None else jnp.minimum(ceiling, most - shift)
            length = jnp.maximum(jnp.minimum(end, low + width) - start, 0)[..., None]
            nodes, weights = gauss_legendre(points)
            t = start[..., None] + length * nodes
            place = jnp.clip((t - low[..., None]) / width[..., None], 0, 1)
            mass = observed.pdf(t + shift[..., None]) * (length * weights)
            basis = lagrange(place, order)
            if basis.shape[1] == 1:
                return jnp.einsum("cjpq,cpqk->cjpk", mass, basis[:, 0])
            return jnp.einsum("cjpq,cjpqk->cjpk", mass, basis)

        def below(ceiling: Array) -> Factored:
            lows, widths = edges[:-1] - following, jnp.diff(edges)
            to_edge = integrals(lows, widths, jnp.minimum(ceiling, 0), orders[0], orders[0] + 1)
            to_zero = observed.at_most(jnp.minimum(-following, ceiling) + shift).reshape(-1, 1)
            to_edge = to_edge.reshape(len(to_zero), -1) + to_zero * np.eye(1, len(u))
            width = jnp.maximum(top, 1e-13 * h_slow)
            to_line = integrals(0 * top, width, ceiling, orders[1], 2 * orders[1])
            return Factored((to_edge, to_line[:, :, 0], onward), _product, depth=32 + 16 * growth)

        matrix, exit, inside = below(top), observed.above(top + shift).ravel(), None
        if problem.warning is not None:
            inside = below(jnp.minimum(top, problem.warning - jnp.where(in_order, following, 0)))
        leak = jnp.abs(matrix.apply(jnp.ones_like(exit)) + exit - 1).max()
        return Step(matrix, exit, inside, 0, leak < 1e-3)

    return Chain(len(u) * orders[1], step)


DUAL = Algorithm(
    "collocation on the plane of the two sums",
    _chain,
    no_required_nodes,
    (480, 960, 1920),
    480,
    lambda size: size**2 // 3,
    tolerance=1e-4,
)
