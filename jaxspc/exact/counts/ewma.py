"""The zero-state ARL of an EWMA on counts, from its distribution function.

In units of one count the statistic moves as `v -> memory * v - drift + x`. On a grid whose rows are
a whole count apart, adding `x` is a product with a Toeplitz matrix, and only the shrinking needs
interpolation. One end is a grid point and the other has a column of its own, so the
limits cut exactly. The first three samples, whose values are few and heavy, are exact too.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Real
from jaxspc.exact.chain import Observed, Problem, Request
from jaxspc.exact.counts import cells
from jaxspc.exact.one_d.line import Line
from jaxspc.exact.question import problem_of
from jaxspc.numerics.fusion import stored
from jaxspc.runtime import Result, each

# Rows beyond the range, for the interpolation at its ends.
SPARE_ROWS = 3
ROWS = (32, 64, 128, 256, 512, 1024, 2048)
MOST_STEPS = 25_000
EXACT_SAMPLES = 3
MOST_MASS_ON_LIMIT, MOST_MASS_NEAR_LIMIT = 1e-3, 5e-3
ROUND_DENOMINATOR = 2**10 * 3**2 * 5**4
ADVICE = (
    "on counts lam must be at least about 0.002, a two-sided chart's ARL at most 1e10, and where "
    "the limits are over 2,045 lam apart any ARL at most 1e8"
)


class Walk(NamedTuple):
    """How far the statistic is below its upper limit, in units where a count is worth `pitch`.

    Measured from there, the chance of a signal is a lower tail of the table and keeps its digits.
    """

    memory: Array
    drift: Array
    width: Array
    start: Array
    pitch: Array

    @classmethod
    def of(cls, line: Line) -> Walk:
        offset, (memory, gain) = jax.value_and_grad(line.chart.update, (0, 1))(0.0, 0.0)
        # A statistic exactly on a limit does not signal.
        (low, high), slack = line.span(), line.chart.tie_slack()
        low, high = low - slack, high + slack
        drift, start = offset - (1 - memory) * high, high - line.chart.start
        memory = jnp.maximum(memory, 1e-13)
        return cls(memory, drift / gain, (high - low) / gain, start / gain, jnp.ones(()))

    def stretched(self, rows: int) -> Walk:
        """Return the walk with as many rows to a count as fit in a table."""
        pitch = jnp.maximum(jnp.floor((rows - SPARE_ROWS) / self.width), 1.0)
        return Walk(self.memory, *(pitch * x for x in self[1:]))


class Sample(NamedTuple):
    """The walk's distribution function after a sample, and its values at 0 and at `width`."""

    table: Array
    low: Array
    high: Array
    signal: Array

    @property
    def passed(self) -> Array:
        return self.high - self.low


def rows_needed(problem: Problem) -> Real:
    """Return the least number of rows that the table needs."""
    # The fewer different counts occur, the rougher the statistic's distribution stays.
    for_roughness = jnp.minimum(80 / problem.processes[0].moments()[1] ** 2, 256)
    return jnp.maximum(Walk.of(Line.of(problem)).width + SPARE_ROWS, for_roughness)


def _is_round(value: Real) -> Array:
    """Return whether a number is a fraction such as a user might type, or a few of them give."""
    multiple = value * ROUND_DENOMINATOR
    return jnp.abs(multiple - jnp.round(multiple)) <= 1e-12 * (
        jnp.abs(multiple) + ROUND_DENOMINATOR
    )


