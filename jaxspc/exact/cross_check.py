"""A check of a user's chart that shares no assumption with the method that solved it.

A coarser chain repeats every misreading of the update. This check reads nothing: it runs the
user's own `step` and `signals` on a fixed stream of observations, restarts the chart at each
signal, and counts the signals. In the long run there must be one in every ARL samples.

The test is sequential. Most charts pass after a few rounds, and a refusal needs fresh evidence from
many more, so that a right answer is all but never refused. It is likely to find an error of 2% in
an ARL of 10, and of 8% in one of 370. A far longer ARL is also checked at a tighter limit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxspc.charts.base import Chart
from jaxspc.charts.joint import split
from jaxspc.core import Bool, PyTree, Real, batch_shape, element, is_traced, is_user_defined
from jaxspc.exact.chain import BY_SIMULATION, Problem
from jaxspc.exact.structure import Analysed
from jaxspc.processes import ObservationKind, Process, TimeSeries
from jaxspc.processes.finite import Finite
from jaxspc.runtime import each
from jaxspc.runtime.programs import program

# One round takes so many samples of so many charts side by side.
SAMPLES, RUNS = 512, 256
# A count that stays suspect for so many rounds is judged on as many fresh ones.
ROUNDS = 64
# No count passes in fewer rounds than this.
LEAST_ROUNDS = 4
# Standard errors within which a count passes at once, and beyond which it is refused in the end.
SUSPECT, REFUSED = 2.0, 5.0
# The relative error that drawing from a table of quantiles may cause in an ARL.
TABLE_ERROR = 0.005
# The table's probabilities are evenly spaced in the logit, out to this value.
QUANTILES, LAST_LOGIT = 320, 15.0
# Above the first of these an ARL is checked again, at a limit that gives about the second or less.
LONG_ARL, TIGHTER_ARL = 1000.0, 100.0

ZeroStateArl = Callable[[Chart, Process], Real]


class Count(NamedTuple):
    """The signals of restarted charts in so many samples, and whether they refute the ARL."""

    samples: Array
    signals: Array
    refutes: Array


def has_own_update(chart: Chart) -> bool:
    """Return whether a user wrote the `recursion` of this chart, or of one inside it."""
    if is_user_defined(chart) and not type(chart).recursion.__module__.startswith("jaxspc."):
        return True
    return any(has_own_update(getattr(chart, name)) for name in chart.parts)


def is_read_exactly(problem: Problem) -> bool:
    """Return whether the method needs no check, since nothing about the update was inferred.

    That is so where its jaxpr is affine, the chart bounds its own range, and the data are
    independent and continuous.
    """
    chart = problem.dynamics
    if not (isinstance(chart, Analysed) and chart.affine):
        return False
    is_bounded = chart.memoryless or chart.barrier is not None or chart.lower is not None
    return is_bounded and all(
        process.has_independent_observations() and not process.has_atoms()
        for process in problem.processes
    )


def _uniforms(stream: Array) -> Array:
    """Return one round's uniform numbers, from Wellons's integer hash `triple32` of a counter."""
    size = SAMPLES * RUNS
    bits = jnp.arange(size, dtype=np.uint32) + (stream * size + 1).astype(np.uint32)
    for shift, factor in ((17, 0xED5AD4BB), (11, 0xAC4C1B51), (15, 0x31848BAB)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    bits = (bits ^ (bits >> 14)) >> 9
    return ((bits.astype(float) + 0.5) / 2**23).reshape(SAMPLES, RUNS)


def _quantile_table(process: Process) -> Array:
    """Return the quantiles by bisection of the cdf, which is all that an exact method needs too."""
    levels = 1 / (1 + np.exp(-np.linspace(-LAST_LOGIT, LAST_LOGIT, QUANTILES)))
    (mean, sd), (least, most) = process.moments(), process.support()

    def value_at(place: Array) -> Array:
        x = mean + sd * jnp.sinh(place)
        return jnp.clip(jnp.floor(x) if process.discrete else x, least, most)

    def halve(above: Array, step: Array) -> tuple[Array, None]:
        is_above = process.cdf(value_at(above - step)) >= levels
        return jnp.where(is_above, above - step, above), None

    return value_at(lax.scan(halve, jnp.full(QUANTILES, 16.0), 16.0 / 2 ** jnp.arange(22))[0])


def _quantile_function(process: Process) -> Callable[[Array], Array]:
    """Return a quick quantile function of independent observations."""
    if isinstance(process, Finite):
        cumulative = jnp.cumsum(process.shares())
        return lambda u: process.drawn(cumulative, u, u[::-1, ::-1])
    table = _quantile_table(process)

    def quantile(u: Array) -> Array:
        logit = jnp.log((u / (1 - u)).astype(np.float32)).astype(u.dtype)
        place = (jnp.clip(logit / LAST_LOGIT, -1, 1) + 1) * ((QUANTILES - 1) / 2)
        cell = jnp.minimum(place.astype(np.int32), QUANTILES - 2)

        def at(values: Array, index: Array) -> Array:
            return values.at[index].get(mode="promise_in_bounds")

        low, high = at(table, cell), at(table, cell + 1)
        if not process.discrete:
            return low + (place - cell.astype(u.dtype)) * (high - low)
        # The counts at a cell's ends keep their own probabilities, and any between share the rest.
        after_low, before_high = at(at_most, cell), at(below, cell + 1)
        share = (u - after_low) / jnp.maximum(before_high - after_low, 1e-30)
        between = jnp.minimum(low + jnp.ceil(share * (high - low - 1)), high)
        return jnp.where(u <= after_low, low, jnp.where(u > before_high, high, between))

    if process.discrete:
        at_most = process.cdf(table)
        below = at_most - process.pdf(table)
    return quantile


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
    quantile = _quantile_function(process) if series is None else jax.scipy.special.ndtri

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
        draws = quantile(_uniforms(done)), series_starts(done + 1)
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


def _checked_parts(chart: Chart, process: Process) -> Iterator[tuple[Chart, Process]]:
    """Yield each chart of single numbers that a user wrote, with the process that feeds it."""
    chart = chart.unwrapped()
    if chart.observation_kind is ObservationKind.MEAN_AND_VARIANCE:
        for name, own in zip(chart.parts, split(process), strict=True):
            yield from _checked_parts(getattr(chart, name), own)
    elif chart.observation_kind is ObservationKind.SCALAR and has_own_update(chart):
        yield chart, process


def _picks(size: int) -> list[int]:
    """Return the elements of a batch that are checked for all: the first, middle and last."""
    return sorted({0, size // 2, size - 1}) if size else []


def _holds_under_a_trace(chart: Chart, process: Process, arl: Real) -> Array:
    """Return whether the ARLs stand. A batch, also one under `vmap`, stands or falls as a whole."""

    @custom_vmap
    def holds(arguments: tuple[Chart, Process, Real]) -> Array:
        return ~count_signals(*arguments).refutes

    @holds.def_vmap
    def _(size: int, is_batched: list[PyTree], arguments: PyTree) -> tuple[Array, bool]:
        def at(index: Array | int) -> Array:
            return holds(jax.tree.map(lambda x, b: x[index] if b else x, arguments, is_batched[0]))

        if is_traced(arguments) and size:
            return lax.map(at, np.array(_picks(size))).all(), False
        return jnp.array([at(index) for index in _picks(size)], bool).all(), False

    return each(holds, (chart, process, arl))


def _require_agreement(chart: Chart, process: Process, arl: float, note: str = "") -> None:
    count = count_signals(chart, process, arl)
    if not count.refutes:
        return
    raise ValueError(
        f"the exact method misreads the update of {chart!r}{note}: on {process!r} it gives an ARL "
        f"of {arl:.6g}, but the update itself gave {int(count.signals):,} signals in "
        f"{int(count.samples):,} samples. If it has corners or jumps, declare them with corners= "
        f"and kinks=; or {BY_SIMULATION}"
    )


def _check_at_tighter_limit(
    chart: Chart, process: Process, arl: float, zero_state_arl: ZeroStateArl
) -> None:
    """Check the same method where the runs are short enough for their signals to be counted."""
    name = chart.limit_field()
    limit = getattr(chart, name)
    if not (isinstance(limit, float) and limit > 0):
        return
    # The logarithm of an ARL grows about in proportion to the limit, or faster.
    tighter = chart.with_fields(**{name: limit * math.log(TIGHTER_ARL) / math.log(min(arl, 1e30))})
    note = " (a tighter limit, at which a long ARL is checked)"
    _require_agreement(tighter, process, float(zero_state_arl(tighter, process)), note)


def cross_check(
    chart: Chart, process: Process, zero_state_arl: ZeroStateArl, arl: Real | None = None
) -> Bool:
    """Return whether the exact method reads a user's update rightly. Concrete input must pass.

    Args:
        zero_state_arl: the exact method, which gives NaN where it has no answer.
        arl: its values for this chart and process, if they are at hand.
    """
    holds: Bool = True
    for part, own in _checked_parts(chart, process):
        known = arl if part is chart else None
        if is_traced((part, own, known)):
            part, own = lax.stop_gradient((part, own))
            values = zero_state_arl(part, own) if known is None else lax.stop_gradient(known)
            holds = holds & _holds_under_a_trace(part, own, values)
            continue
        shape = batch_shape((part, own))
        # A caller's `jit` must not turn a check of concrete numbers into a traced one.
        with jax.debug_nans(False), jax.ensure_compile_time_eval():
            for place in _picks(math.prod(shape)):
                index = np.unravel_index(place, shape)
                one, data = element((part, own), index)
                value = zero_state_arl(one, data) if known is None else np.asarray(known)[index]
                _require_agreement(one, data, float(value))
                if value > LONG_ARL:
                    _check_at_tighter_limit(one, data, float(value), zero_state_arl)
    return holds
