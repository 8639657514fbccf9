"""Roots of increasing functions, elementwise over arrays and differentiated implicitly."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxspc.core import Value


class Root(NamedTuple):
    """Where a search ended. `side` is -1 or 1 if the root lies beyond the low or high bound."""

    x: Array
    converged: Array
    side: Array
    evaluations: Array
    memo: Any


class _Search(NamedTuple):
    x: Array
    last: Array
    f_last: Array
    other: Array
    f_other: Array
    bracketed: Array
    done: Array
    converged: Array
    side: Array
    evaluations: Array
    memo: Any


def repeat(going: Callable[[Any], Any], advance: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop`, or the host's own loop for a state of NumPy values."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state)):
        return lax.while_loop(going, advance, state)
    while going(state):
        state = advance(state)
    return state


def illinois(
    function: Callable[[Value, Any], tuple[Array, Any]],
    guess: Array,
    step: Value,
    low: Value = -jnp.inf,
    high: Value = jnp.inf,
    *,
    memo: Any = None,
    x_tolerance: Value = 0.0,
    f_tolerance: Value = 0.0,
    max_evaluations: int = 100,
    nearly_linear: bool = False,
) -> Root:
    """Illinois false position (Dowell and Jarratt, 1971) that finds its own bracket.

    `function(x, memo)` returns its value and a memo for the next call, such as a warm start.
    From `guess` the search walks downhill by secant steps, the first of length `step`, until the
    sign changes or a bound is reached. The function is called at one place only, so that it is
    compiled once. From a NumPy guess the host drives the search, and passes NaN for the elements
    that are done. The result's memo belongs to its `x`. For a `nearly_linear` function the secant
    through the last two points is preferred, where it stays inside the bracket.
    """
    xp: Any = np if isinstance(guess, np.ndarray | np.generic) else jnp
    rounding = 4 * xp.finfo(guess.dtype).eps

    def advance(state: _Search) -> _Search:
        x, first = state.x, state.evaluations == 0
        value, memo = function(np.where(state.done, np.nan, x) if xp is np else x, state.memo)
        crossed = ~first & (xp.sign(value) != xp.sign(state.f_last))
        bracketed = state.bracketed | crossed
        moved = crossed | ~bracketed
        other = xp.where(moved, state.last, state.other)
        # Halving the value at an end that stays is what stops false position from stalling.
        f_other = xp.where(moved, state.f_last, state.f_other / 2)
        secant = -value * (x - other) / (value - f_other)
        finite = xp.isfinite(value) & xp.isfinite(f_other)
        narrowing = xp.where(finite, secant, (other - x) / 2)
        if nearly_linear:
            latest = -value * (x - state.last) / (value - state.f_last)
            share = latest / (other - x)
            quick = (share > 0) & (share < 1) & (xp.abs(value) < xp.abs(state.f_last) / 2)
            narrowing = xp.where(quick, latest, narrowing)
        downhill, stride = -xp.sign(value), xp.abs(x - other)
        reach = xp.where(finite & (secant * downhill > 0), xp.abs(secant), 2 * stride)
        walking = downhill * xp.where(first, step, xp.minimum(reach, 4 * stride))
        move = xp.where(bracketed, narrowing, walking)
        resolution = x_tolerance + rounding * xp.abs(x)
        # A move too short to change x would stall the search; this one crosses the root.
        move = xp.where(xp.abs(move) < resolution / 2, downhill * resolution / 2, move)
        proposal = xp.clip(x + move, low, high)

        # An Illinois step may be short only because the far end's value is huge.
        local = xp.abs(value * (x - state.last) / (value - state.f_last))
        still = ~first & finite & (local <= resolution) & (stride <= 1e4 * resolution)
        found = (xp.abs(value) <= f_tolerance) | still | (bracketed & (stride <= resolution))
        side = xp.where((x >= high) & (value < 0), 1, xp.where((x <= low) & (value > 0), -1, 0))
        side = xp.where(found, 0, side).astype(state.side.dtype)
        count = state.evaluations + 1
        done = found | (side != 0) | xp.isnan(value) | (count >= max_evaluations)
        new = _Search(
            xp.where(done, x, proposal), x, value, other, f_other, bracketed,
            done, found & ~xp.isnan(value), side, count, memo,
        )  # fmt: skip
        if xp is np and not state.done.any():
            return new
        return jax.tree.map(lambda old, fresh: xp.where(state.done, old, fresh), state, new)

    guess = xp.clip(guess, low, high)
    false, zero = xp.zeros(guess.shape, bool), xp.zeros(guess.shape, xp.int32)
    blank = xp.zeros_like(guess)
    start = _Search(guess, guess, blank, guess, blank, false, false, false, zero, zero, memo)
    end = repeat(lambda state: ~xp.all(state.done), advance, start)
    return Root(end.x, end.converged, end.side, end.evaluations, end.memo)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(residual: Callable[[Array, Any], Array], root: Array, arguments: Any) -> Array:
    """Give a known root of `residual(x, arguments)` its derivatives, to any order.

    The root's last axis holds the unknowns of one system; other axes are independent systems.
    `residual` must take every traced value through `arguments`.
    """
    return root


def _implicit_jvp(
    residual: Callable[[Array, Any], Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    root, (leaves, structure) = implicit(residual, *primals), jax.tree.flatten(primals[1])
    changes = enumerate(jax.tree.leaves(tangents[1]))
    moving = {index: change for index, change in changes if not isinstance(change, SymbolicZero)}

    def of_moving(x: Array, values: dict[int, Array]) -> Array:
        moved = [values.get(*pair) for pair in enumerate(leaves)]
        return residual(x, jax.tree.unflatten(structure, moved))

    # One linearisation serves both the Jacobian and the push, so the residual is compiled once.
    at = {index: leaves[index] for index in moving}
    linear, still = jax.linearize(of_moving, root, at)[1], jax.tree.map(jnp.zeros_like, at)
    push, count = linear(jnp.zeros_like(root), moving), root.shape[-1]
    columns = [linear(jnp.zeros_like(root) + unit, still) for unit in jnp.eye(count)]
    return root, -_solve_small(jnp.stack(columns, axis=-1), push)


def _solve_small(matrix: Array, side: Array) -> Array:
    """By Householder's reflections, which need no pivots and no LAPACK."""
    count, table = side.shape[-1], jnp.concatenate([matrix, side[..., None]], axis=-1)
    table = table / lax.stop_gradient(jnp.abs(matrix).max(axis=-1, keepdims=True))
    for j in range(count - 1):
        column = table[..., j] * (np.arange(count) >= j)
        length = jnp.sqrt(jnp.sum(column**2, axis=-1)) * jnp.where(column[..., j] < 0, -1, 1)
        normal = (column + length[..., None] * (np.arange(count) == j))[..., None]
        along = jnp.sum(normal * table, axis=-2, keepdims=True)
        table = table - normal * along * (2 / jnp.sum(normal**2, axis=-2, keepdims=True))
    found: dict[int, Array] = {}
    for j in reversed(range(count)):
        known = sum(table[..., j, i] * value for i, value in found.items())
        found[j] = (table[..., j, -1] - known) / table[..., j, j]
    return jnp.stack([found[j] for j in range(count)], axis=-1)


