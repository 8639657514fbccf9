"""An EWMA on counts: a sparse chain on cells, with the mass spread evenly in each (Ulam).

The statistic's first values are few and heavy, and may lie exactly on a limit, so the first two
samples lead to states of their own and are not rounded to cells.
"""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxspc.core import Value
from jaxspc.exact.chain import Algorithm, Chain, Observed, Problem, Step
from jaxspc.exact.counts import splitting
from jaxspc.exact.one_d.line import Line, previous
from jaxspc.exact.structure import is_bent
from jaxspc.numerics.absorbing import Sparse, Totals, precision
from jaxspc.processes import Process

CELLS_A_COUNT = 48
# Many different counts leave the statistic's distribution smooth, so that they can be split between
# the points of a grid, as listed values are. These sizes stand for so many points and counts.
SMOOTH = {2**17: (2**12, 2**10), 2**18: (2**14, 2**13), 2**19: (2**17, 2**17)}
MOST_ROUGH = 64
SIZES = (1536, 3072, 6144, 12288, 24576)


def counts(size: int) -> int:
    """How many different counts a chain of this size tells apart."""
    return max(size // CELLS_A_COUNT, 8)


class _Listed(NamedTuple):
    values: Array
    chances: Array

    def atoms(self) -> tuple[Array, Array]:
        return self.values, self.chances


def _can_split(problem: Problem) -> bool:
    chart = problem.dynamics
    is_held_twice = chart.barrier is not None and chart.lower is not None
    is_plain = chart.first is None and chart.cut is None and problem.warning is None
    return chart.affine and is_plain and not is_held_twice


def smooth_size(problem: Problem) -> Value:
    """The first of `SMOOTH` with room for every count that occurs."""
    reaches = (process.reach() for process in problem.processes)
    width, size = reduce(jnp.maximum, (high - low for low, high in reaches)), jnp.array(jnp.inf)
    for smooth, (_, most) in reversed(SMOOTH.items()):
        size = jnp.where(width < most, smooth, size)
    return size


def _by_splitting(problem: Problem, size: int, coarse: Value) -> Chain:
    points, width = SMOOTH[size]
    chain = splitting.SPLITTING.chain(problem, points, coarse)

    def step(process: Process, sample: Value) -> Step:
        low, high = lax.stop_gradient(process.reach())
        values = jnp.floor(low) + jnp.arange(width)
        chances = process.pdf(values)
        listed: Any = _Listed(values, chances / chances.sum())
        found = chain.step(listed, sample)
        return found._replace(resolved=found.resolved & (high <= values[-1]))

    return chain._replace(step=step)


def _window(line: Line, processes: tuple[Process, ...]) -> tuple[Array, Array]:
    """The least and greatest count that occurs and can leave the statistic within its range."""
    low, high = line.span()
    sources = jnp.array([line.chart.start, low, high])
    least, most = zip(*(Observed(p, line.chart.sign).reach() for p in processes), strict=True)
    if is_bent(line.chart):
        return jnp.floor(reduce(jnp.minimum, least)), jnp.ceil(reduce(jnp.maximum, most))
    warning_high = line.warning_range()[1]
    if line.floor is not None and warning_high is not None:
        low = jnp.minimum(low, warning_high)
    first = jnp.maximum(line.needed(sources, low)[0].min(), reduce(jnp.minimum, least))
    last = jnp.minimum(line.needed(sources, high)[0].max(), reduce(jnp.maximum, most))
    return jnp.floor(first), jnp.ceil(last)


def _required_nodes(problem: Problem) -> Value:
    first, last = _window(Line.of(problem), problem.processes)
    width = last - first + 1
    if not _can_split(problem):
        return jnp.where(width <= counts(SIZES[-1]), CELLS_A_COUNT * width, jnp.inf)
    return jnp.where(width <= MOST_ROUGH, CELLS_A_COUNT * width, smooth_size(problem))


def _chain(problem: Problem, size: int, coarse: Value) -> Chain:
    if size in SMOOTH and _can_split(problem):
        return _by_splitting(problem, size, coarse)
    size = min(size, SIZES[-1])
    line, width = Line.of(problem), counts(size)
    # `coarse` may be traced. The cells that it leaves out repeat the last, and are never entered.
    chart, cells = line.chart, jnp.where(coarse, 2 * size // 3, size)
    first, last = _window(line, problem.processes)
    z = first + jnp.arange(width)
    points = [jnp.array([chart.start], float), chart.move(chart.start, z, True)]
    if width <= 64:
        points.append(chart.move(points[1][:, None], z).ravel())
    exact = jnp.concatenate(points)
    parents, floor = len(exact) - len(points[-1]), len(exact)
    states = floor + 1 + size
    row, slack = jnp.arange(states)[:, None], chart.tie_slack()

    def step(process: Process, sample: Value) -> Step:
        observed = Observed(process, chart.sign)
        bottom, ceiling = line.span(previous(sample))
        breadth = (ceiling - bottom) / cells
        edges = bottom + breadth * jnp.minimum(jnp.arange(size), cells - 1)
        left, right = (
            chart.move(jnp.concatenate([exact, edges[:1], ends])[:, None], z, row == 0)
            for ends in (edges, edges + breadth)
        )
        length = right - left

        def share_below(bound: Value) -> Array:
            spread = jnp.clip((bound - left) / jnp.where(length > 0, length, 1.0), 0, 1)
            return jnp.where(length > 0, spread, left < bound)

        (low, high), lower = line.span(sample), chart.limits(sample)[0]
        pitch = (high - low) / cells
        cell = jnp.clip(jnp.floor((left - low) / pitch), -1, cells - 1).astype(int)
        base = 0.0 if lower is None else share_below(lower - slack)
        top = share_below(high + slack)
        border = jnp.where(cell == cells - 1, top, share_below(low + (cell + 1) * pitch))
        border = jnp.clip(border, base, top)
        mass = observed.pdf(z)
        under, over = observed.below(z[0]), observed.above(z[-1])
        # The image of a cell meets two cells at most; cell -1 is the floor.
        targets = floor + 1 + jnp.concatenate([cell, jnp.minimum(cell + 1, cells - 1)], axis=1)
        child = jnp.tile(1 + row * width + jnp.arange(width), 2)
        columns = jnp.where(row < parents, child, targets)
        columns = jnp.pad(columns, ((0, 0), (0, 1)), constant_values=floor).astype(jnp.int32)

        def between(start: Value, end: Value, with_under: Value) -> Sparse:
            start = jnp.clip(start, base, top)
            end = jnp.clip(end, start, top)
            middle = jnp.clip(border, start, end)
            rest = jnp.full((states, 1), with_under * under if lower is None else 0.0)
            shares = [(middle - start) * mass, (end - middle) * mass, rest]
            return Sparse(jnp.concatenate(shares, axis=1), columns)

        inside = None
        if line.warning is not None:
            warning_low, warning_high = line.warning_range()
            start = base if warning_low is None else share_below(warning_low + slack)
            inside = between(start, share_below(warning_high - slack), 1.0)
        exit = (1 - top + base) @ mass + over + (0.0 if lower is None else under)
        contracts = jnp.all((length >= 0) & (length < (1 - 1e-6) * breadth))
        matrix = between(base, top, 1.0)
        # A drift may carry the counts past the window, where they need not all signal.
        rare = precision(1e-9, 1e-5)
        covered = (over < rare) | (chart.move(edges[0], z[-1] + 1) > high)
        if lower is not None:
            covered = covered & ((under < rare) | (chart.move(ceiling, z[0] - 1) < low))

        def totals(reward: Array) -> Totals:
            # Where no cell can signal, as with a limit below 0, a run that enters one never ends.
            endless = (row >= floor) & (exit[floor:].max() == 0)
            ending = matrix._replace(entries=jnp.where(endless, 0.0, matrix.entries))
            reaches = endless[:, 0] * 1.0
            reaches = lax.fori_loop(0, 3, lambda _, x: reaches + ending.apply(x), reaches)
            before = ending.totals(exit, 0, reward).before
            return Totals(before, reaches, jnp.where(endless.any(), jnp.inf, 0.0))

        return Step(matrix, exit, inside, 0, contracts & covered & (last - first < width), totals)

    return Chain(states, step, chart.settles)


CELLS = Algorithm(
    "Markov chain on cells of the statistic (Ulam's method)",
    _chain,
    _required_nodes,
    (*SIZES, *SMOOTH),
    3072,
    lambda size: 6 * size * counts(size),
    tolerance=2e-4,
    small_steps=True,
    traces_coarse=True,
    advice="on counts the ARL must be below about 1e7, and the update must shrink the statistic "
    "and span at most 131,072 different counts, or 512 unless it is a plain EWMA",
)
