"""The tuned path: the zero-state ARL of a CUSUM on normal data, with the batch as last axis.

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

from jaxspc.nouns import Value
from jaxspc.numerics.fusion import stored
from jaxspc.numerics.inverse import swept
from jaxspc.numerics.quadrature import nodes_for_gaussian, spread_gauss_legendre
from jaxspc.numerics.special import normal_pdf, normal_sf

MOST_NODES = 46


def nodes_needed(drift: Value, h: Value) -> Value:
    """More than `MOST_NODES` where the scaling would overflow. Works on floats and arrays."""
    return nodes_for_gaussian(h) + MOST_NODES * (abs(drift) * h > 600)


def _total(rows: Array) -> Array:
    # XLA vectorises a chain of additions across the batch, and a reduction not.
    return reduce(jnp.add, jnp.unstack(stored(rows)))


def _times(matrix: Array, values: Array) -> Array:
    return stored(reduce(jnp.add, jnp.unstack(matrix * values, axis=1)))


@partial(jax.jit, static_argnums=(2, 3), inline=True)
def _excursion(t: Array, h: Array, nodes: int, slopes: bool) -> tuple[Array, ...]:
    """The ARL, and with `slopes` its derivatives in t, h and the head start."""
    s, w = (x[nodes // 2 :, None] for x in spread_gauss_legendre(nodes))
    a = (s - 0.5) * h
    left, right, half_square = (1 - s) * h, s * h, a * a / 2
    peak = normal_pdf(t)
    # Every node's unknown is scaled by exp(a^2 / 2), which leaves one exponential an entry.
    product = jnp.exp(((s - 0.5) * (s - 0.5)[:, None]) * (h * h))
    scale = stored(peak * w * h * jnp.exp(-a * a))
    # The tiny term stops XLA from turning the quotient into a second exponential.
    near, across = scale[:, None] * product, scale[:, None] / (product + 1e-300)
    unit, parity = np.eye(len(s))[..., None, None], np.array([[1.0], [-1.0]])
    inverses = swept(unit - near[:, :, None] - parity * across[:, :, None])

    def green(on_left: Array, on_right: Array) -> tuple[Array, Array]:
        """Solve for a source that lies mostly on the left."""
        even = _times(inverses[:, :, 0], on_left + on_right)
        far = _times(inverses[:, :, 1], on_right + _times(across, even))
        return even - far, far

    u_left, u_right = green(*(scale * jnp.exp(half_square - x * x / 2) for x in (left, right)))
    # The expected visits to each node in one excursion from 0.
    tilt_left, tilt_right = jnp.exp(half_square + t * left), jnp.exp(half_square + t * right)
    visits_left, visits_right = u_left * tilt_left, u_right * tilt_right
    out_left, out_right = normal_sf(right - t), normal_sf(left - t)
    length = 1 + _total(visits_left + visits_right)
    signal = normal_sf(h - t) + _total(visits_left * out_left + visits_right * out_right)
    arl = length / signal
    if not slopes:
        return (arl,)

    v_left, v_right = green(u_left, u_right)
    by_t_left = left * visits_left - t * v_left * tilt_left
    by_t_right = right * visits_right - t * v_right * tilt_right
    at_h = normal_pdf(h - t) + _total(
        visits_left * normal_pdf(right - t) + visits_right * normal_pdf(left - t)
    )
    by_t = _total(by_t_left * (1 - arl * out_left) + by_t_right * (1 - arl * out_right))
    # An excursion from h is the mirror image of one from 0 under the opposite drift.
    back_left = u_left * jnp.exp(half_square - t * left)
    back_right = u_right * jnp.exp(half_square - t * right)
    from_h = (
        1
        + arl * normal_sf(h + t)
        + _total(
            back_left * (1 + arl * normal_sf(right + t))
            + back_right * (1 + arl * normal_sf(left + t))
        )
    )
    return arl, (by_t - arl * at_h) / signal, at_h / signal * from_h, -at_h * from_h


def _sides(drifts: Array, h: Array, nodes: int, slopes: bool) -> tuple[Array, ...]:
    pair = drifts, jnp.broadcast_to(h, drifts.shape)

    def whole(t: Array, h: Array) -> tuple[Array, ...]:
        return tuple(x.reshape(t.shape) for x in _excursion(t.ravel(), h.ravel(), nodes, slopes))

    def by_rows(t: Array, h: Array) -> tuple[Array, ...]:
        rows = (x.reshape(-1, x.shape[-1]) for x in (t, h))
        return tuple(x.reshape(t.shape) for x in lax.map(lambda row: whole(*row), tuple(rows)))

    if h.ndim < 2 or h.shape[-1] < 16:
        return whole(*pair)
    # A design's block holds each chart at many shifts, which together overflow a core's cache.
    return lax.platform_dependent(*pair, cpu=by_rows, default=whole)


def _combined(arls: Array) -> Array:
    return arls[0] if len(arls) == 1 else 1 / (1 / arls[0] + 1 / arls[1])


@partial(jax.custom_jvp, nondiff_argnums=(3,))
def _arl(drifts: Array, h: Array, head_start: Array, nodes: int) -> Array:
    return _combined(_sides(drifts, h, nodes, False)[0])


@_arl.defjvp
def _arl_jvp(nodes: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    arls, by_t, by_h, by_start = _sides(primals[0], primals[1], nodes, True)
    arl = _combined(arls)
    share = arl / arls
    change = share * (share * (by_t * tangents[0] + by_h * tangents[1]) + by_start * tangents[2])
    # A side that practically never signals has no say, though its own slopes may overflow.
    return arl, jnp.where(share < 1e-100, 0.0, change).sum(axis=0)


def zero_state_arl(drifts: tuple[Value, ...], h: Value, head_start: Value, nodes: int) -> Array:
    """The ARL for the drift of each side, all in standard deviations.

    `head_start` must be 0: it is here for its derivative. Differentiable once, in forward mode.
    """
    h, head_start, *sides = jnp.broadcast_arrays(h, head_start, *drifts)
    return _arl(jnp.stack(sides), h, head_start, 2 * math.ceil(nodes / 2))
