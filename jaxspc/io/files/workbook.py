"""An .xlsx workbook is read here into rows of cells."""

from __future__ import annotations

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from jaxspc.core import suggestion
from jaxspc.io.files import limits
from jaxspc.io.files.header import Row, filled_width, find_layout, first_rows
from jaxspc.io.files.sheet import Sheet, in_batches
from jaxspc.io.samples import label_text
from jaxspc.io.tables.table import folded

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


def _damaged(error: Exception) -> ValueError:
    return ValueError(f"it is not an .xlsx workbook, or is damaged ({error})")


def _open(content: bytes) -> Workbook:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # No member is ever unpacked past the size that it declares here.
            unpacked = sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile as error:
        raise _damaged(error) from None
    if unpacked > limits.MAX_UNPACKED_BYTES:
        raise ValueError(
            f"it unpacks to {unpacked >> 20:,} MiB, over the limit of "
            f"{limits.MAX_UNPACKED_BYTES >> 20} MiB for a workbook; save it as CSV"
        )
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise _damaged(error) from None


def _rows(sheet: ReadOnlyWorksheet, decimal: str | None) -> Iterator[Row]:
    def text(cell: object) -> str:
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0").replace(".", decimal or ".")
        return "" if cell is None else label_text(cell)

    # Some programs declare a wrong size, which would hide rows.
    sheet.reset_dimensions()
    try:
        for row in sheet.iter_rows(values_only=True):
            yield [text(cell) for cell in row]
    except Exception as error:
        raise _damaged(error) from None


def _merged(content: bytes, sheet: ReadOnlyWorksheet) -> tuple[tuple[int, int, int], ...]:
    """Find the cells merged down a column, which openpyxl gives only if all are in memory."""
    from openpyxl.utils import column_index_from_string

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            source = archive.read(sheet._worksheet_path)
    except Exception as error:
        raise _damaged(error) from None
    ranges = re.findall(rb"mergeCell ref=.([A-Z]{1,3})(\d{1,7}):[A-Z]+(\d{1,7})", source)
    return tuple(
        (column_index_from_string(letters.decode()) - 1, int(first), int(last))
        for letters, first, last in ranges
        if first != last
    )


def workbook_sheet(
    content: bytes,
    sheet: str | None,
    wanted: Sequence[str],
    header_row: int | None,
    decimal: str | None,
    notes: list[str],
) -> Sheet:
    """Return the sheet named, or the first visible one with the wanted columns or with numbers."""
    sheets = _open(content).worksheets
    titles = ", ".join(repr(one.title) for one in sheets)
    if sheet is None:
        candidates = [one for one in sheets if one.sheet_state == "visible"]
    else:
        candidates = [one for one in sheets if folded(one.title) == folded(sheet)]
    if not candidates:
        hint = suggestion(sheet, (one.title for one in sheets))
        raise ValueError(f"it has no sheet {sheet!r}{hint}; --sheet takes one of {titles}")
    tables = []
    for candidate in candidates:
        rows = _rows(candidate, decimal)
        head = first_rows(rows, filled_width)
        layout = find_layout(head, wanted, header_row if head else None)
        body = in_batches(itertools.chain(head[layout.above :], rows))
        named = set(map(folded, wanted)) <= set(map(folded, layout.names or ()))
        merit = named, bool(layout.numeric), any(map(filled_width, head))
        tables.append((merit, candidate, Sheet(head, layout, body, "workbook")))
        if all(merit):
            break
    _, chosen, table = max(tables, key=lambda entry: entry[0])
    if sheet is None and len(sheets) > 1:
        notes.append(f"read sheet {chosen.title!r} of {titles}; --sheet names another")
    return table._replace(merged=_merged(content, chosen))
