"""A result is exported here as a table with a row for each sample."""

from __future__ import annotations

import csv
import datetime
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxspc.core.storage import PathLike, atomic_write
from jaxspc.io.samples import label_at, label_text
from jaxspc.io.words import printable
from jaxspc.monitoring.covariance import Rows
from jaxspc.monitoring.result import StreamResult
from jaxspc.monitoring.signals import Limit
from jaxspc.monitoring.streams import ManyStreams, Result

SHEET_ROWS = 1_048_575
BLOCK = 8192
# A column of numbers is an array, and one of text or labels may be a list.
TableColumn = np.ndarray | list[object]


def _repeated(item: object, count: int) -> np.ndarray:
    column = np.empty(count, object)
    column.fill(item)
    return column


def _with_limits(
    name: str, values: np.ndarray, lower: Limit, upper: Limit
) -> dict[str, np.ndarray]:
    table, both = {name: values}, lower is not None and upper is not None
    for side, limit in (("lower ", lower), ("upper ", upper)):
        if limit is not None:
            table[f"{name} {side if both else ''}limit"] = np.broadcast_to(limit, len(values))
    return table


def _stream_columns(result: StreamResult) -> dict[str, np.ndarray]:
    count, found, parts = len(result), result.found, result.phases
    table: dict[str, np.ndarray] = {"sample": result.samples}
    if result.labels is not None:
        table["label"] = result.labels
    if result.phase is not None:
        table["phase"] = np.concatenate([_repeated(part.phase, len(part)) for part in parts])
    if result.subgroups:
        table["size"] = result.sizes
    if result.contributions is None:
        table["observed"] = result.values
    else:
        means = zip(result.contributions, Rows.of(result.data).means().T, strict=True)
        table |= {f"observed {name}": column for name, column in means}
    own = [part.description.columns() for part in parts]
    table |= {name: np.concatenate([one[name] for one in own]) for name in own[0]}
    if result.false_alarm_chances is not None:
        table["false alarm chance"] = result.false_alarm_chances
    for one in result.series:
        table |= _with_limits(one.name, one.values, one.lower, one.upper)
    codes = np.zeros(count, int)
    np.bitwise_or.at(codes, found.index, np.where(found.upward, 1, 2))
    table["signal"] = np.array(["", "upper", "lower", "both"])[codes]
    table |= {f"share of {name}": x for name, x in (result.contributions or {}).items()}
    if (dated := found.start > 0).any():
        for name, column in (("change start", found.start), ("estimated mean", found.mean)):
            table[name] = np.full(count, np.nan)
            table[name][found.index[dated]] = column[dated]
    if result.intervals is not None and result.times is not None:
        table["time"], table["next interval"] = result.times, result.intervals
    if (spread := result.spread) is not None:
        table |= _with_limits(spread.statistic, spread.values, spread.lower, spread.upper)
    if result.baseline_samples:
        roles = [
            part.start.window.mask(part.offset, len(part))
            if part.start.window
            else np.zeros(len(part))
            for part in parts
        ]
        codes = np.concatenate(roles).astype(int)
        codes[np.array(result.excluded, int) - result.offset - 1] = 2
        table["baseline"] = np.array(["", "yes", "excluded"])[codes]
    return table


def _tables(result: Result) -> Iterator[tuple[StreamResult, dict[str, np.ndarray]]]:
    if not isinstance(result, ManyStreams):
        yield result, _stream_columns(result)
        return
    for name, one in result.items():
        yield one, {"stream": _repeated(name, len(one)), **_stream_columns(one)}


def _names(result: Result) -> list[str]:
    """Return the columns that any stream has, each after the one that it follows there."""
    names: list[str] = []
    for own in dict.fromkeys(tuple(table) for _, table in _tables(result)):
        for before, name in zip((None, *own), own, strict=False):
            if name not in names:
                names.insert(0 if before is None else names.index(before) + 1, name)
    return names


def _listed(column: np.ndarray) -> TableColumn:
    return (
        column.tolist() if isinstance(column, np.ndarray) and column.dtype.kind in "OT" else column
    )


