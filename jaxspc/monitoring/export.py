"""A run as a table with a row for each sample."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from jaxspc.monitoring.samples import label_at, label_text
from jaxspc.monitoring.verdict import printable
from jaxspc.storage import PathLike, atomic_write

if TYPE_CHECKING:
    from jaxspc.monitoring.result import Monitoring

SHEET_ROWS = 1_048_575
BLOCK = 8192


def columns(result: Monitoring) -> dict[str, Any]:
    count, found = len(result), result.found
    table: dict[str, Any] = {"sample": result.samples}
    if result.labels is not None:
        table["label"] = result.labels
        if isinstance(result.labels, np.ndarray) and result.labels.dtype.kind in "OT":
            table["label"] = result.labels.tolist()
    if result.subgroups:
        table["size"] = result.sizes
    table["observed"] = result.values
    for one in result.series:
        table[one.name] = one.values
        both = one.lower is not None and one.upper is not None
        for side, limit in (("lower ", one.lower), ("upper ", one.upper)):
            if limit is not None:
                table[f"{one.name} {side if both else ''}limit"] = np.broadcast_to(limit, count)
    codes = np.bincount(found.index, np.where(found.upward, 1, 2), count).astype(int)
    table["signal"] = np.array(["", "upper", "lower", "both"])[codes]
    if found.start.any():
        for name, column in (("change start", found.start), ("estimated mean", found.mean)):
            table[name] = np.full(count, np.nan)
            table[name][found.index] = np.where(found.start > 0, column, np.nan)
    if result.intervals is not None:
        table["time"], table["next interval"] = result.times, result.intervals
    return table


def _rows(result: Monitoring) -> Iterator[tuple[Any, ...]]:
    """The header, and then rows of numbers, text, and None for what is missing."""
    table = columns(result)
    own = {"label": result.label_name, "observed": result.name}
    yield tuple(name if own.get(name) in (None, *table) else own[name] for name in table)
    for begin in range(0, len(result), BLOCK):
        span = range(begin, min(begin + BLOCK, len(result)))
        block = [
            [_label(result.labels, index) for index in span]
            if name == "label"
            else [cell if cell == cell else None for cell in column[begin : span.stop].tolist()]
            for name, column in table.items()
        ]
        yield from zip(*block, strict=True)


def _label(labels: Any, index: int) -> Any:
    label = label_at(labels, index)
    return label if isinstance(label, int | float | None) else label_text(label)


def _inert(cell: Any) -> Any:
    """A spreadsheet would run a CSV cell that starts like a formula; an apostrophe stops that."""
    if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell):
        return cell if re.fullmatch(r"[-+]?\d+(\.\d+)?", cell) else f"'{cell}"
    return cell


def _write_csv(result: Monitoring, stream: BinaryIO) -> None:
    # The byte-order mark is what tells Excel that the text is UTF-8.
    text = io.TextIOWrapper(stream, "utf-8-sig", "replace", newline="")
    csv.writer(text).writerows(map(_inert, row) for row in _rows(result))
    text.detach()


def _write_workbook(result: Monitoring, stream: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if len(result) > SHEET_ROWS:
        raise ValueError(f"a sheet holds {SHEET_ROWS:,} samples, got {len(result):,}; use .csv")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("monitoring")

    def as_text(text: str) -> Any:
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


def write_table(result: Monitoring, path: PathLike) -> None:
    write = WRITERS[check_table_path(path)]
    with atomic_write(path) as stream:
        write(result, stream)
