"""Searches for one field on counts, where a metric is a step function of it."""

from __future__ import annotations

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxspc.core import Bool, Integer, Real, RealArray, absolute, array_module
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.roots import Side, first_sufficient, while_loop
from jaxspc.numerics.ties import tie_slack

# By how much a limit may be widened, to reach a value at which its ARL can be resolved.
WIDENINGS = np.r_[0, 1e-5, 1e-4, 3e-4, np.linspace(5e-4, 1e-2, 20)]
# From this size on, a limit is widened before a finer size is tried.
WIDENING_SIZE = 12288


class Outcome(enum.IntEnum):
    """How the search for a field ended. The first three are the values of `Side`."""

    BELOW_RANGE = Side.BELOW.value
    FOUND = Side.WITHIN.value
    ABOVE_RANGE = Side.ABOVE.value
    # Only a chart that can never signal would meet the target.
    NEVER_SIGNALS = 2
    # The limit lies too near that of such a chart to be told from it.
    TOO_STEEP = 3


class Miss(NamedTuple):
    """The logarithm of a metric over its target, and where the resolution sufficed."""

    log_ratio: RealArray
    converged: RealArray


class FieldRoot(NamedTuple):
    """The value at which a search ended, its `Outcome`, and where the resolution sufficed."""

    value: RealArray
    outcome: RealArray
    converged: RealArray


class FieldStart(NamedTuple):
    """Where a search starts and its first step, and 1 or -1 as the metric rises or falls."""

    guess: RealArray
    step: Real
    low: Real
    high: Real
    direction: Real


MissFunction = Callable[[RealArray], Miss]


def _unit(size: Real) -> RealArray:
    """Return 1 for a limit in standard deviations, and in proportion for one in other units."""
    return array_module(size).where((size > 1) & (size < 5), 1.0, size / 3)


def _first_meeting(
    miss: MissFunction, start: FieldStart, slack: float, x_tolerance: Real, bisect: bool
) -> tuple[FieldRoot, RealArray]:
    """Return the value nearest the target's step that meets it, and the log ratio there."""
    xp = array_module(start.guess)

    def log_ratio(value: RealArray) -> tuple[RealArray, RealArray]:
        found = miss(value)
        # What cannot be resolved is too wide.
        return xp.where(found.converged | xp.isnan(value), found.log_ratio, np.inf), found.converged

    root = first_sufficient(
        log_ratio,
        start.guess,
        start.step,
        start.low,
        start.high,
        aux=xp.zeros(start.guess.shape, bool),
        direction=start.direction,
        slack=slack,
        bisect=bisect,
        x_tolerance=x_tolerance,
        f_tolerance=0.0 if bisect else slack,
        max_evaluations=200,
    )
    value, met, converged = root.carry
    # On a plain step function a bound that meets the target is itself the answer.
    is_beyond = (root.side != Side.WITHIN) & (xp.isnan(value) | (not bisect))
    outcome = xp.where(converged & (met == np.inf), Outcome.NEVER_SIGNALS, Outcome.FOUND)
    found = FieldRoot(
        xp.where(is_beyond, root.x, value),
        xp.where(is_beyond, root.side, outcome),
        xp.where(is_beyond, converged | xp.isnan(value), converged & (root.converged | bisect)),
    )
    return found, xp.where(is_beyond, 0.0, met)


def among_small_steps(miss: MissFunction, start: FieldStart) -> FieldRoot:
    """Search a nearly continuous metric, like an EWMA's, where a step may straddle the target."""
    xp, close, unit = array_module(start.guess), precision(1e-8, 1e-5), _unit(20 * start.step)
    found, log_ratio = _first_meeting(miss, start, close, 10 * close * unit, bisect=False)
    # Keep clear of the step's edge, on which two resolutions need not agree.
    clearance = xp.where(log_ratio > 100 * close, 100 * close * unit * start.direction, 0.0)
    return found._replace(value=found.value + clearance)


def among_large_steps(miss: MissFunction, start: FieldStart, *, strict: bool) -> FieldRoot:
    """Bisect to the first step that meets the target, and give it as a round number if it is one.

    With `strict` the step lies just beyond its round number, as that of a warning limit does.
    """
    xp, slack, direction = array_module(start.guess), precision(1e-12, 1e-6), start.direction
    close = precision(2e-10, 1e-6) * xp.maximum(absolute(start.guess) / 16, 1)
    found, _ = _first_meeting(miss, start._replace(step=4 * start.step), slack, close, bisect=True)
    value, places = found.value, precision(1e6, 1e3)
    # A constant divisor would become a product, and 9.63 would come out as 9.629999999999999.
    rounded = xp.round(value * places) / (places + 0 * value)
    # A step begins a tie's slack before its place.
    margin = 2.5 * close + 2 * tie_slack(xp.maximum(absolute(value), 1), value)
    is_round = (absolute(rounded - value) < margin) & (not strict)
    # A step need not lie at a round number, and one just beyond it leaves that number short.
    is_doubtful = is_round & (direction * (rounded - value) < 0)
    is_short = is_doubtful & (miss(xp.where(is_doubtful, rounded, np.nan)).log_ratio < -slack)
    tidy = xp.where(is_round & ~is_short, rounded, value + direction * 2 * margin)
    is_beyond = (found.outcome == Outcome.BELOW_RANGE) | (found.outcome == Outcome.ABOVE_RANGE)
    return found._replace(value=xp.where(is_beyond, value, tidy))


class _Widening(NamedTuple):
    tries: Integer
    limit: RealArray
    is_resolved: Bool
    log_ratio: RealArray


def widened_until_resolved(checked_miss: MissFunction, limit: RealArray) -> tuple[RealArray, Miss]:
    """Return the first of some slightly wider limits that is resolved and suffices, and its miss.

    With few different counts an EWMA's ARL is a devil's staircase, which in places is too steep
    for any resolution. Elements whose limit is NaN are left alone.
    """
    xp = array_module(limit)

    def is_open(state: _Widening) -> Bool:
        return (state.tries < len(WIDENINGS)) & ~xp.all(state.is_resolved)

    def widen(state: _Widening) -> _Widening:
        widening = _unit(absolute(limit)) * xp.asarray(WIDENINGS, limit.dtype)[state.tries]
        wider = xp.where(state.is_resolved, state.limit, limit + widening)
        log_ratio, converged = checked_miss(xp.where(state.is_resolved, np.nan, wider))
        return _Widening(
            state.tries + 1,
            wider,
            state.is_resolved | converged & (log_ratio >= -1e-6),
            xp.where(state.is_resolved, state.log_ratio, log_ratio),
        )

    end = while_loop(is_open, widen, _Widening(0, limit, xp.isnan(limit), xp.zeros_like(limit)))
    return end.limit, Miss(end.log_ratio, xp.asarray(end.is_resolved))
