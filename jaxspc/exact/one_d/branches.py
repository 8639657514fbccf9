"""The stretches of the observations on which a bent update is smooth and monotone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.dynamics import span_of
from jaxspc.core import Value
from jaxspc.exact.chain import Observed
from jaxspc.exact.structure import Analysed
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.crossing import crossing
from jaxspc.processes import Process

# How many changes of sign are sought in each function, and on how many points.
MOST_ROOTS, SCANNED = 3, 128
# Depths below the start, in spans, at which a chart without a floor may come to rest.
DEPTHS = np.r_[0, np.geomspace(0.05, 1e4, 47)]


def reach(chart: Analysed, processes: tuple[Process, ...], times: float = 1) -> tuple[Value, Value]:
    """The observations that occur and do not signal alone; at an open end, `times` as far out."""
    ends = []
    for observed in (Observed(process, chart.sign) for process in processes):
        mean, pairs = observed.moments()[0], zip(observed.support(), observed.reach(), strict=True)
        far = lax.stop_gradient
        ends.append([far(mean + times * (x - mean)) if end is None else end for end, x in pairs])
    least, most = zip(*ends, strict=True)
    cut = () if chart.cut is None else (chart.cut,)
    return reduce(jnp.minimum, least), reduce(jnp.minimum, cut, reduce(jnp.maximum, most))


def corners(chart: Analysed, statistic: Array, least: Value, most: Value) -> Array:
    """The corners along a new first axis, in no order, moved into the range."""
    found = [jnp.clip(z + 0 * statistic, least, most)[None] for z in chart.corners_at(statistic)]
    return jnp.concatenate(found) if found else jnp.zeros((0, *statistic.shape))


def either_side(z: Array, sd: Value) -> Array:
    """Just below and just above each corner, since the update may jump there."""
    nudge = precision(1e-13, 1e-6) * (sd + jnp.abs(z))
    return jnp.concatenate([z - nudge, z + nudge])


def resting_floor(chart: Analysed, processes: tuple[Process, ...]) -> Array:
    """A value that the statistic cannot fall below, from its start or from anywhere above it."""
    (least, most), sd = reach(chart, processes), processes[0].moments()[1]
    usual = least + (most - least) * np.linspace(0, 1, 17)
    upper, start = chart.limits()[1], chart.start
    start = start if chart.first is None else jnp.minimum(start, chart.first(usual).min())
    start = jnp.minimum(start, upper)
    span = jnp.maximum(jnp.abs(upper), upper - start)
    # A copy, since JAX remembers an array's precision even across a switch of float64.
    y = jnp.concatenate([start - span * DEPTHS.copy(), jnp.minimum(start, np.zeros(1))])
    bends = jnp.clip(either_side(corners(chart, y, least, most), sd), least, most)
    lowest = chart.update(y, jnp.concatenate([usual[:, None] + 0 * y, bends])).min(axis=0)
    # Where the start is below, the floor is the least that it moves to.
    floor = jnp.where(lowest >= y - 1e-12 * span, lowest, -jnp.inf).max()
    return lax.stop_gradient(jnp.minimum(floor, upper - 1e-3 * span))


def with_hidden_corners(chart: Analysed, processes: tuple[Process, ...]) -> tuple[Analysed, Value]:
    """The chart with the corners and turns that take a search, and whether all were found.

    Each must stand still, or move in a straight line with the statistic.
    """

    def slope(y: Array, z: Array) -> Array:
        return jax.jvp(lambda z: chart.update(y, z), (z,), (jnp.ones_like(z),))[1]

    functions: list[Callable] = [slope] * chart.may_turn + [*chart.switches]
    if not functions:
        return chart, True
    (least, most), (lower, upper) = reach(chart, processes), chart.limits()
    mean, sd = Observed(processes[0], chart.sign).moments()
    span = span_of(lower, upper, chart.start, chart.barrier, centred=True)
    span = jnp.where(span > 0, span, jnp.abs(upper)) / 3
    y = lax.stop_gradient(upper - span * np.array([0.13, 1.13, 2.13]))
    first, last = jnp.arcsinh((least - mean) / sd), jnp.arcsinh((most - mean) / sd)
    grid = mean + sd * jnp.sinh(first + (last - first) * (np.arange(SCANNED) + 0.4137) / SCANNED)

    def each(z: Array) -> Array:
        """The first axis has one entry for each function, and the last for each statistic."""
        return jnp.stack([one(y, part) + 0 * part for one, part in zip(functions, z, strict=True)])

    grid = lax.stop_gradient(grid)
    values = each(jnp.broadcast_to(grid[:, None], (len(functions), SCANNED, 3)))
    changes = jnp.sign(values[:, 1:]) * jnp.sign(values[:, :-1]) < 0
    passed = jnp.cumsum(changes, axis=1)[:, None]
    cell = jnp.sum(passed <= np.arange(MOST_ROOTS)[:, None, None], axis=2)
    is_met = (cell < SCANNED - 1).reshape(-1, 3)
    cell = jnp.minimum(cell, SCANNED - 2)
    roots = crossing(each, 0.0, grid[cell], grid[cell + 1])[0].reshape(-1, 3)
    is_straight = jnp.abs(roots @ np.array([1.0, -2.0, 1.0])) <= precision(1e-5, 1e-3) * sd
    exists, lean = is_met.all(axis=1) & is_straight, (roots[:, 0] - roots[:, 2]) / (y[0] - y[2])
    is_found = (passed.max() <= MOST_ROOTS) & (exists == is_met.any(axis=1)).all()

    def hidden(statistic: Value) -> list[Array]:
        return [
            jnp.where(exists[i], roots[i, 1] + lean[i] * (statistic - y[1]), 1e30)
            for i in range(len(roots))
        ]

    turn = chart.turn or ((lambda statistic: hidden(statistic)[0]) if chart.may_turn else None)
    found = replace(chart, corners=lambda y: [*chart.corners_at(y), *hidden(y)], turn=turn)
    return found, is_found | (passed.max() <= chart.declared)


def chances(observed: Observed, z: Array, is_least: Array, is_most: Array) -> Callable:
    """The probability between two entries of `z`'s last axis, from the tail that is nearer.

    What lies beyond an entry that `is_least` or `is_most` is counted with it.
    """
    below = jnp.where(is_least, 0.0, jnp.where(is_most, 1.0, observed.below(z)))
    above = jnp.where(is_least, 1.0, jnp.where(is_most, 0.0, observed.above(z)))

    def between(first: int | slice, second: int | slice) -> Array:
        is_left = below[..., first] + below[..., second] < 1
        rise = below[..., second] - below[..., first]
        return jnp.where(is_left, rise, above[..., first] - above[..., second])

    return between
