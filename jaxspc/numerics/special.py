"""Distribution functions that keep their relative accuracy in the tail and differentiate twice."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxspc.core import Real, is_double
from jaxspc.numerics.fusion import stored
from jaxspc.numerics.loops import native_loop
from jaxspc.numerics.saddle_point import PartialSum, poisson_log_pmf, stirling_rest

BETA_DEPTH = 30


def _horner(coefficients: Sequence[float], x: Real) -> Real:
    """Evaluate a polynomial whose highest power comes first."""
    total: Real = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def normal_pdf(z: Real) -> Array:
    """Return the standard normal density."""
    return jnp.exp(-0.5 * z * z) * (1 / math.sqrt(2 * math.pi))


def _mills_ratio(z: float) -> float:
    """Return P(Z > z) over the density at z, for z >= 0."""
    if z < 3:
        return math.erfc(z / math.sqrt(2)) * math.exp(z * z / 2) * math.sqrt(math.pi / 2)
    # Laplace's continued fraction.
    return 1 / reduce(lambda rest, n: z + n / rest, range(80, 0, -1), z)


@cache
def _mills_polynomial() -> list[float]:
    """Return the coefficients of (z + 5) times Mills' ratio, in (z - 5) / (z + 5)."""

    def scaled(u: np.ndarray) -> np.ndarray:
        return np.array([(z + 5) * _mills_ratio(z) for z in 5 * (1 + u) / (1 - u)])

    series = np.polynomial.Chebyshev.interpolate(scaled, 21).coef
    return np.polynomial.chebyshev.cheb2poly(series)[::-1].tolist()


@jax.custom_jvp
@partial(jax.jit, inline=True)
def _normal_sf(z: Array) -> Array:
    # XLA's erfc has branches that often keep a fused loop from being vectorised.
    shifted, negative = jnp.abs(z) + 5, (z < 0).astype(z.dtype)
    u = 1 - 10 / shifted
    ratio = _horner(_mills_polynomial(), u)
    # A late division keeps XLA from repeating the polynomial wherever the result is broadcast.
    return negative + (1 - 2 * negative) * (ratio * normal_pdf(z) / shifted)


_normal_sf.defjvps(lambda tangent, _, z: -normal_pdf(z) * tangent)


def normal_sf(z: Real) -> Array:
    """Return the standard normal P(Z > z)."""
    return _normal_sf(jnp.asarray(z, dtype=float))


@cache
def _log_polynomial() -> list[float]:
    """Return the coefficients of log(1 + x) / x, for 1 + x within a factor sqrt(2) of 1."""
    # Taylor's series, economised.
    taylor = np.polynomial.Polynomial([(-1) ** n / (n + 1) for n in range(48)])
    series = taylor.convert(domain=[-0.293, 0.415], kind=np.polynomial.Chebyshev).truncate(21)
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


@jax.custom_jvp
def _log1p(x: Array) -> Array:
    if x.dtype != np.float64:
        return jnp.log1p(x)
    x = jnp.minimum(x, 1e307)
    # The power of two that brings 1 + x nearest to 1, read from the bits of a float.
    exponent = lax.bitcast_convert_type((1 + x) * math.sqrt(2), np.int64) >> 52
    scale = lax.bitcast_convert_type((2046 - exponent) << 52, np.float64)
    near = (scale - 1) + x * scale
    # A division would be stored apart, and XLA does not vectorise a loop that overwrites its input.
    return near * _horner(_log_polynomial(), near) + (exponent - 1023) * math.log(2)


_log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def log1p(x: Real) -> Array:
    """Return log(1 + x) for x from 0 to 1e307. On a CPU XLA's own is not vectorised."""
    return _log1p(jnp.asarray(x, dtype=float))


