"""Solves a dense batch on Chebyshev nodes, and interpolates between them.

The caller vouches that the function is smooth, and states the scale below which it has no
features. Lines through the batch's box show how many nodes each axis needs. The interpolant stands
only if neighbouring nodes are closer than that scale, its coefficients have died away, and it meets
direct solves on those lines, at the box's corners and at some of the batch's own points.
Nothing is kept from one call to the next.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxspc.core import Real, compact, whole_leaves
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.chebyshev import Axis, coefficients, tail
from jaxspc.runtime.batch import Batch, Layout, float_type
from jaxspc.runtime.interpolants import evaluate, flops_a_point
from jaxspc.runtime.jacobian import Jacobian
from jaxspc.runtime.refinement import Refinement, refine, required_nodes
from jaxspc.runtime.replay import elementwise
from jaxspc.runtime.solver import Solver

A = TypeVar("A")
# Some points, as an array of coordinates for each axis.
Points = list[np.ndarray]

FEWEST_POINTS = 2048
MOST_AXES = 4
# Even a function that looks constant gets nodes enough to measure the gaps between them.
FEWEST_NODES = 3
# An axis with no more values than this is solved at each of them.
FEW_VALUES = 6
# So many of the batch's own points are solved directly, as a check.
CHECKS = 64
# The interpolant's share of the error that a solver allows itself.
SHARE = 0.25
# A solve takes about as long as this many operations of a matrix product, for each float it holds.
FLOPS_A_FLOAT = 240


class Location(NamedTuple):
    """Where one element lies.

    A smooth function may still have a peak that falls between all nodes. So neighbouring nodes
    must differ by less than `scale` in each of the `levels`, and by little in `scale` itself.
    """

    levels: Sequence[Real]
    scale: Real


class Smoothness(NamedTuple):
    """A caller's promise that a function is positive and smooth in all its arguments.

    Attributes:
        accuracy: the relative error of a direct solve.
        location: a top-level function that gives one element's `Location`.
        solves: about how many solves of the solver's size one element takes.
    """

    accuracy: float
    location: Callable[..., Location]
    solves: int = 1


def _axis(leaf: np.ndarray, is_whole: bool) -> Axis | None:
    """Return the range of a leaf, or None if it does not vary after all."""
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


class _Box(Generic[A]):
    """The smallest box that holds a batch, and the function at any points in it."""

    def __init__(
        self, function: Callable[[A], np.ndarray], shared: Batch[A], axes: dict[int, Axis]
    ) -> None:
        self.function, self.shared = function, shared
        self.leaves, self.axes = list(axes), list(axes.values())
        self.has_derivatives = False

    def arguments(self, points: Sequence[np.ndarray]) -> A:
        leaves = list(self.shared.leaves)
        for index, values in zip(self.leaves, points, strict=True):
            leaves[index] = values.astype(float_type(), copy=False)
        return self.shared.layout.arguments(leaves)

    def logarithms(self, points: Points) -> np.ndarray | None:
        """Return a row for each point: the log value, then its derivatives. None if any failed."""
        values = self.function(self.arguments(points))
        self.has_derivatives, table = values.ndim > 1, values.reshape(len(values), -1)
        rows = np.concatenate([np.log(table[:, :1]), table[:, 1:] / table[:, :1]], axis=1)
        return rows if np.isfinite(rows).all() else None

    def values(self, logarithms: list[np.ndarray]) -> np.ndarray:
        """Undo `logarithms`, whose columns come as a list."""
        value = np.exp(logarithms[0])
        if not self.has_derivatives:
            return value
        return np.stack([value, *(value * slope for slope in logarithms[1:])], axis=-1)

    def gaps(self, location: Callable[..., Location], nodes: Points) -> list[float]:
        """Return the widest gap between neighbouring nodes along each axis, in units of scale."""
        levels, scale = elementwise(location, self.arguments(np.ix_(*nodes)))
        scale, widest = np.array(scale, ndmin=len(nodes)), [0.0] * len(nodes)
        for level, along in itertools.product(levels, range(len(nodes))):
            if self.axes[along].values is None:
                here, unit = (np.moveaxis(x, along, 0) for x in np.broadcast_arrays(level, scale))
                moved = np.abs(np.diff(here, axis=0)) / np.minimum(unit[1:], unit[:-1])
                stretched = 2 * np.abs(np.diff(np.log(unit), axis=0))
                widest[along] = np.max([moved, stretched], initial=widest[along])
        return widest


def _pilot_lines(axes: list[Axis], length: int) -> dict[int, Points]:
    """Return the box's edges along each axis that is interpolated, and its middle line."""
    found = {}
    for along, axis in enumerate(axes):
        if axis.values is None:
            others = axes[:along] + axes[along + 1 :]
            places = list(itertools.product(*((one.low, one.high) for one in others)))
            places += [tuple(one.middle() for one in others)] * bool(others)
            columns = list(np.repeat(places, length, axis=0).T)
            nodes = np.tile(axis.nodes(length), len(places))
            found[along] = [*columns[:along], nodes, *columns[along:]]
    return found


