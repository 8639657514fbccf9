"""These tests tell whether columns measure one thing, and which were derived from the others."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from jaxspc.io.options import option
from jaxspc.io.tables.closing import is_statistic
from jaxspc.io.tables.numbers import number_or_nan
from jaxspc.io.tables.table import HEAD, Column, folded

LINES = re.compile(r"[ul]?cl|[ul][sw]l|target|nominal|(upper|lower)( \w+)? limit|mr|moving range")
CENTRES = re.compile(r"(grand )?(mean|average|avg|median|cent(er|re)( line)?)")
MOST_DERIVED = 8


def stem(name: object) -> str:
    """Return what the names x1, x2 and x3 have in common."""
    return re.sub(r"\d+", "#", folded(str(name)))


def first_numbers(column: Column) -> np.ndarray:
    cells = column.cells[:HEAD]
    return (
        np.array(list(map(number_or_nan, cells.tolist())))
        if column.is_text
        else cells.astype(float)
    )


def _rounding(values: np.ndarray) -> float:
    """Return half a unit in the last digit to which the values were written."""
    known = values[np.isfinite(values)]
    exact = (d for d in range(10) if np.allclose(known, np.round(known, d), rtol=1e-12, atol=0))
    return 0.501 * 10.0 ** -next(exact, 9)


def _statistics(base: np.ndarray) -> Iterator[np.ndarray]:
    low, high = np.nanmin(base, axis=1), np.nanmax(base, axis=1)
    yield from (np.nanmean(base, axis=1), high - low, np.nansum(base, axis=1), low, high)
    yield np.nanmedian(base, axis=1)
    if base.shape[1] == 2:
        yield from (base[:, 0] - base[:, 1], base[:, 1] - base[:, 0])
    for ddof in (0, 1):
        variance = np.nanvar(base, axis=1, ddof=ddof)
        yield from (variance, np.sqrt(variance))


def _follows(values: np.ndarray, base: np.ndarray, statistics: list[np.ndarray]) -> bool:
    """Tell whether values agree with a statistic of each row, as the row's own values do not."""
    known, slack = ~np.isnan(values), _rounding(values)
    for statistic in statistics if known.sum() >= 5 else ():
        agrees = np.mean(np.abs(values - statistic)[known] <= slack) >= 0.9
        if (
            agrees
            and np.mean(np.abs(base - statistic[:, None])[known] <= slack, axis=0).max() < 0.7
        ):
            return True
    return False


def _bases(stems: list[str]) -> Iterator[list[int]]:
    """Yield the sets of columns that may be the measurements: named alike, or at either end."""
    family = max(set(stems), key=lambda one: (stems.count(one), one))
    if stems.count(family) > 1:
        yield [at for at, one in enumerate(stems) if one == family]
    for cut in range(min(MOST_DERIVED, len(stems) - 2), 0, -1):
        yield from (list(range(len(stems) - cut)), list(range(cut, len(stems))))


def _is_constant(column: Column) -> bool:
    values = first_numbers(column)
    return len(values) >= 5 and len(np.unique(values[~np.isnan(values)])) == 1


def find(columns: Sequence[Column]) -> list[int]:
    """Return the positions of means, ranges, limits and the like, known by name or by value."""
    names = [folded(str(column.name)).replace("_", " ") for column in columns]
    lines = {
        at
        for at, name in enumerate(names)
        if LINES.fullmatch(name) or (CENTRES.fullmatch(name) and _is_constant(columns[at]))
    }
    named = lines | {at for at, name in enumerate(names) if len(name) > 1 and is_statistic(name)}
    rest = [at for at in range(len(names)) if at not in named]
    if len(rest) < 2:
        # Beside a single column, "total" is no sum of it.
        return sorted(lines) if len(lines) < len(names) else []
    found, stems = (
        {at for at in rest if names[at] == "n" and _is_constant(columns[at])},
        [stem(names[at]) for at in rest],
    )
    if len(set(stems)) > 1 and len(rest) > 2:
        table = np.stack([first_numbers(columns[at]) for at in rest], axis=1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            for base in _bases(stems):
                statistics = list(_statistics(table[:, base]))
                others = set(range(len(rest))) - set(base)
                found |= {
                    rest[at]
                    for at in sorted(others)[:64]
                    if _follows(table[:, at], table[:, base], statistics)
                }
                if found >= {rest[at] for at in others}:
                    break
    return sorted(named | found if len(found) <= len(rest) - 2 else named)


def mixed_subgroup_warning(how: str) -> str:
    return (
        f"the columns are taken as one subgroup, but may not measure one thing: {how}; "
        f"{option('streams', 'columns')} charts each as a stream"
    )


def level_difference(table: np.ndarray, names: Sequence[object]) -> str | None:
    """Say how the columns' levels differ, if by far more than they vary from row to row."""
    table = np.where(np.isinf(table[:5000]), np.nan, table[:5000])
    # In this unit no sum or square overflows.
    unit = float(np.nanmax(np.abs(table), initial=0)) or 1.0
    table = table / unit
    steps = np.abs(np.diff(table, axis=0))
    counts = np.sum(~np.isnan(steps), axis=0)
    if len(usable := np.flatnonzero(counts >= 3)) < 2:
        return None
    levels = np.nanmean(table[:, usable], axis=0)
    # Moving ranges are not widened by a shift that all the columns share.
    spreads = np.nanmean(steps[:, usable], axis=0) / 1.128
    spread = np.sqrt(np.mean(spreads**2))
    margin = 3 + 6 / np.sqrt(counts[usable].min())
    if spreads.min() > 0 and counts[usable].min() >= 10:
        # One column that varies widely must not hide its distance from a steady one.
        spread = min(spread, 4 * np.quantile(spreads, 0.25, method="lower"))
    if not np.ptp(levels) > margin * spread:
        return None
    low, high = (
        f"{names[usable[at]]!r} is near {unit * levels[at]:.6g}"
        for at in (levels.argmin(), levels.argmax())
    )
    return f"{low} and {high}, far apart for their spread of {unit * spread:.3g}"
