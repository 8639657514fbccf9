"""Rows of text cells are gathered here into a table."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxspc.io.files import limits
from jaxspc.io.files.header import Layout, Row, filled_width
from jaxspc.io.tables.table import TAIL, TEXT, Body, Column, Table
from jaxspc.io.words import listed

# Few enough rows at a time that they never wake Python's garbage collector.
BATCH = 512


@dataclasses.dataclass(frozen=True)
class Block:
    """Rows of one width, as one list of cells."""

    cells: list[str]
    width: int

    def __len__(self) -> int:
        return len(self.cells) // self.width

    def __iter__(self) -> Iterator[Row]:
        return zip(*[iter(self.cells)] * self.width, strict=True)

    def column(self, index: int) -> list[str]:
        return self.cells[index :: self.width]


Batch = Block | list[Row]


def in_batches(rows: Iterator[Row]) -> Iterator[Batch]:
    while batch := list(itertools.islice(rows, BATCH)):
        yield batch


class Sheet(NamedTuple):
    """A sheet whose `head` repeats the first rows, and whose `body` yields all below the header.

    `merged` lists the column, first row and last row of each merged cell.
    """

    head: list[Row]
    layout: Layout
    body: Iterator[Batch]
    delimiter: str
    merged: tuple[tuple[int, int, int], ...] = ()


def _names(sheet: Sheet, rows: Sequence[Row]) -> list[str]:
    """Return a name for every column. Where the header gives none, it is its number from 1."""
    names = sheet.layout.names
    if names is None:
        names = [""] * max(map(filled_width, rows), default=0)
    elif sheet.delimiter == " " and {len(row) for row in rows if row} == {len(names) + 1}:
        # R leaves the column of row names without a header.
        counted = all(row[0] == str(number) for number, row in enumerate(filter(None, rows), 1))
        names = ["", *names] if counted else names
    return [name or str(number) for number, name in enumerate(names, 1)]


def _fault(row: Row, number: int, width: int, may_be_short: bool) -> str | None:
    if (filled := filled_width(row)) > width:
        return (
            f"row {number}, column {filled}: {row[filled - 1].strip()[:60]!r} lies beyond the "
            f"header's {width} columns; is there a stray delimiter, or an unquoted decimal comma?"
        )
    if len(row) < width and not may_be_short:
        return (
            f"row {number} has {len(row)} of the {width} columns, and spaces do not show which "
            "is missing; write NA for it"
        )
    return None


def _squared(row: Row, width: int) -> Row:
    return row if len(row) == width else [*row[:width], *[""] * (width - len(row))]


def _columns(names: list[str], rows: Sequence[Row]) -> list[Column]:
    cells = zip(*(_squared(row, len(names)) for row in rows), strict=True)
    return [Column(name, np.array(one, TEXT)) for name, one in zip(names, cells, strict=True)]


def _as_block(batch: Batch, width: int, layout: Layout) -> Block | None:
    """Return the batch as a block, unless some row of it needs a closer look."""
    if not isinstance(batch, Block):
        if set(map(len, batch)) != {width}:
            return None
        batch = Block(list(itertools.chain.from_iterable(batch)), width)
    fits = batch.width == width and all(map(str.strip, batch.column(layout.margin)))
    return batch if fits else None


def _load(sheet: Sheet, names: list[str], wanted: Collection[int], values: int) -> Body:
    layout, width = sheet.layout, len(names)
    parts: dict[int, list[np.ndarray]] = {index: [] for index in wanted}
    may_be_short = sheet.delimiter != " " or values > 1
    seen, empty = layout.above, []
    faults: list[tuple[int, str]] = []
    recent: list[Block] = []
    for batch in sheet.body:
        first, seen = seen + 1, seen + len(batch)
        limits.require_few_rows(seen)
        limits.require_few_values(seen * values)
        if layout.edge is not None:
            batch = [row[: layout.edge] for row in batch]
        if (block := _as_block(batch, width, layout)) is None:
            block = Block([], width)
            for number, row in enumerate(batch, first):
                if not "".join(row[layout.margin :]).strip():
                    empty.append(number)
                    continue
                if len(row) != width and not faults:
                    fault = _fault(row, number, width, may_be_short)
                    faults += [(number, fault)] if fault else []
                block.cells.extend(_squared(row, width))
        recent += [block] if len(block) else []
        while sum(map(len, recent[1:])) >= TAIL:
            del recent[0]
        for index, part in parts.items():
            part.append(np.array(block.column(index), TEXT))
    numbers = np.arange(layout.above + 1, seen + 1, dtype=np.int32)
    numbers = np.delete(numbers, np.array(empty, int) - layout.above - 1)
    columns = {index: Column(names[index], np.concatenate(parts.pop(index))) for index in wanted}
    tail = list(itertools.chain(*recent))[-TAIL:]
    return Body(columns, _columns(names, tail), numbers, tuple(faults), sheet.merged)


def sheet_table(sheet: Sheet, decimal: str | None, notes: list[str]) -> Table:
    layout = sheet.layout
    if not any(map(filled_width, sheet.head)):
        raise ValueError("it is empty")
    below = [row[: layout.edge] for row in sheet.head[layout.above :]]
    if not (rows := [row for row in below if filled_width(row) > layout.margin]):
        raise ValueError("it has a header but no data")
    names = _names(sheet, rows)
    limits.require_few_columns(len(names))
    titles = enumerate(sheet.head[: layout.above], 1)
    if passed := [n for n, row in titles if filled_width(row) and n not in layout.header_rows]:
        notes.append(f"passed over {listed('row', passed)}, above the data")
    if len(layout.header_rows) > 1:
        notes.append(f"read {listed('row', layout.header_rows)} as one header")
    if layout.edge is not None or any(filled_width(row[: layout.margin]) for row in below):
        notes.append(f"passed over the cells beside columns {layout.margin + 1} to {len(names)}")
    return Table(
        _columns(names, rows),
        partial(_load, sheet, names),
        layout.names is not None,
        layout.aliases,
        layout.margin,
        sheet.delimiter,
        decimal,
    )
