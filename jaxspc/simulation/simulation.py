"""Run lengths are simulated here, from the same recursion that defines the chart."""

from __future__ import annotations

import math
import warnings
from functools import partial

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxspc.charts.base import Chart, require_runnable
from jaxspc.charts.rounding import LARGEST_ERROR, precise_enough
from jaxspc.core import batch_shape, element, is_traced, whole_number
from jaxspc.numerics.ties import resolution
from jaxspc.processes import Source, as_source
from jaxspc.processes.agreement import agrees
from jaxspc.processes.finite import padded
from jaxspc.runtime import entry_point
from jaxspc.runtime.programs import program
from jaxspc.simulation.batches import MAX_STEPS, for_each, run_count
from jaxspc.simulation.random import Key, as_key, seed_from, words_of
from jaxspc.simulation.result import Simulation
from jaxspc.simulation.runs import from_host, require_numbers, under_trace
from jaxspc.simulation.vectors import with_lengths

DEFAULT_MAX_STEPS = 1_000_000
# From this many charts on, a program that is made for the batch repays its compilation.
_LARGE_BATCH = 256


@program("runs")
def _simulate(chart: Chart, source: Source, key: Array, max_steps: int, runs: int) -> Simulation:
    return for_each(partial(under_trace, runs), (chart, source), (seed_from(key), max_steps))


def _in_turn(models: tuple[Chart, Source], key: Key, max_steps: int, runs: int) -> Simulation:
    """Simulate each chart of a batch in turn, by one program that serves any number of runs."""
    shape, words = batch_shape(models), words_of(key)
    if not shape:
        return from_host(*models, words, range(runs), max_steps)
    elements = (element(models, index) for index in np.ndindex(shape))
    each = [from_host(chart, source, words, range(runs), max_steps) for chart, source in elements]
    return jax.tree.map(lambda *parts: np.stack(parts).reshape(*shape, runs), *each)


def require_simulable(chart: Chart, source: Source) -> None:
    """Raise ValueError if the chart cannot be simulated correctly on this source."""
    require_runnable(chart, source)
    if not is_traced((chart, source)):
        precise_enough(chart, source, simulated=True)
        for one in source.component_processes():
            if one.discrete and not (one.defines("sample") or one.defines("quantile")):
                agrees(one)


def _require_fine_numbers(lengths: np.ndarray, censored: np.ndarray) -> None:
    """Raise ValueError if a uniform number's last bit is large beside the chance of a signal."""
    runs = lengths.shape[-1]
    longest = np.max(lengths.mean(axis=-1) * ~censored.any(axis=-1), initial=0)
    if resolution() * longest > max(LARGEST_ERROR, runs**-0.5):
        raise ValueError(
            f"float32 random numbers are too coarse for {runs:,} runs at an ARL near "
            f"{longest:.3g}; use float64 (JAX_ENABLE_X64=1)"
        )


@entry_point
def simulate(
    chart: Chart,
    process: Source | ArrayLike = 0.0,
    *,
    key: Key,
    runs: int,
    max_steps: int = DEFAULT_MAX_STEPS,
) -> Simulation:
    """Run a chart `runs` times until it signals, or for `max_steps` samples at most.

    Definition:
        mean = 1 / runs sum_i L_i,  stderr = sd(L) / sqrt(runs)

    `process` is a mean shift of N(0, 1), a `Process`, a `Change` or a `Drift`. `key` is a JAX key
    or a whole number. Run i depends on the key and on i alone. Fields broadcast as in `arl`, and
    the runs are the last axis.

    Result:
        lengths, mean, stderr: the run lengths L, and the estimate of the ARL.
        times, mean_time, time_stderr: the times of the signals, and the estimate of the ATS.
        long_intervals: with `Vsi`, the number of long intervals in each run.
        observations(sample_size, alert_size): the units measured in each run.
        change_times, false_alarms: with a `Change`, when it came, and which runs signalled before.
        delays, mean_delay, delay_stderr: with a `Change`, the time from it to the signal.
        censored, cut_off: which runs were stopped at `max_steps`, and how many. If any was, there
            is a warning, and the means are NaN.
        truncated_mean: counts those runs at `max_steps`, so it estimates a lower bound.

    Source:
        The random numbers are SplitMix64, of Steele, Lea and Flood (2014).

    Example:
        >>> import jaxspc as spc
        >>> runs = spc.simulate(spc.Cusum(k=0.5, h=4), 1.0, key=0, runs=10_000)
        >>> bool(abs(runs.mean - 8.383) < 4 * runs.stderr)
        True
    """
    source = as_source(process)
    require_simulable(chart, source)
    models = chart if is_traced(chart) else chart.padded(), with_lengths(chart, padded(source))
    runs, max_steps = run_count(runs, models), whole_number(max_steps, "max_steps", 1, MAX_STEPS)
    size = math.prod(batch_shape(models))
    in_turn = size == 1 or (0 < size < _LARGE_BATCH and jax.default_backend() == "cpu")
    if is_traced((models, key)):
        return _simulate(*models, as_key(key), max_steps, runs)
    if in_turn:
        result = _in_turn(models, key, max_steps, runs)
    else:
        result = _simulate(*models, as_key(key), max_steps, runs)
    require_numbers(result, source)
    _require_fine_numbers(np.asarray(result.lengths), censored := np.asarray(result.censored))
    if censored.any():
        warnings.warn(
            f"{censored.sum():,} of {censored.size:,} runs had not signalled after "
            f"max_steps={max_steps:,}, so their mean is NaN; raise max_steps, or see "
            ".censored and .truncated_mean",
            RuntimeWarning,
            stacklevel=3,
        )
    return jax.device_put(result)
