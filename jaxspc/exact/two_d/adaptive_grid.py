"""The Markov chain of Luo, Li and Wang (2009) for the adaptive CUSUM, on a chosen grid.

All sums at or below 0 move alike, so they share the first cell. One observation drives both
coordinates, so a row has only as many entries as the cells that one curve crosses.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.core import Real
from jaxspc.exact.chain import Algorithm, Chain, Observed, Problem, Step
from jaxspc.exact.one_d.line import no_required_nodes
from jaxspc.exact.two_d.adaptive import largest_estimate
from jaxspc.numerics.absorbing import Sparse
from jaxspc.processes import Process

Grid = tuple[int, int, int]
# About 1.5 GB with gradients.
MOST_ENTRIES = 6_000_000


def _row_length(grid: Grid) -> int:
    return 2 * (grid[0] + grid[1]) + grid[2]


def _entries(grid: Grid) -> int:
    return (grid[0] + grid[1]) * grid[2] * _row_length(grid)


def checked_grid(grid: object) -> Grid:
    """Return a user's `grid=` as a tuple, or raise if it is invalid or too large."""
    counts = tuple(grid) if isinstance(grid, tuple | list) else ()
    if len(counts) != 3 or not all(type(count) is int and count >= 2 for count in counts):
        raise ValueError(
            "grid must be three whole numbers, at least 2: the cells below and above the warning "
            f"limit, and those of the estimate, as in (30, 30, 40); got {grid!r}"
        )
    if _entries(counts) > MOST_ENTRIES:
        raise ValueError(
            f"grid {counts} needs {_entries(counts):,} matrix entries, too many for memory; "
            f"the limit is {MOST_ENTRIES:,}"
        )
    return counts


def _from_half_cell(low: Real, high: Real, count: int) -> tuple[Array, Array]:
    """Return the centres and upper edges of cells whose first is centred on `low`."""
    width = jnp.asarray(high - low) / (count - 0.5)
    centres = width * jnp.arange(count) + low
    return centres, centres + width / 2


def _chain(problem: Problem, grid: Grid) -> Chain:
    side, warning, (below, above, estimates) = problem.dynamics, problem.warning, grid
    chart, sums = side.chart, below + above
    split = chart.h * (below - 0.5) / (sums - 0.5)
    if warning is not None:
        split = jnp.where((warning > 0) & (warning < chart.h), warning, split)
    c, c_top = _from_half_cell(0.0, split, below)
    width = (chart.h - split) / above
    c = jnp.append(c, split + width * (jnp.arange(above) + 0.5))
    c_top = jnp.append(c_top, split + width * (jnp.arange(above) + 1))
    d, d_top = _from_half_cell(chart.delta_min, largest_estimate(side), estimates)
    far = 1e6
    c_edges, divisors = jnp.append(-far, c_top), side.divisor(d)

    def row(total: Array, estimate: Array) -> tuple[Array, ...]:
        """Return each entry's column and range of observations, and the ranges that signal."""
        x_edges = jnp.concatenate(
            [jnp.array([-far]), side.observation_for(estimate, d_top[:-1]), jnp.array([far])]
        )
        if chart.shewhart is not None:
            x_edges = jnp.minimum(x_edges, chart.shewhart)
        x_low, x_high = x_edges[:-1], x_edges[1:]
        first, last = (
            jnp.searchsorted(c_top, total + (x - d / 2) / divisors, method="compare_all")
            for x in (x_low, x_high)
        )
        counts = jnp.maximum(jnp.minimum(last, sums - 1) - first + 1, 0)
        ends, slots = jnp.cumsum(counts), jnp.arange(_row_length(grid))
        n = jnp.minimum(jnp.searchsorted(ends, slots, "right", method="compare_all"), estimates - 1)
        m = jnp.clip(first[n] + slots - (ends - counts)[n], 0, sums - 1)

        def reaching(level: Real, cell: Real) -> Array:
            x = (level - total) * divisors[cell] + d[cell] / 2
            return jnp.clip(x, x_low[cell], x_high[cell])

        low = reaching(c_edges[m], n)
        high = jnp.where(slots < ends[-1], reaching(c_edges[m + 1], n), low)
        inside_end = high if warning is None else jnp.clip(reaching(warning, n), low, high)
        signal = reaching(chart.h, jnp.arange(estimates))
        columns = (1 + m * estimates + n).astype(jnp.int32)
        return columns, low, high, inside_end, signal, x_high, ends[-1] <= len(slots)

    sources = (
        jnp.append(0.0, jnp.repeat(c, estimates)),
        jnp.append(chart.delta_0, jnp.tile(d, sums)),
    )
    columns, low, high, inside_end, signal, signal_end, fits = jax.vmap(row)(*sources)

    def step(process: Process, sample: Real | None) -> Step:
        tail = Observed(process, side.sign).above
        exit = jnp.sum(tail(signal) - tail(signal_end), axis=1) + tail(signal_end[:, -1])
        matrix = Sparse(tail(low) - tail(high), columns)
        inside = None if warning is None else Sparse(tail(low) - tail(inside_end), columns)
        return Step(matrix, exit, inside, 1, fits.all())

    return Chain(len(sources[0]), step)


def algorithm(grid: Grid) -> Algorithm:
    """Return the algorithm for this grid, which has one size and no check."""
    return Algorithm(
        "Markov chain of Luo, Li and Wang",
        lambda problem, size, coarse: _chain(problem, grid),
        no_required_nodes,
        (1,),
        1,
        lambda size: 8 * _entries(grid),
    )
