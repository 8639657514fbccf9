"""Skewed distributions of positive values, such as durations and concentrations."""

from __future__ import annotations

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfcx, ndtri

from jaxspc.core import Real, array_module, parameter
from jaxspc.numerics import special
from jaxspc.processes.continuous import Positive


class Gamma(Positive):
    """An observation is the time until `shape` events. `scale` shifts, from 1 in control.

    Definition:
        f(x) = (x^(shape - 1) exp(-x / scale)) / (Gamma(shape) scale^shape)

    Source:
        Hawkins and Olwell (1998).

    Example:
        >>> import jaxspc as spc
        >>> round(float(spc.likelihood_ratio_k(spc.Gamma(2, scale=1), 2)), 4)
        2.7726
    """

    shape: Real = parameter(above=0)
    scale: Real = parameter(default=1.0, above=0)

    is_time_between_events: ClassVar[bool] = True
    shifts: ClassVar[str] = "scale"

    def pdf(self, x: Real) -> Array:
        density = special.gamma_pdf(self.shape, jnp.where(x > 0, x / self.scale, 1.0))
        return jnp.where(x > 0, density / self.scale, 0.0)

    def cdf(self, x: Real) -> Array:
        return special.gamma_tail(self.shape, x / self.scale, upper=False)

    def sf(self, x: Real) -> Array:
        return special.gamma_tail(self.shape, x / self.scale, upper=True)

    def moments(self) -> tuple[Real, Real]:
        return self.shape * self.scale, self.shape**0.5 * self.scale

    def reach(self) -> tuple[Real, Real]:
        spread = 7.5 * jnp.sqrt(self.shape)
        least = jnp.maximum(self.shape - spread, 0.0)
        return least * self.scale, (self.shape + spread + 22) * self.scale

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.gamma(key, self.shape, shape) * self.scale

    def in_control(self) -> Gamma:
        return self.with_fields(scale=1.0)

    def natural_parameter(self) -> tuple[Real, Real]:
        return -1 / self.scale, self.shape * jnp.log(self.scale)


class _AboveZero(Positive):
    """This is a distribution of values that cannot be 0."""

    def check_observations(self, values: np.ndarray) -> tuple[np.ndarray, str]:
        return values > 0, "above 0"


class LogNormal(_AboveZero):
    """The logarithm of an observation is normal. `mean` shifts, from 0 in control.

    Definition:
        ln(X) ~ Normal(mean, sd)
        E[X] = exp(mean + sd^2 / 2),  Var(X) = E[X]^2 (exp(sd^2) - 1)

    Source:
        Aitchison and Brown (1957).

    Example:
        >>> import jaxspc as spc
        >>> round(float(spc.LogNormal(0, 0.5).cdf(1)), 6)
        0.5
    """

    mean: Real = parameter(default=0.0)
    sd: Real = parameter(default=1.0, above=0)

    def _score(self, x: Real) -> Array:
        return (jnp.log(jnp.where(x > 0, x, 1.0)) - self.mean) / self.sd

    def pdf(self, x: Real) -> Array:
        density = special.normal_pdf(self._score(x)) / (self.sd * jnp.where(x > 0, x, 1.0))
        return jnp.where(x > 0, density, 0.0)

    def cdf(self, x: Real) -> Array:
        return jnp.where(x > 0, special.normal_sf(-self._score(x)), 0.0)

    def sf(self, x: Real) -> Array:
        return jnp.where(x > 0, special.normal_sf(self._score(x)), 1.0)

    def moments(self) -> tuple[Real, Real]:
        mean = jnp.exp(self.mean + self.sd**2 / 2)
        return mean, mean * jnp.sqrt(jnp.expm1(self.sd**2))

    def reach(self) -> tuple[Real, Real]:
        return jnp.exp(self.mean - 7.4 * self.sd), jnp.exp(self.mean + 7.4 * self.sd)

    def quantile(self, p: Real) -> Array:
        return jnp.exp(self.mean + self.sd * ndtri(p))

    def shifted_to_mean(self, mean: Real) -> Self:
        return self.shifted(array_module((mean, self)).log(mean) - self.sd**2 / 2)

    def in_control(self) -> LogNormal:
        return self.with_fields(mean=0.0)

    def natural_parameter(self) -> tuple[Real, Real]:
        raise ValueError(
            "the likelihood ratio of LogNormal is linear in the logarithms of the data: chart "
            "those, as Normal(mean, sd)"
        )


class InverseGaussian(_AboveZero):
    """An observation is the time a drifting Brownian motion takes to a level. `mean` shifts.

    Definition:
        f(x) = sqrt(shape / (2 pi x^3)) exp(-(shape (x - mean)^2) / (2 mean^2 x))
        Var(X) = mean^3 / shape

    Source:
        Chhikara and Folks (1989).

    Example:
        >>> import jaxspc as spc
        >>> round(float(spc.likelihood_ratio_k(spc.InverseGaussian(3, shape=5), 6)), 6)
        4.0
    """

    mean: Real = parameter(above=0)
    shape: Real = parameter(above=0)

    def _scores(self, x: Real) -> tuple[Array, Array]:
        """Return the normal scores of the motion at time x, and of its reflection in the level."""
        x = jnp.where(x > 0, jnp.minimum(x, 1e30), 1.0)
        factor = jnp.sqrt(self.shape / x) / self.mean
        return factor * (x - self.mean), factor * (x + self.mean)

    def pdf(self, x: Real) -> Array:
        direct, mirrored = self._scores(x)
        density = special.normal_pdf(direct) * (mirrored - direct) / jnp.where(x > 0, 2 * x, 1.0)
        return jnp.where(x > 0, density, 0.0)

    def _tail(self, x: Real, upper: bool) -> Array:
        direct, mirrored = self._scores(x)
        # The usual exp(2 shape / mean) overflows.
        reflected = jnp.exp(-(direct**2) / 2) * erfcx(mirrored * 0.5**0.5) / 2
        sign = 1 if upper else -1
        tail = jnp.clip(special.normal_sf(sign * direct) - sign * reflected, 0, None)
        return jnp.where(x > 0, tail, float(upper))

    def cdf(self, x: Real) -> Array:
        return self._tail(x, upper=False)

    def sf(self, x: Real) -> Array:
        return self._tail(x, upper=True)

    def moments(self) -> tuple[Real, Real]:
        return self.mean, self.mean * (self.mean / self.shape) ** 0.5

    def _stretch(self, score: Real) -> Array:
        """Return the multiple of the mean whose normal score is `score`; its reciprocal's is
        `-score`.
        """
        half = score**2 * self.mean / (2 * self.shape)
        return 1 + half + jnp.sqrt(half * (half + 2))

    def reach(self) -> tuple[Real, Real]:
        return self.mean / self._stretch(7.5), self.mean * self._stretch(7.5)

    def from_variates(self, normal: Array, uniform: Array) -> Array:
        """Return a draw by the transformation of Michael, Schucany and Haas (1976)."""
        stretch = self._stretch(normal)
        return jnp.where(uniform * (1 + stretch) < 1, stretch, 1 / stretch) * self.mean

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        one, other = jax.random.split(key)
        return self.from_variates(jax.random.normal(one, shape), jax.random.uniform(other, shape))

    def natural_parameter(self) -> tuple[Real, Real]:
        return -self.shape / (2 * self.mean**2), -self.shape / self.mean
