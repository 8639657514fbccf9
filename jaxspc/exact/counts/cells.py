"""An EWMA or a like update on counts or on few values: a sparse chain on point masses and cells.

The statistic's distribution has point masses, at the values to which the start and a barrier
lead. The ARL, as a function of the statistic, has jumps, at the values that lead to a limit. With
round parameters the two coincide, and even cells of any width then signal half of such a mass.

So the heaviest point masses are states of their own, and the cells are cut at the largest jumps.
All other mass is spread evenly over its cell (Ulam's method). A path to a limit is followed exactly
if it begins among those masses and ends among those jumps. The coarse chain has fewer of both, so
the two chains do not miss the same paths.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.dynamics import Recursion
from jaxspc.core import Bool, Integer, Real
from jaxspc.exact.chain import Algorithm, Chain, Problem, Step, vector
from jaxspc.exact.counts.best_first import Weighted, likeliest_values
from jaxspc.exact.counts.outcomes import Outcomes, counts_that_occur, values_that_occur
from jaxspc.exact.counts.reachable import Limits, is_cut, reachable_values
from jaxspc.exact.one_d.line import Line
from jaxspc.exact.structure import is_bent
from jaxspc.numerics.absorbing import Sparse, Totals
from jaxspc.numerics.ties import resolution
from jaxspc.processes import Process

NODES_PER_OUTCOME = 48
SIZES = (1536, 3072, 6144, 12288, 24576)
# One state in so many is a point mass, and as many cells end at a jump.
SHARE = 10


class Images(NamedTuple):
    """Where each observation (a column) carries each state (a row).

    The image of a cell is an interval, which `cuts` divide into three pieces: those in its first
    and in its last cell, and any rest. `targets` are the states of the pieces.
    """

    cuts: tuple[Array, Array, Array, Array]
    targets: tuple[Array, Array, Array]

    def shares_between(self, low: Real, high: Real) -> list[Array]:
        """Return for each piece the share of the image that lies in it and within these bounds."""
        start, width = self.cuts[0], self.cuts[-1] - self.cuts[0]
        inside = [jnp.minimum(jnp.maximum(cut, low), high) for cut in self.cuts]
        first, *rest = ((b - a) / jnp.where(width > 0, width, 1.0) for a, b in pairwise(inside))
        return [jnp.where(width > 0, first, (start >= low) & (start <= high)), *rest]

    def share_outside(self, low: Real, high: Real) -> Array:
        """Return the share of each image that lies outside these bounds."""
        start, end = self.cuts[0], self.cuts[-1]
        outside = jnp.clip(low, start, end) - start + (end - jnp.clip(high, start, end))
        spread = outside / jnp.where(end > start, end - start, 1.0)
        return jnp.where(end > start, spread, (start < low) | (start > high))


class States(NamedTuple):
    """The states of the chain: the start, the point masses, the floor, and then the cells.

    Attributes:
        start: the statistic before the first sample.
        masses: the places of the point masses, in rising order.
        edges: those of the cells, in rising order. The first is the floor.
        tolerance: the distance within which two values are one.
    """

    start: Real
    masses: Array
    edges: Array
    tolerance: Array

    def ends(self) -> tuple[Array, Array]:
        """Return the least and the greatest value of each state, clear of any jump at an edge."""
        points = jnp.concatenate([vector([self.start]), self.masses, self.edges[:1]])
        lows = jnp.minimum(self.edges[:-1] + self.tolerance, self.edges[1:])
        highs = jnp.maximum(self.edges[1:] - self.tolerance, lows)
        return jnp.append(points, lows), jnp.append(points, highs)

    def images(self, one_end: Array, other_end: Array, may_flatten: bool) -> Images:
        """Return the images of the states, from where their `ends` land.

        An update that `may_flatten` can carry a whole cell to one point.
        """
        low, high = jnp.minimum(one_end, other_end), jnp.maximum(one_end, other_end)
        floor, cells = 1 + len(self.masses), len(self.edges) - 1

        def top_of(cell: Array) -> Array:
            return self.edges.at[cell].get(mode="clip", wrap_negative_indices=False)

        # The floor counts as cell 0.
        first, last = jnp.minimum(jnp.searchsorted(self.edges, jnp.stack([low, high])), cells)
        second = jnp.clip(top_of(first), low, high)
        third = jnp.clip(top_of(last - 1), second, high)
        is_second_wider = top_of(first + 1) - second > third - top_of(last - 2)
        middle = jnp.clip(jnp.where(is_second_wider, first + 1, last - 1), first, last)
        # Only a point leads to a point mass.
        count = len(low) if may_flatten else floor + 1
        points = low[:count]
        mass = jnp.minimum(jnp.searchsorted(self.masses, points - self.tolerance), floor - 2)
        hits = abs(self.masses[mass] - points) <= self.tolerance
        hits = hits & (high[:count] == points)
        leading = jnp.where(hits, 1 + mass, floor + first[:count])
        leading = jnp.concatenate([leading, floor + first[count:]])
        return Images((low, second, third, high), (leading, floor + middle, floor + last))


def _span(line: Line) -> tuple[Array, Array]:
    """Return the range that holds the statistic at every sample."""
    low, high = Limits.widest(line.chart)
    return lax.stop_gradient((low if line.floor is None else jnp.maximum(low, line.floor), high))


def _window(line: Line, processes: tuple[Process, ...]) -> tuple[Array, Array]:
    """Return the least and the greatest count that must be told apart from those beyond it."""
    least, most = counts_that_occur(processes, line.chart.sign)
    if is_bent(line.chart):
        return least, most
    low, high = _span(line)
    sources = jnp.array([line.chart.start, low, high])
    warning_high = line.warning_range()[1]
    if line.floor is not None and warning_high is not None:
        low = jnp.minimum(low, warning_high)
    first = jnp.ceil(line.needed(sources, low)[0].min() - 1.001)
    last = jnp.floor(line.needed(sources, high)[0].max() + 1.001)
    return jnp.maximum(first, least), jnp.minimum(last, most)


def outcomes_needed(problem: Problem) -> Array:
    """Return how many different observations the chain must tell apart."""
    if problem.processes[0].finite:
        return values_that_occur(problem.processes)
    first, last = _window(Line.of(problem), problem.processes)
    return last - first + 1


def _preimages(chart: Recursion, targets: Array, z: Array, tolerance: Array) -> Array:
    """Return the statistics that each observation carries to each target; NaN if none is found."""
    statistic = targets + 0 * z
    for _ in range(1 if chart.is_linear else 4):
        moved, slope = jax.jvp(
            lambda y: chart.update(y, z) + 0 * y, (statistic,), (jnp.ones_like(statistic),)
        )
        statistic = statistic + (targets - moved) / slope
    return jnp.where(jnp.abs(chart.update(statistic, z) - targets) <= tolerance, statistic, jnp.nan)


def _density_guess(line: Line, z: Array, chances: Array) -> Callable[[Array], Array]:
    """Return a rough shape of the statistic's density, which serves only to rank the jumps.

    It is flat between the start and the statistic's mean, and has the tails of Student's t.
    """
    chart, (low, high), chances = line.chart, _span(line), chances / chances.sum()
    middle = (low + high) / 2
    moved, slopes = jax.jvp(lambda y: chart.update(y, z) + 0 * (y + z), (middle,), (1 + 0 * low,))
    memory, typical = jnp.clip(chances @ slopes, -0.9999, 0.9999), chances @ moved
    mean = middle + (typical - middle) / (1 - memory)
    variance = chances @ (moved - typical) ** 2 / (1 - memory**2) + ((high - low) / 50) ** 2
    ends = jnp.sort(jnp.clip(vector([chart.start, mean]), low, high))
    ends, variance = lax.stop_gradient((ends, variance))
    return lambda y: (1 + (y - jnp.clip(y, *ends)) ** 2 / (10 * variance)) ** -5


def _jumps(
    line: Line, z: Array, chances: Array, tolerance: Array, capacity: int, kept: Integer
) -> Array:
    """Return the values that most probably lead to a limit, a warning limit or a kink."""
    chart, (low, high) = line.chart, _span(line)
    warnings = [
        limit + sign * chart.tie_slack()
        for limit, sign in zip(line.warning_range(), (1, -1), strict=True)
        if limit is not None
    ]

    density = _density_guess(line, z, chances)

    def predecessors(targets: Array) -> tuple[Array, Array]:
        found = lax.stop_gradient(_preimages(chart, targets, z, tolerance))
        found = jnp.where((found > low) & (found < high), found, jnp.inf)
        # These are the chances of the chain run backwards.
        return found, chances * density(found) / density(targets)

    ends = lax.stop_gradient(vector([*Limits.at(chart, None), *warnings, *chart.kinks]))
    return likeliest_values(
        Weighted.of(ends, density(ends)), predecessors, tolerance, capacity, kept
    )


def _states(line: Line, z: Array, chances: Array, size: int, coarse: Bool) -> States:
    """Return the states. Those that a coarse chain leaves out lie at the top of the range."""
    (low, high), special = _span(line), max(size // SHARE, 1)
    # It is far above rounding error, and yet far below the slack of a tie.
    tolerance = 4 * resolution() * jnp.maximum(abs(low), abs(high)) + line.chart.tie_slack() / 256
    z, chances, tolerance = lax.stop_gradient((z, chances, tolerance))
    kept = jnp.where(coarse, (special + 1) // 2, special)
    masses = reachable_values(line.chart, z, chances, tolerance, special, kept)
    jumps = _jumps(line, z, chances, tolerance, special, kept)
    cells = max(size - 2 * special, 3)
    even = low + (high - low) * jnp.arange(cells + 1) / jnp.where(coarse, 2 * cells // 3, cells)
    masses, edges = (jnp.sort(jnp.clip(x, low, high)) for x in (masses, jnp.append(even, jumps)))
    return States(line.chart.start, masses, edges, tolerance)


def _totals(matrix: Sparse, exit: Array, reward: Array) -> Totals:
    """Return the expected rewards, which are infinite where no node can signal."""
    is_endless = (jnp.arange(len(exit)) > 0) & (exit[1:].max() == 0)
    ending = matrix._replace(entries=jnp.where(is_endless[:, None], 0.0, matrix.entries))
    reaches = 1.0 * is_endless + ending.apply(1.0 * is_endless)
    before = ending.totals(exit, 0, reward).before
    return Totals(before, reaches, jnp.where(is_endless.any(), jnp.inf, 0.0))


def _chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    """Return the chain. Its states stand still, so only the chances have derivatives."""
    line, processes, length = Line.of(problem), problem.processes, outcomes_at(size)
    chart, is_discrete = line.chart, processes[0].discrete
    first_count = lax.stop_gradient(_window(line, processes)[0]) if is_discrete else 0.0
    z, chances = Outcomes.of_any(processes, chart.sign, first_count, length)
    states = _states(line, z, chances, size, coarse)
    ends = states.ends()
    is_start = np.arange(len(ends[0]))[:, None] == 0

    def moved(sources: Array, z: Array) -> Array:
        found = lax.stop_gradient(chart.move(sources[:, None], z, is_start))
        return jnp.broadcast_to(found, (len(sources), len(z)))

    def images_under(z: Array) -> Images:
        return states.images(moved(ends[0], z), moved(ends[1], z), not chart.is_linear)

    # Counts land in the same places at every step.
    of_counts = images_under(z) if is_discrete else None

    def step(process: Process, sample: Real | None) -> Step:
        outcomes = Outcomes.of(process, chart.sign, first_count, length)
        images, limits = of_counts or images_under(outcomes.values), Limits.at(chart, sample)
        is_over_cut = is_cut(chart, outcomes.values)
        chances = jnp.where(is_over_cut, 0.0, outcomes.chances)
        columns = jnp.concatenate(images.targets, axis=1).astype(jnp.int32)

        def between(low: Real, high: Real) -> Sparse:
            shares = images.shares_between(*lax.stop_gradient((low, high)))
            return Sparse(jnp.concatenate([share * chances for share in shares], axis=1), columns)

        def effect(z: Array) -> Array:
            landing = moved(ends[0], z)
            held = jnp.maximum(landing, states.edges[0])
            return jnp.where(limits.are_passed(chart, landing, z), jnp.inf, held)

        matrix, inside = between(*limits), None
        if line.warning is not None:
            (low, high), slack = line.warning_range(), chart.tie_slack()
            low = limits.lower if low is None else jnp.maximum(low + slack, limits.lower)
            inside = between(low, jnp.minimum(high - slack, limits.upper))
        exit = images.share_outside(*limits) @ chances + jnp.sum(outcomes.chances - chances)
        near, far = map(effect, outcomes.ends())
        is_covered = outcomes.suffice(jnp.all(near == far, axis=0))
        return Step(matrix, exit, inside, 0, is_covered, partial(_totals, matrix, exit))

    return Chain(len(is_start), step, chart.settles)


def outcomes_at(size: int) -> int:
    """Return how many different observations a chain of this size tells apart."""
    return max(size // NODES_PER_OUTCOME, 8)


def _required_nodes(problem: Problem) -> Real:
    return NODES_PER_OUTCOME * outcomes_needed(problem)


CELLS = Algorithm(
    "Markov chain on the statistic's point masses, and on cells that end at the ARL's jumps",
    _chain,
    _required_nodes,
    SIZES,
    3072,
    lambda size: 9 * size * outcomes_at(size),
    tolerance=2e-4,
    small_steps=True,
    traces_coarse=True,
    advice="on counts and finitely many values the ARL must be below about 1e7; unless the chart "
    f"is a plain EWMA, it may tell apart at most {outcomes_at(SIZES[-1])} different observations",
)
