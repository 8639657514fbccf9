"""This module defines the variance of normal values whose means differ."""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import Real, parameter
from jaxspc.numerics import special
from jaxspc.processes.continuous import Positive

# The Poisson mixture's terms reach eleven standard deviations past its greatest mean.
MOST_NONCENTRALITY, TERMS = 64, 96


class NoncentralVariance(Positive):
    """An observation is the variance S² of `df + 1` normal values whose means differ.

    Definition:
        x = sd^2 / df * ((z_1 + sqrt(noncentrality))^2 + z_2^2 + ... + z_df^2)

    The z are independent N(0, 1). `noncentrality` is the sum of the means' squared distances from
    their average, in units of `sd²`, and at most 64. The mean square of `df` values about a target
    that their mean has left has this distribution too.
    `sd` shifts.

    Source:
        Patnaik (1949).

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.EwmaBand(0.1, 0, 1.5, start=1)
        >>> print(f"{spc.arl(chart, spc.NoncentralVariance(df=4, noncentrality=1)):.2f}")
        52.55
    """

    df: Real = parameter(at_least=1)
    noncentrality: Real = parameter(default=0.0, at_least=0, at_most=MOST_NONCENTRALITY)
    sd: Real = parameter(default=1.0, above=0)

    shifts: ClassVar[str] = "sd"

    @property
    def _rate(self) -> Real:
        return self.df / (2 * self.sd**2)

    def _mixture(self, x: Real) -> tuple[Array, Array, Array]:
        """Return the gamma terms' weights and shapes along a new last axis, and `x` scaled."""
        index, mean = np.arange(float(TERMS)), jnp.asarray(self.noncentrality)[..., None] / 2
        # As a product the weights keep their derivatives at a noncentrality of 0.
        ratios = jnp.where(index == 0, jnp.exp(-mean), mean / np.maximum(index, 1))
        shapes = jnp.asarray(self.df)[..., None] / 2 + index
        return jnp.cumprod(ratios, axis=-1), shapes, jnp.asarray(x * self._rate)[..., None]

    def pdf(self, x: Real) -> Array:
        weights, shapes, y = self._mixture(jnp.where(x > 0, x, 1.0))
        density = jnp.sum(weights * special.gamma_pdf(shapes, y), axis=-1)
        return jnp.where(x > 0, density * self._rate, 0.0)

    def cdf(self, x: Real) -> Array:
        weights, shapes, y = self._mixture(x)
        return jnp.sum(weights * special.gamma_tail(shapes, y, upper=False), axis=-1)

    def sf(self, x: Real) -> Array:
        weights, shapes, y = self._mixture(x)
        return jnp.sum(weights * special.gamma_tail(shapes, y, upper=True), axis=-1)

    def moments(self) -> tuple[Real, Real]:
        mean, variance = self.df + self.noncentrality, 2 * self.df + 4 * self.noncentrality
        return mean / (2 * self._rate), jnp.sqrt(variance) / (2 * self._rate)

    def reach(self) -> tuple[Real, Real]:
        mean, sd = self.moments()
        return 0.0, mean + 7.5 * sd + 22 / self._rate

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        first, rest = jax.random.split(key)
        along = jax.random.normal(first, shape) + jnp.sqrt(self.noncentrality)
        across = jax.random.gamma(rest, jnp.where(self.df > 1, (self.df - 1) / 2, 1.0), shape)
        return (along**2 / 2 + jnp.where(self.df > 1, across, 0.0)) / self._rate

    def in_control(self) -> NoncentralVariance:
        return self.with_fields(noncentrality=0.0, sd=1.0)
