"""Finds the observations that put a chart of any state on its control or warning limit."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxspc.charts.adaptive_cusum import AdaptiveState, AdaptiveSum
from jaxspc.charts.dual_cusum import DualSums
from jaxspc.charts.dynamics import Dynamics, Pair, Point, Recursion
from jaxspc.charts.vector_recursion import VectorRecursion
from jaxspc.core import PyTree, Real

# A function of the next observation that is positive outside some set of them.
Margin = Callable[[Array], Array]

# Observations are scanned at `mean + sd * sinh(u)`: a sixteenth of `sd` apart near the mean.
_SCANNED, _LARGEST_U = 225, 7.0
_HALVINGS, _THIRDS = 44, 48
_FAR = 40.0


def _beyond(value: Real, lower: Real | None, upper: Real | None) -> list[Array]:
    """Return how far the value lies beyond each limit that exists."""
    below = [] if lower is None else [jnp.subtract(lower, value)]
    return below + ([] if upper is None else [jnp.subtract(value, upper)])


def signal_margin(dynamics: Dynamics, state: PyTree, sample: Array) -> Array:
    """Return a continuous function of the state that is positive where the chart signals."""
    tracks = dynamics.tracks(state, sample)
    return functools.reduce(
        jnp.maximum, [gap for t in tracks for gap in _beyond(t.value, t.lower, t.upper)]
    )


@functools.singledispatch
def warning_margin(dynamics: Dynamics, state: PyTree, warning: Real) -> Array:
    """Return a continuous function of the state that is negative inside the warning limit."""
    raise ValueError(
        "for this chart the time to signal has simulated gradients in the process's fields only; "
        "name them in fields="
    )


@warning_margin.register
def _(dynamics: Recursion, state: Point, warning: Real) -> Array:
    return functools.reduce(jnp.maximum, _beyond(state.statistic, *dynamics.warning_range(warning)))


@warning_margin.register
def _(dynamics: VectorRecursion, state: tuple[Array, ...], warning: Real) -> Array:
    gaps = [-state[i] for i, limit in enumerate(dynamics.lower) if limit is not None]
    gaps += [state[i] for i, limit in enumerate(dynamics.upper) if limit is not None]
    return functools.reduce(jnp.maximum, gaps) - warning


@warning_margin.register
def _(dynamics: AdaptiveSum, state: AdaptiveState, warning: Real) -> Array:
    return jnp.subtract(state.total, warning)


@warning_margin.register
def _(dynamics: DualSums, state: tuple[Point, Point], warning: Real) -> Array:
    return warning_margin(dynamics.first, state[0], warning)


@warning_margin.register
def _(dynamics: Pair, state: tuple[PyTree, PyTree], warning: Real) -> Array:
    return jnp.maximum(
        warning_margin(dynamics.upper, state[0], warning),
        warning_margin(dynamics.lower, state[1], warning),
    )


def _edge(margin: Margin, inside: Array, outside: Array) -> Array:
    """Return the last point with a margin of at most 0 on the way from `inside` to `outside`."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_inside = margin(middle) <= 0
        return jnp.where(is_inside, middle, ends[0]), jnp.where(is_inside, ends[1], middle)

    return lax.fori_loop(0, _HALVINGS, halve, (inside, outside))[0]


def around_signal(margin: Margin, x: Array, mean: Real, sd: Real) -> Array:
    """Return the ends, perhaps infinite, of the interval of signalling observations around `x`.

    The update need not be monotone, so the nearest that do not signal are found by a scan.
    """

    def look(index: Array, nearest: tuple[Array, Array]) -> tuple[Array, Array]:
        point = jnp.sinh(_LARGEST_U * (2 * index.astype(float) / (_SCANNED - 1) - 1)) * sd + mean
        safe, (below, above) = margin(point) <= 0, nearest
        return (
            jnp.where(safe & (point < x), point, below),
            jnp.where(safe & (point > x), jnp.minimum(point, above), above),
        )

    none = jnp.full_like(x, jnp.inf)
    nearest = jnp.stack(lax.fori_loop(jnp.int32(0), _SCANNED, look, (-none, none)))
    found = jnp.isfinite(nearest)
    edges = lax.map(lambda safe: _edge(margin, safe, x), jnp.where(found, nearest, x))
    return jnp.where(found, edges, nearest)


def ends_of_interval(margin: Margin, mean: Real, sd: Real) -> Array:
    """Return the ends of the one interval in which `margin` is negative; infinite if none."""

    def narrow(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        left, right = (2 * ends[0] + ends[1]) / 3, (ends[0] + 2 * ends[1]) / 3
        rises = margin(left) < margin(right)
        return jnp.where(rises, ends[0], left), jnp.where(rises, right, ends[1])

    far = jnp.asarray(mean - _FAR * sd), jnp.asarray(mean + _FAR * sd)
    lowest = lax.fori_loop(0, _THIRDS, narrow, far)[0]

    def end(outside: Array) -> Array:
        exists = (margin(lowest) <= 0) & (margin(outside) > 0)
        return jnp.where(exists, _edge(margin, lowest, outside), jnp.inf)

    return lax.map(end, jnp.stack(far))
