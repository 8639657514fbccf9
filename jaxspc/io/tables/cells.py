"""A column's cells are read as measurements, or as the names of subgroups and streams."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxspc.io.options import option
from jaxspc.io.tables import numbers
from jaxspc.io.tables.table import Body, Column, Table

FORMS = {
    "percent": "percentages are read as they are written: 9.7% is 9.7",
    "answer": "TRUE and yes are read as 1, FALSE and no as 0",
}
IN_DAYS = "durations are taken in days; for another unit, divide them by it first"


def _row(rows: np.ndarray | None, index: int) -> str:
    return f"row {index + 1 if rows is None else rows[index]}"


def _sources(blank: np.ndarray) -> np.ndarray:
    """Return for each cell the last one at or above it that is not blank."""
    return np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))


def tidied(body: Body, position: int) -> Column:
    """Return a column without stray spaces, in which a merged cell stands in each of its rows."""
    column = body.columns[position]
    if column.is_text:
        column = dataclasses.replace(column, cells=np.strings.strip(column.cells))
    spans = [span for at, *span in body.merged if at == position]
    if not spans or body.rows is None:
        return column
    covered = np.zeros(len(column), bool)
    for begin, end in np.searchsorted(body.rows, spans, "right"):
        covered[begin:end] = begin > 0
    return column.take(_sources(covered))


def filled_down(column: Column, role: str, rows: np.ndarray | None, notes: list[str]) -> Column:
    """Fill in names that are written once for each run of rows, as merged cells leave them."""
    if not (blank := column.blank()).any():
        return column
    written = column.cells[~blank]
    if blank[0] or len(written) < 2 or blank.sum() < 2 or (written[1:] == written[:-1]).any():
        first, what = int(np.argmax(blank)), "stream" if role == "by" else role
        if rows is None:
            raise ValueError(f"the {what} of value {first + 1} is missing")
        raise ValueError(
            f"{_row(rows, first)}, column {column.name!r}: the {what} is empty; fill it in on "
            "every row"
        )
    notes.append(
        f"empty cells of column {column.name!r} continue the one above, as merged cells do"
    )
    return column.take(_sources(blank))


def measurements(
    table: Table,
    columns: Sequence[Column],
    others: Sequence[Column],
    rows: np.ndarray | None,
    notes: list[str],
    warnings: list[str],
    as_fractions: bool = False,
) -> np.ndarray:
    """Return the columns' numbers side by side. `others` may show which the decimal mark is."""
    found, count = np.empty((len(columns[0]), len(columns))), len(columns[0])
    written = [column for column in columns if column.is_text]

    def place(index: int, among: Sequence[Column] = written) -> str:
        row, column = divmod(index, len(among))
        name = among[column].name
        return _row(rows, row) + ("" if name is None else f", column {name!r}")

    for at, column in enumerate(columns):
        if column.cells.dtype.kind == "M":
            raise ValueError(
                f"data must hold numbers, got {column.cells.dtype}; pass dates as {option('label')}"
            )
        if column.cells.dtype.kind == "m":
            found[:, at] = column.cells / np.timedelta64(1, "D")
            warnings += [] if IN_DAYS in warnings else [IN_DAYS]
        elif not column.is_text:
            found[:, at] = column.cells
    if written:
        text = written[0].cells
        if len(written) > 1:
            text = np.stack([column.cells for column in written], axis=1).ravel()
        if (mark := table.decimal) is None:
            # Dates such as 1.10 would mislead, so only other columns of measurements count.
            shown = [one for one in others if one.is_text and one is not table.head[table.margin]]
            elsewhere = numbers.shown_mark(cell for one in shown for cell in one.cells.tolist())
            mark = numbers.decimal_mark(text, table.delimiter, elsewhere, place)
        parsed, forms = numbers.parse_numbers(text, mark, place)
        if as_fractions and "percent" in forms:
            parsed, forms = parsed / 100, forms - {"percent"}
        found[:, [column.is_text for column in columns]] = parsed.reshape(count, -1)
        notes += [FORMS[form] for form in FORMS if form in forms and FORMS[form] not in notes]
    if table.delimiter == "workbook" and np.isnan(found).all():
        raise ValueError(
            f"column {columns[0].name!r} is empty; if it holds formulas, open and save the "
            "workbook so that their results are stored"
        )
    return found
