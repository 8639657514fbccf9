"""Roots of monotone functions, elementwise over arrays."""

from __future__ import annotations

import enum
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Bool, Real, RealArray, absolute, array_module

T = TypeVar("T")


class Side(enum.IntEnum):
    """Where a root lies, relative to the bounds of its search."""

    BELOW = -1
    WITHIN = 0
    ABOVE = 1


class Root(NamedTuple, Generic[T]):
    """Where a search ended.

    Attributes:
        x: the root, or the best estimate of it if the evaluations ran out.
        side: a `Side` for each element.
        carry: what the function returned beside its last value.
    """

    x: RealArray
    converged: RealArray
    side: RealArray
    evaluations: RealArray
    carry: T


class _IllinoisState(NamedTuple, Generic[T]):
    """The next point `x`, the `last` one, and the `other` end of the bracket or of the secant."""

    x: RealArray
    last: RealArray
    f_last: RealArray
    other: RealArray
    f_other: RealArray
    bracketed: RealArray
    done: RealArray
    converged: RealArray
    side: RealArray
    evaluations: RealArray
    carry: T


def _module_of(guess: RealArray) -> ModuleType:
    return np if isinstance(guess, np.ndarray | np.generic) else jnp


def _either(condition: Bool, chosen: T, otherwise: T) -> T:
    return chosen if condition else otherwise


def while_loop(condition: Callable[[T], Bool], body: Callable[[T], T], state: T) -> T:
    """Run `lax.while_loop`, or a Python loop if the state holds only NumPy values."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state)):
        return lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def select(condition: Bool, chosen: T, otherwise: T) -> T:
    """Apply `where` to each leaf of two pytrees."""
    xp = array_module((condition, chosen, otherwise))
    return jax.tree.map(partial(xp.where, condition), chosen, otherwise)


def illinois(
    function: Callable[[RealArray, T], tuple[Real, T]],
    guess: RealArray,
    step: Real,
    low: Real = -np.inf,
    high: Real = np.inf,
    *,
    carry: T = None,  # type: ignore[assignment]
    x_tolerance: Real = 0.0,
    f_tolerance: Real = 0.0,
    max_evaluations: int = 100,
    slope: Real | None = None,
    nearly_linear: bool = False,
) -> Root[T]:
    """Find a root by the Illinois method of false position (Dowell and Jarratt, 1971).

    The search finds its own bracket: it takes secant steps until the sign changes or a bound is
    reached. Infinite values make it bisect. The function is called at one place in the code, so
    that it is compiled once.

    Args:
        function: maps `x` and a carry, such as a warm start, to its value and the next carry.
        guess: where to start. From a NumPy guess the loop runs in Python, and the function is given
            NaN for the elements that are done.
        step: the length of the first step.
        slope: an approximate derivative, from which the first step is shortened to Newton's.
        nearly_linear: prefers the secant through the last two points, if it stays in the bracket.
    """
    xp = _module_of(guess)
    rounding = 4 * xp.finfo(guess.dtype).eps
    # For one number, Python's own conditional is ten times quicker than NumPy's.
    where = _either if xp is np and not guess.shape else xp.where

    def advance(state: _IllinoisState[T]) -> _IllinoisState[T]:
        x, is_first = state.x, state.evaluations == 0
        given, carry = function(np.where(state.done, np.nan, x) if xp is np else x, state.carry)
        value = xp.asarray(given)[()]
        crossed = ~is_first & (xp.sign(value) != xp.sign(state.f_last))
        bracketed = state.bracketed | crossed
        other_moves = crossed | ~bracketed
        other = where(other_moves, state.last, state.other)
        # Halving the value at an end that stays is what stops false position from stalling.
        f_other = where(other_moves, state.f_last, state.f_other / 2)
        secant = -value * (x - other) / (value - f_other)
        local_secant = -value * (x - state.last) / (value - state.f_last)
        is_finite = xp.isfinite(value) & xp.isfinite(f_other)

        narrowing = where(is_finite, secant, (other - x) / 2)
        if nearly_linear:
            share = local_secant / (other - x)
            is_better = (share > 0) & (share < 1) & (absolute(value) < absolute(state.f_last) / 2)
            narrowing = where(is_better, local_secant, narrowing)
        downhill, width = -xp.sign(value), absolute(x - other)
        reach = where(is_finite & (secant * downhill > 0), absolute(secant), 2 * width)
        first_step = step if slope is None else xp.minimum(step, absolute(value) / slope)
        walking = downhill * where(is_first, first_step, xp.minimum(reach, 4 * width))
        move = where(bracketed, narrowing, walking)
        resolution = x_tolerance + rounding * absolute(x)
        # A move too short to change x would stall the search; this one crosses the root.
        move = where(absolute(move) < resolution / 2, downhill * resolution / 2, move)

        # An Illinois step may be short only because the far end's value is huge.
        is_still = (absolute(local_secant) <= resolution) & (width <= 1e4 * resolution)
        is_narrow = (~is_first & is_finite & is_still) | (bracketed & (width <= resolution))
        found = (absolute(value) <= f_tolerance) | is_narrow
        is_above, is_below = (x >= high) & (value < 0), (x <= low) & (value > 0)
        has_ended = found | is_above | is_below | xp.isnan(value)
        evaluations = state.evaluations + 1
        new = _IllinoisState(
            x=where(has_ended, x, xp.minimum(xp.maximum(x + move, low), high)),
            last=x,
            f_last=value,
            other=other,
            f_other=f_other,
            bracketed=bracketed,
            done=has_ended | (evaluations >= max_evaluations),
            converged=found & ~xp.isnan(value),
            side=(is_above.astype(np.int32) - is_below) * ~found,
            evaluations=evaluations,
            carry=carry,
        )
        if xp is np and not state.done.any():
            return new
        return jax.tree.map(partial(xp.where, state.done), state, new)

    guess = xp.clip(guess, low, high)
    blank = xp.zeros_like(guess)[()]
    false, zero = xp.zeros(guess.shape, bool)[()], xp.zeros(guess.shape, np.int32)[()]
    start = _IllinoisState(
        guess, guess, blank, guess, blank, false, false, false, zero, zero, carry
    )
    with np.errstate(all="ignore"):
        end = while_loop(lambda state: ~state.done.all(), advance, start)
    return Root(end.x, end.converged, end.side, end.evaluations, end.carry)


def scalar_root(
    function: Callable[[float], float],
    guess: float,
    step: float,
    low: float,
    high: float,
    *,
    x_tolerance: float = 0.0,
    f_tolerance: float = 0.0,
    slope: float | None = None,
) -> Root[float]:
    """Apply `illinois` to a Python function of one float. The carry is its last value."""

    def twice(x: RealArray, _: float) -> tuple[Real, float]:
        value = function(float(x))
        return np.asarray(value), value

    return illinois(
        twice,
        np.asarray(guess, float),
        step,
        low,
        high,
        carry=np.nan,
        x_tolerance=x_tolerance,
        f_tolerance=f_tolerance,
        slope=slope,
        nearly_linear=True,
    )


class Sufficient(NamedTuple, Generic[T]):
    """A point at which a target was met, the function's value there, and its further results."""

    x: RealArray
    value: RealArray
    aux: T


