"""A chart that starts anew after each false alarm, until it signals a real change."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspc.exact.chain import Chain, Step
from jaxspc.exact.measures import Case, Measure, Measured, steady
from jaxspc.processes import change_in


class _Run(NamedTuple):
    """This is the state of one run, from a start to a signal, after `sample` samples."""

    sample: Array
    # The chain's mass, on the paths that have not yet shifted and on those that have.
    unshifted: Array
    shifted: Array
    # The chances of a false alarm and of a shift so far, and the mean count of shifted samples.
    false_alarm: Array
    shift: Array
    late_samples: Array
    resolved: Array


@dataclass(frozen=True)
class RepairCycle(Measure):
    """This measures the mean number of samples after the change, and of false alarms before it.

    The time of the change is exponential, so the runs between restarts are independent and alike,
    and a shift before the next sample is one more way to leave the in-control chain.
    """

    def __call__(self, chain: Chain, case: Case) -> Measured:
        change = change_in(case.source)
        assert change is not None
        time = steady(change.time_distribution())
        stays, shifts = time.sf(change.interval), time.cdf(change.interval)

        def lead_in(run: _Run) -> _Run:
            before, after = (chain.step(p, run.sample + 1) for p in (change.before, change.after))
            shifted = run.shifted + shifts * run.unshifted
            return _Run(
                run.sample + 1,
                stays * before.matrix.push(run.unshifted),
                after.matrix.push(shifted),
                run.false_alarm + stays * run.unshifted @ before.exit,
                run.shift + shifts * run.unshifted.sum(),
                run.late_samples + shifted.sum(),
                run.resolved & before.resolved & after.resolved,
            )

        zero = jnp.zeros(())
        run = _Run(zero, chain.start(), jnp.zeros(chain.states), zero, zero, zero, jnp.array(True))
        if chain.settles is not None:
            run = lax.while_loop(lambda run: chain.is_early(run.sample), lead_in, run)

        before, after = chain.step(change.before, None), chain.step(change.after, None)
        ones = jnp.ones(chain.states)
        delays = after.totals(ones)
        unshifted = Step(
            before.matrix.scaled(stays), shifts + stays * before.exit, None, before.regeneration
        )

        def to_come(reward: Array) -> Array:
            return unshifted.totals(reward).under(run.unshifted)

        late = run.late_samples + delays.under(run.shifted) + to_come(shifts * delays.by_state())
        false_alarm = run.false_alarm + to_come(stays * before.exit)
        # The number of runs in a cycle is geometric.
        value = jnp.stack([late, false_alarm]) / (run.shift + to_come(shifts * ones))
        return Measured(value, run.resolved & before.resolved & after.resolved)
