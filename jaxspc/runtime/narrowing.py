"""With three axes or more, most of a tensor grid is redundant.

Along one axis the curves through all the other axes' points are mixtures of a few. Some lines
find those, and as many nodes then fix any mixture (Hashemi and Trefethen, 2017).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from jaxspc.numerics.chebyshev import Axis, coefficients, tail

# Lines beyond the number of curves that they showed, which vouch that there are no more.
SPARE_LINES = 5
# What a line may lose, as a share of the axis' error: the lines not seen lose more.
LOSS = 0.015
FEWEST_NODES = 8
# Their multiples spread points evenly over up to three other axes.
STRIDES = np.array([0.8191725134, 0.6710436067, 0.5497004779])

# From points' coordinates, listed by axis, to a row of curves for each, in units of their error.
Curves = Callable[[list[np.ndarray]], np.ndarray | None]


def _first_lines(count: int) -> int:
    return min(count, count // 5 + 17) + SPARE_LINES


def candidates(axes: list[Axis], counts: list[int]) -> dict[int, int]:
    """The axes whose lines cost far less than the grid, and the solves that they take at least."""
    costs = {
        along: count * _first_lines(count)
        for along, count in enumerate(counts)
        if axes[along].values is None and count >= FEWEST_NODES and len(axes) > 2
    }
    return {along: cost for along, cost in costs.items() if 4 * cost < math.prod(counts)}


def _lines(axes: list[Axis], along: int, count: int, first: int, last: int) -> list[np.ndarray]:
    """The box's edges come first. The rest crowd towards its faces, as nodes do."""
    others = axes[:along] + axes[along + 1 :]
    edges = list(itertools.product((0.0, 1.0), repeat=len(others)))
    shares = np.concatenate([edges, (0.5 + np.outer(np.arange(last), STRIDES[: len(others)])) % 1])
    columns = []
    for axis, share in zip(others, shares[first:last].T, strict=True):
        nodes = axis.nodes(997)
        columns.append(np.repeat(nodes[np.rint(share * (len(nodes) - 1)).astype(int)], count))
    return [*columns[:along], np.tile(axes[along].nodes(count), last - first), *columns[along:]]


def _skeleton(span: np.ndarray) -> np.ndarray:
    """As many rows as columns, each the furthest from the span of those before."""
    rows, rest = [], span.copy()
    for _ in range(span.shape[1]):
        lengths = np.einsum("ij,ij->i", rest, rest)
        rows.append(row := int(lengths.argmax()))
        rest -= np.outer(rest @ rest[row], rest[row] / lengths[row])
    return np.array(rows)


def _span(lines: np.ndarray, loss: float) -> np.ndarray:
    """Orthogonal curves, as columns, that hold every line to within `loss` on average."""
    count = lines.shape[1]
    vectors, sizes, _ = np.linalg.svd(lines.swapaxes(0, 1).reshape(count, -1), full_matrices=False)
    return vectors[:, : max(int((sizes > loss * math.sqrt(count)).sum()), 1)]


def _through_skeleton(axis: Axis, span: np.ndarray, length: int) -> Axis:
    rows = _skeleton(span)
    terms = coefficients(np.linalg.solve(span[rows].T, span.T), [1])[:, :length]
    return axis._replace(values=axis.nodes(len(span))[rows], terms=terms)


def narrowed(
    curves: Curves, axes: list[Axis], counts: list[int], share: float, budget: float
) -> tuple[list[Axis], list[int], float] | None:
    """The axes, some with fewer nodes; the terms that each needs; and what is left of `budget`.

    An axis may err by `share`. None if a solve was unsound.
    """
    found, counts = list(axes), list(counts)
    seen: dict[int, list[np.ndarray]] = {along: [] for along in candidates(axes, counts)}
    wanted = {along: (0, _first_lines(counts[along])) for along in seen}
    while wanted:
        sizes = [counts[along] * (last - first) for along, (first, last) in wanted.items()]
        if 2 * sum(sizes) > budget:
            break
        asked = [_lines(axes, along, counts[along], *ends) for along, ends in wanted.items()]
        if (rows := curves([np.concatenate(parts) for parts in zip(*asked, strict=True)])) is None:
            return None
        budget -= sum(sizes)
        for along, own in zip(list(wanted), np.split(rows, np.cumsum(sizes)), strict=False):
            count, last = counts[along], wanted.pop(along)[1]
            seen[along].append(own.reshape(-1, count, own.shape[1]))
            lines = np.concatenate(seen[along])
            # The worst line is judged, not their sum.
            decay = tail(coefficients(lines.swapaxes(0, 1).reshape(count, -1), [0]), 0)
            if decay.error > share:
                counts[along] = max(decay.needed(share), 9 * count // 8 + 1)
                seen[along], wanted[along] = [], (0, _first_lines(counts[along]))
            elif (span := _span(lines, LOSS * share)).shape[1] >= count:
                continue
            elif span.shape[1] + SPARE_LINES > last:
                wanted[along] = last, last + max(count // 5, SPARE_LINES + 1)
            else:
                found[along] = _through_skeleton(axes[along], span, decay.needed(share / 2))
    return found, counts, budget
