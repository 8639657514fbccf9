"""This module defines continuous distributions of the observations."""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxspc.core import Real, parameter
from jaxspc.numerics import special
from jaxspc.numerics.roots import invert
from jaxspc.processes.base import Process


class Normal(Process):
    """Observations are normal. A bare number or array stands for `Normal(mean=...)`.

    Definition:
        f(x) = 1 / (sd sqrt(2 pi)) exp(-(x - mean)^2 / (2 sd^2))

    Source:
        Johnson, Kotz and Balakrishnan (1994).

    Example:
        >>> import jaxspc as spc
        >>> print(spc.arl(spc.Shewhart(3), spc.Normal(sd=[1, 1.5])).round(1))
        [370.4  22. ]
    """

    mean: Real = parameter(default=0.0)
    sd: Real = parameter(default=1.0, above=0)

    is_gaussian: ClassVar[bool] = True
    analytic: ClassVar[bool] = True

    def pdf(self, x: Real) -> Array:
        precision = 1 / self.sd
        return special.normal_pdf((x - self.mean) * precision) * precision

    def cdf(self, x: Real) -> Array:
        return special.normal_sf((self.mean - x) / self.sd)

    def sf(self, x: Real) -> Array:
        return special.normal_sf((x - self.mean) / self.sd)

    def moments(self) -> tuple[Real, Real]:
        return self.mean, self.sd

    def reach(self) -> tuple[Real, Real]:
        return self.mean - 7 * self.sd, self.mean + 7 * self.sd

    def quantile(self, p: Real) -> Array:
        return ndtri(p) * self.sd + self.mean

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.normal(key, shape) * self.sd + self.mean

    def in_control(self) -> Normal:
        return Normal()

    def natural_parameter(self) -> tuple[Real, Real]:
        return self.mean / self.sd**2, self.mean**2 / (2 * self.sd**2)


class StudentT(Process):
    """Observations have the heavy tails of Student's distribution. `loc` shifts.

    Definition:
        X = loc + scale * T,  Var(X) = scale^2 df / (df - 2)

    T has Student's distribution with `df` degrees of freedom. Charts take `loc` and `scale` for the
    mean and the standard deviation.

    Source:
        Student (1908).

    Example:
        >>> import jaxspc as spc
        >>> print(f"{spc.arl(spc.Cusum(0.5, 4), spc.StudentT(df=5, loc=1)):.4f}")
        8.0363
    """

    df: Real = parameter(above=0)
    loc: Real = parameter(default=0.0)
    scale: Real = parameter(default=1.0, above=0)

    shifts: ClassVar[str] = "loc"
    analytic: ClassVar[bool] = True
    sharpness: ClassVar[float] = 1.5

    def pdf(self, x: Real) -> Array:
        precision = 1 / self.scale
        return special.student_pdf(self.df, (x - self.loc) * precision) * precision

    def cdf(self, x: Real) -> Array:
        return special.student_sf(self.df, (self.loc - x) / self.scale)

    def sf(self, x: Real) -> Array:
        return special.student_sf(self.df, (x - self.loc) / self.scale)

    def moments(self) -> tuple[Real, Real]:
        return self.loc, self.scale

    def reach(self) -> tuple[Real, Real]:
        # Where the density has fallen by a factor of 1e13.
        far = self.scale * jnp.sqrt(self.df * jnp.expm1(60 / (self.df + 1)))
        return self.loc - far, self.loc + far

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        # Bailey's polar form: two uniforms and no rejection.
        radius, angle = jax.random.uniform(key, (2, *shape))
        length = jnp.sqrt(self.df * jnp.expm1(-2 / self.df * jnp.log1p(-radius)))
        return length * self.scale * jnp.cos(2 * jnp.pi * angle) + self.loc

    def in_control(self) -> StudentT:
        return self.with_fields(loc=0.0, scale=1.0)


class Positive(Process):
    """This is a distribution on the positive half line."""

    standardised: ClassVar[bool] = False

    def support(self) -> tuple[Real | None, Real | None]:
        return 0.0, None

    def quantile(self, p: Real) -> Array:
        # On a logarithmic scale the cdf stays smooth where the density is infinite at 0.
        mean, sd = lax.stop_gradient(self.moments())
        level = jnp.where(p == 0, 0.5, p)
        log_ratio = invert(lambda t: self.cdf(jnp.exp(t) * mean), level, 0.0, sd / mean)
        return jnp.where(p == 0, 0.0, jnp.exp(log_ratio) * mean)

    def check_observations(self, values: np.ndarray) -> tuple[np.ndarray, str]:
        return values >= 0, "at least 0"