def log_factorial(n: Real) -> Array:
    """Return log(n!) for n >= 0, from Stirling's series eight places further up."""
    if not is_double():
        return lax.lgamma(n + 1.0)
    x = n + 9.0
    terms = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
    series = _horner(terms, 1 / (x * x)) / x
    passed = math.prod(n + place for place in range(1, 9))
    return log1p(x - 1) * (x - 0.5) - x + math.log(2 * math.pi) / 2 + series - log1p(passed - 1)


def gamma_pdf(shape: Real, x: Real) -> Array:
    """Return the density of the unit-scale gamma distribution, for x > 0."""
    if not is_double():
        return poisson_pmf(shape, x) * shape / x
    return jnp.exp((shape - 1) * jnp.log(x) - x - lax.lgamma(jnp.asarray(shape, dtype=float)))


@jax.custom_jvp
def _gamma_cdf_by_shape(shape: Array, x: Array) -> Array:
    return lax.igamma_grad_a(*jnp.broadcast_arrays(shape, x))


@_gamma_cdf_by_shape.defjvp
def _gamma_cdf_by_shape_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    shape, x = primals
    # JAX has no second derivative in the shape; a central difference is good to 1e-9.
    step = 1e-5 * jnp.sqrt(shape)
    by_shape = _gamma_cdf_by_shape(shape + step, x) - _gamma_cdf_by_shape(shape - step, x)
    by_x = gamma_pdf(shape, x) * (jnp.log(x) - lax.digamma(shape))
    return _gamma_cdf_by_shape(shape, x), by_shape / (2 * step) * tangents[0] + by_x * tangents[1]


class _GammaSeries(NamedTuple):
    """The series before term `k`: the ratio of the last two terms, the last term and the sum."""

    k: Real
    ratio: Array
    term: Array
    total: Array


@jax.jit
def _smaller_gamma_tail(shape: Array, x: Array) -> tuple[Array, Array]:
    """Return a tail, and whether it is the lower. XLA's own is several times slower to compile.

    Below the mean it is a power series. Above, Legendre's continued fraction is summed as a series
    too (Gautschi, 1979), so that one loop serves both.
    """
    x = jnp.minimum(x, 1e18)
    is_lower = x < shape + 2
    gap = jnp.where(is_lower, 1.0, x - shape)

    def add_term(state: _GammaSeries) -> _GammaSeries:
        k, ratio, term, total = state
        top = k * (shape - k) * (1 + ratio)
        bottom = (gap + 2 * k - 1) * (gap + 2 * k + 1) + top
        ratio = jnp.where(is_lower, x, -top) / jnp.where(is_lower, shape + k, bottom)
        return _GammaSeries(k + 1, ratio, term * ratio, total + term * ratio)

    def going(state: _GammaSeries) -> Array:
        return jnp.any(jnp.abs(state.term) > jnp.finfo(x.dtype).eps / 8 * state.total)

    one = jnp.ones_like(x)
    total = lax.while_loop(going, add_term, _GammaSeries(1.0, 0 * one, one, one)).total
    return total * gamma_pdf(shape, x) * x / jnp.where(is_lower, shape, gap + 1), is_lower


def _gamma_tail(shape: Array, x: Array, upper: bool) -> Array:
    tail, is_lower = _smaller_gamma_tail(shape, x)
    return jnp.where(is_lower == upper, 1 - tail, tail)


def _gamma_tail_jvp(
    upper: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    change = jnp.zeros_like(primals[1])
    derivatives: tuple[Callable[..., Array], ...] = (_gamma_cdf_by_shape, gamma_pdf)
    for derivative, tangent in zip(derivatives, tangents, strict=True):
        if not isinstance(tangent, SymbolicZero):
            change = change + derivative(*primals) * tangent
    return _smooth_gamma_tail(*primals, upper), -change if upper else change


_smooth_gamma_tail = jax.custom_jvp(_gamma_tail, nondiff_argnums=(2,))
_smooth_gamma_tail.defjvp(_gamma_tail_jvp, symbolic_zeros=True)


def gamma_tail(shape: Real, x: Real, *, upper: bool) -> Array:
    """Return P(X > x) or P(X <= x) of the unit-scale gamma distribution, for any real x."""
    shape, x = jnp.asarray(shape, dtype=float), jnp.asarray(x, dtype=float)
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(shape.shape, x.shape))
    tail = _smooth_gamma_tail(shape, jnp.where(x > 0, x, 1.0), upper)
    return jnp.where(x <= 0, float(upper), tail)


