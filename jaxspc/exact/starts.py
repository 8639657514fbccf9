"""The states in which a shift may find a chart, and the steady state with restarts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspc.charts.base import Sampling
from jaxspc.core import Bool, one_of
from jaxspc.exact.chain import Chain, Step
from jaxspc.exact.measures import (
    MOST_STEPS,
    Case,
    Measure,
    Measured,
    Progress,
    SteadyState,
    ZeroState,
    steady,
    to_come,
)
from jaxspc.numerics.absorbing import precision
from jaxspc.processes import drift_in

STARTS = ("zero", "steady", "cyclical")


class _Exposure(NamedTuple):
    """`mass` weighs each state by the time spent in it, and `squares` sums those times squared."""

    mass: Array
    squares: Array


def _after_a_sample(step: Step, mass: Array, sampling: Sampling | None) -> _Exposure:
    """Return the exposure in the interval that follows one more sample."""
    passed = step.matrix.push(mass)
    if sampling is None or step.inside is None:
        return _Exposure(passed, passed.sum())
    inside = step.inside.push(mass)
    long, short = sampling.long * inside, sampling.short * (passed - inside)
    return _Exposure(long + short, sampling.long * long.sum() + sampling.short * short.sum())


class _Mixing(NamedTuple):
    """`change` is how far the shape of the mass moved in the last of the `steps`."""

    visits: Array
    mass: Array
    change: Array
    steps: Array


class _EarlyLimits(NamedTuple):
    """This holds the runs before and after the shift, and the time in control and its squares."""

    unshifted: Progress
    shifted: Progress
    time: Array
    squares: Array


def _visits(step: Step, mass: Array) -> tuple[Array, Array, Array]:
    """Return the scaled visits to each state up to a signal, the scale, and whether they converged.

    The mass is moved on until its shape stays, and all later visits have that shape.
    """

    def advance(state: _Mixing) -> _Mixing:
        visits, mass, _, count = state
        moved = step.matrix.push(mass)
        change = jnp.abs(moved - mass * (moved.sum() / mass.sum())).sum()
        return _Mixing(visits + mass, moved, change, count + 1)

    def should_continue(state: _Mixing) -> Array:
        # Rounding noise grows with the time that a chain takes to mix.
        noise = precision(1e-14, 3e-7) * (1 + state.steps / 100)
        return (state.change > noise) & (state.steps < MOST_STEPS / 20)

    start = _Mixing(jnp.zeros_like(mass), mass, 1.0 * (mass.sum() > 0), jnp.zeros(()))
    visits, mass, _, count = lax.while_loop(should_continue, advance, start)
    # The run may be endless.
    scale = 1 / (1 + step.totals(jnp.ones_like(mass)).under(mass))
    shape = mass / jnp.where(mass.sum() > 0, mass.sum(), 1.0)
    return scale * visits + (1 - scale) * shape, scale, (count < MOST_STEPS / 20) & (scale >= 0)


@dataclass(frozen=True)
class Cyclical(Measure):
    """This measures the steady-state ARL, or adjusted ATS, where false alarms restart the chart.

    The shift falls anywhere in a run from the start to a false alarm, whose early limits count.
    """

    timed: bool = False

    def __call__(self, chain: Chain, case: Case) -> Measured:
        sampling = case.chart.sampling() if self.timed else None
        first = jnp.asarray(1.0 if sampling is None else sampling.first, float)

        def early(state: _EarlyLimits) -> _EarlyLimits:
            unshifted, shifted, time, squares = state
            before = chain.step(steady(case.in_control), unshifted.sample + 1)
            shifted = shifted.take(chain.step(steady(case.source), unshifted.sample + 1), sampling)
            more = _after_a_sample(before, unshifted.mass, sampling)
            shifted = shifted._replace(mass=shifted.mass + more.mass)
            return _EarlyLimits(
                unshifted.take(before, None),
                shifted,
                time + more.mass.sum(),
                squares + more.squares,
            )

        state = _EarlyLimits(
            Progress.at(0, chain.start()),
            Progress.at(0, first * chain.start()),
            first,
            first**2,
        )
        is_supported: Bool = True
        if chain.settles is not None and drift_in(case.source) is not None:
            # A drift's age and the chart's would be two clocks.
            is_supported = chain.settles == 0
        elif chain.settles is not None:
            state = lax.while_loop(
                lambda state: chain.is_early(state.unshifted.sample), early, state
            )
        unshifted, shifted, time, squares = state
        before = chain.step(steady(case.in_control), None)
        visits, scale, has_settled = _visits(before, unshifted.mass)
        late = _after_a_sample(before, visits, sampling)
        time = scale * time + late.mass.sum()
        mass = (scale * shifted.mass + late.mass) / time
        found = to_come(chain._replace(settles=None), case, mass, 0, sampling)
        value = found.value + scale * shifted.total / time
        if sampling is not None:
            value = value + (scale * squares + late.squares) / (2 * time)
        elif self.timed:
            value = value - 0.5
        resolved = unshifted.resolved & shifted.resolved & before.resolved & found.resolved
        return Measured(value, resolved & has_settled & is_supported)


def mean_from(start: str, timed: bool = False) -> Measure:
    """Return the measure of the mean run length, or time, for a `start` that a user names."""
    one_of(start, "start", STARTS)
    kinds: dict[str, Callable[[bool], Measure]] = {
        "zero": ZeroState,
        "steady": SteadyState,
        "cyclical": Cyclical,
    }
    return kinds[start](timed)
