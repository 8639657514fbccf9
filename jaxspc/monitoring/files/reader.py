"""From a file to samples, with a note on everything that was assumed or passed over."""

from __future__ import annotations

import dataclasses
import itertools
import os
import re
import sys
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from jaxspc.monitoring.files import limits, numbers
from jaxspc.monitoring.files.columns import GROUPING, Columns, choose_columns, column_names
from jaxspc.monitoring.files.decoding import decoded
from jaxspc.monitoring.files.dialect import Table, text_table
from jaxspc.monitoring.files.header import Row, filled_width, folded
from jaxspc.monitoring.samples import Samples, grouped
from jaxspc.monitoring.verdict import numbered
from jaxspc.storage import PathLike

# Few enough rows at a time that they never wake Python's garbage collector.
BATCH = 512
TEXT = np.dtypes.StringDType()
SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|std\.? ?dev\.?|min|max):?")


class Reading(NamedTuple):
    samples: Samples
    notes: list[str]


class _Cells(NamedTuple):
    """The text of the chosen columns, and the number of each row in the file."""

    columns: dict[int, np.ndarray]
    rows: np.ndarray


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


def _require_few_rows(count: int) -> None:
    if count > limits.MAX_ROWS:
        raise ValueError(
            f"it is over the limit of {limits.MAX_ROWS:,} rows; split it, and carry on from part "
            "to part with --save-state and --state"
        )


def _squared(row: Row, number: int, width: int, may_be_short: bool) -> Row:
    """A row made as wide as the header."""
    if (filled := filled_width(row)) > width:
        raise ValueError(
            f"row {number}, column {filled}: {row[filled - 1].strip()[:60]!r} lies beyond the "
            f"header's {width} columns; is there a stray delimiter, or an unquoted decimal comma?"
        )
    if len(row) < width and not may_be_short:
        raise ValueError(
            f"row {number} has {len(row)} of the {width} columns, and spaces do not show which "
            "is missing; write NA for it"
        )
    return [*row[:width], *[""] * (width - len(row))]


def _collect(table: Table, width: int, chosen: Columns, notes: list[str]) -> _Cells:
    wanted = {*chosen.values, chosen.subgroup, chosen.label}
    parts: dict[int, list[np.ndarray]] = {index: [] for index in wanted if index is not None}
    may_be_short = table.delimiter != " " or len(chosen.values) > 1
    seen, empty, remarks = table.layout.above, [], set()
    while batch := list(itertools.islice(table.body, BATCH)):
        first, seen = seen + 1, seen + len(batch)
        _require_few_rows(seen)
        if seen * len(chosen.values) > limits.MAX_VALUES:
            raise ValueError(f"it is over the limit of {limits.MAX_VALUES:,} values")
        if set(map(len, batch)) != {width} or not all(map(str.strip, map(itemgetter(0), batch))):
            rows, batch = enumerate(batch, first), []
            for number, row in rows:
                if not "".join(row).strip():
                    empty.append(number)
                else:
                    if len(row) == 1 < width and not re.search(r"\d", row[0]):
                        remarks.add(number)
                    fits = len(row) == width
                    batch.append(row if fits else _squared(row, number, width, may_be_short))
        for index, part in parts.items():
            part.append(np.array(list(map(itemgetter(index), batch)), TEXT))
    above = table.layout.above
    kept = np.delete(
        np.arange(above + 1, seen + 1, dtype=np.int32), np.array(empty, int) - above - 1
    )
    # A line of words below the table is a remark, not a sample with its value missing.
    end = len(kept)
    while end and kept[end - 1] in remarks and 0 not in chosen.values:
        end -= 1
    if end < len(kept):
        notes.append(f"passed over {numbered('row', kept[end:])}, below the data")
    if not (kept := kept[:end]).size:
        raise ValueError("it has a header but no data")
    if inner := [number for number in empty if kept[0] < number < kept[-1]]:
        notes.append(f"passed over empty {numbered('row', inner)}")
    return _Cells({index: np.concatenate(parts.pop(index))[:end] for index in list(parts)}, kept)


def _values(
    table: Table, cells: _Cells, names: list[str], chosen: list[int], decimal: str | None
) -> np.ndarray:
    """The numbers, row by row."""
    columns = [cells.columns[index] for index in chosen]
    text = columns[0] if len(chosen) == 1 else np.stack(columns, axis=1).ravel()

    def place(index: int) -> str:
        row, column = divmod(index, len(chosen))
        return f"row {cells.rows[row]}, column {names[chosen[column]]!r}"

    if decimal is None:
        # Dates such as 1.10 would mislead, so only other columns of measurements count.
        others = table.layout.numeric - {0, *chosen}
        rows = table.head[table.layout.above :]
        elsewhere = numbers.shown_mark(row[i] for row in rows for i in others if i < len(row))
        decimal = numbers.decimal_mark(text, table.delimiter, elsewhere, place)
    return numbers.parse_numbers(text, decimal, place)


