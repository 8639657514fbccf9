"""One observation moves a state along a curve. This finds its ends and corners, and a rule on it.

The curves of many states lie along the last axis of the state, and the first of a rule.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.nouns import Value, is_double
from jaxspc.numerics.quadrature import gauss_legendre, panel_edges

Gaps = Callable[[Array], list[Array]]


class Curve(NamedTuple):
    """Observations outside `low` and `high` signal. `corners` has a last axis; NaN is none.

    With `floored`, those below `low` do not signal, but all act like `low` itself.
    """

    low: Value
    high: Value
    corners: Array
    floored: bool = False


def refined(gap: Callable[[Array], Array], low: Array, high: Array, halvings: int) -> Array:
    """A bracketed root by bisection, then a secant step that also carries its derivative."""
    rising = gap(high) > 0

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        past = (gap(middle) > 0) == rising
        return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

    low, high = lax.stop_gradient(lax.fori_loop(0, halvings, halve, lax.stop_gradient((low, high))))
    return low - gap(low) * (high - low) / (gap(high) - gap(low))


def crossings(gaps: Gaps, probes: Array) -> tuple[Array, Array]:
    """Each gap's first and last root, or NaN, and whether it is positive at the two ends.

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
    return jnp.where(last >= 0, refined(own, low, high, 16 if is_double() else 6), jnp.nan), ends


def curve_of(gaps: Gaps, limits: int, probes: Array, declared: list[Value]) -> Curve:
    """The chart signals where one of the first `limits` gaps is positive; the rest are corners.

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
    """Nodes and weights for each curve: `points` on each of `pieces`, which end at its corners."""
    if corners.shape[1]:
        cuts = jax.vmap(partial(panel_edges, panels=pieces))(low, high, corners)
    else:
        cuts = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, pieces + 1)
    (nodes, weights), widths = gauss_legendre(points), jnp.diff(cuts)[..., None]
    t = (cuts[:, :-1, None] + widths * nodes).reshape(len(low), -1)
    return t, (widths * weights).reshape(t.shape)
