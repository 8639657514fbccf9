"""A dense batch holds far less information than it has points: solve on nodes, and interpolate.

Lines through the batch's box show how many Chebyshev nodes each axis needs. The interpolant stands
only if its coefficients have died away, and it meets direct solves on those lines, at the box's
corners and at some of the batch's own points. Otherwise the caller solves them all.
Nothing is kept from one call to the next.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxspc.core import compact, whole_leaves
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.chebyshev import Axis, coefficients, tail
from jaxspc.runtime.batch import Batch, Layout, float_type
from jaxspc.runtime.evaluation import evaluate, flops_a_point
from jaxspc.runtime.host import elementwise
from jaxspc.runtime.narrowing import candidates, narrowed
from jaxspc.runtime.solver import Solver

FEWEST_POINTS = 2048
MOST_AXES = 4
# An axis with no more values than this is solved at each of them.
FEW_VALUES = 6
CHECKS = 64
# The interpolant's share of the error that a solver allows itself.
SHARE = 0.25
# A solve takes about as long as this many operations of a matrix product, a float of footprint.
FLOPS_A_FLOAT = 240

# Solves every element of a batch.
Direct = Callable[[Solver, Any], np.ndarray]


def _axis(leaf: np.ndarray, is_whole: bool) -> Axis | None:
    """None for a leaf that does not vary after all."""
    low, high = leaf.min(), leaf.max()
    if low == high:
        return None
    glance = leaf.ravel()[:: max(leaf.size // 61, 1)]
    if is_whole or len(set(glance.tolist())) <= FEW_VALUES:
        values = np.unique(leaf)
        if is_whole or len(values) <= FEW_VALUES:
            return Axis(low, high, values)
    # Functions of a positive field are smoother in its logarithm. But a range that only happens
    # to start just above 0 would then spend its nodes where there are no points.
    is_wide = low > 0 and high > 3 * low
    return Axis(low, high, None, is_wide and (high < 25 * low or np.median(glance) < high / 5))


class _Box:
    """Solves at points of a batch's box."""

    def __init__(
        self, solver: Solver, directly: Direct, shared: Batch, axes: dict[int, Axis]
    ) -> None:
        self.solver, self.directly, self.shared, self.axes = solver, directly, shared, axes
        self.like: Any = None

    def _at(self, points: list[np.ndarray]) -> Any:
        leaves = list(self.shared.leaves)
        for index, values in zip(self.axes, points, strict=True):
            leaves[index] = values.astype(float_type(), copy=False)
        return self.shared.layout.arguments(leaves)

    def cost(self, points: list[np.ndarray]) -> float:
        """Of a typical solve, in operations of a matrix product."""
        solver = self.solver
        required_nodes = np.median(
            elementwise(type(solver).required_nodes, self._at(points), solver)
        )
        size = next((size for size in solver.sizes if size >= required_nodes), solver.sizes[0])
        return FLOPS_A_FLOAT * solver.memory_per_element(size, 0) * solver.solves

    def curves(self, points: list[np.ndarray]) -> np.ndarray | None:
        """A row for each point, whose coordinates are listed by axis. None if any is unsound."""
        values = self.directly(self.solver, self._at(points))
        if self.like is None:
            self.like = np.array(values.max(axis=0))
            self.like.flat[0] = np.abs(values.reshape(len(values), -1)[:, 0]).min()
        curves = self.solver.to_curves(values, self.like)
        return curves if curves.ndim == 2 and np.isfinite(curves).all() else None


def _lines(axes: list[Axis], length: int) -> dict[int, list[np.ndarray]]:
    """For each axis that is interpolated, the box's edges along it and its middle line."""
    found = {}
    for along, axis in enumerate(axes):
        if axis.values is None:
            others = axes[:along] + axes[along + 1 :]
            places = list(itertools.product(*((one.low, one.high) for one in others)))
            places += [tuple(one.middle() for one in others)] * bool(others)
            columns = list(np.repeat(places, length, axis=0).T)
            found[along] = [
                *columns[:along],
                np.tile(axis.nodes(length), len(places)),
                *columns[along:],
            ]
    return found


def _allowed(curves: np.ndarray, tolerance: float) -> np.ndarray:
    """The first curve is a logarithm. Any others are slopes, judged against their own size."""
    return tolerance * np.r_[1.0, 4 * np.abs(curves[:, 1:]).max(axis=0) + 1e-300]


