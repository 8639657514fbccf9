"""Gauss-Legendre rules, polynomial bases on panels, and the choice of panel edges."""

from collections.abc import Callable
from functools import cache, wraps
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Real

Rule = TypeVar("Rule")


def _computed_once(rule: Callable[[int], Rule]) -> Callable[[int], Rule]:
    """Cache a rule, and return copies, as JAX remembers an array's precision across modes."""
    cached = cache(rule)
    return wraps(rule)(lambda n: jax.tree.map(np.ndarray.copy, cached(n)))


@_computed_once
def gauss_legendre(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of the Gauss-Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(n)
    return (nodes + 1) / 2, weights / 2


def spread_strength(n: int) -> float:
    """Return the a of the map `arcsin(a x) / arcsin(a)` in `spread_gauss_legendre`."""
    digits = 12 + n / 16
    return 1 / np.cosh(digits / n)


@_computed_once
def spread_gauss_legendre(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Legendre on [0, 1] under the arcsine map of Kosloff and Tal-Ezer (1993).

    The plain rule crowds its ends, while a narrow kernel needs even spacing. The map saves a
    quarter of the nodes; its own error is about `exp(-2 * digits)`.
    """
    nodes, weights = gauss_legendre(n)
    strength = spread_strength(n)
    squeezed = strength * (2 * nodes - 1)
    span = np.arcsin(strength)
    return (
        (np.arcsin(squeezed) / span + 1) / 2,
        weights * strength / (span * np.sqrt(1 - squeezed**2)),
    )


def nodes_for_gaussian(widths: Real) -> Real:
    """Return the number of spread nodes that give 1e-9 over this many standard deviations."""
    return 1.66 * widths + 4.5


@_computed_once
def lobatto_nodes(n: int) -> np.ndarray:
    """Return the Gauss-Lobatto nodes on [0, 1], which include both ends."""
    inner = np.polynomial.Legendre.basis(n - 1).deriv().roots().real
    return (np.r_[-1, inner, 1] + 1) / 2


def chebyshev(s: Array, n: int) -> Array:
    """Return the first `n` Chebyshev polynomials of [0, 1] at `s`, along a new last axis."""
    x = 2 * s - 1

    def recur(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * x * pair[1] - pair[0]), pair[0]

    return jnp.moveaxis(lax.scan(recur, (jnp.ones_like(x), x), length=n)[1], 0, -1)


def to_nodal(nodes: np.ndarray) -> np.ndarray:
    """Return the matrix that turns integrals of `chebyshev` into weights on `nodes`."""
    return np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * nodes - 1, len(nodes) - 1))


def panel_edges(
    low: Real, high: Real, wanted: Array, panels: int, most_wanted: int | None = None
) -> Array:
    """Cut [low, high] into `panels`, at the points in `wanted` first and then by halving.

    Earlier points take priority, and at most `most_wanted` are taken. Those that are NaN, outside
    or repeated are passed over.
    """
    wanted = jnp.append(wanted, jnp.nan)
    most = panels - 1 if most_wanted is None else most_wanted
    slots = jnp.arange(panels + 1)

    def insert(taken: Array, edges: Array) -> Array:
        apart = jnp.abs(wanted[:, None] - edges).min(axis=1) > 1e-9 * (high - low)
        usable = apart & (wanted > low) & (wanted < high) & (taken < most)
        widest = jnp.argmax(jnp.diff(edges))
        middle = (edges[widest] + edges[widest + 1]) / 2
        new = jnp.where(usable.any(), wanted[jnp.argmax(usable)], middle)
        place = jnp.maximum(jnp.sum(edges < new), 1)
        return jnp.where(slots < place, edges, jnp.where(slots == place, new, jnp.roll(edges, 1)))

    return lax.fori_loop(0, panels - 1, insert, jnp.where(slots == 0, low, high).astype(float))
