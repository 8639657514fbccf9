"""The exact chain of a statistic that takes finitely many values, as a sum on a lattice does.

Nothing is assumed of the update. Its states are found by applying it to every observation, and a
step is resolved only if each state leads to a state or to a signal.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.dynamics import Recursion
from jaxspc.core import Bool, Integer, Real
from jaxspc.exact.chain import Algorithm, Chain, Problem, Step
from jaxspc.exact.counts.best_first import Weighted, likeliest_values
from jaxspc.exact.counts.outcomes import Outcomes, counts_that_occur, values_that_occur
from jaxspc.exact.one_d.line import squared
from jaxspc.numerics.absorbing import Dense
from jaxspc.numerics.ties import tie_slack
from jaxspc.processes import Process

SIZES = (64, 256, 1024)


class Limits(NamedTuple):
    """The limits of a chart, each moved out by the slack of a tie; infinite where there is none."""

    lower: Array
    upper: Array

    @classmethod
    def at(cls, chart: Recursion, sample: Real | None) -> Limits:
        """Return the limits at a sample, or the settled ones."""
        (lower, upper), slack = chart.limits(sample), chart.tie_slack(sample)
        limits = cls(
            jnp.asarray(-jnp.inf if lower is None else lower - slack, float),
            jnp.asarray(jnp.inf if upper is None else upper + slack, float),
        )
        return lax.stop_gradient(limits)

    @classmethod
    def widest(cls, chart: Recursion) -> Limits:
        """Return the least lower limit and the greatest upper limit of any sample."""

        def widen(sample: Array, wide: Limits) -> Limits:
            now = cls.at(chart, 1.0 * sample)
            return cls(jnp.minimum(wide.lower, now.lower), jnp.maximum(wide.upper, now.upper))

        settled = cls.at(chart, None)
        if chart.settles is None:
            return settled
        return lax.fori_loop(1, jnp.asarray(chart.settles).astype(int), widen, settled)

    def are_passed(self, chart: Recursion, statistic: Array, z: Array) -> Array:
        """Return whether the observation `z`, which led to this statistic, gives a signal."""
        statistic = jnp.asarray(chart.reflect(statistic))
        return (statistic < self.lower) | (statistic > self.upper) | is_cut(chart, z)


def is_cut(chart: Recursion, z: Array) -> Bool:
    """Return whether an observation signals by itself, at a Shewhart limit on top of the chart."""
    return chart.cut is not None and z > chart.cut + tie_slack(chart.cut)


def reachable_values(
    chart: Recursion, z: Array, chances: Array, tolerance: Real, capacity: int, kept: Integer
) -> Array:
    """Return the likeliest values of the statistic before a signal, padded with inf."""
    limits, (chances, tolerance) = Limits.widest(chart), lax.stop_gradient((chances, tolerance))

    def successors(statistic: Real, is_first: bool = False) -> tuple[Array, Array]:
        moved = jnp.broadcast_arrays(chart.move(statistic, z, is_first), statistic, z)[0]
        moved = jnp.where(limits.are_passed(chart, moved, z), jnp.inf, chart.reflect(moved))
        return lax.stop_gradient(moved), chances

    values, weights = successors(chart.start, True)
    if chart.barrier is not None:
        # The chart sets out from its barrier again and again.
        values, weights = jnp.append(values, chart.barrier), jnp.append(weights, 1.0)
    roots = Weighted.of(lax.stop_gradient(values), weights)
    return likeliest_values(roots, successors, tolerance, capacity, kept)


def keeps_distances(problem: Problem) -> Array:
    """Return whether the update shifts, mirrors or forgets the statistic, and never scales it.

    It is read from a few slopes, and so only says whether the chain is worth trying.
    """
    chart = problem.dynamics
    limit = next(one for one in reversed(chart.limits()) if one is not None)
    mean, sd = problem.processes[0].moments()
    statistic = chart.start + (limit - chart.start) * np.repeat([0.137, 0.519, 0.873], 3)
    z = chart.sign * (mean + sd * np.tile([-1.1, 0.1, 1.3], 3))
    _, slopes = jax.jvp(lambda y: 1.0 * chart.update(y, z), (statistic,), (jnp.ones(9),))
    return jnp.all((slopes == 0) | (abs(abs(slopes) - 1) < 1e-6))


def _required_nodes(problem: Problem) -> Real:
    """Return the number of different observations, of which a chain tells `size` apart."""
    if problem.processes[0].finite:
        return values_that_occur(problem.processes)
    least, most = counts_that_occur(problem.processes, problem.dynamics.sign)
    return most - least + 1


def _chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    chart, length = problem.dynamics, size
    first_count: Real = 0.0
    if problem.processes[0].discrete:
        # Spare places go to the larger counts, whose tail is the longer.
        least, most = lax.stop_gradient(counts_that_occur(problem.processes, chart.sign))
        first_count = jnp.where(chart.sign > 0, least, most + 1 - length)
    tolerance = chart.tie_slack() / 4
    z, chances = Outcomes.of_any(problem.processes, chart.sign, first_count, length)
    values = reachable_values(chart, z, chances, tolerance, size, size)
    # State 0 is the start. The likeliest value comes next, and serves for regeneration.
    is_used = jnp.append(True, values < jnp.inf)[:, None]
    sources = jnp.where(is_used, jnp.append(chart.start, values)[:, None], chart.start)
    rising, rows = jnp.argsort(values), np.arange(size + 1)[:, None]

    def moved_by(z: Array) -> Array:
        return jnp.broadcast_to(chart.move(sources, z, rows == 0), (size + 1, len(z)))

    def step(process: Process, sample: Real | None) -> Step:
        outcomes = Outcomes.of(process, chart.sign, first_count, length)
        limits, moved = Limits.at(chart, sample), moved_by(outcomes.values)
        passes = is_used & ~limits.are_passed(chart, moved, outcomes.values)
        landing = chart.reflect(moved)
        place = jnp.minimum(jnp.searchsorted(values[rising], landing - 2 * tolerance), size - 1)
        target = rising[place]
        is_state = abs(values[target] - landing) <= 2 * tolerance
        is_closed = jnp.all(is_state | ~passes | (outcomes.chances == 0))

        def matrix(where: Array) -> Dense:
            entries = jnp.zeros((size + 1, size + 1))
            return Dense(entries.at[rows, 1 + target].add(where * outcomes.chances))

        def effect(z: Array) -> Array:
            return jnp.where(limits.are_passed(chart, moved_by(z), z), jnp.inf, moved_by(z))

        near, far = (chart.reflect(effect(z)) for z in outcomes.ends())
        is_covered = outcomes.suffice(jnp.all(near == far, axis=0))
        inside = None
        if problem.warning is not None:
            inside = matrix(passes & chart.inside_warning_at(moved, problem.warning))
        exit = (1.0 * ~passes) @ outcomes.chances
        return Step(matrix(passes), exit, inside, 1, is_closed & is_covered)

    return Chain(size + 1, step, chart.settles)


REACHABLE = Algorithm(
    "Markov chain on every value that the statistic can take",
    _chain,
    _required_nodes,
    SIZES,
    256,
    squared(),
    check="each state must lead to a state or to a signal, and the chain is then exact",
    suits=lambda problem: keeps_distances(problem) & (_required_nodes(problem) <= SIZES[-1]),
    advice=f"the statistic must take at most {SIZES[-1]:,} different values",
)
