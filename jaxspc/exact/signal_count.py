"""Checks an ARL by counting the signals of the chart's own `step` and `signals`.

The chart runs on a fixed stream of observations, and restarts at each signal. In the long run
there must be one signal in every ARL samples.

The test is sequential. Most charts pass after a few rounds, and a refusal needs fresh evidence from
many more, so that a right answer is all but never refused. It is likely to find an error of 2% in
an ARL of 10, and of 8% in one of 370.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.base import Chart
from jaxspc.core import PyTree, Real
from jaxspc.exact.fixed_stream import quantile_function, uniforms
from jaxspc.processes import Process, TimeSeries
from jaxspc.runtime.programs import program

# One round takes so many samples of so many charts side by side.
SAMPLES, RUNS = 512, 256
# A count that stays suspect for so many rounds is judged on as many fresh ones.
ROUNDS = 64
# No count passes in fewer rounds than this.
LEAST_ROUNDS = 4
LEAST_SAMPLES = LEAST_ROUNDS * SAMPLES * RUNS
# Standard errors within which a count passes at once, and beyond which it is refused in the end.
SUSPECT, REFUSED = 2.0, 5.0
# The relative error that drawing from a table of quantiles may cause in an ARL.
TABLE_ERROR = 0.005


class Count(NamedTuple):
    """The signals of restarted charts in so many samples, and whether they refute the ARL."""

    samples: Array
    signals: Array
    refutes: Array


class _Runs(NamedTuple):
    """Charts that run side by side, and what each has counted."""

    state: PyTree
    series: PyTree
    age: Array
    signals: Array
    squared_lengths: Array


def _for_each_run(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(jnp.asarray(leaf, float), RUNS), tree)


def _restarted(where: Array, fresh: PyTree, running: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(where, a, b), fresh, _for_each_run(running))


@program()
def count_signals(chart: Chart, process: Process, arl: Real) -> Count:
    """Count the signals of one chart until they agree with its `arl`, or refute it."""
    dynamics, zeros = chart.recursion(), jnp.zeros(RUNS)
    fresh = _for_each_run(dynamics.initial())
    series = process if isinstance(process, TimeSeries) else None
    # The time series that have exact methods are normal, given their past.
    quantile = quantile_function(process) if series is None else jax.scipy.special.ndtri

    def series_starts(index: Real) -> PyTree:
        if series is None:
            return None
        keys = jax.random.split(jax.random.key(index), (SAMPLES, RUNS))
        return jax.vmap(jax.vmap(lambda key: 1.0 * series.initial(key)))(keys)

    def take_sample(runs: _Runs, draws: tuple[Array, PyTree]) -> tuple[_Runs, None]:
        x: Real = draws[0]
        series_start, age, past = draws[1], runs.age + 1, runs.series
        if series is not None:
            mean, sd = series.given(past).moments()
            x = mean + sd * x
            past = series.after(past, x)
        state = dynamics.step(runs.state, x, age)
        ends = jnp.logical_or(*dynamics.signals(state, age))
        return _Runs(
            _restarted(ends, fresh, state),
            _restarted(ends, series_start, past),
            jnp.where(ends, 0.0, age),
            jnp.where(ends, runs.signals + 1, runs.signals),
            jnp.where(ends, runs.squared_lengths + age**2, runs.squared_lengths),
        ), None

    def tally(done: Array, runs: _Runs) -> tuple[Array, Array, Array]:
        """Return the samples that count, the excess of signals, and its standard error."""
        samples = jnp.where(done > ROUNDS, done - ROUNDS, done) * float(SAMPLES * RUNS)
        expected, signals = samples / arl, runs.signals.sum()
        # A renewal count varies as a Poisson one does, times the lengths' relative variance.
        relative_variance = runs.squared_lengths.sum() * signals / samples**2 - 1
        error = jnp.sqrt(jnp.maximum(expected, 1.0) * jnp.maximum(relative_variance, 1.0))
        return samples, jnp.maximum(abs(signals - expected) - TABLE_ERROR * expected, 0.0), error

    def is_suspect(carry: tuple[Array, _Runs]) -> Array:
        done, (_, excess, error) = carry[0], tally(*carry)
        is_open = (done < LEAST_ROUNDS) | (done >= ROUNDS) | (excess > SUSPECT * error)
        return is_open & (done < 2 * ROUNDS) & (arl > 0)

    def take_round(carry: tuple[Array, _Runs]) -> tuple[Array, _Runs]:
        done, runs = carry
        kept = jnp.where(done == ROUNDS, 0.0, 1.0)
        runs = runs._replace(
            signals=kept * runs.signals, squared_lengths=kept * runs.squared_lengths
        )
        draws = quantile(uniforms(done, (SAMPLES, RUNS))), series_starts(done + 1)
        return done + 1, lax.scan(take_sample, runs, draws)[0]

    first = _Runs(fresh, jax.tree.map(lambda leaf: leaf[0], series_starts(0)), zeros, zeros, zeros)
    done, runs = lax.while_loop(is_suspect, take_round, (jnp.zeros((), np.int32), first))
    samples, excess, error = tally(done, runs)
    signals = runs.signals.sum()
    # Each run may be cut off just before a signal, or just after one.
    refutes = (done == 2 * ROUNDS) & (excess > REFUSED * error + RUNS)
    # Frequent signals prove nothing if some runs are far longer than the rest: they set the mean.
    silent, usually_silent = jnp.sum(runs.signals == 0), RUNS * jnp.exp(-signals / RUNS)
    is_inconclusive = (signals > samples / arl) & (silent > 2 * usually_silent + 2)
    return Count(samples, signals, refutes & ~is_inconclusive)
