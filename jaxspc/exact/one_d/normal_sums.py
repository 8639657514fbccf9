"""The zero-state ARL of a CUSUM on N(t, 1) data with k = 0, with the batch as last axis.

With drift t, the kernel is `exp(t (x - z) - t^2 / 2) phi(x - z)`: a diagonal scaling of one that
is symmetric about the middle of [0, h]. So the system splits into an even and an odd half, which
costs a quarter of the work. The halves are joined without subtraction, so that the far end keeps
its relative accuracy.
"""

from __future__ import annotations

import math
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Real, absolute
from jaxspc.numerics.fusion import stored
from jaxspc.numerics.inverse import chain_inverse
from jaxspc.numerics.loops import native_loop, pick
from jaxspc.numerics.quadrature import nodes_for_gaussian, spread_gauss_legendre
from jaxspc.numerics.special import normal_pdf, normal_sf

MOST_NODES = 62
# Beyond this product of drift and h the scaling would overflow, and the walk all but never turns.
MONOTONE = 500.0


def nodes_needed(drift: Real, h: Real) -> Real:
    """Return the nodes that a CUSUM needs. A monotone walk takes the finest size, which sees it."""
    nodes = nodes_for_gaussian(h)
    return nodes + (MOST_NODES - nodes) * ((absolute(drift) * h > MONOTONE) & (nodes < MOST_NODES))


def _sum(terms: Array, axis: int) -> Array:
    # XLA vectorises a chain of additions across the batch, and a reduction not. But the chain
    # takes longer to compile, so it is kept for full blocks.
    if terms.shape[-1] < 32 or terms.shape[axis] > 16:
        return terms.sum(axis)
    return stored(reduce(jnp.add, jnp.unstack(terms if axis else stored(terms), axis=axis)))


def _one_tail(i: Array, tails: Array, z: Array) -> Array:
    return lax.dynamic_update_index_in_dim(tails, normal_sf(pick(z, i)), i, 0)


def _tails(z: Array) -> Array:
    """Return the tails, row by row on a CPU, where XLA's threads would cost more than they save."""
    if z.shape[-1] < 32:
        return normal_sf(z)
    by_rows = partial(native_loop, _one_tail, len(z), jnp.zeros_like(z))
    return lax.platform_dependent(z, cpu=by_rows, default=normal_sf)


