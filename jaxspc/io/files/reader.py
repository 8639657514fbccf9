"""A file of any supported format is read here into samples."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping, Sequence

from jaxspc.core.storage import PathLike
from jaxspc.io.files import limits
from jaxspc.io.files.decoding import decoded
from jaxspc.io.files.dialect import text_sheet
from jaxspc.io.files.parquet import parquet_table
from jaxspc.io.files.sheet import sheet_table
from jaxspc.io.files.workbook import workbook_sheet
from jaxspc.io.options import as_flags
from jaxspc.io.samples import Reading
from jaxspc.io.tables.choice import Selection
from jaxspc.io.tables.extract import extract_samples


def _content(path: PathLike) -> bytes:
    if str(path) == "-":
        content = sys.stdin.buffer.read(limits.MAX_BYTES + 1)
    else:
        with open(path, "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            content = b"" if size > limits.MAX_BYTES else stream.read(size or limits.MAX_BYTES + 1)
        if size > limits.MAX_BYTES:
            raise ValueError(f"it is over the limit of {limits.MAX_BYTES >> 20:,} MiB")
    if len(content) > limits.MAX_BYTES:
        raise ValueError(f"it is over the limit of {limits.MAX_BYTES >> 20:,} MiB")
    return content


@as_flags()
def read_samples(
    path: PathLike,
    *,
    values: Sequence[str] = (),
    subgroup: str | None = None,
    label: str | None = None,
    by: str | None = None,
    sides: Mapping[str, str | None] | None = None,
    streams: str | None = None,
    wide: bool = False,
    vector: bool = False,
    events: bool = False,
    sort: bool = False,
    dates: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Reading:
    """Read a text file, a workbook or Parquet, or standard input for "-". None is detected.

    Columns go by name or by number from 1. Several `values` make each row a subgroup, or with
    `vector` a vector. `sides` names further columns by their role. With `by` or `streams`, or where
    the columns prove to measure different things, the samples come as a dict of streams.
    Only the command reads files, so the messages name its flags.
    """
    notes: list[str] = []
    sides = {role: name for role, name in (sides or {}).items() if name is not None}
    selection = Selection(values, subgroup, label, by, sides, streams, wide, vector, sort, dates)
    selection = selection._replace(events=events)
    named = [name for name in (*values, subgroup, label, by, *sides.values()) if name is not None]
    try:
        content = _content(path)
        if content.startswith(b"PK\x03\x04"):
            cells = workbook_sheet(content, sheet, named, header_row, decimal, notes)
        elif sheet is not None:
            raise ValueError("--sheet is for workbooks, and this is not one")
        elif content.startswith(b"PAR1") and b"\0" in content[:4096]:
            return extract_samples(parquet_table(content), selection, notes)
        else:
            limits.require_few_rows(content.count(b"\n"))
            text = decoded(content, encoding, named, notes)
            cells = text_sheet(text, delimiter, named, header_row, decimal, notes)
        return extract_samples(sheet_table(cells, decimal, notes), selection, notes)
    except ValueError as error:
        raise ValueError(f"{'standard input' if str(path) == '-' else path}: {error}") from None
