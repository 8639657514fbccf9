"""Evaluates a Chebyshev series at a batch's points, in the way that suits their layout."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add, mul

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import RealArray, is_double
from jaxspc.numerics.chebyshev import Axis, polynomials, product
from jaxspc.runtime.devices import on_all_cores
from jaxspc.runtime.programs import OLDER_GENERATOR, WIDE_VECTORS, program

# Floats in the largest array of one piece of the work: it should stay in a core's cache.
PIECE = 2**18
# A table is this many times finer than its series, and is read through this many points an axis.
OVERSAMPLING, STENCIL = 5, 6
TABLE_ROOM = 2**17
POINTS_A_CALL = 2**13

# From some points' coordinates, listed by axis, to a row for each series.
Piece = Callable[[list[np.ndarray]], np.ndarray]


def _is_grid(columns: list[np.ndarray]) -> bool:
    shape = np.broadcast_shapes(*(column.shape for column in columns))
    return math.prod(column.size for column in columns) == math.prod(shape)


def _table_shape(counts: Sequence[int]) -> list[int]:
    return [OVERSAMPLING * count + STENCIL for count in counts]


def _suits_a_table(counts: Sequence[int], axes: list[Axis]) -> bool:
    is_plane = len(axes) == 2 and all(axis.values is None for axis in axes) and is_double()
    return is_plane and math.prod(counts) > 1000 and math.prod(_table_shape(counts)) <= TABLE_ROOM


def flops_a_point(counts: list[int], axes: list[Axis], columns: list[np.ndarray]) -> float:
    """Return what `evaluate` costs for each point and series, in operations of a matrix product."""
    if _is_grid(columns):
        return 2.0 * max(counts)
    if _suits_a_table(counts, axes):
        return 800.0
    return 2.0 * math.prod(counts) + 60 * sum(counts)


def _on_a_grid(series: np.ndarray, axes: list[Axis], columns: list[np.ndarray]) -> np.ndarray:
    """Evaluate on a grid, where each coordinate takes one matrix product."""
    for axis, column in zip(axes, columns, strict=True):
        rows = series.reshape(len(series), -1).T
        found = product(rows, axis.basis(column.ravel(), len(series)))
        series = found.reshape(*series.shape[1:], column.size)
    places = [place for column in columns for place in np.flatnonzero(np.array(column.shape) > 1)]
    shape = np.broadcast_shapes(*(column.shape for column in columns))
    spread = series.reshape(len(series), *(shape[place] for place in places))
    return spread.transpose(0, *(1 + np.argsort(places))).reshape(len(series), *shape)


def _summed(series: np.ndarray, axes: list[Axis]) -> Piece:
    """Sum the longest axis by a matrix product, and the others point by point."""
    order = np.argsort(series.shape[:-1])[::-1].tolist()
    series = series.transpose(*order, len(axes))
    matrix = np.ascontiguousarray(series.reshape(len(series), -1).T)

    def piece(columns: list[np.ndarray]) -> np.ndarray:
        bases = [axes[i].basis(columns[i], n) for i, n in zip(order, series.shape, strict=False)]
        found = product(matrix, bases[0])
        for basis in bases[1:]:
            found = np.einsum("irn,in->rn", found.reshape(len(basis), -1, found.shape[1]), basis)
        return found

    return piece


def _lagrange(place: Array, length: Array) -> tuple[Array, list[Array]]:
    """Return the first of the points that surround a place in a table, and all their weights."""
    first = jnp.clip(jnp.floor(place) - (STENCIL // 2 - 1), 0, length - STENCIL)
    gaps = [place - first - point for point in range(STENCIL)]
    weights = [
        reduce(mul, (gaps[other] * (1 / (own - other)) for other in range(STENCIL) if other != own))
        for own in range(STENCIL)
    ]
    return first.astype(jnp.int32), weights


@program(settings=(WIDE_VECTORS, OLDER_GENERATOR))
def _read(table: Array, shape: RealArray, scaled: RealArray) -> Array:
    """Interpolate in a flattened table of this shape, at points in [-1, 1] x [-1, 1]."""
    (row, down), (column, across) = (
        _lagrange((s + 1) * ((length - 1) / 2), length)
        for s, length in zip(scaled, shape, strict=True)
    )
    width = shape[1].astype(jnp.int32)

    def along_row(i: int) -> Array:
        entries = (
            table.at[(row + i) * width + column + j].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            for j in range(STENCIL)
        )
        return reduce(add, map(mul, across, entries))

    return reduce(add, map(mul, down, map(along_row, range(STENCIL))))


def _tabulated(series: np.ndarray, axes: list[Axis]) -> Piece:
    """Tabulate the series finely, so that a few neighbours in the table give any point."""
    shape = _table_shape(series.shape[:2])
    rows, across = (
        polynomials(np.linspace(-1, 1, length), count)
        for length, count in zip(shape, series.shape, strict=False)
    )
    tables = []
    for curve in np.moveaxis(series, -1, 0):
        table = np.empty(TABLE_ROOM)
        np.matmul(rows.T @ curve, across, out=table[: math.prod(shape)].reshape(shape))
        tables.append(jax.device_put(table))

    def piece(columns: list[np.ndarray]) -> np.ndarray:
        scaled, count = np.zeros((2, POINTS_A_CALL)), len(columns[0])
        scaled[:, :count] = list(map(Axis.scaled, axes, columns))
        lengths = np.array(shape, float)
        return np.array([np.asarray(_read(table, lengths, scaled))[:count] for table in tables])

    return piece


def evaluate(
    series: np.ndarray, axes: list[Axis], columns: list[np.ndarray], probes: list[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Evaluate each series along the last axis, at the broadcast `columns` and at `probes`.

    The probes go the same way as the rest wherever that way has an error of its own.
    """
    shape = np.broadcast_shapes(*(column.shape for column in columns))
    columns = [np.array(column, ndmin=len(shape), copy=None) for column in columns]
    is_grid, counts = _is_grid(columns), series.shape[:-1]
    if not is_grid and _suits_a_table(counts, axes):
        piece, stride = _tabulated(series, axes), POINTS_A_CALL
    else:
        piece = _summed(series, axes)
        stride = max(PIECE // max(max(counts), series.size // max(counts)), 256)

    def pieces(flat: list[np.ndarray]) -> list[Callable[[], np.ndarray]]:
        starts = range(0, len(flat[0]), stride)
        return [partial(piece, [x[start : start + stride] for x in flat]) for start in starts]

    checks = pieces(probes)
    rest = [] if is_grid else pieces([np.broadcast_to(x, shape).ravel() for x in columns])
    found = on_all_cores(checks + rest)
    if is_grid:
        curves = _on_a_grid(series, axes, columns)
    else:
        curves = np.concatenate(found[len(checks) :], axis=1).reshape(-1, *shape)
    return list(curves), np.concatenate(found[: len(checks)], axis=1).T