implicit.defjvp(_implicit_jvp, symbolic_zeros=True)


def invert(function: Callable[[Array], Array], target: Value, guess: Value, step: Value) -> Array:
    """Solve `function(x) = target` for an increasing elementwise function; NaN where none does.

    The function may close over traced values.
    """
    shape = jnp.broadcast_shapes(jnp.shape(target), jnp.shape(guess), jnp.shape(step))
    shape = jax.eval_shape(function, jnp.zeros(shape)).shape
    guess = lax.stop_gradient(jnp.broadcast_to(jnp.asarray(guess, dtype=float), shape))
    step = lax.stop_gradient(step)
    tolerance = 4 * jnp.finfo(guess.dtype).eps * step

    def search(gap: Callable[[Array], Array], start: Array) -> Array:
        root = illinois(lambda x, _: (gap(x), None), start, step, x_tolerance=tolerance)
        return jnp.where(root.converged, root.x, jnp.nan)

    return lax.custom_root(
        lambda x: function(x) - target, guess, search, lambda slope, y: y / slope(jnp.ones_like(y))
    )


def least_whole(holds: Callable[[Array], Array], guess: Value, step: Value) -> Array:
    """The least whole number at which an elementwise condition holds, as it does from there on.

    NaN where there is none within 2^40 steps of the guess.
    """
    shape = jax.eval_shape(holds, jnp.zeros(jnp.shape(guess))).shape
    step = jnp.maximum(jnp.ceil(step), 1.0)

    def probe(low: Array, high: Array, count: Array) -> Array:
        stride = step * 2.0**count
        outward = jnp.where(low > -jnp.inf, low + stride, high - stride)
        point = jnp.where(high - low < jnp.inf, jnp.floor(low + (high - low) / 2), outward)
        return jnp.where(count == 0, jnp.floor(guess), point)

    def narrow(state: tuple) -> tuple:
        low, high, count = state
        point = probe(*state)
        found = holds(point)
        return jnp.where(found, low, point), jnp.where(found, point, high), count + 1

    def going(state: tuple) -> Array:
        low, high, count = state
        point = probe(*state)
        return jnp.any((low < point) & (point < high) & ((count < 40) | (high - low < jnp.inf)))

    far = jnp.full(shape, jnp.inf, dtype=float)
    low, high, _ = lax.while_loop(going, narrow, (-far, far, jnp.zeros(())))
    return jnp.where(high - low < jnp.inf, high, jnp.nan)


def invert_anywhere(function: Callable[[Array], Array], target: Value) -> tuple[Array, Array]:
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