def _refuse_summary_rows(cells: _Cells, names: list[str], column: int) -> None:
    """A total under the data would pass for a measurement."""
    labels = cells.columns[column]
    if SUMMARY.fullmatch(folded(labels[0])):
        return
    for label, row in zip(labels[-5:].tolist(), cells.rows[-5:], strict=True):
        if SUMMARY.fullmatch(folded(label)):
            raise ValueError(
                f"row {row}, column {names[column]!r}: {label.strip()!r} marks a summary, not a "
                "sample; delete the row"
            )


def _label_warnings(labels: np.ndarray, name: str, are_subgroups: bool) -> tuple[str, ...]:
    found = []
    dated = all(re.match(r"\d{4}-\d\d-\d\d", label) for label in (labels[0], labels[-1]))
    if dated and labels[0] > labels[-1]:
        found.append(f"column {name!r} runs back in time, but rows are taken in file order")
    could_group = not are_subgroups and GROUPING.fullmatch(folded(name))
    if could_group and 2 * np.sum(labels[1:] == labels[:-1]) >= len(labels):
        found.append(
            f"column {name!r} repeats, but each row is taken as a sample; "
            f"--subgroup {name!r} would group them"
        )
    return tuple(found)


def _samples(table: Table, chosen: Columns, decimal: str | None, notes: list[str]) -> Samples:
    names, size = column_names(table), len(chosen.values)
    cells = _collect(table, len(names), chosen, notes)
    tags = [index for index in (chosen.subgroup, chosen.label) if index is not None]
    for index in tags:
        _refuse_summary_rows(cells, names, index)
    values = _values(table, cells, names, chosen.values, decimal)
    name = names[chosen.values[0]] + (f" to {names[chosen.values[-1]]}" if size > 1 else "")
    if np.isnan(values).all() and table.delimiter == "workbook":
        raise ValueError(
            f"column {name!r} is empty; if it holds formulas, open and save the workbook so that "
            "their results are stored"
        )
    samples = Samples(values, name=name, rows=np.repeat(cells.rows, size))
    if chosen.label is not None:
        labels, tag = np.strings.strip(cells.columns[chosen.label]), names[chosen.label]
        doubts = _label_warnings(labels, tag, size > 1 or chosen.subgroup is not None)
        samples = dataclasses.replace(samples, labels=labels, label_name=tag, warnings=doubts)
    if chosen.subgroup is None:
        owners = np.repeat(np.arange(len(cells.rows)), size) if size > 1 else None
        return dataclasses.replace(samples, owners=owners)
    keys = np.strings.strip(cells.columns[chosen.subgroup])
    if (blank := keys == "").any():
        raise ValueError(
            f"row {cells.rows[np.argmax(blank)]}, column {names[chosen.subgroup]!r}: the subgroup "
            "is empty; fill it in on every row"
        )
    if size > 1:
        keys = np.repeat(keys, size)
        if samples.labels is not None:
            samples = dataclasses.replace(samples, labels=np.repeat(samples.labels, size))
    return grouped(samples, keys, names[chosen.subgroup])


def read_samples(
    path: PathLike,
    *,
    values: Sequence[str] = (),
    subgroup: str | None = None,
    label: str | None = None,
    wide: bool = False,
    sheet: str | None = None,
    header_row: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Reading:
    """Read a text file or a workbook, or standard input for "-". What is None is detected.

    Columns go by name or by number from 1. Several `values` make each row a subgroup.
    """
    notes: list[str] = []
    named = [name for name in (*values, subgroup, label) if name is not None]
    try:
        content = _content(path)
        if content.startswith(b"PK\x03\x04"):
            from jaxspc.monitoring.files.workbook import workbook_table

            table = workbook_table(content, sheet, named, header_row, decimal, notes)
        elif sheet is not None:
            raise ValueError("--sheet is for workbooks, and this is a text file")
        else:
            _require_few_rows(content.count(b"\n"))
            text = decoded(content, encoding, named, notes)
            table = text_table(text, delimiter, named, header_row, decimal, notes)
        if not any(map(filled_width, table.head)):
            raise ValueError("it is empty")
        if not any(map(filled_width, table.head[table.layout.above :])):
            raise ValueError("it has a header but no data")
        if len(column_names(table)) > limits.MAX_COLUMNS:
            raise ValueError(f"it is over the limit of {limits.MAX_COLUMNS:,} columns")
        titles = enumerate(table.head[: table.layout.above], 1)
        if rows := [n for n, row in titles if filled_width(row) and n != table.layout.header_row]:
            notes.append(f"passed over {numbered('row', rows)}, above the data")
        chosen = choose_columns(table, values, subgroup, label, wide)
        return Reading(_samples(table, chosen, decimal, notes), notes)
    except ValueError as error:
        raise ValueError(f"{'standard input' if str(path) == '-' else path}: {error}") from None
