"""These rules integrate a panel's polynomials over the observations that lead into the panel."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxspc.core import Bool, Real, RealArray, absolute
from jaxspc.exact.chain import Observed
from jaxspc.exact.one_d import branches
from jaxspc.exact.one_d.line import Line
from jaxspc.exact.structure import Analysed, is_bent
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.quadrature import gauss_legendre, to_nodal
from jaxspc.numerics.special import log1p
from jaxspc.processes import Process

ORDER, COARSE_ORDER = 12, 10
STRONGEST_CROWDING = 4.0


def of_order(
    coarse: Bool, build: Callable[[int], np.ndarray], mode: Literal["constant", "edge"] = "constant"
) -> RealArray:
    """Return the table of the fine or the coarse order, padded if `coarse` is traced."""
    if isinstance(coarse, bool):
        return build(COARSE_ORDER if coarse else ORDER)
    fine, short = build(ORDER), build(COARSE_ORDER)
    padding = [(0, room - used) for room, used in zip(fine.shape, short.shape, strict=True)]
    return jnp.where(coarse, np.pad(short, padding, mode), fine)


def _log(x: Array) -> Array:
    """Return the logarithm of x up to 1, in operations that a CPU vectorises."""
    return -log1p(1 / x - 1)


def _power(x: Real, exponent: Real, usual: float | None = None) -> Array:
    """Return a power of x from 0 to 1. The `usual` exponent, 2 or 1/2, takes a quicker way."""
    tiny = precision(1e-300, 1e-30)
    x = jnp.where(x > tiny, x, tiny)
    if usual is None:
        return jnp.exp(exponent * _log(x))
    return _raised(x, jnp.asarray(exponent, float), usual)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _raised(x: Array, exponent: Array, usual: float) -> Array:
    quick = jnp.square if usual == 2 else jnp.sqrt
    return lax.cond(exponent == usual, quick, lambda x: jnp.exp(exponent * _log(x)), x)


@partial(_raised.defjvp, symbolic_zeros=True)
def _raised_jvp(usual: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, exponent), value = primals, _raised(*primals, usual)
    pairs = zip((lambda: exponent / x, lambda: _log(x)), tangents, strict=True)
    return value, value * sum(rate() * t for rate, t in pairs if not isinstance(t, SymbolicZero))


class _Edge(NamedTuple):
    """An end of the support, 1 if it is the lower, and the power that smooths the density there."""

    place: Real
    side: int
    power: Real


def _singular_edge(observed: Observed) -> _Edge | None:
    """Return the end of the support at which the density may be singular, if there is one.

    Near it the cdf is like t^a. With t = u^(m / a), for a whole m, it is smooth in u.
    """
    low, high = observed.support()
    place, side = (high, -1) if low is None else (low, 1)
    if not observed.process.rough_edge or place is None:
        return None
    near = precision(1e-40, 1e-10) * observed.moments()[1] + precision(1e-9, 1e-4) * absolute(place)
    density = observed.pdf(place + side * near * np.array([1.0, 16.0]))
    a = 1 + jnp.log(density[1] / density[0]) / np.log(16)
    a = jnp.where((a > 0) & (a < 4), a, 1.0)
    # A square suits half-integers exactly. Otherwise u^(m / a) is itself rough, unless steep.
    is_half = jnp.abs(2 * a - jnp.round(2 * a)) < precision(1e-7, 1e-4)
    power = jnp.where(is_half, jnp.round(2 * a), jnp.ceil(2.8 * a)) / a
    return _Edge(place, side, jnp.where(is_half, 2 + (power - lax.stop_gradient(power)), power))


class Crowding(NamedTuple):
    """Nodes crowd by this power towards a panel's upper end, or its lower; for None, both."""

    upwards: Bool | None
    power: Real

    def _warped(self, t: Real, power: Real, usual: float | None = None) -> Array:
        if self.upwards is None:
            near, far = _power(jnp.stack([t, 1 - t]), power, usual)
            return near / (near + far)
        raised = _power(jnp.where(self.upwards, 1 - t, t), power, usual)
        return jnp.where(self.upwards, 1 - raised, raised)

    def place(self, s: Real) -> Array:
        return self._warped(s, self.power)

    def undone(self, place: Array) -> Array:
        return self._warped(place, 1 / self.power, 0.5)


