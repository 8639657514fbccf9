"""This module defines distributions of counts."""

from __future__ import annotations

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import Real, parameter
from jaxspc.numerics.saddle_point import binomial_log_pmf, binomial_tail, poisson_log_pmf
from jaxspc.numerics.special import poisson_pmf, poisson_tail
from jaxspc.processes.base import Process
from jaxspc.processes.count_draws import draw_counts


class Count(Process):
    """This is a distribution on 0, 1, 2, ..."""

    discrete: ClassVar[bool] = True
    standardised: ClassVar[bool] = False

    def support(self) -> tuple[Real | None, Real | None]:
        return 0.0, None

    def reach(self) -> tuple[Real, Real]:
        mean, sd = self.moments()
        return jnp.maximum(jnp.floor(mean - 8 * sd - 8), 0.0), jnp.ceil(mean + 8 * sd + 8)

    def check_observations(self, values: np.ndarray) -> tuple[np.ndarray, str]:
        return (values >= 0) & (values % 1 == 0), "a whole number, at least 0"


class Poisson(Count):
    """Observations are counts of events, `rate` a sample on average.

    Definition:
        P(X = x) = rate^x / (x!) exp(-rate)

    Source:
        Johnson, Kemp and Kotz (2005); their CUSUM is in Lucas (1985).

    Example:
        >>> import jaxspc as spc
        >>> print(spc.arl(spc.Cusum(k=5, h=8), spc.Poisson([4, 6])).round(2))
        [270.01   8.74]
    """

    rate: Real = parameter(above=0)

    def pdf(self, x: Real) -> Array:
        return jnp.where(x >= 0, poisson_pmf(jnp.maximum(x, 0.0), self.rate), 0.0)

    def _tail(self, x: Real, upper: bool) -> Array:
        count = jnp.floor(jnp.clip(jnp.asarray(x, dtype=float), 0.0, 1e30))
        tail = poisson_tail(count, jnp.asarray(self.rate, dtype=float), upper)
        return jnp.where(x < 0, float(upper), tail)

    def cdf(self, x: Real) -> Array:
        return self._tail(x, upper=False)

    def sf(self, x: Real) -> Array:
        return self._tail(x, upper=True)

    def moments(self) -> tuple[Real, Real]:
        return self.rate, self.rate**0.5

    def poisson_mixing_shape(self) -> Real:
        return math.inf

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        def log_pmf(x: Array) -> Array:
            return jnp.where(x >= 0, poisson_log_pmf(jnp.maximum(x, 0.0), self.rate), -jnp.inf)

        return draw_counts(key, shape, log_pmf, self.rate, 0.0)

    def natural_parameter(self) -> tuple[Real, Real]:
        return jnp.log(self.rate), self.rate


class Binomial(Count):
    """An observation is the count, not the share, of nonconforming units among `n`. `p` shifts.

    Definition:
        P(X = x) = (n!) / (x! (n - x)!) p^x (1 - p)^(n - x)

    Source:
        Johnson, Kemp and Kotz (2005); their CUSUM is in Reynolds and Stoumbos (1999).

    Example:
        >>> import jaxspc as spc
        >>> print(spc.arl(spc.Cusum(k=7, h=5), spc.Binomial(50, [0.1, 0.2])).round(2))
        [299.13   2.6 ]
    """

    n: Real = parameter(at_least=1, integer=True)
    p: Real = parameter(above=0, below=1)

    shifts: ClassVar[str] = "p"

    def pdf(self, x: Real) -> Array:
        count = jnp.clip(x, 0.0, self.n)
        mass = jnp.exp(binomial_log_pmf(count, self.n, self.p))
        return jnp.where((x >= 0) & (x <= self.n), mass, 0.0)

    def _tail(self, x: Real, upper: bool) -> Array:
        count = jnp.clip(jnp.floor(x), 0.0, self.n - 1)
        n, p = (jnp.asarray(field, dtype=float) for field in (self.n, self.p))
        tail = binomial_tail(count, n, p, upper)
        return jnp.where(x < 0, float(upper), jnp.where(x >= self.n, float(not upper), tail))

    def cdf(self, x: Real) -> Array:
        return self._tail(x, upper=False)

    def sf(self, x: Real) -> Array:
        return self._tail(x, upper=True)

    def moments(self) -> tuple[Real, Real]:
        return self.n * self.p, (self.n * self.p * (1 - self.p)) ** 0.5

    def binomial_trials(self) -> Real:
        return self.n

    def reach(self) -> tuple[Real, Real]:
        low, high = super().reach()
        return low, jnp.minimum(high, self.n)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        n, p = self.n, jnp.minimum(self.p, 1 - self.p)

        def log_pmf(x: Array) -> Array:
            inside = (x >= 0) & (x <= n)
            return jnp.where(inside, binomial_log_pmf(jnp.clip(x, 0.0, n), n, p), -jnp.inf)

        rarer = draw_counts(key, shape, log_pmf, n * p, p)
        return jnp.where(self.p > 0.5, n - rarer, rarer)

    def natural_parameter(self) -> tuple[Real, Real]:
        return jnp.log(self.p) - jnp.log1p(-self.p), -self.n * jnp.log1p(-self.p)

    def check_observations(self, values: np.ndarray) -> tuple[np.ndarray, str]:
        whole, _ = super().check_observations(values)
        return whole & (values <= self.n), f"a whole number from 0 to {float(self.n):g}"