def has_mass_near_limit(problem: Problem) -> Array:
    """Return whether the table might blur a point mass that matters, after its exact samples.

    After n samples a point mass is one path of likely counts. Where the memory is a / b, paths
    also meet, on a lattice that gets b times finer with each sample. With round parameters a mass
    may be on a limit, where the fine and the coarse table err alike. At one that is merely near
    they differ, and a long memory averages over many, so a far heavier one is safe.
    """
    line = Line.of(problem)
    chart, (mean, sd) = line.chart, Observed(problem.processes[0], line.chart.sign).moments()
    offset, (memory, gain) = jax.value_and_grad(chart.update, (0, 1))(0.0, 0.0)
    # Where the mean is below the spread, most counts are alike.
    likeliest = jnp.maximum(jnp.minimum(0.4 / sd, 0.9), 1 - jnp.abs(mean) / jnp.maximum(sd, 1e-9))
    denominators = np.arange(2.0, 11)
    multiples = memory * denominators
    meeting = jnp.where(abs(multiples - jnp.round(multiples)) < 1e-3, 1 / denominators, 0.0).max()
    samples = np.arange(EXACT_SAMPLES + 1.0, 17)
    heaviest = likeliest * jnp.maximum(likeliest, meeting) ** (samples - 1)
    kept, resting = memory**samples, (offset + gain * mean) / (1 - memory)
    centre = resting + kept * (chart.start - resting)
    spread = gain * sd * jnp.sqrt((1 - kept**2) / (1 - memory**2))
    mass, is_round = jnp.zeros(()), jnp.array(False)
    for limit in (one for one in chart.limits() if one is not None):
        # Bernstein's form allows for the skew of counts.
        distance = jnp.abs(limit - centre) / spread
        mass = mass + jnp.sum(heaviest * jnp.exp(-(distance**2) / (2 + distance / (2 * sd))))
        is_round = is_round | _is_round((limit * (1 - memory) - offset) / gain)
    # If the paths crowd together faster than they thin out, such masses come anew at each sample.
    mass = jnp.where(likeliest > memory, jnp.maximum(mass, likeliest**EXACT_SAMPLES), mass)
    is_on = is_round & _is_round(memory) & (mass > MOST_MASS_ON_LIMIT)
    is_near = mass * (1 - memory) ** 2 > MOST_MASS_NEAR_LIMIT
    # Without memory the table is exact.
    return (is_on | is_near) & (memory > 0)


def _interpolation(points: Array, columns: int) -> Callable[[Array], Array]:
    """Return cubic interpolation in a table that starts one row below 0, less its last column."""
    place = (points + 1) * columns
    index = jnp.floor(place)
    f = place - index
    lagrange = (
        f * (f - 1) * (2 - f) / 6,
        (f + 1) * (f - 1) * (f - 2) / 2,
        (f + 1) * f * (2 - f) / 2,
        (f + 1) * f * (f - 1) / 6,
    )
    weights = [stored(weight) for weight in lagrange]
    around = [index.astype(jnp.int32) + offset for offset in range(-1, 3)]
    around = [place + lax.div(place, np.int32(columns)) for place in around]

    def interpolate(table: Array) -> Array:
        near = (
            table.ravel().at[i].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for i in around
        )
        return reduce(
            jnp.add, (weight * value for weight, value in zip(weights, near, strict=True))
        )

    return interpolate