def columns(result: Result) -> dict[str, TableColumn]:
    """Return the whole table by column. Many streams follow one another."""
    tables = [table for _, table in _tables(result)]
    if len(tables) == 1:
        return {name: _listed(column) for name, column in tables[0].items()}
    whole = {}
    for name in _names(result):
        pieces = [np.asarray(table[name]) if name in table else None for table in tables]
        kinds = {piece.dtype.kind for piece in pieces if piece is not None}
        filler, kind = (
            (np.nan, float) if kinds <= set("fiu") and name != "label" else (None, object)
        )
        filled = [
            np.full(len(table["sample"]), filler, kind) if piece is None else piece
            for piece, table in zip(pieces, tables, strict=True)
        ]
        mixed = filler is None and len({piece.dtype.kind for piece in filled}) > 1
        whole[name] = _listed(np.concatenate([p.astype(object) if mixed else p for p in filled]))
    return whole


def _cell(label: object) -> object:
    if isinstance(label, datetime.datetime) and label.tzinfo is not None:
        # A sheet's dates have no time zone.
        return label_text(label)
    return label if isinstance(label, int | float | datetime.date | None) else label_text(label)


def _label_cells(result: StreamResult, span: range) -> list[object]:
    """Return the labels as cells, which are dates wherever the labels were understood as such."""
    labels = result.labels
    assert labels is not None
    dates, sample = result.data.dates, label_at(labels, span.start)
    if dates is None or getattr(sample, "tzinfo", None) is not None:
        return [_cell(label_at(labels, index)) for index in span]
    dates = dates[span.start : span.stop]
    days = dates.astype("datetime64[D]")
    listed = (days if ((days == dates) | np.isnat(dates)).all() else dates).tolist()
    return [date or _cell(label_at(labels, at)) for date, at in zip(listed, span, strict=True)]


def _cells(
    result: StreamResult, table: dict[str, np.ndarray], name: str, span: range
) -> list[object]:
    if name not in table:
        return [None] * len(span)
    if name == "label":
        return _label_cells(result, span)
    if name == "stream":
        return [_cell(table[name][0])] * len(span)
    return [cell if cell == cell else None for cell in table[name][span.start : span.stop].tolist()]


def _rows(result: Result) -> Iterator[tuple[object, ...]]:
    """Yield the header, and then rows of numbers, dates, text, and None for what is missing."""
    names, results = (
        _names(result),
        result.values() if isinstance(result, ManyStreams) else [result],
    )
    titles = {
        "label": {one.label_name for one in results},
        "observed": {one.name for one in results},
    }
    own = {name: found.pop() for name, found in titles.items() if len(found) == 1}
    yield tuple(name if own.get(name) in (None, *names) else own[name] for name in names)
    for one, table in _tables(result):
        for begin in range(0, len(one), BLOCK):
            span = range(begin, min(begin + BLOCK, len(one)))
            yield from zip(*(_cells(one, table, name, span) for name in names), strict=True)


def _inert(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell):
        return cell if re.fullmatch(r"[-+]?\d+(\.\d+)?", cell) else f"'{cell}"
    return cell


def _write_csv(result: Result, stream: BinaryIO) -> None:
    # The byte-order mark is what tells Excel that the text is UTF-8.
    text = io.TextIOWrapper(stream, "utf-8-sig", "replace", newline="")
    csv.writer(text).writerows(map(_inert, row) for row in _rows(result))
    text.detach()


def _write_workbook(result: Result, stream: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    count = sum(map(len, result.values())) if isinstance(result, ManyStreams) else len(result)
    if count > SHEET_ROWS:
        raise ValueError(f"a sheet holds {SHEET_ROWS:,} samples, got {count:,}; use .csv")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("monitoring")
    sheet.freeze_panes = "A2"
    for number, name in enumerate(_names(result), 1):
        # A date that does not fit is shown as ####.
        width = 20 if name == "label" else max(len(name) + 2, 12)
        sheet.column_dimensions[get_column_letter(number)].width = width

    def as_text(text: str) -> object:
        cell = WriteOnlyCell(sheet, printable(text))
        cell.data_type = "s"
        return cell if text else None

    for row in _rows(result):
        sheet.append([as_text(cell) if isinstance(cell, str) else cell for cell in row])
    book.save(stream)


WRITERS = {".csv": _write_csv, ".xlsx": _write_workbook}


def check_table_path(path: PathLike) -> str:
    if (ending := Path(path).suffix.lower()) not in WRITERS:
        raise ValueError(f"a table's file name must end in .csv or .xlsx, got {str(path)!r}")
    return ending


def write_table(result: Result, path: PathLike) -> None:
    write = WRITERS[check_table_path(path)]
    with atomic_write(path) as stream:
        write(result, stream)