def first_sufficient(
    function: Callable[[RealArray], tuple[RealArray, T]],
    guess: RealArray,
    step: Real,
    low: Real,
    high: Real,
    *,
    aux: T = None,  # type: ignore[assignment]
    direction: Real = 1.0,
    slack: float = 0.0,
    bisect: bool = False,
    x_tolerance: Real = 0.0,
    f_tolerance: float = 0.0,
    max_evaluations: int = 100,
    nearly_linear: bool = False,
) -> Root[Sufficient[T]]:
    """Find where a monotone function that may have steps first reaches `-slack`.

    A step may straddle 0, so the answer is the result's carry: the point nearest the crossing that
    did suffice. Its `x` is NaN if none did. Other arguments are those of `illinois`.

    Args:
        function: gives its value and further results, for which `aux` stands until one suffices.
        direction: 1 where the function rises with `x`, and -1 where it falls.
        bisect: ignores the size of the values, which says little if the steps are large.
    """
    xp = _module_of(guess)

    def keeping(x: RealArray, best: Sufficient[T]) -> tuple[Real, Sufficient[T]]:
        value, further = function(x)
        suffices = value >= -slack
        best = select(suffices, Sufficient(x, value, further), best)
        if bisect:
            value = xp.where(xp.isnan(x), np.nan, xp.where(suffices, np.inf, -np.inf))
        return direction * value, best

    return illinois(
        keeping,
        guess,
        step,
        low,
        high,
        carry=Sufficient(xp.full_like(guess, np.nan), xp.zeros_like(guess), aux),
        x_tolerance=x_tolerance,
        f_tolerance=f_tolerance,
        max_evaluations=max_evaluations,
        nearly_linear=nearly_linear,
    )


