"""The base of multivariate charts, which watch a length and so treat all directions alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxspc.charts.base import Chart
from jaxspc.charts.dynamics import Dynamics, Track
from jaxspc.core import Bool, Real, is_user_defined
from jaxspc.processes import MultivariateNormal, ObservationKind, Process


def safe_root(square: Real) -> Array:
    """Return the square root, with the value and the derivative 0 at and below 0."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)


@dataclass(frozen=True)
class Radial(Dynamics):
    """This is the recursion of the vector `W = memory * (W, shortened by allowance) + x`, from 0.

    The coordinates are on the first axis of the state and of `x`. `statistic` maps the squared
    length of W to the value that is charted, and `radius` maps such a value to the length.
    `memory` is None where the chart has none, and so is `allowance`.
    """

    name: str
    limit: Real
    statistic: Callable[[Real], Real]
    radius: Callable[[Real], Real]
    memory: Real | None = None
    allowance: Real | None = None

    state_is_vector: ClassVar[bool] = True

    def initial(self) -> float:
        """Return 0, which stands for a vector of zeros as long as the observations."""
        return 0.0

    def shortened(self, state: Real) -> Real:
        """Return the vector with its length reduced by the allowance, but not below 0."""
        if self.allowance is None:
            return state
        length = safe_root(_squared_length(state))
        is_left = length > self.allowance
        return state * jnp.where(is_left, 1 - self.allowance / jnp.where(is_left, length, 1.0), 0.0)

    def step(self, state: Real, x: Real, sample: Real) -> Real:
        return x if self.memory is None else self.memory * self.shortened(state) + x

    def tracks(self, state: Real, sample: Real) -> tuple[Track, ...]:
        value = jnp.maximum(self.statistic(_squared_length(state)), 0.0)
        return (Track(self.name, value, None, self.limit),)

    def inside_warning(self, state: Real, warning: Real) -> Bool:
        return self.statistic(_squared_length(state)) < warning


def _squared_length(state: Real) -> Real:
    return jnp.sum(state * state, axis=0) if jnp.ndim(state) else state * state


def require_vectors(name: str, process: Process) -> MultivariateNormal:
    """Return the process, or raise ValueError if it is not multivariate normal."""
    if not isinstance(process, MultivariateNormal):
        raise ValueError(
            f"{name} takes vectors, but the process is a {type(process).__name__}: give one such "
            "as MultivariateNormal(dimension=3, shift=0), or --process mvnormal:3"
        )
    return process


class MultivariateChart(Chart):
    """A chart of standardised vectors, whose statistic rises with a shift in any direction."""

    observation_kind: ClassVar[ObservationKind] = ObservationKind.VECTOR
    sided: ClassVar[str] = "upper"

    def recursion(self) -> Radial:
        raise NotImplementedError

    def check_process(self, process: Process) -> None:
        # A user's process may yield vectors, which simulation finds out.
        if not is_user_defined(process):
            require_vectors(type(self).__name__, process)


def dimension_of(process: Process) -> Real:
    """Return the process's dimension for a first guess at a limit, or 2 if it has none."""
    return process.dimension if isinstance(process, MultivariateNormal) else 2.0


def approximate_chi_square_limit(df: Real, arl: Real) -> Real:
    """Return roughly the chi-square value that is passed once in `arl` draws.

    It is Wilson and Hilferty's cube of Hastings' approximation to the normal quantile.
    """
    t = jnp.sqrt(2 * jnp.log(jnp.maximum(arl, 2.0)))
    z = t - (2.30753 + 0.27061 * t) / (1 + 0.99229 * t + 0.04481 * t * t)
    return df * (1 - 2 / (9 * df) + z * jnp.sqrt(2 / (9 * df))) ** 3