@partial(jax.jit, static_argnums=(3, 4), inline=True)
def _excursion(
    t: Array, h: Array, start: Array | None, nodes: int, derivatives: bool
) -> tuple[Array, ...]:
    """Return the ARL from 0, then its ratio from a `start` or its derivatives in t, h and start."""
    s, w = (x[nodes // 2 :, None] for x in spread_gauss_legendre(nodes))
    a = (s - 0.5) * h
    # The nodes of the left half, and their mirror images.
    x, half_square = np.stack([1 - s, s]) * h, a * a / 2
    peak = normal_pdf(t)
    # Every node's unknown is scaled by exp(a^2 / 2), which leaves one exponential an entry.
    product = jnp.exp(((s - 0.5) * (s - 0.5)[:, None]) * (h * h))
    scale = stored(peak * w * h * jnp.exp(-a * a))
    # The tiny term stops XLA from turning the quotient into a second exponential.
    near, across = scale[:, None] * product, scale[:, None] / (product + 1e-300)
    unit, parity = np.eye(len(s))[..., None, None], np.array([[1.0], [-1.0]])
    inverses = chain_inverse(unit - near[:, :, None] - parity * across[:, :, None])

    def green(source: Array) -> Array:
        """Solve for a source that lies mostly on the left."""
        even = _sum(inverses[:, :, 0] * (source[0] + source[1]), 1)
        far = _sum(inverses[:, :, 1] * (source[1] + _sum(across * even, 1)), 1)
        return even * np.array([1.0, 0.0])[:, None, None] - parity[..., None] * far

    def from_start(start: Real) -> Array:
        """Return the source of a first step, mirrored so that it lies mostly on the left."""
        return scale * jnp.exp(half_square - (x - jnp.minimum(start, h - start)) ** 2 / 2)

    def total(terms: Array) -> Array:
        return _sum(terms[0] + terms[1], 0)

    # The expected visits to each node in one excursion from 0.
    u, tilt = green(from_start(0.0)), jnp.exp(half_square + t * x)
    visits = u * tilt
    # One evaluation gives the chance of a signal from each node, from 0 and from the start.
    gaps = [x[::-1].reshape(-1, len(h)), h[None], *([] if start is None else [(h - start)[None]])]
    tails = _tails(jnp.concatenate(gaps) - t)
    out, direct = tails[: 2 * len(s)].reshape(x.shape), tails[2 * len(s) :]
    signal = direct[0] + total(visits * out)
    arl = (1 + total(visits)) / signal
    if start is not None:
        ahead = green(from_start(start))
        ahead = jnp.where(start <= h / 2, ahead, ahead[::-1])
        ahead = ahead * jnp.exp(half_square + t * (x - start))
        ratio = (1 + total(ahead)) / arl + 1 - direct[1] - total(ahead * out)
        return arl, jnp.where(start > 0, ratio, 1.0)
    if not derivatives:
        return (arl,)

    at_h = normal_pdf(h - t) + total(visits * normal_pdf(x[::-1] - t))
    by_t = total((x * visits - t * green(u) * tilt) * (1 - arl * out))
    # An excursion from h is the mirror image of one from 0 under the opposite drift.
    tails = _tails(jnp.concatenate(gaps) + t)
    back = u * jnp.exp(half_square - t * x) * (1 + arl * tails[:-1].reshape(x.shape))
    from_h = 1 + arl * tails[-1] + total(back)
    return arl, (by_t - arl * at_h) / signal, at_h / signal * from_h, -at_h * from_h


def _sides(nodes: int, derivatives: bool, drifts: Array, *rest: Array) -> tuple[Array, ...]:
    """Return `_excursion` for each side. `rest` is h, and the start if there is one."""
    numbers = drifts, *(jnp.broadcast_to(x, drifts.shape) for x in rest)

    def whole(t: Array, h: Array, start: Array | None = None) -> tuple[Array, ...]:
        start = None if start is None else start.ravel()
        found = _excursion(t.ravel(), h.ravel(), start, nodes, derivatives)
        return tuple(x.reshape(t.shape) for x in found)

    def by_rows(*numbers: Array) -> tuple[Array, ...]:
        rows = tuple(x.reshape(-1, x.shape[-1]) for x in numbers)
        return tuple(x.reshape(drifts.shape) for x in lax.map(lambda row: whole(*row), rows))

    if drifts.ndim < 3 or drifts.shape[-1] < 16:
        return whole(*numbers)
    # A design's block holds each chart at many shifts, which together overflow a core's cache.
    return lax.platform_dependent(*numbers, cpu=by_rows, default=whole)


def _combined(arls: Array) -> Array:
    """Return the ARL of a chart from those of its one or two sides."""
    return arls[0] if len(arls) == 1 else 1 / (1 / arls[0] + 1 / arls[1])


def _monotone_arl(drifts: Array, distance: Array) -> Array:
    """Return the ARL of a walk that never turns: it signals within five samples, or never."""
    samples = np.arange(1.0, 5).reshape((-1,) + (1,) * drifts.ndim)
    passing = normal_sf((samples * drifts - distance) / np.sqrt(samples))
    return jnp.where(drifts > 0, 1 + passing.sum(axis=0), jnp.inf)


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _arl(drifts: Array, h: Array, start: Array, nodes: int) -> Array:
    return _combined(side_arls(drifts, h, None, nodes)[0])


@_arl.defjvp
def _arl_jvp(
    nodes: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    drifts, h, _ = primals
    arls, by_t, by_h, by_start = _sides(nodes, True, drifts, h)
    changes = by_t * tangents[0] + by_h * tangents[1]
    if nodes >= MOST_NODES:
        is_monotone = abs(drifts) * h > MONOTONE
        moved = tangents[0], tangents[1] - tangents[2]
        arls, changes, by_start = (
            jnp.where(is_monotone, *pair)
            for pair in zip(
                (*jax.jvp(_monotone_arl, (drifts, h), moved), 0.0),
                (arls, changes, by_start),
                strict=True,
            )
        )
    arl = _combined(arls)
    share = arl / arls
    change = share * (share * changes + by_start * tangents[2])
    # A side that practically never signals has no say, though its own derivatives may overflow.
    return arl, jnp.where(share < 1e-100, 0.0, change).sum(axis=0)


def side_arls(drifts: Array, h: Array, start: Array | None, nodes: int) -> tuple[Array, Real]:
    """Return each side's ARL from 0, and its ratio from the start. They have no derivatives."""
    nodes, ahead = 2 * math.ceil(nodes / 2), () if start is None else (start,)
    arls, *from_start = _sides(nodes, False, drifts, h, *ahead)
    ratios: Real = from_start[0] if from_start else 1.0
    if nodes < MOST_NODES:
        return arls, ratios
    is_monotone, monotone = abs(drifts) * h > MONOTONE, _monotone_arl(drifts, h)
    if start is not None:
        ratios = jnp.where(is_monotone, _monotone_arl(abs(drifts), h - start) / monotone, ratios)
        ratios = jnp.where(is_monotone & (drifts < 0), 1.0, ratios)
    return jnp.where(is_monotone, monotone, arls), ratios


def zero_state_arl(drifts: tuple[Real, ...], h: Real, start: Real, nodes: int) -> Array:
    """Return the ARL for the drift of each side, differentiable once in forward mode.

    `start` must be 0: it is here for its derivative.
    """
    h, start, *sides = jnp.broadcast_arrays(h, start, *drifts)
    return _arl(jnp.stack(sides), h, start, 2 * math.ceil(nodes / 2))