def invert(function: Callable[[Array], Array], target: Real, guess: Real, step: Real) -> Array:
    """Solve `function(x) = target` for an increasing elementwise function; NaN where none does.

    The function may close over traced values.
    """
    shape = jnp.broadcast_shapes(jnp.shape(target), jnp.shape(guess), jnp.shape(step))
    shape = jax.eval_shape(function, jnp.zeros(shape)).shape
    guess = lax.stop_gradient(jnp.broadcast_to(jnp.asarray(guess, dtype=float), shape))
    step = lax.stop_gradient(step)
    tolerance = 4 * jnp.finfo(guess.dtype).eps * step

    def search(gap: Callable[[Array], Array], start: Array) -> Array:
        root = illinois(
            lambda x, _: (gap(jnp.asarray(x)), None), start, step, x_tolerance=tolerance
        )
        return jnp.where(root.converged, root.x, jnp.nan)

    return lax.custom_root(
        lambda x: function(x) - target, guess, search, lambda slope, y: y / slope(jnp.ones_like(y))
    )


def least_whole(holds: Callable[[Array], Array], guess: Real, step: Real) -> Array:
    """Return the least whole number from which on an elementwise condition holds.

    It is NaN where there is none within 2^40 steps of the guess.
    """
    shape = jax.eval_shape(holds, jnp.zeros(jnp.shape(guess))).shape
    step = jnp.maximum(jnp.ceil(step), 1.0)

    def probe(low: Array, high: Array, count: Array) -> Array:
        stride = step * 2.0**count
        outward = jnp.where(low > -jnp.inf, low + stride, high - stride)
        point = jnp.where(high - low < jnp.inf, jnp.floor(low + (high - low) / 2), outward)
        return jnp.where(count == 0, jnp.floor(guess), point)

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, count = state
        point = probe(*state)
        found = holds(point)
        return jnp.where(found, low, point), jnp.where(found, point, high), count + 1

    def is_open(state: tuple[Array, Array, Array]) -> Array:
        low, high, count = state
        point = probe(*state)
        return jnp.any((low < point) & (point < high) & ((count < 40) | (high - low < jnp.inf)))

    far = jnp.full(shape, jnp.inf, dtype=float)
    low, high, _ = lax.while_loop(is_open, narrow, (-far, far, jnp.zeros(())))
    return jnp.where(high - low < jnp.inf, high, jnp.nan)


def invert_anywhere(function: Callable[[Array], Array], target: Real) -> tuple[Array, Array]:
    """Solve `function(x) = target` for a function that rises on the whole line, and dx/dtarget.

    Where the function never gets there, x is far out on that side and the slope is 0. Bisection
    takes more evaluations than `invert`, but compiles in a fraction of the time.
    """
    zero = jnp.zeros(jax.eval_shape(function, jnp.zeros(jnp.shape(target))).shape)
    far = 30.0

    def with_slope(of: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        return jax.jvp(of, (x,), (jnp.ones_like(x),))

    def usable(slope: Array) -> Array:
        return jnp.where(slope == 0, jnp.inf, slope)

    def search(gap: Callable[[Array], Array], start: Array) -> Array:
        def halve(index: Array, t: Array) -> Array:
            return t - jnp.sign(gap(jnp.sinh(t))) * far * 0.5 ** (index + 1)

        def polish(_: int, x: Array) -> Array:
            value, slope = with_slope(gap, x)
            step = value / usable(slope)
            return jnp.where(jnp.abs(step) < 1e-5 * (1 + jnp.abs(x)), x - step, x)

        return lax.fori_loop(0, 2, polish, jnp.sinh(lax.fori_loop(0, 24, halve, start)))

    x = lax.custom_root(
        lambda x: function(x) - target, zero, search, lambda slope, y: y / usable(slope(zero + 1))
    )
    slope = with_slope(function, x)[1]
    return x, jnp.where(jnp.abs(x) < 1e12, 1 / usable(slope), 0.0)
