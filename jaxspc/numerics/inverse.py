"""Matrix inverses by Gauss-Jordan sweeps, without pivoting, in plain XLA operations.

`I - P` needs no pivoting, and its inverse is then built from sums of positive terms, so tiny
entries keep their relative accuracy. LAPACK is avoided because jaxlib's batched calls wait on the
thread pool that runs them: two at once can deadlock a machine with few cores.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

LARGEST_UNBLOCKED = 72


@custom_vmap
def swept(matrix: Array) -> Array:
    """The inverse. The matrix is on the first two axes, so that vectors run along the batch.

    A sweep is one rank-one update, which is accurate while the pivots are not far above 1.
    """
    index = jnp.arange(len(matrix)).reshape((-1,) + (1,) * (matrix.ndim - 2))

    def sweep(j: Array, table: Array) -> Array:
        row = lax.dynamic_index_in_dim(table, j, 0, False, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(table, j, 1, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, j, 0, allow_negative_indices=False)
        unit = index == j
        return table - (column - unit[:, None]) * ((row + unit) / pivot)

    return lax.fori_loop(0, len(matrix), sweep, matrix)


@swept.def_vmap
def _swept_batch(_: int, __: list[bool], matrices: Array) -> tuple[Array, bool]:
    if len(matrices) < 4:
        return lax.map(swept, matrices), True
    return jnp.moveaxis(swept(jnp.moveaxis(matrices, 0, -1)), -1, 0), True


def inverse(matrix: Array) -> Array:
    """Treats the matrix as a constant: differentiate through `solve`."""
    matrix, count = lax.stop_gradient(matrix), len(matrix)
    if count <= LARGEST_UNBLOCKED:
        return swept(matrix)
    blocks = -(-count // (24 if count < 300 else 56))
    width = -(-count // blocks)
    padded = jnp.eye(blocks * width).at[:count, :count].set(matrix)

    def sweep(block: Array, table: Array) -> Array:
        first = block * width
        rows = lax.dynamic_slice_in_dim(table, first, width, 0)
        columns = lax.dynamic_slice_in_dim(table, first, width, 1)
        pivot = swept(lax.dynamic_slice_in_dim(rows, first, width, 1))
        rows = lax.dynamic_update_slice_in_dim(pivot @ rows, pivot, first, 1)
        table = jnp.where(jnp.arange(len(table)) // width == block, 0.0, table) - columns @ rows
        return lax.dynamic_update_slice_in_dim(table, rows, first, 0)

    return lax.fori_loop(0, blocks, sweep, padded)[:count, :count]


def solve(matrix: Array, sides: Array) -> Array:
    """`matrix^-1 sides`, differentiated implicitly with the one inverse."""
    inverted = inverse(matrix)
    return lax.custom_linear_solve(
        lambda x: matrix @ x, sides, lambda _, b: inverted @ b, lambda _, b: inverted.T @ b
    )