class Exponential(Positive):
    """Observations are exponential, as times between events are. In control the mean is 1.

    Definition:
        P(X > x) = exp(-x / mean)

    Source:
        Johnson, Kotz and Balakrishnan (1994); their CUSUM is in Vardeman and Ray (1985).

    Example:
        >>> import jaxspc as spc
        >>> print(f"{spc.Exponential(mean=30).sf(90):.4f}")
        0.0498
    """

    mean: Real = parameter(default=1.0, above=0)

    is_time_between_events: ClassVar[bool] = True
    has_constant_hazard: ClassVar[bool] = True
    rough_edge: ClassVar[bool] = False

    def pdf(self, x: Real) -> Array:
        return jnp.where(x >= 0, self.sf(x) / self.mean, 0.0)

    def cdf(self, x: Real) -> Array:
        return -jnp.expm1(-jnp.where(x > 0, x, 0.0) / self.mean)

    def sf(self, x: Real) -> Array:
        return jnp.exp(-jnp.where(x > 0, x, 0.0) / self.mean)

    def moments(self) -> tuple[Real, Real]:
        return self.mean, self.mean

    def reach(self) -> tuple[Real, Real]:
        return 0.0, 30 * self.mean

    def quantile(self, p: Real) -> Array:
        return -jnp.log1p(-p) * self.mean

    def in_control(self) -> Exponential:
        return Exponential()

    def natural_parameter(self) -> tuple[Real, Real]:
        return -1 / self.mean, jnp.log(self.mean)


class SampleVariance(Positive):
    """An observation is the variance S² of `df + 1` normal values, whose `sd` shifts.

    Definition:
        S^2 ~ sd^2 / df chi_df^2

    Source:
        Johnson, Kotz and Balakrishnan (1994).

    Example:
        >>> import jaxspc as spc
        >>> print(spc.arl(spc.ShewhartBand(0, 4), spc.SampleVariance(4, sd=[1, 2])).round(2))
        [331.22   2.46]
    """

    df: Real = parameter(at_least=1)
    sd: Real = parameter(default=1.0, above=0)

    is_sample_variance: ClassVar[bool] = True
    shifts: ClassVar[str] = "sd"

    @property
    def _rate(self) -> Real:
        return self.df / (2 * self.sd**2)

    def pdf(self, x: Real) -> Array:
        density = special.gamma_pdf(self.df / 2, jnp.where(x > 0, x, 1.0) * self._rate)
        return jnp.where(x > 0, density * self._rate, 0.0)

    def cdf(self, x: Real) -> Array:
        return special.gamma_tail(self.df / 2, x * self._rate, upper=False)

    def sf(self, x: Real) -> Array:
        return special.gamma_tail(self.df / 2, x * self._rate, upper=True)

    def moments(self) -> tuple[Real, Real]:
        return self.sd**2, self.sd**2 * jnp.sqrt(2 / self.df)

    def reach(self) -> tuple[Real, Real]:
        return 0.0, (self.df / 2 + 7.5 * jnp.sqrt(self.df / 2) + 22) / self._rate

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.gamma(key, self.df / 2, shape) / self._rate

    def in_control(self) -> SampleVariance:
        return self.with_fields(sd=1.0)

    def natural_parameter(self) -> tuple[Real, Real]:
        return -self._rate, self.df * jnp.log(self.sd)


class Weibull(Positive):
    """Weibull times are the usual model of the wait for a shift. Their `scale` shifts.

    Definition:
        P(X > x) = exp(-(x / scale)^shape)

    Source:
        Weibull (1951).

    Example:
        >>> import jaxspc as spc
        >>> print(f"{spc.Weibull(shape=2, scale=100).sf(50):.4f}")
        0.7788
    """

    shape: Real = parameter(above=0)
    scale: Real = parameter(default=1.0, above=0)

    shifts: ClassVar[str] = "scale"

    def _cumulative_hazard(self, x: Real) -> Array:
        return jnp.where(x > 0, (jnp.where(x > 0, x, 1.0) / self.scale) ** self.shape, 0.0)

    def pdf(self, x: Real) -> Array:
        return self.shape * self._cumulative_hazard(x) * self.sf(x) / jnp.where(x > 0, x, 1.0)

    def cdf(self, x: Real) -> Array:
        return -jnp.expm1(-self._cumulative_hazard(x))

    def sf(self, x: Real) -> Array:
        return jnp.exp(-self._cumulative_hazard(x))

    def moments(self) -> tuple[Real, Real]:
        first, second = (jnp.exp(lax.lgamma(1 + power / self.shape)) for power in (1.0, 2.0))
        return self.scale * first, self.scale * jnp.sqrt(second - first**2)

    def quantile(self, p: Real) -> Array:
        return (-jnp.log1p(-p)) ** (1 / self.shape) * self.scale

    def in_control(self) -> Weibull:
        return self.with_fields(scale=1.0)
