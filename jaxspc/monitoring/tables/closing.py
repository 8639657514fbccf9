"""Rows of statistics and remarks, which would pass for measurements."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from jaxspc.monitoring.tables import numbers
from jaxspc.monitoring.tables.dates import times_of
from jaxspc.monitoring.tables.table import TEXT, Column, folded

_WORDS = (
    r"(?:sub-?)?totals?|sums?|summe|gesamt|somme|suma|means?|averages?|avg|mittelwert|moyenne|media"
    r"|x+[- ]?bar|r[- ]?bar|x̄|median|mode|s\.?d"
    r"|st(?:an)?d(?:ard)?\.? ?(?:dev(?:iation)?|err(?:or)?)"
    r"|std|stdev\.?[sp]?|stdabw|standardabweichung|sigma|sem?|var(?:iance)?|%? ?(?:cv|rsd)|range"
    r"|min(?:imum)?|max(?:imum)?|n|count|anzahl|[ul]?cl|[ul][sw]l|[cp]pk?|target|nominal|bias|iqr"
    r"|(?:upper|lower)(?: \w+)? limit|cent(?:er|re)(?: line)?|summary|statistics|[-+±] ?\d ?sd?"
)
STATISTIC = re.compile(
    rf"(?:(?:grand|overall|sample|process|column|weekly|monthly) )?(?:{_WORDS})\.?"
    rf"(?: ?[-+±/] ?\d? ?(?:{_WORDS}|s))?(?: ?%| ?\(.*\)| ?\[.*\]| (?:of|for) .*)? ?[:=]?"
)


def is_statistic(cell: str) -> bool:
    return 0 < len(cell) < 60 and bool(STATISTIC.fullmatch(folded(cell)))


def _like_samples(key: Column) -> np.ndarray | None:
    """Which cells are dates or numbers, in a column that starts with those; else None."""
    if not key.is_text:
        return ~key.blank()
    cells = np.array(key.text(), TEXT)
    fits = np.array([cell[:1].isdigit() and not is_statistic(cell) for cell in cells.tolist()])
    filled = np.flatnonzero(cells != "")
    if fits[filled[:3]].all() and filled.size:
        return fits
    if times_of(Column(key.name, cells[:3])) is None:
        return None
    return np.array([bool(re.search(r"\d\d", cell)) and not is_statistic(cell) for cell in cells])


def _sums_up(cell: str, above: np.ndarray) -> bool:
    """Whether a cell is the total, mean or standard deviation of the values, to its last digit."""
    known, value = above[~np.isnan(above)], numbers.number_or_nan(cell)
    if len(known) < 3 or math.isnan(value) or not np.ptp(known):
        return False
    decimals = len(re.split("[.,]", cell)[-1]) if re.search("[.,]", cell) else 0
    slack = max(0.501 * 10.0**-decimals, 1e-9 * abs(value))
    # A mean or a deviation with no more digits than the spread has could be a value.
    found = [known.mean(), known.std(ddof=1)] if slack < known.std() / 100 else []
    found += [known.sum()] if abs(known.sum()) > 2 * np.abs(known).max() else []
    return any(abs(value - one) <= slack for one in found)


def closing_rows(
    tail: Sequence[Column], values: Sequence[int], key: Column | None, rows: np.ndarray | None
) -> int:
    """How many of the last rows are no samples. `key` names the samples in those rows."""
    count = len(tail[values[0]])
    text = {at: column.text() for at, column in enumerate(tail) if column.is_text}
    labels = [""] * count if key is None else key.text()
    fits = None if key is None else _like_samples(key)
    typed_values = [~tail[at].blank() for at in values if at not in text]
    apart = np.zeros(count, bool) if rows is None else np.diff(rows, prepend=rows[0]) > 1

    def is_marked(row: int) -> bool:
        """A word such as Max, where it also names samples above, is no statistic."""
        columns = [
            cells
            for at, cells in text.items()
            if at not in values or not numbers.is_answer(cells[row])
        ]
        return any(
            is_statistic(cells[row]) and (fits is not None or cells.index(cells[row]) == row)
            for cells in (labels, *columns)
        )

    def is_remark(row: int) -> bool:
        words = [at for at, cells in text.items() if cells[row]]
        alone = len(words) == 1 and words[0] not in values and not any(t[row] for t in typed_values)
        return (
            alone
            and len(tail) > 1
            and words[0] == min(text)
            and (fits is not None or not re.search(r"\d", text[words[0]][row]))
        )

    start = count
    if fits is not None and fits.any():
        # Below the last date or number, the first word ends the data.
        below = range(int(np.flatnonzero(fits)[-1]) + 1, count)
        start = next((row for row in below if labels[row] or is_marked(row)), count)
    else:
        marked = 0
        for row in range(count - 1, max(count - 200, 0), -1):
            here = is_marked(row)
            marked += here or is_remark(row)
            most = 2 * marked > count - row or (apart[row] and marked)
            if (here and most) or (is_remark(row) and start == row + 1):
                start = row
            if start - row > 12:
                break
    # A frame keeps the empty rows that a file's reader passes over.
    while key is not None and start > 1 and all(one.blank()[start - 1] for one in (key, *tail)):
        start -= 1
    # Statistics without a name stand apart, or lack the label that the samples have.
    for row in range(max(start - 8, 3), start):
        unnamed = not any(labels[row:start]) and (apart[row] or all(labels[row - 3 : row]))
        if unnamed:
            cells = tail[values[0]].text()
            if _sums_up(cells[row], np.array(list(map(numbers.number_or_nan, cells[:row])))):
                return count - row
    return count - start if start else 0


def inner_statistics(key: Column) -> np.ndarray:
    """The positions of rows such as subtotals, among samples that go by date or number."""
    if not key.is_text:
        return np.zeros(0, int)
    worded = np.flatnonzero(key.cells >= "A")
    if not worded.size or 2 * len(worded) > len(key):
        return worded[:0]
    cells = key.cells[worded].tolist()
    found = {cell: is_statistic(cell) or "total" in cell.lower() for cell in set(cells)}
    return worded[[found[cell] for cell in cells]]
