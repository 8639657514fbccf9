"""One observation moves a state along a curve. This finds its ends and corners, and a rule on it.

The curves of many states lie along the last axis of the state, and the first of a rule.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Bool, Real, is_double
from jaxspc.numerics.quadrature import gauss_legendre, panel_edges

Gaps = Callable[[Array], list[Array]]


class Curve(NamedTuple):
    """The observations between `low` and `high` that do not signal, and the corners among them.

    `corners` has a last axis, on which NaN is none.
    With `floored`, those below `low` do not signal, but all act like `low` itself.
    """

    low: Real
    high: Real
    corners: Array
    floored: bool = False


def refined(
    gap: Callable[[Array], Array], low: Array, high: Array, rising: Bool, halvings: int
) -> Array:
    """Find a bracketed root by bisection, then by a secant step that carries its derivative."""
    low, width = lax.stop_gradient((low, high - low))

    def halve(low: Array, step: Real) -> tuple[Array, None]:
        middle = low + step * width
        return jnp.where((gap(middle) > 0) == rising, low, middle), None

    low = lax.stop_gradient(lax.scan(halve, low, 0.5 ** np.arange(1, halvings + 1))[0])
    width = width * 0.5**halvings
    before, after = jax.vmap(gap)(low + width * np.arange(2).reshape(2, *(1,) * low.ndim))
    return low - before * width / (after - before)


def crossings(gaps: Gaps, probes: Array) -> tuple[Array, Array]:
    """Return each gap's first and last root, or NaN, and whether it is positive at the two ends.

    Both have the axes (end, gap, curve). Two probes stand for gaps that are affine.
    """
    probes = lax.stop_gradient(probes)
    table = jnp.stack(jnp.broadcast_arrays(*gaps(probes[:, None])), axis=1)
    over = table > 0
    ends = jnp.stack([over[0], over[-1]])
    if len(probes) == 2:
        root = probes[0] + (probes[1] - probes[0]) * table[0] / (table[0] - table[1])
        return jnp.where(ends[0] != ends[1], root, jnp.nan)[None], ends

    def own(z: Array) -> Array:
        found = jnp.broadcast_arrays(z, *gaps(z))[1:]
        return jnp.stack([gap[:, index] for index, gap in enumerate(found)], axis=1)

    changes, index = over[1:] != over[:-1], np.arange(len(probes) - 1)[:, None, None]
    last = jnp.where(changes, index, -1).max(axis=0)
    where = jnp.stack([jnp.where(changes, index, len(probes)).min(axis=0), last])
    low, high = (probes.at[where + step].get(mode="clip") for step in (0, 1))
    roots = refined(own, low, high, jnp.stack([~ends[0], ends[1]]), 16 if is_double() else 6)
    return jnp.where(last >= 0, roots, jnp.nan), ends


def curve_of(gaps: Gaps, limits: int, probes: Array, declared: list[Real]) -> Curve:
    """Return the ends and corners of the curves on which these gaps change sign.

    The chart signals where one of the first `limits` gaps is positive; the rest are corners.
    An end without a limit is at the last probe. Observations between the ends may signal too.
    """
    roots, ends = crossings(gaps, probes)
    edges = roots[:, :limits]
    if len(probes) > 2 and roots.shape[1] > limits:
        # Where the statistic jumps over a limit, it is the jump that moves with the fields.
        others = roots[:, limits:].reshape(-1, 1, 1, roots.shape[-1])
        is_same = abs(others - edges) < 1e-4 * jnp.diff(probes).min()
        shared = jnp.where(is_same, others, -jnp.inf).max(axis=0)
        edges = jnp.where(is_same.any(axis=0), shared, edges)
    least, most = lax.stop_gradient((probes[0], probes[-1]))
    low = jnp.where(ends[0, :limits], jnp.where(jnp.isnan(edges[0]), most, edges[0]), least)
    high = jnp.where(ends[1, :limits], jnp.where(jnp.isnan(edges[-1]), least, edges[-1]), most)
    inner = [roots[0, limits:]] if len(probes) == 2 else [*edges, *roots[:, limits:]]
    inner += [jnp.broadcast_to(corner, (1, roots.shape[-1])) for corner in declared]
    low = low.max(axis=0)
    return Curve(low, jnp.maximum(high.min(axis=0), low), jnp.concatenate(inner).T)


def gauss_rule(
    low: Array, high: Array, corners: Array, pieces: int, points: int
) -> tuple[Array, Array]:
    """Return each curve's nodes and weights: `points` on each of `pieces` that end at corners."""
    if corners.shape[1]:
        ends = jnp.concatenate([low[:, None], high[:, None], corners], axis=1)
        fixed = lax.stop_gradient(ends)
        cuts = jax.vmap(lambda at: panel_edges(at[0], at[1], at[2:], pieces))(fixed)
        # Only the ends and corners need move with the fields, so the loop is not differentiated.
        moves = jnp.zeros_like(cuts)
        for index in reversed(range(ends.shape[1])):
            at = fixed[:, index, None]
            moves = jnp.where(cuts == at, ends[:, index, None] - at, moves)
        cuts = cuts + moves
    else:
        cuts = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, pieces + 1)
    (nodes, weights), widths = gauss_legendre(points), jnp.diff(cuts)[..., None]
    t = (cuts[:, :-1, None] + widths * nodes).reshape(len(low), -1)
    return t, (widths * weights).reshape(t.shape)
