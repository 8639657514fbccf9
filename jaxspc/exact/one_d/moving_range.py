"""The individuals chart with its moving range is solved by collocation on the last observation.

The ARL has a kink wherever some number of largest ranges leads to a limit, and panels end there.
Each row integrates the interpolant of the density times the ARL between the row's own ends.
"""

from __future__ import annotations

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev as series

from jaxspc.charts.individuals import MovingRange
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Problem, Step, vector
from jaxspc.numerics.absorbing import Dense, precision
from jaxspc.numerics.quadrature import chebyshev, gauss_legendre, panel_edges, to_nodal
from jaxspc.processes import Process

ORDER, COARSE_ORDER = 12, 10
GENERATIONS = 6


def _span(problem: Problem) -> tuple[Real, Real]:
    """Return the range of observations that occur and pass the limits, with room for a drift."""
    lows, highs = [], []
    for process in problem.processes:
        (low, high), (least, most) = process.reach(), process.support()
        lows.append(low - (high - low) / 2 if least is None else least)
        highs.append(high + (high - low) / 2 if most is None else most)
    chart: MovingRange = problem.dynamics
    sliver = 1e-6 * (chart.upper - chart.lower)
    low = jnp.clip(reduce(jnp.minimum, lows), chart.lower, chart.upper - sliver)
    return low, jnp.clip(reduce(jnp.maximum, highs), low + sliver, chart.upper)


def _kinks(chart: MovingRange, low: Real, high: Real) -> Array:
    """Return the kinks of the ARL, the sharpest first."""
    most = 1 if chart.least_range is None else 3
    steps = [(a, b) for a in range(GENERATIONS) for b in range(1 - most, most) if a or b > 0]
    wide, narrow = np.array(sorted(steps, key=lambda step: step[0] + abs(step[1])), float).T
    gaps = wide * chart.most_range + narrow * (0.0 if most == 1 else chart.least_range)
    return jnp.stack([low + gaps, high - gaps], axis=1).ravel()


def _chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    chart: MovingRange = problem.dynamics
    order, panels, (low, high) = (
        COARSE_ORDER if coarse else ORDER,
        max(size // ORDER, 1),
        _span(problem),
    )
    edges = panel_edges(low, high, _kinks(chart, low, high), panels, panels - 1 - panels // 4)
    s, widths = gauss_legendre(order)[0], jnp.diff(edges)
    nodes = (edges[:-1, None] + widths[:, None] * s).ravel()
    # A row passes the observations between the first two of its ends, and between the last two.
    least = 0.0 if chart.least_range is None else chart.least_range
    ends = nodes[:, None] + vector([-chart.most_range, -least, least, chart.most_range])
    ends = jnp.concatenate([vector([chart.lower, *[chart.upper] * 3])[None], ends])
    ends = jnp.clip(ends, chart.lower, chart.upper)
    signs = np.array([-1.0, 1.0, -1.0, 1.0])
    place = jnp.clip((ends[..., None] - edges[:-1]) / widths, 0, 1)
    moments = jnp.sum(signs[:, None, None] * chebyshev(place, order + 1), axis=1)
    weights = widths[:, None] * (moments @ (series.chebint(to_nodal(s)) / 2))

    def step(process: Process, sample: Real | None) -> Step:
        entries = weights.reshape(len(ends), -1) * process.pdf(nodes)
        below = process.cdf(ends[:, :3])
        exit = below[:, 0] + (below[:, 2] - below[:, 1]) + process.sf(ends[:, 3])
        leak = jnp.abs(entries.sum(axis=1) + exit - 1).max()
        regeneration = 1 + jnp.argmax(entries[0])
        matrix = Dense(jnp.pad(entries, ((0, 0), (1, 0))))
        return Step(matrix, exit, None, regeneration, leak < precision(1e-6, 1e-4))

    return Chain(len(ends), step)


def _required_nodes(problem: Problem) -> Real:
    low, high = _span(problem)
    spread = reduce(jnp.minimum, [process.moments()[1] for process in problem.processes])
    return ORDER * (high - low) / (2 * spread)


MOVING_RANGE = Algorithm(
    "integral equation in the last observation",
    _chain,
    _required_nodes,
    tuple(ORDER * panels for panels in (8, 16, 32, 64, 128)),
    16 * ORDER,
    lambda size: 5 * size * size,
    tolerance=1e-6,
)
