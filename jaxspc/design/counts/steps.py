"""Searches on counts, where a measure is a step function of the chart's fields.

Each gives the field's value, the side on which the target lies out of reach, and where it holds.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxspc.charts.base import Search
from jaxspc.core import Value, array_module
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import illinois, repeat
from jaxspc.numerics.ties import tie_slack

# The log ratio of a measure to its target, and where it is sound.
Miss = tuple[Value, Value]
Gap = Callable[[Value], Miss]
# The side of a target that only a chart which can never signal would meet.
NEVER = 2
# That of one whose limit lies too near such a chart's to be told from it.
BRINK = 3
# By how much a limit may be widened to reach a place where its ARL can be resolved.
WIDENINGS = np.r_[0, 1e-5, 1e-4, 3e-4, np.linspace(5e-4, 1e-2, 20)]
# From this resolution on, a limit is widened before a finer one is tried.
LEDGE_SIZE = 12288


def _unit(size: Value) -> Value:
    """1 for a limit in standard deviations, and in proportion for one in the data's units."""
    return array_module(size).where((size > 1) & (size < 5), 1.0, size / 3)


def among_small_steps(
    gap: Gap, direction: Value, guess: Value, step: Value, search: Search
) -> tuple[Value, Value, Value]:
    """An EWMA on counts is nearly continuous, but a step may still straddle the target."""
    xp, close, unit = array_module(guess), precision(1e-8, 1e-5), _unit(20 * step)

    def oriented(value: Value, best: Any) -> tuple[Value, Any]:
        miss, converged = gap(value)
        miss = xp.where(converged | xp.isnan(value), miss, np.inf)
        keep = partial(xp.where, miss >= -close)
        return direction * miss, jax.tree.map(keep, (value, converged, miss), best)

    none = xp.full_like(guess, np.nan), xp.zeros(guess.shape, bool), xp.zeros_like(guess)
    root = illinois(
        oriented, guess, step, search.low, search.high,
        memo=none, x_tolerance=10 * close * unit, f_tolerance=close, max_evaluations=200,
    )  # fmt: skip
    value, converged, miss = root.memo
    # Clear of the step's edge, on which two resolutions need not agree.
    value = value + xp.where(miss > 100 * close, 100 * close * unit * direction, 0.0)
    beyond = root.side != 0
    converged = xp.where(beyond, converged | xp.isnan(value), converged & root.converged)
    side = xp.where(~beyond & (miss == np.inf), NEVER, root.side)
    return xp.where(beyond, root.x, value), side, converged


def onto_a_ledge(checked_gap: Gap, limit: Value) -> tuple[Value, Value, Value]:
    """The first of some slightly wider limits at which the measure is resolved and suffices.

    With few different counts an EWMA's ARL is a devil's staircase, too steep in places for any
    resolution. It also gives where such a limit was found, and the miss there, which may be inf.
    """
    xp = array_module(limit)

    def widen(state: tuple) -> tuple:
        count, wider, found, before = state
        widening = _unit(abs(limit)) * xp.asarray(WIDENINGS, limit.dtype)[count]
        wider = xp.where(found, wider, limit + widening)
        miss, converged = checked_gap(xp.where(found, np.nan, wider))
        return count + 1, wider, found | converged & (miss >= -1e-6), xp.where(found, before, miss)

    start = 0, limit, xp.isnan(limit), xp.zeros_like(limit)
    return repeat(lambda state: (state[0] < len(WIDENINGS)) & ~state[2].all(), widen, start)[1:]


def least_meeting(
    gap: Gap, direction: Value, guess: Value, step: Value, search: Search, strict: bool
) -> tuple[Value, Value, Value]:
    """Bisect to the first step that suffices."""
    xp, least = array_module(guess), -precision(1e-12, 1e-6)

    def verdict(value: Value, best: Any) -> tuple[Value, Any]:
        miss, converged = gap(value)
        meets = (miss >= least) | ~converged
        best = jax.tree.map(partial(xp.where, meets), (value, converged, miss), best)
        sign = direction * xp.where(meets, np.inf, -np.inf)
        return xp.where(xp.isnan(value), np.nan, sign), best

    none = xp.full_like(guess, np.nan), xp.zeros(guess.shape, bool), xp.zeros_like(guess)
    close = precision(2e-10, 1e-6) * xp.maximum(abs(guess) / 16, 1)
    root = illinois(verdict, guess, 4 * step, search.low, search.high, memo=none, x_tolerance=close)
    value, converged, miss = root.memo
    missed = xp.isnan(value) & (root.side != 0)
    # A constant divisor would become a product, and 9.63 would come out as 9.629999999999999.
    places = precision(1e6, 1e3)
    tidy = xp.round(value * places) / (places + 0 * value)
    # A step begins a tie's slack before its place.
    margin = 2.5 * close + 2 * tie_slack(xp.maximum(abs(value), 1), value)
    on_step = (abs(tidy - value) < margin) & (not strict)
    # A step need not lie at a round number, and one just beyond it leaves that number short.
    doubted = on_step & (direction * (tidy - value) < 0)
    on_step = on_step & ~(doubted & (gap(xp.where(doubted, tidy, np.nan))[0] < least))
    value = xp.where(on_step, tidy, value + direction * 2 * margin)
    side = xp.where(missed, root.side, xp.where(converged & (miss == np.inf), NEVER, 0))
    return xp.where(missed, root.x, value), side, converged | missed
