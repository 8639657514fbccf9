"""The expected time to absorption from one state, with the batch as last axis.

States are removed one by one, and their visits credited to those that lead to them, until only the
start is left (Grassmann, Taksar and Heyman, 1985). That takes no subtraction, and a third of the
work of the inverse that the chain forms. It gives values only, no derivatives.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# States removed before the table is cut down to those that are left.
STAGE = 8
# Beyond this the chain's blocked solve is quicker.
MOST_STATES = 100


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
