"""An EWMA on counts: a sparse chain on cells, with the mass spread evenly in each (Ulam).

The statistic's first values are few and heavy, and may lie exactly on a limit, so the first two
samples lead to states of their own and are not rounded to cells.
"""

from __future__ import annotations

from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from jaxspc.exact.chain import Chain, Method, Observed, Problem, Step
from jaxspc.exact.methods.line import Line, previous
from jaxspc.exact.structure import is_bent
from jaxspc.nouns import Value
from jaxspc.numerics.absorbing import Sparse, Totals, precision
from jaxspc.processes import Process

CELLS_A_COUNT = 48
# Many different counts leave the statistic's distribution smooth, so that few cells do. These sizes
# stand for a number of cells and of counts.
SMOOTH = {2**15: (2048, 256), 2**16: (2048, 1024), 2**17: (6144, 1024), 2**18: (2048, 4096)}
MOST_ROUGH = 64


def counts(size: int) -> int:
    """How many different counts a chain of this size tells apart."""
    return max(size // CELLS_A_COUNT, 8)


def _shape(size: int) -> tuple[int, int]:
    return SMOOTH.get(size, (size, counts(size)))


def _window(line: Line, processes: tuple[Process, ...]) -> tuple[Array, Array]:
    """The least and greatest count that occurs and can leave the statistic within its range."""
    low, high = line.span()
    sources = jnp.array([line.chart.start, low, high])
    least, most = zip(*(Observed(p, line.chart.sign).reach() for p in processes), strict=True)
    if is_bent(line.chart):
        return jnp.floor(reduce(jnp.minimum, least)), jnp.ceil(reduce(jnp.maximum, most))
    calm_high = line.calm_range()[1]
    if line.floor is not None and calm_high is not None:
        low = jnp.minimum(low, calm_high)
    first = jnp.maximum(line.needed(sources, low)[0].min(), reduce(jnp.minimum, least))
    last = jnp.minimum(line.needed(sources, high)[0].max(), reduce(jnp.maximum, most))
    return jnp.floor(first), jnp.ceil(last)


def _demand(problem: Problem) -> Value:
    first, last = _window(Line.of(problem), problem.processes)
    width, size = last - first + 1, jnp.inf
    for smooth, (_, most) in reversed(SMOOTH.items()):
        size = jnp.where(width <= most, smooth, size)
    return jnp.where(width <= MOST_ROUGH, CELLS_A_COUNT * width, size)


def _chain(problem: Problem, size: int, rough: bool) -> Chain:
    line, (size, width) = Line.of(problem), _shape(size)
    chart, cells = line.chart, 2 * size // 3 if rough else size
    first, last = _window(line, problem.processes)
    z = first + jnp.arange(width)
    points = [jnp.array([chart.start], float), chart.move(chart.start, z, True)]
    if width <= 64:
        points.append(chart.move(points[1][:, None], z).ravel())
    exact = jnp.concatenate(points)
    parents, floor = len(exact) - len(points[-1]), len(exact)
    states = floor + 1 + cells
    row, slack = jnp.arange(states)[:, None], chart.tie_slack()

    def step(process: Process, sample: Value) -> Step:
        observed = Observed(process, chart.sign)
        edges = jnp.linspace(*line.span(previous(sample)), cells + 1)
        left, right = (
            chart.move(jnp.concatenate([exact, edges[:1], ends])[:, None], z, row == 0)
            for ends in (edges[:-1], edges[1:])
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

        calm = None
        if line.warning is not None:
            calm_low, calm_high = line.calm_range()
            start = base if calm_low is None else share_below(calm_low + slack)
            calm = between(start, share_below(calm_high - slack), 1.0)
        exit = (1 - top + base) @ mass + over + (0.0 if lower is None else under)
        contracts = jnp.all((length >= 0) & (length < (1 - 1e-6) * jnp.diff(edges[:2])))
        matrix = between(base, top, 1.0)
        # A drift may carry the counts past the window, where they need not all signal.
        rare = precision(1e-9, 1e-5)
        covered = (over < rare) | (chart.move(edges[0], z[-1] + 1) > high)
        if lower is not None:
            covered = covered & ((under < rare) | (chart.move(edges[-1], z[0] - 1) < low))

        def totals(reward: Array) -> Totals:
            # Where no cell can signal, as with a limit below 0, a run that enters one never ends.
            endless = (row >= floor) & (exit[floor:].max() == 0)
            ending = matrix._replace(entries=jnp.where(endless, 0.0, matrix.entries))
            reaches = endless[:, 0] * 1.0
            reaches = lax.fori_loop(0, 3, lambda _, x: reaches + ending.apply(x), reaches)
            before = ending.totals(exit, 0, reward).before
            return Totals(before, reaches, jnp.where(endless.any(), jnp.inf, 0.0))

        return Step(matrix, exit, calm, 0, contracts & covered & (last - first < width), totals)

    return Chain(states, step, chart.settles)


CELLS = Method(
    _chain,
    _demand,
    (1536, 3072, 6144, 12288, 24576, *SMOOTH),
    3072,
    lambda size: 6 * size * _shape(size)[1],
    tolerance=2e-4,
    small_steps=True,
    advice="on counts the ARL must be below about 1e7, and the update must shrink the statistic "
    "and span at most 4,096 different counts",
)