def _fitted(box: _Box, columns: list[np.ndarray], tolerance: float) -> Any:
    """Each curve over the whole batch; None if solving every point is better."""
    axes, shape = list(box.axes.values()), np.broadcast_shapes(*(x.shape for x in columns))
    count = math.prod(shape)
    # The golden ratio spreads the checks evenly, whatever the batch's own pattern.
    places = np.unravel_index((np.arange(CHECKS) * 0.6180339887 % 1 * count).astype(int), shape)
    # The nodes stop just short of the box's ends, where a field may be invalid or a formula change.
    corners = zip(*itertools.product(*((axis.low, axis.high) for axis in axes)), strict=True)
    points = [
        np.concatenate([np.broadcast_to(column, shape)[places], ends])
        for column, ends in zip(columns, corners, strict=True)
    ]
    edges = sum(axis.values is None for axis in axes) * (2 ** (len(axes) - 1) + (len(axes) > 1))
    digits = round(-math.log10(tolerance))
    length = min(count // (24 * max(edges, 1)), max(digits * (6 if len(axes) < 3 else 3), 12))
    if length < 12:
        return None
    pilot = _lines(axes, length)
    probes = [np.concatenate(parts) for parts in zip(points, *pilot.values(), strict=True)]
    if (found := box.curves(probes)) is None:
        return None
    allowed = _allowed(found, tolerance)
    counts = [len(axis.values) if axis.values is not None else 0 for axis in axes]
    share = 1 / max(len(pilot), 1)
    on_lines = np.split(found[len(points[0]) :], len(pilot) or 1)
    for along, rows in zip(pilot, on_lines, strict=False):
        series = coefficients(rows.reshape(-1, length, rows.shape[1]) / allowed, [1])
        counts[along] = tail(series, 1).needed(share)
    budget, cost, plain = count / 2, box.cost(points), axes

    def pays(solves: float, counts: list[int]) -> bool:
        return (budget - solves) * cost > count * len(allowed) * flops_a_point(
            counts, axes, columns
        )

    def in_errors(points: list[np.ndarray]) -> np.ndarray | None:
        curves = box.curves(points)
        return None if curves is None else curves / allowed

    if lines := candidates(axes, counts):
        # At best each axis keeps half its nodes.
        fewest = [n // 2 if along in lines else n for along, n in enumerate(counts)]
        if not pays(sum(lines.values()) + math.prod(fewest), fewest):
            return None
        if (fewer := narrowed(in_errors, axes, counts, share, budget)) is None:
            return None
        axes, counts, budget = fewer
    for _ in range(3):
        lengths = [
            n if a.values is None else len(a.values) for a, n in zip(axes, counts, strict=True)
        ]
        if not pays(math.prod(lengths), lengths):
            return None
        budget -= math.prod(lengths)
        grid = np.meshgrid(*map(Axis.nodes, axes, counts), indexing="ij")
        if (curves := box.curves([values.ravel() for values in grid])) is None:
            return None
        whole_axes = [along for along in pilot if axes[along].terms is None]
        series = coefficients(curves.reshape(*lengths, -1), whole_axes)
        narrow = [along for along in pilot if along not in whole_axes]
        tails = {along: tail(series / allowed, along, narrow) for along in whole_axes}
        short = [along for along, one in tails.items() if one.error > share]
        if sum(one.error for one in tails.values()) <= 2:
            whole, reached = evaluate(series, axes, columns, probes)
            misses = np.abs(reached - found) / allowed
            # At a corner every term errs in full.
            misses[CHECKS : len(points[0])] *= 2 * SHARE
            # What narrowing loses is uneven, and may be a few times what the probes see.
            if (misses <= (0.7 if narrow else 2)).all():
                return whole
            short, axes = list(tails), plain
        for along in short:
            counts[along] = max(tails[along].needed(share), 5 * counts[along] // 4 + 1)
    return None


@np.errstate(all="ignore")
def interpolated(solver: Solver, arguments: Any, directly: Direct) -> np.ndarray | None:
    """The values of a concrete batch, or None where it is not worth it or not accurate."""
    leaves, structure = jax.tree.flatten(arguments)
    if all(isinstance(leaf, float) or leaf.size == 1 for leaf in leaves):
        return None
    layout, leaves = Layout.of(leaves, structure), [np.asarray(x, float_type()) for x in leaves]
    count = math.prod(shape := layout.batch_shape(leaves))
    if count < FEWEST_POINTS or not (accuracy := solver.smooth_to(arguments)):
        return None
    leaves, axes = list(map(compact, leaves)), {}
    for index, (leaf, is_whole) in enumerate(zip(leaves, whole_leaves(arguments), strict=True)):
        if (axis := _axis(leaf, is_whole)) is not None:
            axes[index] = axis
    if (
        not 0 < len(axes) <= MOST_AXES
        or not np.isfinite([axis[:2] for axis in axes.values()]).all()
    ):
        return None
    columns = [leaves[index] for index in axes]
    box = _Box(solver, directly, Batch(layout, [np.asarray(x.flat[0]) for x in leaves], 1), axes)
    if (curves := _fitted(box, columns, max(SHARE * accuracy, precision(0.0, 2e-5)))) is None:
        return None
    values = solver.from_curves(curves, box.like)
    values = values.astype(float_type(), copy=False)
    return (
        values
        if values.shape == shape + box.like.shape
        else np.broadcast_to(values, shape + box.like.shape).copy()
    )