def zero_state_arl(problem: Problem, rows: int, coarse: bool) -> tuple[Array, Array]:
    """Return the ARL, and whether it converged."""
    line = Line.of(problem)
    observed, walk = Observed(problem.processes[0], -line.chart.sign), Walk.of(line).stretched(rows)
    memory, drift, width, start, pitch = walk
    early, late = (31, 7) if coarse else (63, 15)
    row, origin, top_row = np.arange(rows), jnp.floor(-drift), 1 + jnp.floor(width).astype(int)

    def chance(move: Real) -> Array:
        count = jnp.round(move / pitch)
        return jnp.where(count * pitch == move, observed.pdf(count), 0.0)

    # Row r of the next table, at r - 1, from row s of the shrunk one, at origin + s.
    least = -origin - rows
    by_move = stored(chance(least + np.arange(2 * rows)))
    adding = by_move[row[:, None] - row + rows - 1]
    # The last shrunk row stands for all that lie above it.
    at_most = observed.below(least / pitch) + jnp.cumsum(by_move[:rows])
    adding = adding.at[:, -1].set(at_most)

    def sources(columns: int) -> Array:
        """Return the values that shrink to the points of a grid."""
        offsets = jnp.append(np.arange(columns) / columns, width % 1)
        return (origin + drift + row[:, None] + offsets) / memory

    def first_samples() -> tuple[Array, Array, Array]:
        """Return the table after sample 3, and the chances to pass samples 1 and 2."""
        shrunk = memory * start - drift
        values = shrunk % 1 + row
        first = jnp.where(values <= width, chance(row - jnp.floor(shrunk)), 0.0)
        shrunk = memory * values - drift
        from_row = jnp.clip(jnp.floor(shrunk) - origin, 0, rows - 1).astype(int)
        values = (shrunk % 1)[:, None] + row
        second = by_move[row + rows - from_row[:, None]] * first[:, None]
        second = jnp.where(values <= width, second, 0.0).ravel()
        place = (memory * values - drift - origin).ravel()

        def at_or_below(places: Array, count: int) -> Array:
            places = jnp.clip(jnp.ceil(places), 0, count - 1).astype(int)
            return jnp.cumsum(jnp.zeros(count).at[places].add(second, mode="promise_in_bounds"))

        on_grid = at_or_below(place * early, rows * early).reshape(rows, early)
        table = jnp.column_stack([on_grid, at_or_below(place - width % 1, rows)])
        return adding @ table, first.sum(), second.sum()

    def onto(table: Array, mass: Array) -> Sample:
        # What passes a floor stays on it.
        high = mass if line.chart.lower is None else table[top_row, -1]
        return Sample(table, table[1, 0], high, table[1, 0] + (mass - high))

    def step(before: int, after: int) -> Callable[[Sample], Sample]:
        points = sources(after)
        interpolate = _interpolation(jnp.clip(points, 0, width), before)

        def advance(last: Sample) -> Sample:
            kept = jnp.where(points < width, interpolate(last.table), last.high) - last.low
            return onto(adding @ jnp.where(points < 0, 0.0, kept), last.passed)

        return advance

    table, first, second = first_samples()
    third = onto(table, second)
    fourth = step(early, early)(third)
    total = 1 + first + second + third.passed + fourth.passed
    # At a second limit the chance of a signal is a difference, which rounding swamps when tiny.
    noise = 0.0 if line.chart.lower is None else 1e-10
    arl, done = _to_the_end(step(late, late), step(early, late)(fourth), total, walk, noise)
    shrinks = (walk.memory < 1) & (jax.grad(line.chart.update)(0.0, 0.0) >= 0) & (width > 0)
    return arl, done & shrinks & ((noise == 0) | (arl * noise < 1))


def _to_the_end(
    advance: Callable[[Sample], Sample], sample: Sample, total: Real, walk: Walk, noise: float
) -> tuple[Array, Array]:
    """Add up the chances to pass, until the table keeps its shape and the rest is geometric."""
    rate, fits = 1 - walk.memory, walk.width + SPARE_ROWS <= len(sample.table)
    tolerance = 1e-5 * rate

    def onward(state: tuple) -> tuple:
        before, total, estimate, _, count = state
        after, total = advance(before), total + before.passed
        was, left = before.passed, after.passed
        ended = jnp.abs(left) < 1e-12
        arl = total + jnp.where(ended, 0.0, left * was / jnp.where(ended, 1.0, after.signal))
        reshaping = jnp.abs(after.table[:, 0] * was - before.table[:, 0] * left).max()
        # A limit that is out of reach for this long stays so.
        never = (jnp.abs(after.signal) <= noise * was) & (count * rate > 40)
        steady = (jnp.abs(estimate / arl - 1) <= tolerance) | never
        done = ended | (steady & (reshaping <= 10 * tolerance * was * left))
        return after, total, arl, done, count + 1

    _, _, arl, done, _ = lax.while_loop(
        lambda state: fits & ~state[3] & (state[4] < MOST_STEPS),
        onward,
        (sample, total, jnp.zeros(()), jnp.array(False), 0),
    )
    return arl, done


def _solve(request: Request) -> Result:
    rows, coarse = cells.outcomes_at(request.size), bool(request.coarse)
    arl, converged = each(lambda one: zero_state_arl(problem_of(one), rows, coarse), request.case)
    return Result(arl, converged & (arl > 0))


# Its sizes are those of the chain on cells that tells apart as many counts as the table has rows.
BY_TABLE = cells.CELLS._replace(
    name="the statistic's distribution function, followed sample by sample",
    required_nodes=lambda problem: cells.NODES_PER_OUTCOME * rows_needed(problem),
    sizes=tuple(cells.NODES_PER_OUTCOME * rows for rows in ROWS),
    memory_per_element=lambda size: 16 * cells.outcomes_at(size) ** 2,
    advice=ADVICE,
    traces_coarse=False,
    suits=lambda problem: (rows_needed(problem) <= ROWS[-1]) & ~has_mass_near_limit(problem),
    solve=_solve,
)
