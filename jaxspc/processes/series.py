"""This module defines processes whose observations depend on earlier ones."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.core import Real, parameter
from jaxspc.core.model import Probe
from jaxspc.core.provenance import overrides
from jaxspc.processes.base import Process, SerialDependence
from jaxspc.processes.continuous import Normal

# A series chooses the structure of its own state, and its methods may annotate it as they like.
SeriesState: TypeAlias = Any


class TimeSeries(Process):
    """This is the base of processes with a state of their own, such as ARMA or INAR.

    Definition:
        x_n ~ given(s_(n-1)),  s_n = after(s_(n-1), x_n)

    A subclass defines `initial(key)`, the state s before the first sample of one run: numbers, or
    tuples of them. `given(state)` is the distribution of the next observation, and
    `after(state, x)` the state after it; both are written for one run. In place of those two,
    `step(state, key)` may return the next state and observation of one run. That is slower, and
    `estimate_gradient` cannot use it.

    `moments`, the marginal ones, are optional: they centre a chart and start its searches. A
    `Change` between two series of one class hands the state on, so keep it free of the field that
    shifts. Otherwise the second series starts at the change.

    Source:
        The observation-driven models of Cox (1981).

    Example:
        Counts, each of which survives to the next sample with probability `alpha`.

        >>> import jax
        >>> import jaxspc as spc
        >>> class Inar(spc.TimeSeries):
        ...     rate: float = spc.parameter(above=0)
        ...     alpha: float = spc.parameter(above=0, below=1)
        ...     discrete = True
        ...
        ...     def initial(self, key):
        ...         return jax.random.poisson(key, self.rate / (1 - self.alpha))
        ...
        ...     def step(self, count, key):
        ...         old, new = jax.random.split(key)
        ...         count = jax.random.binomial(old, count, self.alpha)
        ...         count += jax.random.poisson(new, self.rate)
        ...         return count, count
        >>> spc.simulate(spc.Cusum(5, 8), Inar(2, 0.5), key=0, runs=100).runs
        100
    """

    serial_dependence: ClassVar[SerialDependence] = SerialDependence.OTHER

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in ("pdf", "cdf", "sf", "sample"):
            if getattr(cls, name) is not getattr(Process, name):
                raise TypeError(
                    f"{cls.__name__} defines {name}(), which is for independent observations; "
                    "a TimeSeries defines step(), or given() and after()"
                )

    def initial(self, key: Array) -> SeriesState:
        """Return the state before the first sample, perhaps random: numbers or tuples of them."""
        raise ValueError(f"{type(self).__name__} must define initial(key), its first state")

    def step(self, state: SeriesState, key: Array) -> tuple[SeriesState, Real]:
        """Return the next state and the next observation."""
        x = self.given(state).sample(key, ())
        return self.after(state, x), x

    def given(self, state: SeriesState) -> Process:
        """Return the distribution of the next observation."""
        raise ValueError(f"{type(self).__name__} must define step(), or given() and after()")

    def after(self, state: SeriesState, x: Real) -> SeriesState:
        """Return the state once `x` has been observed."""
        raise ValueError(f"{type(self).__name__} must define after(state, x) beside given()")

    def interface_calls(self, probe: Probe) -> Iterator[Callable[[], object]]:
        yield from super().interface_calls(probe)
        yield lambda: self.step(self.initial(probe.key()), probe.key())
        # Later states are not the first, which may be a constant.
        state = jax.tree.map(
            lambda first: jnp.full_like(first, probe.number()), self.initial(probe.key())
        )
        yield lambda: self.step(state, probe.key())
        if overrides(type(self), TimeSeries, "given"):
            yield lambda: (self.given(state), self.after(state, probe.number()))

    def _lacks(self, method: str) -> ValueError:
        if method == "moments":
            return super()._lacks(method)
        return ValueError(
            f"there is no exact method for {type(self).__name__} data, which are not independent; "
            "use simulate(chart, process, key=0, runs=100_000), or give calibrate or design a key"
        )


def series_in(process: Process) -> TimeSeries | None:
    """Return the process if it has a state of its own, and otherwise None."""
    return process if isinstance(process, TimeSeries) else None


class AR1(TimeSeries):
    """Observations are normal, with correlation `phi` between neighbours. `mean` shifts.

    Definition:
        x_n = mean + sd * d_n
        d_n = phi d_(n-1) + sqrt(1 - phi^2) e_n,  e_n ~ Normal(0, 1)

    It is stationary from the first sample, so `sd` is the marginal standard deviation. The state
    is d: a shift of the mean arrives in full at once.

    `residuals(target=0, sigma=1)` is the process of the standardised errors of forecasting it by
    `AR1(phi, target, sigma)`. A shift of one sigma gives them a mean of `1 / sqrt(1 - phi^2)` at
    its first sample, and `1 - phi` times that afterwards.

    Source:
        Box and Jenkins (1970); for charts of residuals, Alwan and Roberts (1988).

    Example:
        >>> import jaxspc as spc
        >>> runs = spc.simulate(spc.Cusum(0.5, 4), spc.AR1(0.5), key=0, runs=10_000)
        >>> bool(runs.mean < 100)  # 335 on independent data
        True
    """

    phi: Real = parameter(above=-1, below=1)
    mean: Real = parameter(default=0.0)
    sd: Real = parameter(default=1.0, above=0)

    shifts: ClassVar[str] = "mean"
    serial_dependence: ClassVar[SerialDependence] = SerialDependence.AR1

    def initial(self, key: Array) -> Array:
        return jax.random.normal(key)

    def given(self, state: Real) -> Normal:
        error_sd = self.sd * jnp.sqrt(1 - self.phi**2)
        return Normal().with_fields(mean=self.mean + self.sd * self.phi * state, sd=error_sd)

    def after(self, state: Real, x: Real) -> Real:
        return (x - self.mean) / self.sd

    def moments(self) -> tuple[Real, Real]:
        return self.mean, self.sd

    def in_control(self) -> AR1:
        return self.with_fields(mean=0.0, sd=1.0)

    def residuals(self, target: Real = 0.0, sigma: Real = 1.0) -> AR1Residuals:
        """Return the process of standardised errors in forecasts by `AR1(phi, target, sigma)`."""
        return AR1Residuals(self.phi, (self.mean - target) / sigma, self.sd / sigma)


class AR1Residuals(TimeSeries):
    """These are the residuals `(x - phi * previous x) / sqrt(1 - phi**2)` of an `AR1`.

    In control they are independent N(0, 1). The forecast follows a shift, so their mean is
    `mean / sqrt(1 - phi**2)` at the first shifted sample, and `1 - phi` times that afterwards.
    The state is the mean of the last observation, which is 0 before the first sample.
    """

    phi: Real = parameter(above=-1, below=1)
    mean: Real = parameter(default=0.0)
    sd: Real = parameter(default=1.0, above=0)

    shifts: ClassVar[str] = "mean"
    serial_dependence: ClassVar[SerialDependence] = SerialDependence.AR1_RESIDUALS

    def initial(self, key: Array) -> float:
        return 0.0

    def given(self, state: Real) -> Normal:
        mean = (self.mean - self.phi * state) / jnp.sqrt(1 - self.phi**2)
        return Normal().with_fields(mean=mean, sd=self.sd)

    def after(self, state: Real, x: Real) -> Real:
        return self.mean + jnp.zeros_like(state)

    def moments(self) -> tuple[Real, Real]:
        return self.mean * ((1 - self.phi) / (1 + self.phi)) ** 0.5, self.sd

    def in_control(self) -> AR1Residuals:
        return self.with_fields(mean=0.0, sd=1.0)
