"""This module defines processes whose observation is several numbers."""

from __future__ import annotations

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import Real, is_traced, parameter
from jaxspc.processes.base import ObservationKind, Process
from jaxspc.processes.continuous import Normal, SampleVariance
from jaxspc.processes.noncentral import MOST_NONCENTRALITY, NoncentralVariance

MOST_DIMENSIONS = 1000


class VectorProcess(Process):
    """This is the base of processes whose observations only a multivariate chart can take."""

    # The names of the charts that take them, for the error message.
    suitable_charts: ClassVar[str]

    def refusal(self) -> ValueError:
        """Return the error for a chart that takes single numbers."""
        return ValueError(
            f"an observation of {type(self).__name__} is several numbers: "
            f"take {self.suitable_charts}, or simulate a chart of your own"
        )

    def _lacks(self, method: str) -> ValueError:
        return self.refusal()


class MultivariateNormal(VectorProcess):
    """Vectors are standard normal, with the mean moved by the Mahalanobis distance `shift`.

    Definition:
        x ~ Normal(mu, I),  norm(mu) = shift

    `shift` is the distance, not its square. The mean lies along the first axis, which loses nothing
    for a chart that is the same in every direction.

    Source:
        Lowry, Woodall, Champ and Rigdon (1992).

    Example:
        >>> import jaxspc as spc
        >>> round(float(spc.arl(spc.Hotelling(10.6), spc.MultivariateNormal(2, 1.0))), 2)
        41.97
    """

    dimension: Real = parameter(at_least=1, at_most=MOST_DIMENSIONS, integer=True)
    shift: Real = parameter(default=0.0, at_least=0)

    shifts: ClassVar[str] = "shift"
    observation_kind: ClassVar[ObservationKind] = ObservationKind.VECTOR
    suitable_charts: ClassVar[str] = "Mewma, Mcusum or Hotelling"

    def length(self) -> int:
        """Return the dimension as a static integer, for the shape of an array."""
        if is_traced(self.dimension) or np.ptp(self.dimension):
            raise ValueError(
                "MultivariateNormal.dimension sets the shape of an array here, so it must be one "
                "number that is not traced"
            )
        return int(np.max(self.dimension))

    def moments(self) -> tuple[Real, Real]:
        """Return the mean and standard deviation of the coordinate along the shift."""
        return self.shift, 1.0

    def pdf(self, x: Real) -> Array:
        """Return the density at `x`, whose coordinates are on its first axis."""
        x = jnp.asarray(x)
        squared = jnp.sum(x * x, axis=0) - 2 * self.shift * x[0] + self.shift**2
        return jnp.exp(-(squared + self.dimension * math.log(2 * math.pi)) / 2)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.normal(key, (*shape, self.length())).at[..., 0].add(self.shift)

    def in_control(self) -> MultivariateNormal:
        return self.with_fields(shift=0.0)


class MeanAndVariance(VectorProcess):
    """An observation pairs a normal sample's standardised mean m with its S². `mean` shifts.

    Definition:
        m ~ Normal(mean, sd),  S^2 ~ sd^2 / df chi_df^2

    The two are independent, as they are in a normal sample of `df + 1` values. `mean` counts
    in-control standard deviations of the sample's mean, and `sd` is 1 in control. With a
    `noncentrality` the variance is a `NoncentralVariance`, as for the residuals of a sample.

    Source:
        Gan (1995).

    Example:
        >>> import jaxspc as spc
        >>> spread = spc.Shewhart(4.0, sided="upper", center=0, scale=1)
        >>> round(float(spc.arl(spc.Joint(spc.Shewhart(3), spread), spc.MeanAndVariance(4))), 1)
        175.1
    """

    df: Real = parameter(at_least=1)
    mean: Real = parameter(default=0.0)
    sd: Real = parameter(default=1.0, above=0)
    noncentrality: Real = parameter(
        at_least=0, at_most=MOST_NONCENTRALITY, optional=True, kw_only=True
    )

    shifts: ClassVar[str] = "mean"
    observation_kind: ClassVar[ObservationKind] = ObservationKind.MEAN_AND_VARIANCE
    suitable_charts: ClassVar[str] = "Joint(mean_chart, spread_chart)"

    def split(self) -> tuple[Normal, Process]:
        """Return the distributions of the mean and of the variance."""
        variance: Process = SampleVariance()
        if self.noncentrality is not None:
            variance = NoncentralVariance().with_fields(noncentrality=self.noncentrality)
        return (
            Normal().with_fields(mean=self.mean, sd=self.sd),
            variance.with_fields(df=self.df, sd=self.sd),
        )

    def moments(self) -> tuple[Real, Real]:
        """Return the mean and standard deviation of the sample's mean."""
        return self.mean, self.sd

    def pdf(self, x: Real) -> Array:
        mean, variance = self.split()
        return mean.pdf(x[0]) * variance.pdf(x[1])  # type: ignore[index]

    def sample(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:  # type: ignore[override]
        (mean, variance), keys = self.split(), jax.random.split(key)
        return mean.sample(keys[0], shape), variance.sample(keys[1], shape)

    def in_control(self) -> MeanAndVariance:
        noncentrality = None if self.noncentrality is None else 0.0
        return self.with_fields(mean=0.0, sd=1.0, noncentrality=noncentrality)
