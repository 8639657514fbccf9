"""A branch is a stretch of the observations on which an update is smooth and monotone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.dynamics import Recursion, span_of
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Observed, vector
from jaxspc.exact.structure import Analysed
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.crossing import crossing
from jaxspc.processes import Process

# How many changes of sign are sought in each function, and on how many points.
MOST_ROOTS, SCANNED = 3, 128
# Depths below the start, in spans, at which a chart without a floor may come to rest.
DEPTHS = np.r_[0, np.geomspace(0.05, 1e4, 47)]


def reach(chart: Analysed, processes: tuple[Process, ...], times: float = 1) -> tuple[Real, Real]:
    """Return the range of observations that do not signal alone, `times` as wide at open ends."""
    ends = []
    for observed in (Observed(process, chart.sign) for process in processes):
        mean, pairs = observed.moments()[0], zip(observed.support(), observed.reach(), strict=True)
        far = lax.stop_gradient
        ends.append([far(mean + times * (x - mean)) if end is None else end for end, x in pairs])
    least, most = zip(*ends, strict=True)
    cut = () if chart.cut is None else (chart.cut,)
    return reduce(jnp.minimum, least), reduce(jnp.minimum, cut, reduce(jnp.maximum, most))


def corners(chart: Analysed, statistic: Array, least: Real, most: Real) -> Array:
    """Return the corners along a new first axis, in no order, moved into the range."""
    found = [jnp.clip(z + 0 * statistic, least, most)[None] for z in chart.corners_at(statistic)]
    return jnp.concatenate(found) if found else jnp.zeros((0, *statistic.shape))


def either_side(z: Array, sd: Real) -> Array:
    """Return points just below and just above each corner, since the update may jump there."""
    nudge = precision(1e-13, 1e-6) * (sd + jnp.abs(z))
    return jnp.concatenate([z - nudge, z + nudge])


def invariant_floor(
    chart: Analysed, processes: tuple[Process, ...], candidate: Real | None = None
) -> Array:
    """Return a value that the statistic cannot fall below, from anywhere that it can be.

    The update need not rise with the statistic, so every value up to the limit is tried as a
    source. `candidate` is tried as a floor too.
    """
    (least, most), sd = reach(chart, processes), processes[0].moments()[1]
    usual = least + (most - least) * np.linspace(0, 1, 17)
    upper, start = chart.limits()[1], chart.start
    highest = jnp.maximum(start, upper)
    start = start if chart.first is None else jnp.minimum(start, jnp.min(chart.first(usual)))
    start = jnp.minimum(start, upper)
    span = jnp.maximum(jnp.abs(upper), upper - start)
    span = jnp.maximum(span, jnp.ptp(chart.update(start, usual[7:10])) / 100)
    # A copy, since JAX remembers an array's precision even across a switch of float64.
    below = start - span * DEPTHS.copy()
    kinks = either_side(vector([*chart.kinks, *chart.statistic_turns]), span)
    others = jnp.concatenate([vector([jnp.minimum(start, 0.0), candidate, highest]), kinks])
    above = start + (upper - start) * np.linspace(0, 1, 33)[1:]
    y = jnp.concatenate([below, above, jnp.where(others < highest, others, highest)])
    bends = jnp.clip(either_side(corners(chart, y, least, most), sd), least, most)
    lowest = jnp.min(chart.update(y, jnp.concatenate([usual[:, None] + 0 * y, bends])), axis=0)
    # For each source, the least landing from there or from any source above it.
    lowest = jnp.where(y >= y[:, None], lowest, jnp.inf).min(axis=1)
    is_floor = (lowest >= y - precision(1e-12, 1e-6) * (span + jnp.abs(y))) & (y <= start)
    floor = jnp.where(is_floor, lowest, -jnp.inf).max()
    return lax.stop_gradient(jnp.minimum(floor, upper - 1e-3 * span))


def _sign_changes(functions: Callable[[Array], Array], grid: Array) -> tuple[Array, Array, Array]:
    """Find the first `MOST_ROOTS` changes of sign along axis 1 of a sorted grid.

    `functions` acts elementwise, with a function for each entry of axis 0. Returns the roots,
    whether each exists, and the greatest number of changes.
    """
    signs = jnp.sign(functions(grid))
    # A zero on the grid takes the last sign before it, so that a flat stretch is no change.
    places = np.arange(grid.shape[1]).reshape(-1, *(1,) * (grid.ndim - 2))
    signs = jnp.take_along_axis(signs, lax.cummax(jnp.where(signs != 0, places, 0), axis=1), 1)
    passed = jnp.cumsum(signs[:, 1:] * signs[:, :-1] < 0, axis=1)
    wanted = np.arange(MOST_ROOTS).reshape(-1, *(1,) * (grid.ndim - 1))
    cell = jnp.sum(passed[:, None] <= wanted, axis=2)
    exists, cell = cell < grid.shape[1] - 1, jnp.minimum(cell, grid.shape[1] - 2)
    low, high = (jnp.take_along_axis(grid, cell + step, axis=1) for step in (0, 1))
    return crossing(functions, 0.0, low, high)[0], exists, passed.max()


def with_hidden_kinks(chart: Recursion, low: Real, high: Real) -> Recursion:
    """Return the chart with the kinks between `low` and `high` that take a search.

    A slot that is not needed holds `high`.
    """
    if not (isinstance(chart, Analysed) and chart.kink_switches):
        return chart
    functions = chart.kink_switches

    def each(y: Array) -> Array:
        return jnp.stack([one(part, 0.0) for one, part in zip(functions, y, strict=True)])

    # Two roots may lie as close as they like on either side of a turn.
    known = jnp.clip(vector([*chart.kinks, *chart.statistic_turns]), low, high)
    grid = jnp.sort(jnp.concatenate([low + (high - low) * np.linspace(0, 1, 4 * SCANNED), known]))
    grid = jnp.broadcast_to(lax.stop_gradient(grid), (len(functions), len(grid)))
    roots, exists, _ = _sign_changes(each, grid)
    found = jnp.where(exists, roots, high).ravel()
    return replace(chart, kinks=(*chart.kinks, *found), kink_switches=())


def with_hidden_corners(chart: Analysed, processes: tuple[Process, ...]) -> tuple[Analysed, Bool]:
    """Return the chart with the corners and turns that take a search, and whether all were found.

    Each must stand still, or move in a straight line with the statistic.
    """

    def slope(y: Real, z: Real) -> Array:
        value = jax.jvp(lambda z: chart.update(y, z), (z,), (jnp.ones_like(z),))[1]
        return jnp.asarray(value)

    functions: list[Callable[[Real, Real], Real]] = [slope] * chart.may_turn + [*chart.switches]
    if not functions:
        return chart, True
    (least, most), (lower, upper) = reach(chart, processes), chart.limits()
    mean, sd = Observed(processes[0], chart.sign).moments()
    span = span_of(lower, upper, chart.start, chart.barrier, centred=True)
    span = jnp.where(span > 0, span, jnp.abs(upper)) / 3
    y = lax.stop_gradient(upper - span * np.array([0.13, 1.13, 2.13]))

    def each(z: Array) -> Array:
        """The first axis has one entry for each function, and the last for each statistic."""
        return jnp.stack([one(y, part) + 0 * part for one, part in zip(functions, z, strict=True)])

    first, last = jnp.arcsinh((least - mean) / sd), jnp.arcsinh((most - mean) / sd)
    even = mean + sd * jnp.sinh(first + (last - first) * (np.arange(SCANNED) + 0.4137) / SCANNED)
    # Two roots may lie as close as they like on either side of a known turn or corner.
    known = jnp.clip(either_side(corners(chart, y, least, most), sd), even[0], even[-1])
    grid = jnp.sort(jnp.concatenate([even[:, None] + 0 * y, known]), axis=0)
    grid = jnp.broadcast_to(lax.stop_gradient(grid), (len(functions), *grid.shape))
    roots, is_met, most_changes = _sign_changes(each, grid)
    roots, is_met = roots.reshape(-1, 3), is_met.reshape(-1, 3)
    is_straight = jnp.abs(roots @ np.array([1.0, -2.0, 1.0])) <= precision(1e-5, 1e-3) * sd
    exists, lean = is_met.all(axis=1) & is_straight, (roots[:, 0] - roots[:, 2]) / (y[0] - y[2])
    is_found = (most_changes <= MOST_ROOTS) & (exists == is_met.any(axis=1)).all()

    def hidden(statistic: Real) -> list[Array]:
        return [
            jnp.where(exists[i], roots[i, 1] + lean[i] * (statistic - y[1]), 1e30)
            for i in range(len(roots))
        ]

    turn = chart.turn or ((lambda statistic: hidden(statistic)[0]) if chart.may_turn else None)
    found = replace(chart, corners=lambda y: [*chart.corners_at(y), *hidden(y)], turn=turn)
    return found, is_found | (most_changes <= chart.declared)


def chances(
    observed: Observed, z: Array, is_least: Array, is_most: Array
) -> Callable[[int | slice, int | slice], Array]:
    """Return a function for the probability between two entries of `z`, from the nearer tail.

    What lies beyond an entry that `is_least` or `is_most` is counted with it.
    """
    below = jnp.where(is_least, 0.0, jnp.where(is_most, 1.0, observed.below(z)))
    above = jnp.where(is_least, 1.0, jnp.where(is_most, 0.0, observed.above(z)))

    def between(first: int | slice, second: int | slice) -> Array:
        is_left = below[..., first] + below[..., second] < 1
        rise = below[..., second] - below[..., first]
        return jnp.where(is_left, rise, above[..., first] - above[..., second])

    return between
