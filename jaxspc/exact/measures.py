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
from jaxspc.core import Value
from jaxspc.exact.chain import Case, Chain, Measure, Measured, Step
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.ties import can_follow, earliest
from jaxspc.processes import Change, Drift, Process

MOST_STEPS = 2_000_000


def _reward(step: Step, sampling: Sampling | None) -> Array:
    """One for each sample, or the expected interval that follows it."""
    ones = jnp.ones_like(step.exit)
    if sampling is None or step.inside is None:
        return ones
    return sampling.short * (1 - step.exit) + (sampling.long - sampling.short) * step.inside.apply(
        ones
    )


class Progress(NamedTuple):
    sample: Array
    mass: Array
    total: Array
    resolved: Array

    @classmethod
    def at(cls, sample: Value, mass: Array) -> Progress:
        return cls(jnp.asarray(sample, dtype=float), mass, jnp.zeros(()), jnp.array(True))

    def take(self, step: Step, sampling: Sampling | None) -> Progress:
        total = self.total + self.mass @ _reward(step, sampling)
        return Progress(
            self.sample + 1, step.matrix.push(self.mass), total, self.resolved & step.resolved
        )

    def alive(self) -> Array:
        return self.mass.sum() > precision(1e-200, 1e-30)


def remaining(
    chain: Chain, process: Process, mass: Array, sample: Value, sampling: Sampling | None
) -> Measured:
    """The expected reward to come, for a chain that holds `mass` after `sample` samples."""
    state = Progress.at(sample, mass)
    if chain.settles is not None:
        state = lax.while_loop(
            lambda state: (state.sample < chain.settles) & state.alive(),
            lambda state: state.take(chain.step(process, state.sample + 1), sampling),
            state,
        )
    step = chain.step(process, None)
    value = state.total + step.totals(_reward(step, sampling)).under(state.mass)
    return Measured(value, state.resolved & step.resolved)


def _drifts_away(drift: Drift, side: str) -> Array:
    """Whether the drift carries the observations ever further from every limit.

    It is read from the slopes of their mean and spread: probabilities may be 0 by underflow.
    """
    drift = lax.stop_gradient(drift)
    _, (rise, growth) = jax.jvp(lambda sample: drift.at(sample).moments(), (0.0,), (1.0,))
    approach = abs(rise) if side == "two" else rise if side == "upper" else -rise
    return (approach < 0) | ((approach == 0) & (growth <= 0))


