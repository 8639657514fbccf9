"""This module defines the result of `simulate`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.sample_sizes import sample_sizes
from jaxspc.core import Real, array_module, is_traced
from jaxspc.core.display import Table, Tabulated, WithError
from jaxspc.numerics.ties import earliest
from jaxspc.runtime import entry_point


def _on_host(method: Callable[..., Array]) -> Callable[..., Array]:
    """Run a method in NumPy on concrete runs, so that no number of runs needs compiling."""

    @entry_point
    @functools.wraps(method)
    def call(self: Simulation, *arguments: Real | None, **options: Real | None) -> Array:
        if is_traced((self, arguments, options)):
            return method(self, *arguments, **options)
        with np.errstate(invalid="ignore", divide="ignore"):
            return jax.device_put(method(jax.tree.map(np.asarray, self), *arguments, **options))

    return call


def mean_and_error(
    values: Array, counted: Array | None = None, invalid: Array | None = None
) -> tuple[Array, Array]:
    """Return the mean and standard error over the `counted` runs; NaN if any is `invalid`."""
    xp = array_module((values, counted, invalid))
    count = values.shape[-1] if counted is None else counted.sum(axis=-1)

    def total(terms: Array) -> Array:
        return (terms if counted is None else xp.where(counted, terms, 0)).sum(axis=-1)

    mean = total(values.astype(float)) / count
    error = xp.sqrt(total((values - mean[..., None]) ** 2) / (count - 1) / count)
    unknown = invalid is not None and invalid.any(axis=-1)
    return xp.where(unknown, xp.nan, mean), xp.where(unknown, xp.nan, error)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Simulation(Tabulated):
    """This holds simulated runs. The runs are the last axis, after any batch axes.

    Attributes:
        lengths: the sample at which each run signalled or was cut off; 0 where, under a trace,
            the input was invalid.
        censored: which runs reached `max_steps` with no signal. If any did, the means are NaN.
        times: when each run's last sample was taken.
        change_times: when the process changed in each run; None without a `Change`.
        long_intervals: how many of each run's intervals were long; None without `Vsi`.
    """

    lengths: Array
    censored: Array
    times: Array
    change_times: Array | None
    long_intervals: Array | None

    @property
    def runs(self) -> int:
        """The number of runs of each chart."""
        return self.lengths.shape[-1]

    @property
    @_on_host
    def cut_off(self) -> Array:
        """How many runs reached `max_steps` with no signal."""
        return self.censored.sum(axis=-1)

    @property
    @_on_host
    def mean(self) -> Array:
        """The estimate of the ARL."""
        return self._average(self.lengths)[0]

    @property
    @_on_host
    def stderr(self) -> Array:
        """The standard error of `mean`."""
        return self._average(self.lengths)[1]

    @property
    @_on_host
    def truncated_mean(self) -> Array:
        """The mean with cut-off runs counted at `max_steps`: it estimates a bound from below."""
        return mean_and_error(self.lengths, None, self.lengths == 0)[0]

    @property
    @_on_host
    def mean_time(self) -> Array:
        """The estimate of the average time to signal."""
        return self._average(self.times)[0]

    @property
    @_on_host
    def time_stderr(self) -> Array:
        """The standard error of `mean_time`."""
        return self._average(self.times)[1]

    @property
    @_on_host
    def false_alarms(self) -> Array:
        """Which runs signalled before the change."""
        return self._early()

    @property
    @_on_host
    def delays(self) -> Array:
        """The time from the change to the signal; NaN for false alarms and cut-off runs."""
        return self._delays()

    @property
    @_on_host
    def mean_delay(self) -> Array:
        """The mean of `delays`. After a late, random change it estimates the adjusted ATS."""
        return self._average(self._delays(), ~self._early())[0]

    @property
    @_on_host
    def delay_stderr(self) -> Array:
        """The standard error of `mean_delay`."""
        return self._average(self._delays(), ~self._early())[1]

    @_on_host
    def observations(self, sample_size: float, alert_size: float | None = None) -> Array:
        """Return the units measured in each run, as `anos` counts them; NaN if it was cut off."""
        sizes = sample_sizes(sample_size, alert_size, self.long_intervals is not None)
        total, xp = sizes.total(self.lengths, self.long_intervals), array_module((self, sizes))
        return xp.where(self._invalid() | ~xp.asarray(sizes.is_valid()), jnp.nan, total)

    def _early(self) -> Array:
        if self.change_times is None:
            raise ValueError("delays and false alarms need a process that is a Change")
        return ~self.censored & (self.times < earliest(self.change_times))

    def _delays(self) -> Array:
        missed, xp = self._early() | self.censored, array_module(self)
        return xp.where(missed, xp.nan, xp.maximum(self.times - self.change_times, 0))  # type: ignore[operator]

    def _invalid(self) -> Array:
        return self.censored | (self.lengths == 0)

    def _average(self, values: Array, counted: Array | None = None) -> tuple[Array, Array]:
        return mean_and_error(values, counted, self._invalid())

    def _table(self) -> Table:
        found: dict[str, object] = {"runs": self.runs, "ARL": WithError(self.mean, self.stderr)}
        if not np.array_equal(self.times, self.lengths):
            found["time to signal"] = WithError(self.mean_time, self.time_stderr)
        if self.change_times is not None:
            found["false alarms"] = np.asarray(self.false_alarms).sum(axis=-1)
            found["delay"] = WithError(self.mean_delay, self.delay_stderr)
        if np.any(self.censored):
            found |= {"cut off": self.cut_off, "ARL at least": self.truncated_mean}
        return Table("Simulation", found, self.lengths.shape[:-1])

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Simulation(runs={self.runs}, traced)"
        return (
            f"Simulation(runs={self.runs}, mean={self.mean}, stderr={self.stderr}, "
            f"cut_off={self.cut_off})"
        )
