"""Mean run lengths and times, each written once against the chain.

A measure takes a chain and a case, and returns its value and whether every step that it used
was resolved.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.charts.base import Sampling
from jaxspc.core import Real
from jaxspc.exact.chain import Case, Chain, Measure, Measured, Step
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.ties import can_follow, earliest
from jaxspc.processes import Change, Drift, Process, Source, change_in, drift_in

MOST_STEPS = 2_000_000


def steady(source: Source | None) -> Process:
    """Return a source that the caller knows to be one process, the same at every sample."""
    assert isinstance(source, Process)
    return source


def _reward(step: Step, sampling: Sampling | None) -> Array:
    """Return one for each state, or the expected interval that follows its next sample."""
    ones = jnp.ones_like(step.exit)
    if sampling is None or step.inside is None:
        return ones
    return sampling.short * (1 - step.exit) + (sampling.long - sampling.short) * step.inside.apply(
        ones
    )


class Progress(NamedTuple):
    """This is the state of a chain that is followed forward, sample by sample.

    Attributes:
        sample: how many samples have been taken.
        mass: the probability of being in each state without a signal so far.
        total: the expected reward so far.
        resolved: whether every step so far was resolved.
    """

    sample: Array
    mass: Array
    total: Array
    resolved: Array

    @classmethod
    def at(cls, sample: Real, mass: Array) -> Progress:
        """Return the progress of a chain that holds `mass` after `sample` samples."""
        return cls(jnp.asarray(sample, dtype=float), mass, jnp.zeros(()), jnp.array(True))

    def take(self, step: Step, sampling: Sampling | None) -> Progress:
        """Return the progress after one more sample."""
        total = self.total + self.mass @ _reward(step, sampling)
        return Progress(
            self.sample + 1, step.matrix.push(self.mass), total, self.resolved & step.resolved
        )

    def has_mass(self) -> Array:
        """Return whether the probability of no signal so far is more than negligible."""
        return self.mass.sum() > precision(1e-200, 1e-30)


def remaining(
    chain: Chain, process: Process, mass: Array, sample: Real, sampling: Sampling | None
) -> Measured:
    """Return the expected reward to come, for a chain that holds `mass` after `sample` samples."""
    state = Progress.at(sample, mass)
    if (settles := chain.settles) is not None:
        state = lax.while_loop(
            lambda state: (state.sample < settles) & state.has_mass(),
            lambda state: state.take(chain.step(process, state.sample + 1), sampling),
            state,
        )
    step = chain.step(process, None)
    value = state.total + step.totals(_reward(step, sampling)).under(state.mass)
    return Measured(value, state.resolved & step.resolved)


def _drifts_away(drift: Drift, side: str) -> Array:
    """Return whether the drift carries the observations ever further from every limit.

    It is read from the derivatives of their mean and spread: probabilities may be 0 by underflow.
    """
    drift = lax.stop_gradient(drift)
    _, (rise, growth) = jax.jvp(lambda sample: drift.at(sample).moments(), (0.0,), (1.0,))
    approach = abs(rise) if side == "two" else rise if side == "upper" else -rise
    return (approach < 0) | ((approach == 0) & (growth <= 0))


class _Drifting(NamedTuple):
    """`endless` says that no later sample can signal, so that the mean is infinite."""

    progress: Progress
    endless: Array


def _under_drift(
    chain: Chain, drift: Drift, side: str, mass: Array, sample: Real, sampling: Sampling | None
) -> Measured:
    """Return the expected reward to come, where the next sample is the first to have drifted."""
    away = _drifts_away(drift, side)

    def advance(carry: _Drifting) -> _Drifting:
        state = carry.progress
        process = drift.at(state.sample + 1)
        step, is_late = chain.step(process, None), state.sample > 0
        if chain.settles is not None:
            age = sample + state.sample + 1
            step = _select(age <= chain.settles, chain.step(process, age), step)
            is_late = is_late & (age > chain.settles)
        step = step._replace(resolved=step.resolved & process.is_valid())
        # A drift away from a one-sided limit leaves a chance that the chart never signals.
        return _Drifting(state.take(step, sampling), (step.exit.max() == 0) & is_late & away)

    def should_continue(carry: _Drifting) -> Array:
        state, endless = carry
        open_mass = state.mass.sum() * (1 + state.sample)
        return (
            (open_mass > precision(1e-13, 1e-7))
            & ~endless
            & state.resolved
            & (state.sample < MOST_STEPS)
        )

    start = _Drifting(Progress.at(0, mass), jnp.array(False))
    state, endless = lax.while_loop(should_continue, advance, start)
    value = jnp.where(endless, jnp.inf, state.total)
    followed = can_follow(state.total / (1.0 if sampling is None else sampling.long)) | endless
    return Measured(value, state.resolved & followed & (state.sample < MOST_STEPS))


def to_come(
    chain: Chain, case: Case, mass: Array, sample: Real, sampling: Sampling | None
) -> Measured:
    """Return the expected reward to come from the case's process or drift."""
    if (drift := drift_in(case.source)) is not None:
        return _under_drift(chain, drift, case.chart.side(), mass, sample, sampling)
    return remaining(chain, steady(case.source), mass, sample, sampling)