def _check_points(axes: list[Axis], columns: Points) -> Points:
    """Return `CHECKS` of the batch's own points, and then the corners of its box."""
    shape = np.broadcast_shapes(*(column.shape for column in columns))
    # The golden ratio spreads the checks evenly, whatever the batch's own pattern.
    flat = (np.arange(CHECKS) * 0.6180339887 % 1 * math.prod(shape)).astype(int)
    # The nodes stop just short of the box's ends, where a field may be invalid or a formula change.
    corners = zip(*itertools.product(*((axis.low, axis.high) for axis in axes)), strict=True)
    return [
        np.concatenate([np.broadcast_to(column, shape)[np.unravel_index(flat, shape)], ends])
        for column, ends in zip(columns, corners, strict=True)
    ]


def _cost_of_a_solve(solver: Solver[A], arguments: A) -> float:
    """Return the time for a typical one of these elements, in operations of a matrix product."""
    nodes = np.median(required_nodes(solver, arguments))
    size = next((size for size in solver.sizes if size >= nodes), solver.sizes[0])
    return FLOPS_A_FLOAT * solver.memory_per_element(size, 0)


def _interpolant(
    box: _Box[A], solver: Solver[A], smoothness: Smoothness, columns: Points
) -> list[np.ndarray] | None:
    """Return the columns of `logarithms` over the whole batch, or None if solving it is better."""
    axes, count = box.axes, math.prod(np.broadcast_shapes(*(x.shape for x in columns)))
    tolerance = max(SHARE * smoothness.accuracy, precision(0.0, 2e-5))
    lines = sum(axis.values is None for axis in axes) * (2 ** (len(axes) - 1) + (len(axes) > 1))
    digits = round(-math.log10(tolerance))
    length = min(count // (24 * max(lines, 1)), max(digits * (6 if len(axes) < 3 else 3), 12))
    if length < 12:
        return None
    checks, pilot = _check_points(axes, columns), _pilot_lines(axes, length)
    probes = [np.concatenate(parts) for parts in zip(checks, *pilot.values(), strict=True)]
    if (probed := box.logarithms(probes)) is None:
        return None
    # A derivative's error is judged against its own size.
    allowed = tolerance * np.r_[1.0, 4 * np.abs(probed[:, 1:]).max(axis=0) + 1e-300]
    counts = [len(axis.values) if axis.values is not None else 0 for axis in axes]
    share = 1 / max(len(pilot), 1)
    for along, rows in zip(
        pilot, np.split(probed[len(checks[0]) :], len(pilot) or 1), strict=False
    ):
        series = coefficients(rows.reshape(-1, length, rows.shape[1]) / allowed, [1])
        counts[along] = max(tail(series, 1).needed(share), FEWEST_NODES)

    budget = count / 2
    cost = smoothness.solves * _cost_of_a_solve(solver, box.arguments(checks))
    for _ in range(4):
        saved = (budget - math.prod(counts)) * cost
        if saved <= count * len(allowed) * flops_a_point(counts, axes, columns):
            return None
        nodes = list(map(Axis.nodes, axes, counts))
        gaps = box.gaps(smoothness.location, nodes)
        if not np.isfinite(gaps).all():
            return None
        if max(gaps) > 1:
            counts = [math.ceil(n * max(1.2 * gap, 1)) for n, gap in zip(counts, gaps, strict=True)]
            continue
        budget -= math.prod(counts)
        grid = np.meshgrid(*nodes, indexing="ij")
        if (on_grid := box.logarithms([values.ravel() for values in grid])) is None:
            return None
        series = coefficients(on_grid.reshape(*counts, -1), list(pilot))
        tails = {along: tail(series / allowed, along) for along in pilot}
        short = [along for along, one in tails.items() if one.error > share]
        if sum(one.error for one in tails.values()) <= 2:
            whole, at_probes = evaluate(series, axes, columns, probes)
            misses = np.abs(at_probes - probed) / allowed
            # At a corner every term errs in full.
            misses[CHECKS : len(checks[0])] *= 2 * SHARE
            if (misses <= 2).all():
                return whole
            short = list(tails)
        for along in short:
            counts[along] = max(tails[along].needed(share), 5 * counts[along] // 4 + 1)
    return None


@np.errstate(all="ignore")
def interpolate(
    function: Callable[[A], np.ndarray], solver: Solver[A], arguments: A, smoothness: Smoothness
) -> np.ndarray | None:
    """Return a function over a concrete batch, or None if interpolating is slower or inaccurate.

    Args:
        function: solves a batch along one axis directly. It gives a positive value for each
            element, or a row with that value and its derivatives.
        solver: the solver that `function` runs, from which its cost is estimated.
    """
    leaves, structure = jax.tree.flatten(arguments)
    if all(isinstance(leaf, float) or leaf.size == 1 for leaf in leaves):
        return None
    layout, leaves = Layout.of(leaves, structure), [np.asarray(x, float_type()) for x in leaves]
    shape = layout.batch_shape(leaves)
    if math.prod(shape) < FEWEST_POINTS or any(layout.own_shapes):
        return None
    leaves, axes = list(map(compact, leaves)), {}
    for index, (leaf, is_whole) in enumerate(zip(leaves, whole_leaves(arguments), strict=True)):
        if (axis := _axis(leaf, is_whole)) is not None:
            axes[index] = axis
    ends = [(axis.low, axis.high) for axis in axes.values()]
    if not 0 < len(axes) <= MOST_AXES or not np.isfinite(ends).all():
        return None
    box = _Box(function, Batch(layout, [np.asarray(x.flat[0]) for x in leaves], 1), axes)
    if (found := _interpolant(box, solver, smoothness, [leaves[index] for index in axes])) is None:
        return None
    values = box.values(found).astype(float_type(), copy=False)
    shape += (len(found),) if box.has_derivatives else ()
    return values if values.shape == shape else np.broadcast_to(values, shape).copy()


def interpolate_or_refine(
    solver: Solver[A],
    arguments: A,
    smoothness: Smoothness | None,
    options: Refinement = Refinement(),
) -> np.ndarray:
    """Return a solver's values for a concrete batch, interpolated if that is allowed and pays."""
    order = 0
    inner = solver
    while isinstance(inner, Jacobian):
        order, inner = order + 1, inner.inner
    if smoothness is not None and order < 2:
        # The nodes stand for a far larger batch, which repays more programs.
        frugal = options._replace(spare_work=options.spare_work / 4)
        smoothness = smoothness._replace(solves=smoothness.solves * (1 + order))
        found = interpolate(
            lambda x: refine(solver, x, frugal).values, solver, arguments, smoothness
        )
        if found is not None:
            return found
    return refine(solver, arguments, options).values
