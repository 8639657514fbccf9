"""Collocation for charts with two coordinates.

One observation drives both, so a row is a single integral along a curve, split wherever the
curve has a corner. The solution is a product of piecewise polynomials in the two coordinates.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.exact.chain import Chain, Observed, Step
from jaxspc.exact.methods.curves import Curve, gauss_rule
from jaxspc.nouns import Value
from jaxspc.numerics.absorbing import Dense, precision
from jaxspc.numerics.quadrature import chebyshev, lobatto_nodes, to_nodal
from jaxspc.processes import Process

State = tuple[Value, Value]


class Axis(NamedTuple):
    """One coordinate, with `order` nodes on each panel between its `edges`.

    They are Lobatto's, since the chain has atoms on the boundary. A `stretch` near 1 spaces them
    more evenly (Kosloff and Tal-Ezer, 1993), which suits a range that is cut off in the tails.
    """

    edges: Array
    order: int
    stretch: float = 0.0

    def nodes(self) -> Array:
        places = lobatto_nodes(self.order)
        if self.stretch:
            places = (np.arcsin(self.stretch * (2 * places - 1)) / np.arcsin(self.stretch) + 1) / 2
        return (self.edges[:-1, None] + jnp.diff(self.edges)[:, None] * places).ravel()

    def place(self, x: Array) -> Array:
        """From 0 to 1 over the whole range."""
        return (x - self.edges[0]) / (self.edges[-1] - self.edges[0])

    def weights(self, x: Array) -> Array:
        """Those of the nodes in the value at `x`, along a new last axis. Outside, the edge's."""
        panels, place = len(self.edges) - 1, self.place(x)
        if panels > 1:
            panel = jnp.sum(x[..., None] > self.edges[1:-1], axis=-1)
            place = (x - self.edges[panel]) / jnp.diff(self.edges)[panel]
        # A landing on the edge keeps its whole derivative.
        slack = precision(1e-9, 1e-6)
        place = jnp.clip(place, -slack, 1 + slack)
        if self.stretch:
            place = (jnp.sin(np.arcsin(self.stretch) * (2 * place - 1)) / self.stretch + 1) / 2
        found = chebyshev(place, self.order) @ to_nodal(lobatto_nodes(self.order))
        if panels > 1:
            found = jax.nn.one_hot(panel, panels)[..., None] * found[..., None, :]
        return found.reshape(*x.shape, -1)


def observations(
    observed: Observed, curve: Curve, pieces: int, points: int
) -> tuple[Array, Array, Array]:
    """Points on each curve, their probabilities, and that of a signal beyond its ends."""
    (mean, sd), (least, most) = observed.moments(), observed.reach()
    low, high, corners, floored = curve
    under = observed.at_most(jnp.minimum(low, high))
    exit = observed.above(high) + (0.0 if floored else under)
    # In t the bulk of the density is wide and its tails are short.
    scale = 2.5 * sd
    t_low = jnp.clip(low, least, most)
    ends = jnp.concatenate([t_low[:, None], jnp.clip(high, t_low, most)[:, None], corners], axis=1)
    ends = jnp.arcsinh((ends - mean) / scale)
    t, weights = gauss_rule(ends[:, 0], ends[:, 1], ends[:, 2:], pieces, points)
    growth = jnp.exp(t)
    z = mean + scale / 2 * (growth - 1 / growth)
    mass = weights * scale / 2 * (growth + 1 / growth) * observed.pdf(z)
    if floored:
        z = jnp.concatenate([z, jnp.minimum(low, high)[:, None] - sd], axis=1)
        mass = jnp.concatenate([mass, under[:, None]], axis=1)
    return z, mass, exit


def rows(along_u: Array, along_v: Array, mass: Array) -> Array:
    """From each state to each node."""
    return jnp.einsum("iqa,iqb->iab", along_u, mass[..., None] * along_v).reshape(len(mass), -1)


def states(start: State, nodes: State) -> State:
    """The start, and then the nodes."""
    first, second = (
        jnp.concatenate([jnp.array([one], float), rest.ravel()])
        for one, rest in zip(start, jnp.broadcast_arrays(*nodes), strict=True)
    )
    return first, second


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
    axes = Axis(plane.edges, orders[0]), Axis(jnp.array([0.0, 1.0]), orders[1])
    sources = states(plane.start, plane.state_at(axes[0].nodes()[:, None], axes[1].nodes()))
    curves = jax.vmap(lambda state: plane.curve(state)[:3])(sources)
    curve = Curve(*curves, plane.curve(plane.start).floored)

    def step(process: Process, sample: Value) -> Step:
        z, mass, exit = observations(Observed(process, plane.sign), curve, pieces, points)
        leak = jnp.abs(mass.sum(axis=1) + exit - 1).max()
        landing, is_calm = plane.advance((sources[0][:, None], sources[1][:, None]), z)
        u, v = plane.coordinates(landing)
        along = axes[0].weights(u), axes[1].weights(v)

        def matrix(mass: Array) -> Dense:
            return Dense(jnp.pad(rows(*along, mass), ((0, 0), (1, 0))))

        calm = matrix(mass * is_calm) if plane.has_warning else None
        return Step(matrix(mass), exit, calm, 1, leak < 1e-3)

    return Chain(len(sources[0]), step)
