"""Charts with two coordinates are solved by collocation.

One observation drives both, so a row is a single integral along a curve, split wherever the
curve has a corner. The solution is a product of piecewise polynomials in the two coordinates.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Chain, Observed, Step
from jaxspc.exact.two_d.curves import Curve, gauss_rule
from jaxspc.numerics.absorbing import Dense, precision
from jaxspc.numerics.quadrature import chebyshev, lobatto_nodes, to_nodal
from jaxspc.processes import Process

State = tuple[Real, Real]


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def lagrange(place: Array, order: int) -> Array:
    """Return the Lagrange polynomials of the Lobatto nodes, on a new last axis."""
    nodes = lobatto_nodes(order)
    if order > 8:
        return chebyshev(place, order) @ to_nodal(nodes)
    # As one product they compile in a fraction of the time.
    own = np.eye(order)
    slopes = (1 - own) / (nodes - nodes[:, None] + own)
    factors = zip(slopes, own - slopes * nodes[:, None], strict=True)
    return reduce(lax.mul, [place[..., None] * slope + offset for slope, offset in factors])


@lagrange.defjvp
def _lagrange_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A polynomial's slope is interpolated from its slopes at the nodes."""
    nodes, series = lobatto_nodes(order), np.polynomial.chebyshev
    slopes = 2 * series.chebval(2 * nodes - 1, series.chebder(to_nodal(nodes))).T
    weights = lagrange(primals[0], order)
    return weights, (weights @ slopes) * tangents[0][..., None]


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

    def place(self, x: Real) -> Array:
        """Return the place of `x`, from 0 to 1 over the whole range."""
        return jnp.subtract(x, self.edges[0]) / (self.edges[-1] - self.edges[0])

    def weights(self, x: Real) -> Array:
        """Return the nodes' weights at `x`, or at the nearest edge, along a new last axis."""
        x = jnp.asarray(x)
        panels, place = len(self.edges) - 1, self.place(x)
        if panels > 1:
            panel = jnp.sum(x[..., None] > self.edges[1:-1], axis=-1)
            place = (x - self.edges[panel]) / jnp.diff(self.edges)[panel]
        # A landing on the edge keeps its whole derivative.
        slack = precision(1e-9, 1e-6)
        place = jnp.clip(place, -slack, 1 + slack)
        if self.stretch:
            place = (jnp.sin(np.arcsin(self.stretch) * (2 * place - 1)) / self.stretch + 1) / 2
        found = lagrange(place, self.order)
        if panels > 1:
            found = jax.nn.one_hot(panel, panels)[..., None] * found[..., None, :]
        return found.reshape(*x.shape, -1)


def observations(
    observed: Observed, curve: Curve, pieces: int, points: int
) -> tuple[Array, Array, Array]:
    """Return points on each curve, their probabilities, and that of a signal beyond its ends."""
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
    return jnp.asarray(z), mass, exit


def rows(along_u: Array, along_v: Array, mass: Array) -> Array:
    """Return the transitions from each state to each node."""
    return jnp.einsum("iqa,iqb->iab", along_u, mass[..., None] * along_v).reshape(len(mass), -1)


def states(start: State, nodes: State) -> tuple[Array, Array]:
    """Return the coordinates of the start, followed by those of the nodes."""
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
    state_at: Callable[[Real, Real], State]
    curve: Callable[[State], Curve]
    # The next state, and whether it is inside the warning limit.
    advance: Callable[[State, Array], tuple[State, Bool]]
    has_warning: bool


def _thinned(axis: Axis, fewer: int, coarse: Array) -> tuple[Array, Array]:
    """Return one panel's nodes and a map of weights, without the last `fewer` if `coarse`."""
    full, kept = lobatto_nodes(axis.order), lobatto_nodes(axis.order - fewer)
    onto = np.polynomial.chebyshev.chebvander(2 * full - 1, len(kept) - 1) @ to_nodal(kept)
    places = jnp.where(coarse, np.pad(kept, (0, fewer)), full)
    onto = jnp.where(coarse, np.pad(onto, ((0, 0), (0, fewer))), np.eye(axis.order))
    return axis.edges[0] + (axis.edges[1] - axis.edges[0]) * places, onto


def chain(
    plane: Plane,
    orders: tuple[int, int],
    fewer: tuple[int, int],
    coarse: Bool,
    pieces: int,
    points: int,
) -> Chain:
    """Return the chain with `orders` nodes in each panel of u and in v, or `fewer` less if coarse.

    There are `points` on each of a curve's `pieces`. With one panel `coarse` may be traced.
    """
    spans, onto = (plane.edges, jnp.array([0.0, 1.0])), None
    if isinstance(coarse, Array):
        axes = [Axis(spans[i], orders[i]) for i in range(2)]
        (u, v), onto = zip(*(_thinned(axes[i], fewer[i], coarse) for i in range(2)), strict=True)
    else:
        axes = [Axis(spans[i], orders[i] - bool(coarse) * fewer[i]) for i in range(2)]
        u, v = (axis.nodes() for axis in axes)
    sources = states(plane.start, plane.state_at(u[:, None], v))
    curves = jax.vmap(lambda state: plane.curve(state)[:3])(sources)
    curve = Curve(*curves, plane.curve(plane.start).floored)

    def step(process: Process, sample: Real | None) -> Step:
        z, mass, exit = observations(Observed(process, plane.sign), curve, pieces, points)
        leak = jnp.abs(mass.sum(axis=1) + exit - 1).max()
        landing, inside_warning = plane.advance((sources[0][:, None], sources[1][:, None]), z)
        u, v = plane.coordinates(landing)
        along = axes[0].weights(u), axes[1].weights(v)

        def matrix(mass: Array) -> Dense:
            entries = rows(*along, mass)
            if onto is not None:
                entries = jnp.einsum("iab,ac,bd->icd", entries.reshape(-1, *orders), *onto)
            return Dense(jnp.pad(entries.reshape(len(mass), -1), ((0, 0), (1, 0))))

        inside = matrix(mass * inside_warning) if plane.has_warning else None
        return Step(matrix(mass), exit, inside, 1, leak < 1e-3)

    return Chain(len(sources[0]), step)