def _select(condition: Array, chosen: Step, other: Step) -> Step:
    chosen, other = chosen._replace(solve=None), other._replace(solve=None)
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


class _Split(NamedTuple):
    """This holds the runs whose process is still in control, and those where it has shifted."""

    unshifted: Progress
    shifted: Progress


def _under_change(chain: Chain, change: Change) -> Measured:
    """Follow the runs that are still in control, and collect those that have shifted."""

    def unchanged(sample: Array) -> Array:
        """Return the probability that this sample is in control."""
        time = sample * change.interval
        random = change.time_distribution()
        still = time < earliest(change.time) if random is None else random.sf(time)
        return jnp.where(sample == 0, 1.0, still)

    def shifting(state: Progress) -> Array:
        return (unchanged(state.sample) - unchanged(state.sample + 1)) * state.mass

    def stay(state: Progress, step: Step) -> Progress:
        total = state.total + unchanged(state.sample + 1) * state.mass.sum()
        return state.take(step, None)._replace(total=total)

    def lead_in(carry: _Split) -> _Split:
        state, shifted = carry
        shifted = shifted._replace(mass=shifted.mass + shifting(state))
        before, after = (chain.step(p, state.sample + 1) for p in (change.before, change.after))
        return _Split(stay(state, before), shifted.take(after, None))

    def is_early(carry: _Split) -> Array:
        has_mass = carry.unshifted.has_mass() | carry.shifted.has_mass()
        return has_mass & chain.is_early(carry.unshifted.sample)

    carry = _Split(Progress.at(0, chain.start()), Progress.at(0, jnp.zeros(chain.states)))
    if chain.settles is not None:
        carry = lax.while_loop(is_early, lead_in, carry)
    state, shifted = carry
    before, after = chain.step(change.before, None), chain.step(change.after, None)
    delays = after.totals(jnp.ones(chain.states))
    longest = jnp.minimum(delays.by_state().max(), precision(1e100, 1e20))

    def collect(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
        state, shifted_mass = carry
        return stay(state, before), shifted_mass + shifting(state)

    def should_continue(carry: tuple[Progress, Array]) -> Array:
        state, _ = carry
        at_stake = unchanged(state.sample) * state.mass.sum() * (longest + state.sample)
        return (at_stake > precision(1e-14, 1e-7) * (1 + state.total)) & (state.sample < MOST_STEPS)

    state, mass = lax.while_loop(should_continue, collect, (state, shifted.mass))
    value = state.total + shifted.total + delays.under(mass)
    resolved = before.resolved & after.resolved & state.resolved & shifted.resolved
    resolved = resolved & can_follow(state.total)
    return Measured(value, resolved & (state.sample < MOST_STEPS))


@dataclass(frozen=True)
class ZeroState(Measure):
    """This measures the ARL from the chart's start, or with `timed` the ATS."""

    timed: bool = False

    def __call__(self, chain: Chain, case: Case) -> Measured:
        sampling = case.chart.sampling() if self.timed else None
        if (change := change_in(case.source)) is not None:
            found = _under_change(chain, change)
            return found._replace(value=found.value * (change.interval if self.timed else 1))
        found = to_come(chain, case, chain.start(), 0, sampling)
        value = found.value + (0.0 if sampling is None else sampling.first)
        return Measured(value, found.resolved)


@dataclass(frozen=True)
class SteadyState(Measure):
    """This measures the conditional steady-state ARL, or with `timed` the adjusted ATS."""

    timed: bool = False

    def __call__(self, chain: Chain, case: Case) -> Measured:
        sampling = case.chart.sampling() if self.timed else None
        before = chain.step(steady(case.in_control), None)
        mass = before.matrix.quasi_stationary(chain.start())
        if sampling is None or before.inside is None:
            waiting: Real = -0.5 if self.timed else 0.0
        else:
            # A shift falls in an interval with a chance in proportion to its length.
            inside = before.inside.push(mass)
            long, short = (
                sampling.long * inside,
                sampling.short * (before.matrix.push(mass) - inside),
            )
            waiting = (sampling.long * long.sum() + sampling.short * short.sum()) / 2
            total = (long + short).sum()
            waiting, mass = waiting / total, (long + short) / total
        found = to_come(chain._replace(settles=None), case, mass, 0, sampling)
        value = found.value + waiting
        return Measured(value, before.resolved & found.resolved)