def crowding_for(line: Line, processes: tuple[Process, ...]) -> Crowding | None:
    """Return how nodes should crowd, or None for not at all.

    The solution is singular on one side of a kink that comes from a turn or a singular edge.
    """
    chart = line.chart
    edges = [edge for p in processes if (edge := _singular_edge(Observed(p, chart.sign)))]
    turn = chart.turn if is_bent(chart) else None
    if not edges and turn is None:
        return None
    power = reduce(jnp.maximum, [edge.power for edge in edges]) if edges else 2.0
    power = lax.stop_gradient(jnp.minimum(power, STRONGEST_CROWDING))
    if not (isinstance(chart, Analysed) and chart.may_fall):
        return Crowding(edges[0].side > 0, power)
    if chart.may_turn:
        return Crowding(None, power)
    middle, step = sum(line.span()) / 2, 0.01 * processes[0].moments()[1]
    z, side = edges[0][:2] if edges else (turn(middle), 1)  # type: ignore[misc]
    if edges and turn is not None:
        least, most = branches.reach(chart, processes)
        z = jnp.where((turn(middle) > least) & (turn(middle) < most), turn(middle), z)
    return Crowding(
        ~jnp.less(chart.update(middle, z + side * step), chart.update(middle, z)), power
    )


def _rule(
    observed: Observed, bounds: Array, crowding: Crowding | None, coarse: Bool, extra: int
) -> tuple[Array, Array]:
    """Return observations between each two `bounds`, along a new first axis, and their weights."""
    s = of_order(coarse, lambda order: gauss_legendre(order + extra)[0], "edge")[:, None, None]
    weights = of_order(coarse, lambda order: gauss_legendre(order + extra)[1])[:, None, None]
    (mean, sd), edge = observed.moments(), _singular_edge(observed)
    is_open = all(end is None for end in observed.support())
    if edge is not None:
        gaps = edge.side * (bounds - edge.place)
        unit = lax.stop_gradient(gaps.max() + sd)
        ends = jnp.where(gaps > 0, _power(gaps / unit, 1 / edge.power), 0.0)
    else:
        # A heavy tail would leave few points where the mass is.
        mean, unit = map(jnp.asarray, lax.stop_gradient((mean, 4 * sd)))
        ends = jnp.arcsinh((bounds - mean) / unit) if is_open else bounds
    start, stop = ends[:, :-1], ends[:, 1:]
    if crowding is not None and crowding.upwards is None:
        crowded = crowding.place(s)
        s, weights = crowded, weights * crowding.power * crowded * (1 - crowded) / (s * (1 - s))
    elif crowding is not None:
        upwards = jnp.asarray(crowding.upwards)
        start, stop = (jnp.where(upwards, *x) for x in ((stop, start), (start, stop)))
        crowded = _power(s, crowding.power)
        s, weights = crowded, weights * crowding.power * crowded / s
    z, weights = start + (stop - start) * s, jnp.abs(stop - start) * weights
    if edge is not None:
        gap = unit * _power(z, edge.power, 2.0)
        z, weights = edge.side * gap + edge.place, weights * edge.power * gap / z
    elif is_open:
        grown = jnp.exp(z)
        z, weights = unit / 2 * (grown - 1 / grown) + mean, weights * unit / 2 * (grown + 1 / grown)
    return z, jnp.where(weights > 0, weights * observed.pdf(z), 0.0)


class Grid(NamedTuple):
    """The states from which a step sets out, and the panels into which it leads."""

    line: Line
    sources: Array
    edges: Array
    crowding: Crowding | None
    coarse: Bool
    order: int

    def move(self, z: Array) -> Array:
        """Return the landings. The last two axes of `z` run over the sources and the panels."""
        is_first = np.arange(len(self.sources))[:, None] == 0
        return self.line.chart.move(self.sources[:, None], z, is_first) + 0 * z

    def moments(self, observed: Observed, bounds: Array, extra: int) -> Array:
        """Return, by source and panel, the integrals of the panel's Chebyshev polynomials.

        The quadrature has `extra` points more than the panel has nodes.
        """
        z, mass = _rule(observed, bounds, self.crowding, self.coarse, extra)
        place = jnp.clip((self.move(z) - self.edges[:-1]) / jnp.diff(self.edges), 0, 1)
        place = place if self.crowding is None else self.crowding.undone(place)
        x = jnp.where(mass > 0, 2 * place - 1, 0.0)

        def recur(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            return (pair[1], 2 * x * pair[1] - pair[0]), pair[0].sum(axis=0)

        return lax.scan(recur, (mass, mass * x), length=self.order)[1]

    def transitions(self, moments: Array) -> Array:
        """Turn the integrals of Chebyshev polynomials into the weights of the nodes."""
        nodal = of_order(self.coarse, lambda order: to_nodal(gauss_legendre(order)[0]))
        weights = jnp.einsum("krp,kn->rpn", moments, nodal)
        return jnp.pad(weights.reshape(len(self.sources), -1), ((0, 0), (2, 0)))
