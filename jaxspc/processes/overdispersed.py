"""This module defines counts that vary more than Poisson's do."""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.core import Real, parameter
from jaxspc.numerics.negative_binomial import negative_binomial_pmf, negative_binomial_tail
from jaxspc.numerics.ties import tie_slack
from jaxspc.processes.counts import Count, Poisson


class NegativeBinomial(Count):
    """Observations are counts that vary more than Poisson's. `mean` shifts.

    Definition:
        q = mean / (mean + size),  Var(X) = mean + mean^2 / size
        P(X = x) = Gamma(x + size) / (x! Gamma(size)) q^x (1 - q)^size

    They are Poisson counts whose rate is drawn from a gamma distribution of shape `size`, and
    tend to `Poisson(mean)` as `size` grows.

    Source:
        Höhle and Paul (2008).

    Example:
        >>> import jaxspc as spc
        >>> float(spc.NegativeBinomial(mean=4, size=0.5).moments()[1])
        6.0
    """

    mean: Real = parameter(above=0)
    size: Real = parameter(above=0)

    def pdf(self, x: Real) -> Array:
        mass = negative_binomial_pmf(jnp.maximum(x, 0.0), self.mean, self.size)
        return jnp.where(x >= 0, mass, 0.0)

    def _tail(self, x: Real, upper: bool) -> Array:
        count = jnp.floor(jnp.clip(jnp.asarray(x, dtype=float), 0.0, 1e15))
        mean, size = (jnp.asarray(field, dtype=float) for field in (self.mean, self.size))
        return jnp.where(x < 0, float(upper), negative_binomial_tail(count, mean, size, upper))

    def cdf(self, x: Real) -> Array:
        return self._tail(x, upper=False)

    def sf(self, x: Real) -> Array:
        return self._tail(x, upper=True)

    def moments(self) -> tuple[Real, Real]:
        return self.mean, (self.mean + self.mean**2 / self.size) ** 0.5

    def reach(self) -> tuple[Real, Real]:
        low, high = super().reach()
        return low, high + jnp.ceil(25 * self.mean / self.size)

    def poisson_mixing_shape(self) -> Real:
        return self.size

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        for_rate, for_count = jax.random.split(key)
        rate = jax.random.gamma(for_rate, self.size, shape) * (self.mean / self.size)
        return Poisson(1.0).shifted(jnp.maximum(rate, 1e-30)).sample(for_count, shape)

    def natural_parameter(self) -> tuple[Real, Real]:
        return -jnp.log1p(self.size / self.mean), self.size * jnp.log1p(self.mean / self.size)


class Geometric(Count):
    """This counts the cases before the next event, from 0, as the g chart does.

    Definition:
        P(X = x) = p (1 - p)^x

    A rise in `p` shortens the counts, so it is a lower chart that finds one.

    Source:
        Benneyan (2001).

    Example:
        >>> import jaxspc as spc
        >>> round(float(spc.Geometric(0.5).cdf(1)), 6)
        0.75
    """

    p: Real = parameter(above=0, below=1)

    is_time_between_events: ClassVar[bool] = True
    has_constant_hazard: ClassVar[bool] = True
    lowers_the_mean: ClassVar[bool] = True

    def _log_sf(self, x: Real) -> Array:
        return (jnp.floor(jnp.clip(x, -1.0, 1e30)) + 1) * jnp.log1p(-self.p)

    def pdf(self, x: Real) -> Array:
        return jnp.where(x >= 0, self.p * self.sf(x - 1), 0.0)

    def cdf(self, x: Real) -> Array:
        return 0 - jnp.expm1(self._log_sf(x))

    def sf(self, x: Real) -> Array:
        return jnp.exp(self._log_sf(x))

    def moments(self) -> tuple[Real, Real]:
        return (1 - self.p) / self.p, (1 - self.p) ** 0.5 / self.p

    def reach(self) -> tuple[Real, Real]:
        return 0.0, jnp.ceil(-32 / jnp.log1p(-self.p))

    def quantile(self, p: Real) -> Array:
        cases = lax.stop_gradient(jnp.log1p(-p) / jnp.log1p(-self.p))
        return jnp.maximum(jnp.ceil(cases * (1 - tie_slack(level=1.0))) - 1, 0.0)

    def natural_parameter(self) -> tuple[Real, Real]:
        return jnp.log1p(-self.p), -jnp.log(self.p)
