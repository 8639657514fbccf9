"""This module defines the base classes of processes, and the traits that they declare."""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterator
from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Model, Real, array_module
from jaxspc.core.model import Probe
from jaxspc.core.provenance import overrides
from jaxspc.numerics.roots import invert, least_whole
from jaxspc.numerics.ties import resolution


class ObservationKind(enum.Enum):
    """A process declares which kind of observation it yields, and a chart which it takes."""

    SCALAR = enum.auto()
    VECTOR = enum.auto()
    MEAN_AND_VARIANCE = enum.auto()
    RISK_AND_OUTCOME = enum.auto()


class SerialDependence(enum.Enum):
    """This says how an observation depends on the earlier ones."""

    NONE = enum.auto()
    AR1 = enum.auto()
    AR1_RESIDUALS = enum.auto()
    OTHER = enum.auto()


class _MissingMethodError(ValueError):
    """A process lacks a method that was asked for."""


class Source(Model):
    """A source yields observations: it is a steady `Process`, or one that changes in time."""

    changes_in_time: ClassVar[bool] = False

    def component_processes(self) -> tuple[Process, ...]:
        """Return the distributions from which the observations are drawn, in order of time."""
        raise NotImplementedError


class Process(Source):
    """This is the base of every distribution of independent observations.

    Definition:
        cdf(x) = P(X <= x),  sf(x) = P(X > x)

    A subclass declares its fields and gives `pdf`, `cdf` and `moments` for exact analysis, or
    just `sample` for simulation. Its first field is the one that shifts, unless `shifts` names
    another.

    Source:
        The methods are named as in `scipy.stats`.

    Example:
        >>> import jax
        >>> import jaxspc as spc
        >>> class Flat(spc.Process):
        ...     low: float = spc.parameter(default=0.0)
        ...
        ...     def sample(self, key, shape):
        ...         return self.low + jax.random.uniform(key, shape)
        >>> runs = spc.simulate(spc.ShewhartBand(0, 0.9), Flat(), key=0, runs=10_000)
        >>> round(float(runs.mean))
        10
    """

    # Traits. Those that name a family of distributions are inherited, so code that replaces a
    # method by a closed form must also ask `is_user_defined`.
    observation_kind: ClassVar[ObservationKind] = ObservationKind.SCALAR
    serial_dependence: ClassVar[SerialDependence] = SerialDependence.NONE
    # Independent normal values, with the fields `mean` and `sd`.
    is_gaussian: ClassVar[bool] = False
    # The variance of a normal sample, with the fields `df` and `sd`.
    is_sample_variance: ClassVar[bool] = False
    # The time, or the number of cases, from one event to the next.
    is_time_between_events: ClassVar[bool] = False
    # Exponential or geometric: the chance of an event does not depend on the wait so far.
    has_constant_hazard: ClassVar[bool] = False
    # The field that a shift changes; by default the first.
    shifts: ClassVar[str | None] = None
    # Whether a rise in that field makes the observations smaller.
    lowers_the_mean: ClassVar[bool] = False
    # Counts: `pdf` is then the probability of a whole number.
    discrete: ClassVar[bool] = False
    # Finitely many real values, which `atoms` lists.
    finite: ClassVar[bool] = False
    # Whether charts may take 0 and 1 as the centre and scale unless they are told otherwise.
    # A subclass that does not say is warned where that looks wrong.
    standardised: ClassVar[bool] = True
    # Known to be analytic inside its support, so that a result needs no check at a finer grid.
    analytic: ClassVar[bool] = False
    # Whether the density may behave like a half-integer power at the end of its support.
    rough_edge: ClassVar[bool] = True
    # Gauss-Legendre nodes needed for each unit of `moments()[1]`, relative to the normal.
    sharpness: ClassVar[float] = 1.0

    def pdf(self, x: Real) -> Array:
        """Return the density at `x`, or for counts P(X = x)."""
        raise self._lacks("pdf")

    def cdf(self, x: Real) -> Array:
        """Return P(X <= x)."""
        raise self._lacks("cdf")

    def sf(self, x: Real) -> Array:
        """Return P(X > x). Override it to keep ARLs above about 1e8 accurate."""
        return 1 - self.cdf(x)

    def moments(self) -> tuple[Real, Real]:
        """Return the mean and standard deviation, or else a location and a scale."""
        raise self._lacks("moments")

    def support(self) -> tuple[Real | None, Real | None]:
        """Return the ends of the support, with None for an infinite end."""
        return None, None

    def reach(self) -> tuple[Real, Real]:
        """Return two values between which all but a negligible part of the mass lies."""
        low, high = self.support()
        return (
            self.quantile(1e-13) if low is None else low,
            self.quantile(1 - max(1e-13, 4 * resolution())) if high is None else high,
        )

    def quantile(self, p: Real) -> Array:
        """Return the least x with `cdf(x) >= p`."""
        if not self.discrete:
            return invert(self.cdf, p, *self.moments())
        fixed, p = lax.stop_gradient((self, p))
        low, high = fixed.support()

        def reaches(count: Array) -> Array:
            # The cdf is asked only inside the support.
            found = fixed.cdf(jnp.clip(count, low, high)) >= p
            found = found if high is None else found | (count >= high)
            return found if low is None else found & (count >= low)

        return least_whole(reaches, *fixed.moments())

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draw independent observations from a process whose fields are scalars.

        A simulation asks for one value at a time, each with a key of its own. Any correlation
        that this method builds along `shape` is therefore lost: it cannot state a time series.
        """
        tiny = jnp.finfo(jnp.result_type(float)).eps
        return self.quantile(jax.random.uniform(key, shape, minval=tiny, maxval=1 - tiny))

    def component_processes(self) -> tuple[Process, ...]:
        return (self,)

    @classmethod
    def has_independent_observations(cls) -> bool:
        """Return whether no observation depends on the earlier ones."""
        return cls.serial_dependence is SerialDependence.NONE

    def binomial_trials(self) -> Real | None:
        """Return the number of trials behind a binomial count, and None for other data."""
        return None

    def poisson_mixing_shape(self) -> Real | None:
        """Return the shape of the gamma distribution of a Poisson count's rate.

        It is infinite for plain Poisson counts, and None for data that are no such mixture.
        """
        return None

    def shifted_to_mean(self, mean: Real) -> Self:
        """Return this process with the field that shifts set so as to give this mean.

        The default is for a scale family, whose mean is a power of that field.
        """
        field = getattr(self, self.shift_field())
        own, doubled = self.moments()[0], self.shifted(2 * field).moments()[0]
        power = array_module((mean, self)).log2(doubled / own)
        return self.shifted(field * (mean / own) ** (1 / power))

    @classmethod
    def has_atoms(cls) -> bool:
        """Return whether single values have a probability, so that measures move in steps."""
        return cls.discrete or cls.finite

    @classmethod
    def defines(cls, name: str) -> bool:
        """Return whether a subclass gives this method or attribute itself."""
        return any(name in vars(kind) for kind in cls.__mro__ if kind is not Process)

    @classmethod
    def shift_field(cls) -> str:
        """Return the name of the field that a shift changes."""
        return cls.shifts or next(iter(cls.domains))

    def shifted(self, value: Real) -> Self:
        """Return this process with the field that shifts set to `value`."""
        return self.with_fields(**{self.shift_field(): value})

    def in_control(self) -> Process:
        """Return the in-control process to assume where the caller names none."""
        raise ValueError(
            f"{type(self).__name__} has no standard in-control state: pass in_control="
            f"{type(self).__name__}(...)"
        )

    def natural_parameter(self) -> tuple[Real, Real]:
        """Return (theta, A) such that the density is proportional to exp(theta x - A)."""
        raise ValueError(f"the likelihood ratio of {type(self).__name__} is not linear in the data")

    def check_observations(self, values: np.ndarray) -> tuple[np.ndarray, str]:
        """Return which of these values can occur, and a phrase that describes those that can."""
        return values == values, "a number"

    def interface_calls(self, probe: Probe) -> Iterator[Callable[[], object]]:
        yield from super().interface_calls(probe)
        arguments: dict[str, Callable[[], tuple[object, ...]]] = {
            **dict.fromkeys(("moments", "support", "reach"), tuple),
            **dict.fromkeys(("pdf", "cdf", "sf", "quantile", "shifted"), lambda: (probe.number(),)),
            "sample": lambda: (probe.key(), ()),
        }
        for name, make in arguments.items():
            if overrides(type(self), Process, name):
                yield partial(self._result_or_refusal, name, *make())

    def _result_or_refusal(self, method: str, *arguments: object) -> object:
        try:
            found = getattr(self, method)(*arguments)
        except _MissingMethodError:
            return None
        # Another process of the same class has the same code.
        return jax.tree.leaves(found) if type(found) is type(self) else found

    def _lacks(self, method: str) -> ValueError:
        """Return the error for a method that a subclass does not define."""
        return _MissingMethodError(
            f"{type(self).__name__} defines no {method}(), which exact analysis needs; "
            "define it, or define sample() and use simulate(chart, process, key=0)"
        )