def _under_drift(
    chain: Chain, case: Case, mass: Array, sample: Value, sampling: Sampling | None
) -> Measured:
    """Like `remaining`, where the next sample is the first to have drifted."""
    drift, away = case.source, _drifts_away(case.source, case.chart.side())

    def advance(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
        state = carry[0]
        process = drift.at(state.sample + 1)
        step, is_late = chain.step(process, None), state.sample > 0
        if chain.settles is not None:
            age = sample + state.sample + 1
            step = _select(age <= chain.settles, chain.step(process, age), step)
            is_late = is_late & (age > chain.settles)
        step = step._replace(resolved=step.resolved & process.is_valid())
        # A drift away from a one-sided limit leaves a chance that the chart never signals.
        return state.take(step, sampling), (step.exit.max() == 0) & is_late & away

    def going(carry: tuple[Progress, Array]) -> Array:
        state, endless = carry
        open_mass = state.mass.sum() * (1 + state.sample)
        return (
            (open_mass > precision(1e-13, 1e-7))
            & ~endless
            & state.resolved
            & (state.sample < MOST_STEPS)
        )

    state, endless = lax.while_loop(going, advance, (Progress.at(0, mass), jnp.array(False)))
    value = jnp.where(endless, jnp.inf, state.total)
    followed = can_follow(state.total / (1.0 if sampling is None else sampling.long)) | endless
    return Measured(value, state.resolved & followed & (state.sample < MOST_STEPS))


def to_come(
    chain: Chain, case: Case, mass: Array, sample: Value, sampling: Sampling | None
) -> Measured:
    """The expected reward to come from the case's process or drift."""
    if isinstance(case.source, Drift):
        return _under_drift(chain, case, mass, sample, sampling)
    return remaining(chain, case.source, mass, sample, sampling)


def _select(condition: Array, chosen: Step, other: Step) -> Step:
    chosen, other = chosen._replace(solve=None), other._replace(solve=None)
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _under_change(chain: Chain, change: Change) -> Measured:
    """Follow the runs that are still in control, and collect those that have shifted."""

    def unchanged(sample: Array) -> Array:
        """The probability that this sample is in control."""
        time = sample * change.interval
        is_random = isinstance(change.time, Process)
        still = change.time.sf(time) if is_random else time < earliest(change.time)
        return jnp.where(sample == 0, 1.0, still)

    def shifting(state: Progress) -> Array:
        return (unchanged(state.sample) - unchanged(state.sample + 1)) * state.mass

    def stay(state: Progress, step: Step) -> Progress:
        total = state.total + unchanged(state.sample + 1) * state.mass.sum()
        return state.take(step, None)._replace(total=total)

    def lead_in(carry: tuple[Progress, Progress]) -> tuple[Progress, Progress]:
        state, shifted = carry
        shifted = shifted._replace(mass=shifted.mass + shifting(state))
        before, after = (chain.step(p, state.sample + 1) for p in (change.before, change.after))
        return stay(state, before), shifted.take(after, None)

    carry = Progress.at(0, chain.start()), Progress.at(0, jnp.zeros(chain.states))
    if chain.settles is not None:
        carry = lax.while_loop(
            lambda c: (c[0].sample < chain.settles) & (c[0].alive() | c[1].alive()), lead_in, carry
        )
    state, shifted = carry
    before, after = chain.step(change.before, None), chain.step(change.after, None)
    delays = after.totals(jnp.ones(chain.states))
    longest = jnp.minimum(delays.by_state().max(), precision(1e100, 1e20))

    def going(carry: tuple[Progress, Array]) -> Array:
        state = carry[0]
        at_stake = unchanged(state.sample) * state.mass.sum() * (longest + state.sample)
        return (at_stake > precision(1e-14, 1e-7) * (1 + state.total)) & (state.sample < MOST_STEPS)

    state, mass = lax.while_loop(
        going, lambda c: (stay(c[0], before), c[1] + shifting(c[0])), (state, shifted.mass)
    )
    value = state.total + shifted.total + delays.under(mass)
    resolved = before.resolved & after.resolved & state.resolved & shifted.resolved
    resolved = resolved & can_follow(state.total)
    return Measured(value, resolved & (state.sample < MOST_STEPS))


@dataclass(frozen=True)
class ZeroState(Measure):
    """The ARL from the chart's start, or with `timed` the ATS."""

    timed: bool = False

    def __call__(self, chain: Chain, case: Case) -> Measured:
        sampling = case.chart.sampling() if self.timed else None
        if isinstance(case.source, Change):
            found = _under_change(chain, case.source)
            return found._replace(value=found.value * (case.source.interval if self.timed else 1))
        found = to_come(chain, case, chain.start(), 0, sampling)
        value = found.value + (0.0 if sampling is None else sampling.first)
        return Measured(value, found.resolved)


@dataclass(frozen=True)
class SteadyState(Measure):
    """The conditional steady-state ARL, or with `timed` the adjusted ATS."""

    timed: bool = False

    def __call__(self, chain: Chain, case: Case) -> Measured:
        sampling = case.chart.sampling() if self.timed else None
        before = chain.step(case.in_control, None)
        mass = before.matrix.quasi_stationary(chain.start())
        if sampling is None or before.inside is None:
            waiting = -0.5 if self.timed else 0.0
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
        value = waiting + found.value
        return Measured(value, before.resolved & found.resolved)
