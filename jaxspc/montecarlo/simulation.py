"""Simulated run lengths, from the same recursion that defines the chart."""

from __future__ import annotations

import dataclasses
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart, processes_in, require_runnable
from jaxspc.charts.rounding import LARGEST_ERROR, precise_enough
from jaxspc.charts.sample_sizes import counting_long_intervals, sample_sizes
from jaxspc.montecarlo.batches import MAX_STEPS, for_each, run_count
from jaxspc.montecarlo.paths import (
    Purpose,
    change_times,
    has_signalled,
    initial_state,
    observer,
)
from jaxspc.montecarlo.pool import Plan, run_pool
from jaxspc.montecarlo.random import Seed, as_key, seed_from
from jaxspc.nouns import Value, all_valid, is_traced, whole_number
from jaxspc.numerics.ties import earliest, resolution
from jaxspc.processes import Change, Source, as_source
from jaxspc.processes.agreement import agrees
from jaxspc.runtime.compiling import jit_with_wide_vectors

DEFAULT_MAX_STEPS = 1_000_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Simulation:
    """Simulated runs. The runs are the last axis, after any batch axes.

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
        return self.lengths.shape[-1]

    @property
    def cut_off(self) -> Array:
        """How many runs reached `max_steps` with no signal."""
        return jnp.sum(self.censored, axis=-1)

    @property
    def mean(self) -> Array:
        """The estimate of the ARL."""
        return self._average(self.lengths)[0]

    @property
    def stderr(self) -> Array:
        return self._average(self.lengths)[1]

    @property
    def truncated_mean(self) -> Array:
        """The mean with cut-off runs counted at `max_steps`: it estimates a bound from below."""
        return _mean_and_error(self.lengths, True, self.lengths == 0)[0]

    @property
    def mean_time(self) -> Array:
        """The estimate of the average time to signal."""
        return self._average(self.times)[0]

    @property
    def time_stderr(self) -> Array:
        return self._average(self.times)[1]

    @property
    def false_alarms(self) -> Array:
        """Which runs signalled before the change."""
        if self.change_times is None:
            raise ValueError("delays and false alarms need a process that is a Change")
        return ~self.censored & (self.times < earliest(self.change_times))

    @property
    def delays(self) -> Array:
        """The time from the change to the signal; NaN for false alarms and cut-off runs."""
        missed = self.false_alarms | self.censored
        return jnp.where(missed, jnp.nan, jnp.maximum(self.times - self.change_times, 0))  # type: ignore[operator]

    @property
    def mean_delay(self) -> Array:
        """The mean of `delays`. After a late, random change it estimates the adjusted ATS."""
        return self._average(self.delays, ~self.false_alarms)[0]

    @property
    def delay_stderr(self) -> Array:
        return self._average(self.delays, ~self.false_alarms)[1]

    def observations(self, sample_size: float, alert_size: float | None = None) -> Array:
        """The units measured in each run, as `anos` counts them; NaN for a cut-off run."""
        sizes = sample_sizes(sample_size, alert_size, self.long_intervals is not None)
        total = sizes.total(self.lengths, self.long_intervals)
        return jnp.where(
            self.censored | (self.lengths == 0) | ~jnp.asarray(sizes.is_valid()), jnp.nan, total
        )

    def _average(self, values: Array, counted: Value = True) -> tuple[Array, Array]:
        return _mean_and_error(values, counted, self.censored | (self.lengths == 0))

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Simulation(runs={self.runs}, traced)"
        return (
            f"Simulation(runs={self.runs}, mean={self.mean}, stderr={self.stderr}, "
            f"cut_off={self.cut_off})"
        )


@jax.jit
def _mean_and_error(values: Array, counted: Value, spoilt: Array) -> tuple[Array, Array]:
    values, counted = values.astype(float), jnp.broadcast_to(counted, values.shape)
    mean = jnp.mean(values, axis=-1, where=counted)
    error = jnp.std(values, axis=-1, where=counted, ddof=1) / jnp.sqrt(jnp.sum(counted, axis=-1))
    unknown = jnp.any(spoilt, axis=-1)
    return jnp.where(unknown, jnp.nan, mean), jnp.where(unknown, jnp.nan, error)


class _Lane(NamedTuple):
    state: Any
    # Negative once an observation was NaN.
    sample: Array
    # Under variable intervals, how many samples were followed by the long one.
    calm: Any


def _simulate_one(runs: int, nouns: tuple[Chart, Source], shared: tuple[Seed, Array]) -> Simulation:
    (chart, source), (seed, max_steps) = nouns, shared
    dynamics, sampling, observe = chart.recursion(), chart.sampling(), observer(source)
    change = source if isinstance(source, Change) else None
    interval, valid = change.interval if change else 1.0, all_valid(nouns)
    valid = valid & precise_enough(chart, source, simulated=True)

    def clock(sample: Array, calm: Any) -> Array:
        if sampling is None:
            return interval * sample.astype(float)
        waited = calm * sampling.long + (sample - 1 - calm) * sampling.short
        return interval * (sampling.first + waited)

    def record(lane: _Lane) -> tuple[Array, Any]:
        # One number for both, as each array costs a scatter: a negative length was cut off.
        sign = jnp.where(has_signalled(dynamics, lane.state, lane.sample), 1, -1)
        return jnp.maximum(lane.sample, 0) * sign, lane.calm

    def plan(run: Array, _: None) -> Plan:
        streams = seed.streams(run, Purpose.OBSERVATIONS)
        due = earliest(change_times(change, seed, run)) if change else None

        def advance(lane: _Lane) -> tuple[_Lane, Array]:
            sample, calm = lane.sample + 1, lane.calm
            if sampling:
                calm = calm + ((sample > 1) & dynamics.is_calm(lane.state, sampling.warning))
            x = observe(streams, sample, due is not None and clock(sample, calm) >= due)
            state = dynamics.step(lane.state, x, sample)
            ends = has_signalled(dynamics, state, sample) | (sample >= max_steps) | jnp.isnan(x)
            return _Lane(state, jnp.where(jnp.isnan(x), -1, sample), calm), ~ends

        zero = jnp.zeros_like(run)
        start = _Lane(initial_state(dynamics, run), zero, zero if sampling else None)
        return Plan(start, valid, advance, record)

    signed, calm = run_pool(plan, runs)
    lengths = jnp.abs(signed).astype(int)
    times = jnp.where(lengths > 0, clock(lengths, calm), jnp.nan)
    changes = change_times(change, seed, jnp.arange(runs)) if change else None
    if sampling:
        calm = calm + int(counting_long_intervals(chart).sampling().first > 1)
    return Simulation(lengths, signed < 0, times, changes, calm)


@jit_with_wide_vectors(static_argnames="runs")
def _simulate(chart: Chart, source: Source, key: Array, max_steps: int, runs: int) -> Simulation:
    return for_each(partial(_simulate_one, runs), (chart, source), (seed_from(key), max_steps))


def simulate(
    chart: Chart, process: Any = 0.0, *, key: Any, runs: int, max_steps: int = DEFAULT_MAX_STEPS
) -> Simulation:
    """Run a chart `runs` times until it signals, or for `max_steps` samples at most.

    `process` is a mean shift of N(0, 1), a `Process`, a `Change` or a `Drift`. Run i depends on
    `key` and i alone, so charts that are given one key see the same random numbers.
    """
    source = as_source(process)
    require_runnable(chart, source)
    if not is_traced((chart, source)):
        precise_enough(chart, source, simulated=True)
        for one in processes_in(source):
            if one.discrete and not (one.defines("sample") or one.defines("quantile")):
                agrees(one)
    runs, max_steps = (
        run_count(runs, (chart, source)),
        whole_number(max_steps, "max_steps", 1, MAX_STEPS),
    )
    result = _simulate(chart, source, as_key(key), max_steps, runs)
    if not is_traced(result):
        lengths, censored = jax.device_get((result.lengths, result.censored))
        if not lengths.all():
            raise ValueError(
                f"{source!r} gave an observation that is NaN: its sampler is at fault, or a "
                "drift has carried a field out of its range"
            )
        # A uniform number's last bit is the error in the chance of a signal.
        longest = np.max(np.mean(lengths, axis=-1) * ~censored.any(axis=-1), initial=0)
        if resolution() * longest > max(LARGEST_ERROR, runs**-0.5):
            raise ValueError(
                f"float32 random numbers are too coarse for {runs:,} runs at an ARL near "
                f"{longest:.3g}; use float64 (JAX_ENABLE_X64=1)"
            )
        if censored.any():
            warnings.warn(
                f"{censored.sum():,} of {censored.size:,} runs had not signalled after "
                f"max_steps={max_steps:,}, so their mean is NaN; raise max_steps, or see "
                ".censored and .truncated_mean",
                RuntimeWarning,
                stacklevel=2,
            )
    return result
