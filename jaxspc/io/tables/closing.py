"""Rows of statistics and remarks are found here, since they would pass for measurements."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from jaxspc.io.tables import numbers
from jaxspc.io.tables.dates import times_of
from jaxspc.io.tables.table import TEXT, Column, folded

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
MENTION = re.compile(rf"(?<!\w)(?:{_WORDS})(?!\w)")


def is_statistic(cell: str) -> bool:
    return 0 < len(cell) < 60 and bool(STATISTIC.fullmatch(folded(cell)))


def _like_samples(key: Column) -> np.ndarray | None:
    """Mark the cells that are dates or numbers, if the column starts with those."""
    if not key.is_text:
        return ~key.blank()
    cells = key.text()
    first = [cell for cell in cells if cell][:3]
    if first and times_of(Column(key.name, np.array(first, TEXT))) is not None:
        # A mistyped date still counts.
        form = re.compile(r"\D*\d+\W\d+\W\d|.*\d{4}|[a-z]{3}\W\d\d|\d+\W[a-z]{3}\W\d", re.I)
    elif first and all(cell[0].isdigit() for cell in first):
        form = re.compile(r"\d")
    else:
        return None
    return np.array([bool(form.match(cell)) and not is_statistic(cell) for cell in cells])


def _sums_up(cells: list[str], row: int, is_named: bool) -> bool:
    """Tell whether a cell is the total, mean or standard deviation of those above it."""
    above = np.array(list(map(numbers.number_or_nan, cells[:row])))
    known, value = above[~np.isnan(above)], numbers.number_or_nan(cells[row])
    if len(known) < 3 or math.isnan(value) or not np.ptp(known):
        return False
    decimals = len([*re.split("[.,]", cells[row])[1:], ""][0])
    slack = max(0.501 * 10.0**-decimals, 1e-9 * abs(value))
    # With few digits, a value could equal the mean by chance.
    found = [known.mean(), known.std(ddof=1)] if is_named or slack < known.std() / 100 else []
    found += [known.sum()] if abs(known.sum()) > 2 * np.abs(known).max() else []
    return any(abs(value - one) <= slack for one in found)


class _LastRows:
    """This holds the last rows of a table, as text."""

    def __init__(
        self, tail: Sequence[Column], values: Sequence[int], key: Column | None, rows: np.ndarray
    ) -> None:
        self.count = len(rows)
        self.labels = [""] * self.count if key is None else key.text()
        self.words = [column.text() for column in tail if column.is_text]
        self.values = tail[values[0]]
        self.filled = np.sum([~column.blank() for column in tail], axis=0)
        self.measured = ~np.all([tail[at].blank() for at in values], axis=0)
        self.apart = np.diff(rows, prepend=rows[0]) > 1
        self.apart[1:] |= self.filled[:-1] == 0

    def cells(self, row: int) -> list[str]:
        """Return what names a row: its label, or failing that any of its words."""
        if self.labels[row]:
            return [self.labels[row]]
        return [one[row] for one in self.words if one[row] and not numbers.is_answer(one[row])]

    def is_marked(self, row: int) -> bool:
        """Tell whether a row is named as a statistic, by a word that names no row above it."""
        return any(
            is_statistic(cell) and not any(cell in one[:row] for one in self.words)
            for cell in self.cells(row)
        )

    def is_remark(self, row: int) -> bool:
        return not self.measured[row] and self.filled[row] == 1 and bool(self.cells(row))

    def below_samples(self, first: int, are_dates: bool) -> int:
        """Return the first closing row, where the samples' dates or numbers end before `first`."""
        named = [row for row in range(first, self.count) if self.cells(row)]
        marked = any(MENTION.search(folded(cell)) for row in named for cell in self.cells(row))
        for row in named:
            if not self.labels[row]:
                closes = self.is_marked(row) or (self.is_remark(row) and row == named[-1])
            else:
                closes = marked or are_dates or self.apart[row] or self.is_remark(row)
                closes = closes or _sums_up(self.values.text(), row, is_named=True)
            if closes:
                return row
        return self.count

    def below_names(self) -> int:
        """Return the first closing row, where any word may name a sample."""
        start, marked = self.count, 0
        for row in range(self.count - 1, 0, -1):
            here = self.is_marked(row)
            remark = self.is_remark(row) and not re.search(r"\d", self.cells(row)[0])
            marked += here or remark or not self.filled[row]
            heads_block = here and (2 * marked > self.count - row or self.apart[row])
            if heads_block or (remark and start == row + 1):
                start = row
            elif start - row > 12:
                break
        return start

    def unnamed(self, start: int) -> int:
        """Move `start` up to any unnamed statistics, which stand apart or lack a label."""
        for row in range(max(start - 8, 3), start):
            odd = self.apart[row] or all(self.labels[row - 3 : row])
            if odd and not any(self.labels[row:start]) and _sums_up(self.values.text(), row, False):
                return row
        if not any(self.labels) and start == self.count > 8:
            # No process of positive values comes near their sum by chance.
            *above, last = map(numbers.number_or_nan, self.values.text())
            if min(above) > 0 and last > 5 * max(above) and math.isclose(sum(above), last):
                return start - 1
        return start


def closing_rows(
    tail: Sequence[Column], values: Sequence[int], key: Column | None, rows: np.ndarray
) -> int:
    """Count the last rows that are no samples. `key` names the samples in those rows."""
    last_rows = _LastRows(tail, values, key, rows)
    fits = None if key is None else _like_samples(key)
    if key is not None and fits is not None and fits.any():
        are_dates = times_of(key.take(np.flatnonzero(fits)[:3])) is not None
        start = last_rows.below_samples(int(np.flatnonzero(fits)[-1]) + 1, are_dates)
    else:
        start = last_rows.below_names()
    start = last_rows.unnamed(start)
    # A frame keeps the empty rows that a file's reader passes over.
    while (
        len(tail) > 1
        and key is not None
        and not (last_rows.filled[start - 1] or last_rows.labels[start - 1])
        and start > 1
    ):
        start -= 1
    return last_rows.count - start


def inner_statistics(key: Column) -> np.ndarray:
    """Return the positions of rows such as subtotals, among samples with dates or numbers."""
    if not key.is_text:
        return np.zeros(0, int)
    worded = np.flatnonzero(key.cells >= "A")
    if not worded.size or 2 * len(worded) > len(key):
        return worded[:0]
    cells = key.cells[worded].tolist()
    found = {cell: is_statistic(cell) or "total" in cell.lower() for cell in set(cells)}
    return worded[[found[cell] for cell in cells]]
