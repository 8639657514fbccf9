"""This collocation serves states that share one curve, and differ in a normal law along it.

The first coordinate picks the curve, and the second moves the mean. The solution is then
evaluated once on each curve, so a product costs far less than a stored matrix would.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxspc.core import Bool
from jaxspc.exact.chain import Step
from jaxspc.exact.two_d.curves import Curve, gauss_rule
from jaxspc.numerics.absorbing import Factored
from jaxspc.numerics.fusion import written_out
from jaxspc.numerics.special import normal_pdf, normal_sf

# Standard deviations beyond which a normal law is left out of an integral.
TAIL = 6.0


class Landing(NamedTuple):
    """The weights of both coordinates' nodes at each point of each curve.

    `lost` is the share of a landing that is taken to signal, as it leaves the range.
    """

    along_u: Array
    along_v: Array
    lost: Array | None
    inside_warning: Bool | None


def _expected(mass: Array, values: Array) -> Array:
    return jnp.einsum("cjq,cq->cj", mass, values)


def _product(factors: tuple[Array, Array, Array], values: Array) -> Array:
    mass, along_u, along_v = factors
    table = values[1:].reshape(along_u.shape[-1], along_v.shape[-1])
    terms = along_u * (along_v @ table.T)
    # XLA takes four times as long over sums as over these products.
    on_curves = terms @ written_out(jnp.ones(len(table)), mass)
    # The first curve is the start's, and all its rows are alike.
    return _expected(mass, on_curves).ravel()[mass.shape[1] - 1 :]


def step(
    curve: Curve,
    mean: Array,
    sd: Array,
    land: Callable[[Array], Landing],
    pieces: int,
    points: int,
) -> Step:
    """Return the step. `mean` is by curve and state, and `sd` and the points of `land` by curve."""
    least, most = mean.min(axis=1) - TAIL * sd, mean.max(axis=1) + TAIL * sd
    low = jnp.clip(curve.low, least, most)
    t, weights = gauss_rule(low, jnp.clip(curve.high, low, most), curve.corners, pieces, points)
    scale = 1 / sd[:, None]
    mass = normal_pdf((t[:, None] - mean[..., None]) * scale[..., None])
    mass = mass * (weights * scale)[:, None]
    lows, highs = jnp.expand_dims(curve.low, 1), jnp.expand_dims(curve.high, 1)
    beyond = jnp.stack([mean - lows, highs - mean])
    exit = jnp.add(*normal_sf(beyond * scale))
    resolved = jnp.abs(mass.sum(axis=-1) + exit - 1).max() < 1e-2
    along_u, along_v, lost, inside_warning = land(t)
    if lost is not None:
        exit, mass = exit + _expected(mass, lost), mass * (1 - lost[:, None])

    def operator(mass: Array) -> Factored:
        depth = min(along_u.shape[-1] * along_v.shape[-1] // 40 + 24, 80)
        return Factored((mass, along_u, along_v), _product, depth=depth)

    inside = None if inside_warning is None else operator(mass * jnp.expand_dims(inside_warning, 1))
    return Step(operator(mass), exit.ravel()[mean.shape[1] - 1 :], inside, 1, resolved)
