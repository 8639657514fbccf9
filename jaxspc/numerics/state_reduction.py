"""The expected time to absorption from one state, with the batch as last axis.

States are removed one by one, and their visits credited to those that lead to them, until only the
start is left (Grassmann, Taksar and Heyman, 1985). That takes no subtraction, and a third of the
work of the inverse that the chain forms. It gives values only, no derivatives.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxspc.numerics.fusion import stored
from jaxspc.numerics.loops import native_loop, pick

# States removed before the table is cut down to those that are left.
STAGE = 8
# Beyond this the chain's blocked solve is quicker.
MOST_STATES = 100


def _remove(j: Array, table: Array) -> Array:
    """Remove state `j`, and credit its visits to the states that lead to it."""
    row, column = stored(pick(table, j, 0)), stored(pick(table, j, 1))
    leaving = lax.fori_loop(
        j + 1, len(row) - 1, lambda i, total: total + pick(row, i), jnp.zeros_like(row[0])
    )
    return table + column[:, None] * stored(row / leaving)


def reduced_arl(table: Array) -> Array:
    """Return the ARL from the last state of a table.

    Its rows are the states, with the start last. Its columns are the states, and then the chance of
    a signal and the reward.
    """
    while len(table) > 1:
        left = len(table) - 1
        count = left if left < 1.5 * STAGE else max(STAGE, left // 4)
        table = native_loop(_remove, count, table)[count:, count:]
    # With valid rows, only an overflow gives NaN.
    arl = table[0, -1] / table[0, -2]
    return jnp.where(jnp.isnan(arl), jnp.inf, arl)
