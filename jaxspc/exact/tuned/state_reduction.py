"""A tuned path for batches: zero-state ARLs, with the batch as last axis.

States are removed one by one, and their visits credited to those that lead to them, until only the
start is left (Grassmann, Taksar and Heyman, 1985). That takes no subtraction, and a third of the
work of the inverse that the chain forms. It gives values only, no derivatives.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.exact.chain import Observed, Problem
from jaxspc.nouns import Value
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.fusion import stored
from jaxspc.numerics.quadrature import spread_gauss_legendre

# States removed before the table is cut down to those that are left.
STAGE = 8
LARGEST = 100


def _remove(table: Array, count: int) -> Array:
    """Rows are states, the start last; columns are states, then the signal and the reward."""
    columns = np.arange(table.shape[1]).reshape((-1,) + (1,) * (table.ndim - 2))

    def remove(j: Array, table: Array) -> Array:
        row = lax.dynamic_index_in_dim(table, j, 0, False, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(table, j, 1, allow_negative_indices=False)
        leaving = jnp.where((columns > j) & (columns < len(columns) - 1), row, 0.0).sum(axis=0)
        return table + column * (row * (1 / leaving))

    return lax.fori_loop(0, count, remove, table)[count:, count:]


def reduced_arl(table: Array) -> Array:
    """The ARL from the last state of a table laid out as for `_remove`."""
    while len(table) > 1:
        left = len(table) - 1
        table = _remove(table, left if left < 1.5 * STAGE else max(STAGE, left // 4))
    # With sound rows, only an overflow gives NaN.
    arl = table[0, -1] / table[0, -2]
    return jnp.where(jnp.isnan(arl), jnp.inf, arl)


def nystrom_arl(problem: Problem, edges: Array, size: int) -> tuple[Array, Array]:
    """The ARLs, and where the rows sum to 1. The first axis of `edges` holds the panels' ends."""
    chart, (process,) = problem.dynamics, problem.processes
    observed, (lower, upper) = Observed(process, chart.sign), chart.limits()
    batch = (1,) * (edges.ndim - 1)
    s, w = (x.reshape(-1, *batch) for x in spread_gauss_legendre(size))
    starts, widths = edges[:-1, None], jnp.diff(edges, axis=0)[:, None]
    # All that lands on a plateau, or at or below a floor, moves on alike and shares one state.
    lump = None
    if chart.plateau and len(edges) == 4:
        starts, widths, lump = starts[::2], widths[::2], (edges[1], edges[2])
    elif lower is None or chart.barrier is not None:
        lump = lower, edges[0]
    nodes = (starts + widths * s).reshape(-1, *edges.shape[1:])
    weights = (widths * w).reshape(nodes.shape)
    states = nodes if lump is None else jnp.concatenate([nodes, lump[1][None]])
    sources = stored(jnp.concatenate([states, jnp.broadcast_to(chart.start, edges[:1].shape)]))

    def below(end: Value) -> Value:
        return 0.0 if end is None else observed.below(chart.needed(sources, end)[0])

    to_top, slope = chart.needed(sources, upper)
    exit = stored(observed.above(to_top) + below(lower))
    extra = ((0, len(states) + 2 - len(nodes)),) + ((0, 0),) * len(batch)
    slope = stored(slope)[:, None]
    z = stored(to_top)[:, None] + slope * stored(jnp.pad(nodes - upper, extra))
    table = observed.pdf(z) * (slope * stored(jnp.pad(weights, extra)))
    place = np.arange(-len(states), 2).reshape(-1, *batch)
    if lump is not None:
        to_lump = stored(below(lump[1]) - below(lump[0]))
        table = table + (place == -1) * 1.0 * to_lump[:, None]
    table = table + (place == 0) * 1.0 * exit[:, None] + (place == 1) * 1.0
    sums_to_one = jnp.abs(table.sum(axis=1) - 2).max(axis=0) < precision(5e-9, 1e-4)
    return reduced_arl(table), sums_to_one
