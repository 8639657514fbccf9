"""A chart's statistics and signals are given here in the user's units."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxspc.io.samples import Label
from jaxspc.monitoring.observations import Observations
from jaxspc.monitoring.scan import Trace
from jaxspc.monitoring.spread import Spread

# A limit is one number, one for each sample, or absent.
Limit: TypeAlias = float | np.ndarray | None


class Kind(enum.StrEnum):
    """This says what a statistic measures. The first four are the kinds of a chart's tracks."""

    LEVEL = "level"
    SUM = "sum"
    SCORE = "score"
    RULE = "rule"
    # The R, S or moving-range chart that is run beside a chart of means.
    COMPANION_SPREAD = "spread"
    # A statistic of the spread that is part of the chart itself, and a runs rule on it.
    SPREAD = "scatter"
    SPREAD_RULE = "scatter rule"

    @property
    def is_charts_spread(self) -> bool:
        """Whether the statistic belongs to the chart's own part for the spread."""
        return self in (Kind.SPREAD, Kind.SPREAD_RULE)


class Series(NamedTuple):
    """This is a statistic with its limits; with `sign` -1 it rises as the observations fall."""

    name: str
    values: np.ndarray
    lower: Limit
    upper: Limit
    sign: int
    kind: Kind


class Signal(NamedTuple):
    """At `sample`, counted from 1, the named `statistic` had this `value`, beyond `limit`.

    A CUSUM also estimates the first sample after the change, and the mean since then.
    """

    sample: int
    label: Label | None
    side: str
    statistic: str
    value: float
    limit: float
    change_start: int | None
    change_label: Label | None
    estimated_mean: float | None


class SignalColumns(NamedTuple):
    """All signals as arrays, in order. `index` counts from 0 in this batch of data."""

    index: np.ndarray  # type: ignore[assignment]
    upward: np.ndarray
    track: np.ndarray
    value: np.ndarray
    limit: np.ndarray
    start: np.ndarray
    mean: np.ndarray


def in_user_units(trace: Trace, observations: Observations, name: str) -> Series:
    """Convert a statistic and its limits from the chart's units to the user's."""
    kind, sign = Kind(trace.about.kind), trace.about.sign
    if kind not in (Kind.LEVEL, Kind.SUM):
        return Series(name, trace.value, trace.lower, trace.upper, sign, kind)
    origin, unit = sign * observations.origin if kind is Kind.LEVEL else 0.0, observations.unit
    lower = None if trace.lower is None else origin + unit * trace.lower
    upper = None if trace.upper is None else origin + unit * trace.upper
    return Series(name, origin + unit * trace.value, lower, upper, sign, kind)


def distinct_names(traces: Sequence[Trace]) -> list[str]:
    """Return the tracks' names, numbered where a user's chart gives two the same name."""
    names = [trace.about.name for trace in traces]
    return [name if names.count(name) == 1 else f"{name} {i}" for i, name in enumerate(names, 1)]


def find_signals(
    traces: Sequence[Trace], series: Sequence[Series], origin: float | np.ndarray, sigma: float
) -> SignalColumns:
    """Return one signal for each sample and side, credited to the first track that gives it.

    The mean of the observations since the sum left 0 is `target + K + C / N`, the usual formula,
    and stays right with a head start and with subgroups of unequal size.
    """
    pieces: list[tuple[np.ndarray, ...]] = []
    for upward in (True, False):
        unclaimed = np.ones((2, len(series[0].values)), bool)
        for number, (trace, shown) in enumerate(zip(traces, series, strict=True)):
            # A signal of the spread is another matter than one of the mean.
            open_to = unclaimed[int(shown.kind.is_charts_spread)]
            index = np.flatnonzero((trace.up if upward else trace.down) & open_to)
            if pieces and not index.size:
                continue
            open_to[index] = False
            limit = shown.upper if upward == (shown.sign > 0) else shown.lower
            limit = np.asarray(np.nan if limit is None else limit)
            limits = limit[index] if limit.ndim else limit.repeat(len(index))
            start, mean = np.zeros(len(index), int), np.full(len(index), np.nan)
            if trace.start is not None and trace.mean is not None:
                start = trace.start[index].astype(int)
                centre = origin[index] if isinstance(origin, np.ndarray) and origin.ndim else origin
                mean = np.where(start > 0, centre + sigma * trace.mean[index], np.nan)
            sides, tracks = np.full(len(index), upward), np.full(len(index), number)
            pieces.append((index, sides, tracks, shown.values[index], limits, start, mean))
    return _in_order(pieces)


def _in_order(pieces: Sequence[tuple[np.ndarray, ...]]) -> SignalColumns:
    columns = [np.concatenate(column) for column in zip(*pieces, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return SignalColumns(*(column[order] for column in columns))


def with_spread(
    series: list[Series], found: SignalColumns, spread: Spread, offset: int
) -> tuple[list[Series], SignalColumns]:
    """Add the companion chart of the spread to the statistics, and its signals to theirs."""
    index = spread.signals - offset - 1
    lower, upper = (
        np.broadcast_to(0.0 if limit is None else limit, spread.values.shape)[index]
        for limit in (spread.lower, spread.upper)
    )
    values, count = spread.values[index], len(index)
    limits = np.where(values > upper, upper, lower)
    no_change = np.zeros(count, int), np.full(count, np.nan)
    own = index, values > upper, np.full(count, len(series)), values, limits, *no_change
    added = Series(
        spread.statistic, spread.values, spread.lower, spread.upper, 1, Kind.COMPANION_SPREAD
    )
    return [*series, added], _in_order([found, own])