def poisson_pmf(count: Real, rate: Real) -> Array:
    """Return the Poisson P(X = count), for `count` >= 0."""
    if not is_double():
        return jnp.exp(poisson_log_pmf(count, rate))
    return jnp.exp(count * stored(jnp.log(rate)) - rate - log_factorial(count))


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def poisson_tail(count: Array, rate: Array, upper: bool) -> Array:
    """Return P(X > count) or P(X <= count), by summing terms away from the mean."""
    above = count + 1 > rate

    def add_terms(state: PartialSum) -> PartialSum:
        taken, term, total = state
        ahead = taken + np.arange(1.0, 17).reshape((-1,) + (1,) * above.ndim)
        ratios = jnp.where(above, rate, jnp.maximum(count + 1 - ahead, 0)) / jnp.where(
            above, count + 1 + ahead, rate
        )
        series = reduce(lambda rest, ratio: (1 + rest) * ratio, ratios[::-1], jnp.zeros(()))
        return PartialSum(taken + 16, term * math.prod(ratios), total + term * series)

    first = poisson_pmf(count + above, rate)
    total = lax.while_loop(
        lambda state: jnp.any(state.term > 1e-18 * state.total),
        add_terms,
        PartialSum(0.0, first, first),
    ).total
    return jnp.where(above == upper, total, 1 - total)


@poisson_tail.defjvp
def _poisson_tail_jvp(
    upper: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    change = poisson_pmf(*primals) * tangents[1]
    return poisson_tail(*primals, upper), change if upper else -change


def student_pdf(df: Real, t: Real) -> Array:
    """Return the density of Student's t distribution."""
    df = jnp.asarray(df, dtype=float)
    log_peak = lax.lgamma((df + 1) / 2) - lax.lgamma(df / 2) - 0.5 * jnp.log(df * math.pi)
    if not is_double():
        # The same with Stirling's leading terms cancelled by hand.
        rests = stirling_rest((df + 1) / 2) - stirling_rest(df / 2)
        log_peak = rests + (df - 1) / 2 * jnp.log1p(1 / df) - 0.5 * math.log(2 * math.pi * math.e)
    return jnp.exp(stored(log_peak) - stored((df + 1) / 2) * log1p(t * t * (1 / df)))


def _deepen(done: Array, rest: Array, a: Array, b: Array, x: Array) -> Array:
    """Apply two more terms of the incomplete beta's continued fraction, from the inside out."""
    m = BETA_DEPTH - done
    # One odd and one even term, over a single division.
    odd, even = -(a + m - 1) * (a + b + m - 1) * x, m * (b - m) * x
    top = a + 2 * m
    return 1 + odd * rest * top / ((top - 2) * (rest * (top - 1) * top + even))


def student_sf(df: Real, t: Real) -> Array:
    """Return P(T > t), from the incomplete beta function's continued fraction.

    JAX's own `betainc` has no derivative in the degrees of freedom.
    """
    df, t = jnp.asarray(df, dtype=float), jnp.asarray(t, dtype=float)
    far = t * t > jnp.minimum(df, 7.0)
    a, b = jnp.where(far, df / 2, 0.5), jnp.where(far, 0.5, df / 2)
    x = jnp.where(far, df, t * t) / (df + t * t)

    fraction = native_loop(_deepen, BETA_DEPTH, jnp.ones_like(x), *map(stored, (a, b, x)))
    mass = t * student_pdf(df, t) / fraction
    return jnp.where(far, (t < 0) + mass / df, 0.5 - mass)
