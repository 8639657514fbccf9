"""Matrix inverses by Gauss-Jordan sweeps, without pivoting, in plain XLA operations.

`I - P` needs no pivoting, and its inverse is then built from sums of positive terms, so tiny
entries keep their relative accuracy. LAPACK is avoided because jaxlib's batched calls wait on the
thread pool that runs them: two at once can deadlock a machine with few cores.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxspc.numerics.fusion import stored
from jaxspc.numerics.loops import native_loop, pick

LARGEST_UNBLOCKED = 72
# Up to this many rows the sweeps are hardly more operations than doubling takes.
FEW_ROWS = 32
MOST_DOUBLINGS = 50


def _sweep(j: Array, table: Array) -> Array:
    row, column = pick(table, j, 0), pick(table, j, 1)
    unit = jnp.arange(len(table)).reshape((-1,) + (1,) * (table.ndim - 2)) == j
    return table - stored(column - unit)[:, None] * stored((row + unit) / pick(row, j))


@custom_vmap
def swept(matrix: Array) -> Array:
    """Invert a matrix on the first two axes, so that vector instructions run along the batch.

    A sweep is one rank-one update, which is accurate while the pivots are not far above 1.
    """
    return native_loop(_sweep, len(matrix), matrix)


@swept.def_vmap
def _swept_batch(_: int, __: list[bool], matrices: Array) -> tuple[Array, bool]:
    if len(matrices) < 4:
        return lax.map(swept, matrices), True
    return jnp.moveaxis(swept(jnp.moveaxis(matrices, 0, -1)), -1, 0), True


def inverse(matrix: Array) -> Array:
    """Invert a matrix, in blocks if it is large. It has no derivative: use `solve` for that."""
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


class _PartialSum(NamedTuple):
    """The sum of the first `2^steps` powers of P, and the next power."""

    total: Array
    power: Array
    steps: int


def doubled(matrix: Array) -> Array:
    """Invert a chain's `I - P`, on the last two axes, by matrix products alone.

    Each step doubles the number of terms of `I + P + P^2 + ...`, so the steps number the logarithm
    of the longest excursion, however many rows there are. Nothing is subtracted.
    """
    unit = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    scale = 1 / jnp.diagonal(matrix, axis1=-2, axis2=-1)
    moving = jnp.where(unit > 0, 0.0, -matrix * scale[..., None])

    def is_unfinished(total: Array, power: Array) -> Array:
        # Entry by entry, since the tiny ones must keep their digits too.
        return (jnp.abs(power) > jnp.finfo(matrix.dtype).eps * jnp.abs(total)).any(axis=(-2, -1))

    def double(state: _PartialSum) -> _PartialSum:
        total, power, count = state
        return _PartialSum(total + power @ total, power @ power, count + 1)

    total, power, _ = lax.while_loop(
        lambda state: (
            is_unfinished(state.total, state.power).any() & (state.steps < MOST_DOUBLINGS)
        ),
        double,
        _PartialSum(unit + 0 * moving, moving, 0),
    )
    return jnp.where(
        is_unfinished(total, power)[..., None, None], jnp.nan, total * scale[..., None, :]
    )


def chain_inverse(matrix: Array) -> Array:
    """Invert `I - P` on the first two axes, in whichever way suits the device."""
    matrix = lax.stop_gradient(matrix)
    on_cpu = inverse if matrix.ndim == 2 else swept

    def by_products(matrix: Array) -> Array:
        return jnp.moveaxis(doubled(jnp.moveaxis(matrix, (0, 1), (-2, -1))), (-2, -1), (0, 1))

    if len(matrix) <= FEW_ROWS:
        return on_cpu(matrix)
    return lax.platform_dependent(matrix, cpu=on_cpu, default=by_products)


def solve(matrix: Array, sides: Array, invert: Callable[[Array], Array] = inverse) -> Array:
    """Return `matrix^-1 sides`, differentiated implicitly with the same inverse."""
    inverted = invert(matrix)
    return lax.custom_linear_solve(
        lambda x: matrix @ x, sides, lambda _, b: inverted @ b, lambda _, b: inverted.T @ b
    )
