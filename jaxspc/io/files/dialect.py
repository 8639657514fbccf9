"""Lines of text are split here into rows of cells."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

from jaxspc.io.files.header import Row, filled_width, find_layout, first_rows
from jaxspc.io.files.sheet import BATCH, Batch, Block, Sheet
from jaxspc.io.tables.numbers import is_number

# In order of preference. A comma comes late, as it may be a decimal mark.
DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " ", "none": "\0"}


class CsvReader(Protocol):
    """This is the reader of the `csv` module, which has no public type."""

    @property
    def line_num(self) -> int: ...

    def __iter__(self) -> Iterator[Row]: ...


def _rows(lines: Iterable[str], delimiter: str, strict: bool) -> CsvReader:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


class _Trial(NamedTuple):
    delimiter: str
    with_numbers: int
    has_header: bool


def _try(lines: list[str], delimiter: str, wanted: Sequence[str], header_row: int | None) -> _Trial:
    rows = list(_rows(lines, delimiter, strict=False))
    fitting = [
        row
        for row in rows
        if (len(row) > 1 or delimiter == "\0")
        and any(map(is_number, row))
        # Spaces or tabs after commas only pad the cells.
        and not (delimiter in " \t" and row[0].endswith((",", ";", "|")))
    ]
    if not fitting:
        return _Trial(delimiter, 0, False)
    layout = find_layout(rows, wanted, header_row)
    spans = layout.names is not None and filled_width(layout.names) >= layout.width
    return _Trial(delimiter, len(fitting), spans)


def _guess_delimiter(
    lines: list[str], wanted: Sequence[str], header_row: int | None, decimal: str | None
) -> str:
    """Return the delimiter under which most rows hold a number, and the header spans them."""
    text = "".join(lines)
    present = [one for one in DELIMITERS.values() if one in text or one == "\0"]
    trials = [_try(lines, one, wanted, header_row) for one in present]
    most = max(trial.with_numbers for trial in trials)
    if not most:
        return present[0]
    close = [trial for trial in trials if trial.with_numbers >= 0.6 * most]
    best = next((trial for trial in close if trial.has_header), close[0])
    rivals = [trial.delimiter for trial in close if trial.delimiter in " \0"]
    if best.delimiter == "," and not best.has_header and rivals and decimal != ".":
        if decimal == ",":
            return rivals[0]
        row = next(
            i for i, line in enumerate(lines) if re.search(r"\d,", line) or i + 1 == len(lines)
        )
        raise ValueError(
            f"row {row + 1}: in {lines[row].strip()[:60]!r} the comma may part two columns or mark "
            "decimals; add a header, or give --delimiter comma or --decimal comma"
        )
    return best.delimiter


def _checked(reader: CsvReader, above: int, notes: list[str]) -> Iterator[Batch]:
    """Yield the reader's rows, and refuse an open quotation mark that would swallow some."""
    count = 0
    while True:
        batch: list[Row] = []
        try:
            batch.extend(itertools.islice(reader, BATCH))
        except csv.Error as error:
            number = above + count + len(batch) + 1
            raise ValueError(
                f"row {number}: a quotation mark is unclosed or misplaced ({error})"
            ) from None
        if not batch:
            break
        count += len(batch)
        yield batch
    if (joined := reader.line_num - count) > 0:
        notes.append(f"line breaks inside quotation marks, read as part of their cells: {joined}")


def _batches(
    source: Iterator[str], delimiter: str, above: int, notes: list[str]
) -> Iterator[Batch]:
    """Yield the rows. Lines before any quotation mark are just split, twice as fast."""
    lines: list[str] = []
    while delimiter != " " and (lines := list(itertools.islice(source, BATCH))):
        if '"' in (text := "".join(lines)):
            break
        above += len(lines)
        if len(counts := set(map(str.count, lines, itertools.repeat(delimiter)))) == 1:
            cells = text.removesuffix("\n").replace("\n", delimiter).split(delimiter)
            yield Block(cells, counts.pop() + 1)
        else:
            yield [line.removesuffix("\n").split(delimiter) for line in lines]
    yield from _checked(_rows(itertools.chain(lines, source), delimiter, strict=True), above, notes)


def text_sheet(
    text: Iterator[str],
    delimiter: str | None,
    wanted: Sequence[str],
    header_row: int | None,
    decimal: str | None,
    notes: list[str],
) -> Sheet:
    lines = first_rows(text, lambda line: bool(line.strip(" \t\n,;|")))
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        delimiter, lines[0] = delimiter or declared[1], "\n"
    try:
        delimiter = delimiter or _guess_delimiter(lines, wanted, header_row, decimal)
        head = list(_rows(lines, delimiter, strict=False))
    except csv.Error as error:
        raise ValueError(f"its first rows are not a table ({error})") from None
    layout = find_layout(head, wanted, header_row)
    # A title may hold any quotation marks; the data may not.
    source = itertools.chain(lines, text)
    for _ in itertools.islice(_rows(source, delimiter, strict=False), layout.above):
        pass
    return Sheet(head, layout, _batches(source, delimiter, layout.above, notes), delimiter)
