"""Siegmund's (1985) approximation to the ARL of a normal CUSUM, and its inverse."""

import math

import jax.numpy as jnp
from jax import Array

from jaxspc.charts.base import SIDES
from jaxspc.core import Domain, Real, checked, is_double, one_of
from jaxspc.runtime import entry_point

# Twice the mean overshoot of a normal random walk over a far boundary.
OVERSHOOT = 1.166
NON_NEGATIVE = Domain(0, low_included=True)


def _one_sided(drift: Array, b: Real) -> Array:
    """Return the approximate ARL of one side, where `b` is the limit plus the overshoot."""
    x = -2 * drift * b
    near = jnp.abs(x) < 0.1
    # (exp(x) - x - 1) / (x^2 / 2) cancels near 0, where its series takes over.
    series = sum(2 * jnp.where(near, x, 0.0) ** n / math.factorial(n + 2) for n in range(10))
    far = jnp.where(near, 1.0, x)
    return jnp.where(near, series, 2 * (jnp.expm1(far) - far) / far**2) * (b * b)


@entry_point
def siegmund_arl(k: Real, h: Real, shift: Real = 0.0, *, sided: str = "upper") -> Array:
    """Return an approximation to the ARL of a CUSUM on N(`shift`, 1) data.

    Definition:
        ARL = (exp(-2 D b) + 2 D b - 1) / (2 D^2)
        D = shift - k,  b = h + 1.166

    For two sides the reciprocals add.

    Source:
        Siegmund (1985).

    Example:
        >>> import jaxspc as spc
        >>> print(f"{spc.siegmund_arl(k=0.5, h=4):.1f}")  # exactly, 335.4
        338.1
    """
    one_of(sided, "sided", SIDES)
    k, h = checked(k, "k", NON_NEGATIVE), checked(h, "h", NON_NEGATIVE)
    shift = jnp.asarray(checked(shift, "shift", Domain()))
    signs = {"upper": (1,), "lower": (-1,), "two": (1, -1)}[sided]
    rate = sum(1 / _one_sided(sign * shift - k, h + OVERSHOOT) for sign in signs)
    return jnp.where((k >= 0) & (h >= 0), 1 / rate, jnp.nan)


def shu_jiang_h(k: Real, arl0: Real) -> Array:
    """Return the approximate limit of a CUSUM, by Eq. (9) of Luo, Li and Wang (2009)."""
    return jnp.log(1 + 2 * k * (k * arl0 + OVERSHOOT)) / (2 * k) - OVERSHOOT


def approximate_h(k: Real, arl0: Real, steps: int) -> Array:
    """Invert Siegmund's approximation by a fixed number of Newton steps.

    The equation is `exp(x) - x - 1 = 2 k^2 arl0`, where `x = 2 k (h + 1.166)`.
    """
    k = jnp.maximum(k, 1e-7 if is_double() else 1e-3)
    level = 2 * k * k * arl0
    x = jnp.log1p(level + jnp.sqrt(2 * level))
    for _ in range(steps):
        x = x - (jnp.expm1(x) - x - level) / jnp.expm1(x)
    return x / (2 * k) - OVERSHOOT


@entry_point
def siegmund_h(k: Real, arl0: Real, *, sided: str = "upper") -> Array:
    """Return the h at which `siegmund_arl` is `arl0` in control; NaN where that would be negative.

    Definition:
        exp(2 k b) - 2 k b - 1 = 2 k^2 arl0,  h = b - 1.166

    For two sides `arl0` is doubled.

    Source:
        Siegmund (1985).

    Example:
        >>> import jaxspc as spc
        >>> print(f"{spc.siegmund_h(k=0.5, arl0=370):.3f}")  # exactly, 4.095
        4.088
    """
    one_of(sided, "sided", SIDES)
    k, arl0 = checked(k, "k", NON_NEGATIVE), checked(arl0, "arl0", Domain(1))
    h = approximate_h(k, 2 * arl0 if sided == "two" else arl0, steps=5)
    return jnp.where((k >= 0) & (arl0 > 1) & (h >= 0), h, jnp.nan)
