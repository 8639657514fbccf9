"""The states in which a shift may find a chart, and the steady state with restarts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspc.charts.base import Sampling
from jaxspc.core import one_of
from jaxspc.exact.chain import Chain, Step
from jaxspc.exact.measures import (
    MOST_STEPS,
    Case,
    Measure,
    Measured,
    Progress,
    SteadyState,
    ZeroState,
    to_come,
)
from jaxspc.numerics.absorbing import precision
from jaxspc.processes import Drift

STARTS = ("zero", "steady", "cyclical")


class _Exposure(NamedTuple):
    """Each state weighed by the time spent in it, and the sum of the squares of those times."""

    mass: Array
    squares: Array


def _after_a_sample(step: Step, mass: Array, sampling: Sampling | None) -> _Exposure:
    passed = step.matrix.push(mass)
    if sampling is None or step.inside is None:
        return _Exposure(passed, passed.sum())
    inside = step.inside.push(mass)
    long, short = sampling.long * inside, sampling.short * (passed - inside)
    return _Exposure(long + short, sampling.long * long.sum() + sampling.short * short.sum())


def _visits(step: Step, mass: Array) -> tuple[Array, Array, Array]:
    """The expected visits to each state up to a signal, times a scale; that; and if they settled.

    The mass is moved on until its shape stays, and all later visits have that shape.
    """

    def advance(state: tuple) -> tuple:
        visits, mass, _, count = state
        moved = step.matrix.push(mass)
        change = jnp.abs(moved - mass * (moved.sum() / mass.sum())).sum()
        return visits + mass, moved, change, count + 1

    def going(state: tuple) -> Array:
        # Rounding noise grows with the time that a chain takes to mix.
        noise = precision(1e-14, 3e-7) * (1 + state[3] / 100)
        return (state[2] > noise) & (state[3] < MOST_STEPS / 20)

    start = jnp.zeros_like(mass), mass, 1.0 * (mass.sum() > 0), jnp.zeros(())
    visits, mass, _, count = lax.while_loop(going, advance, start)
    # The run may be endless.
    scale = 1 / (1 + step.totals(jnp.ones_like(mass)).under(mass))
    shape = mass / jnp.where(mass.sum() > 0, mass.sum(), 1.0)
    return scale * visits + (1 - scale) * shape, scale, (count < MOST_STEPS / 20) & (scale >= 0)


@dataclass(frozen=True)
class Cyclical(Measure):
    """The steady-state ARL where each false alarm restarts the chart, or the adjusted ATS.

    The shift falls anywhere in a run from the start to a false alarm, whose early limits count.
    """

    timed: bool = False

    def __call__(self, chain: Chain, case: Case) -> Measured:
        sampling = case.chart.sampling() if self.timed else None
        first = jnp.asarray(1.0 if sampling is None else sampling.first, float)

        def early(state: tuple) -> tuple:
            inside, shifted, time, squares = state
            before = chain.step(case.in_control, inside.sample + 1)
            shifted = shifted.take(chain.step(case.source, inside.sample + 1), sampling)
            more = _after_a_sample(before, inside.mass, sampling)
            shifted = shifted._replace(mass=shifted.mass + more.mass)
            return (
                inside.take(before, None),
                shifted,
                time + more.mass.sum(),
                squares + more.squares,
            )

        state = (
            Progress.at(0, chain.start()),
            Progress.at(0, first * chain.start()),
            first,
            first**2,
        )
        is_open = True
        if chain.settles is not None and isinstance(case.source, Drift):
            # A drift's age and the chart's would be two clocks.
            is_open = chain.settles == 0
        elif chain.settles is not None:
            state = lax.while_loop(lambda state: state[0].sample < chain.settles, early, state)
        inside, shifted, time, squares = state
        before = chain.step(case.in_control, None)
        visits, scale, has_settled = _visits(before, inside.mass)
        late = _after_a_sample(before, visits, sampling)
        time = scale * time + late.mass.sum()
        mass = (scale * shifted.mass + late.mass) / time
        found = to_come(chain._replace(settles=None), case, mass, 0, sampling)
        value = found.value + scale * shifted.total / time
        if sampling is not None:
            value = value + (scale * squares + late.squares) / (2 * time)
        elif self.timed:
            value = value - 0.5
        resolved = inside.resolved & shifted.resolved & before.resolved & found.resolved
        return Measured(value, resolved & has_settled & is_open)


def mean_from(start: str, timed: bool = False) -> Measure:
    """The measure of the mean run length, or time, for a `start` that a user names."""
    one_of(start, "start", STARTS)
    kinds: dict[str, Callable[[bool], Measure]] = {
        "zero": ZeroState,
        "steady": SteadyState,
        "cyclical": Cyclical,
    }
    return kinds[start](timed)
