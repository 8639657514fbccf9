"""Collocation for charts with two coordinates.

One observation drives both, so a row is a single integral along a curve, split wherever the
curve has a corner. The solution is a polynomial in the second coordinate, times a piecewise
polynomial in the first.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.exact.chain import Chain, Observed, Step
from jaxspc.nouns import Value
from jaxspc.numerics.absorbing import Dense
from jaxspc.numerics.quadrature import (
    chebyshev,
    gauss_legendre,
    lobatto_nodes,
    panel_edges,
    to_nodal,
)
from jaxspc.processes import Process

State = tuple[Value, Value]


class Curve(NamedTuple):
    """The observations that do not signal from a state, and the corners among them.

    With `floored`, those below `low` all act like `low` itself; otherwise they signal.
    """

    low: Value
    high: Value
    corners: Array
    floored: bool


class Plane(NamedTuple):
    """A chart in coordinates (u, v), with u between `edges` and v in [0, 1]."""

    start: State
    sign: int
    edges: Array
    coordinates: Callable[[State], State]
    state_at: Callable[[Value, Value], State]
    curve: Callable[[State], Curve]
    # The next state, and whether it is calm.
    advance: Callable[[State, Array], tuple[State, Value]]
    has_warning: bool


def chain(plane: Plane, orders: tuple[int, int], pieces: int, points: int) -> Chain:
    """`orders` nodes in each panel of u and in v; `points` on each of a curve's `pieces`."""
    edges, widths = plane.edges, jnp.diff(plane.edges)
    # The chain has atoms on the boundary, where a polynomial must not be extrapolated.
    along = [lobatto_nodes(order) for order in orders]
    u_nodes = (edges[:-1, None] + widths[:, None] * along[0]).ravel()
    u, v = (x.ravel() for x in jnp.meshgrid(u_nodes, along[1], indexing="ij"))
    sources = tuple(
        jnp.concatenate([jnp.array([start], float), rest])
        for start, rest in zip(plane.start, plane.state_at(u, v), strict=True)
    )
    curves = jax.vmap(lambda state: plane.curve(state)[:3])(sources)
    floored = plane.curve(plane.start).floored

    def step(process: Process, sample: Value) -> Step:
        observed = Observed(process, plane.sign)
        (mean, sd), (least, most) = observed.moments(), observed.reach()
        low, high, corners = curves
        under = observed.at_most(jnp.minimum(low, high))
        exit = observed.above(high) + (0.0 if floored else under)
        # In t the bulk of the density is wide and its tails are short.
        scale = 2.5 * sd
        t_low = jnp.clip(low, least, most)
        t_low, t_high, t_corners = (
            jnp.arcsinh((z - mean) / scale) for z in (t_low, jnp.clip(high, t_low, most), corners)
        )
        cuts = jax.vmap(partial(panel_edges, panels=pieces))(t_low, t_high, t_corners)[..., None]
        s, rule = gauss_legendre(points)
        t = (cuts[:, :-1] + jnp.diff(cuts, axis=1) * s).reshape(len(exit), -1)
        weights = (jnp.diff(cuts, axis=1) * rule).reshape(t.shape)
        z = mean + scale * jnp.sinh(t)
        mass = weights * scale * jnp.cosh(t) * observed.pdf(z)
        if floored:
            z = jnp.concatenate([z, jnp.minimum(low, high)[:, None] - sd], axis=1)
            mass = jnp.concatenate([mass, under[:, None]], axis=1)
        leak = jnp.abs(mass.sum(axis=1) + exit - 1).max()

        landing, is_calm = plane.advance((sources[0][:, None], sources[1][:, None]), z)
        u, v = plane.coordinates(landing)
        panel = jnp.sum(u[..., None] > edges[1:-1], axis=-1)
        along_u = chebyshev((u - edges[panel]) / widths[panel], orders[0])
        if len(widths) > 1:
            along_u = jax.nn.one_hot(panel, len(widths))[..., None] * along_u[..., None, :]
        along_u, along_v = along_u.reshape(*z.shape, -1), chebyshev(v, orders[1])

        def matrix(mass: Array) -> Dense:
            moments = jnp.einsum("iqa,iqb->iab", along_u, mass[..., None] * along_v)
            moments = moments.reshape(len(exit), len(widths), *orders)
            rows = jnp.einsum("ipab,ac,bd->ipcd", moments, *map(to_nodal, along))
            rows = rows.reshape(len(exit), -1)
            return Dense(jnp.pad(rows, ((0, 0), (1, 0))))

        calm = matrix(mass * is_calm) if plane.has_warning else None
        return Step(matrix(mass), exit, calm, 1, leak < 1e-3)

    return Chain(len(sources[0]), step)
