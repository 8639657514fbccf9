"""Finding the header among a table's first rows."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxspc.monitoring.files.numbers import is_missing, is_number

# The header must be among this many rows.
HEAD = 200

Row = Sequence[str]


class Layout(NamedTuple):
    """`names` is None and `header_row` 0 without a header. Data follow the first `above` rows."""

    names: list[str] | None
    header_row: int
    above: int
    numeric: frozenset[int]
    width: int


def folded(name: str) -> str:
    """A name without regard to case, stray spaces or the way its accents are stored."""
    plain = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(plain.casefold().split())


def filled_width(row: Row) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def _numeric_columns(rows: Sequence[Row]) -> frozenset[int]:
    """The columns in which numbers outnumber other text, from the first row with a number on."""
    votes: Counter[int] = Counter()
    for row in rows:
        if votes or any(map(is_number, row)):
            for index, cell in enumerate(row):
                if not is_missing(cell):
                    votes[index] += 1 if is_number(cell) else -1
    return frozenset(index for index, balance in votes.items() if balance >= 0)


def _is_name(cell: str) -> bool:
    """A cell such as "9.4x" is more likely a slip in a number than a name."""
    return not is_missing(cell) and not is_number(cell) and not re.match(r"\s*[-+]?\d+[.,]\d", cell)


def _numbers_its_columns(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row is a header like "sample, 1, 2, 3"."""
    cells = [cell.strip() for cell in row[: filled_width(row)]]
    numbers = [cell for cell in cells if is_number(cell)]
    counts = any(numbers == [str(i + start) for i in range(len(numbers))] for start in (0, 1))
    if len(numbers) < 2 or not counts:
        return False
    lower = [cell.strip() for other in below[:5] for cell in other if is_number(cell)]
    return (len(numbers) > 2 and not all(map(str.isdigit, lower))) or (
        not is_number(cells[0]) and all(is_number(other[0]) for other in below[:5] if other)
    )


def _guess_header(rows: Sequence[Row], numeric: frozenset[int], width: int) -> tuple[int, bool]:
    """How many rows stand above the data, and whether the last of them is a header."""

    def is_title(row: Row) -> bool:
        return width > 1 and filled_width(row) == 1 and not is_number(row[0])

    def names_columns(row: Row) -> bool:
        cells = [row[index] for index in numeric if index < len(row)]
        return not is_title(row) and any(map(_is_name, cells)) and not any(map(is_number, cells))

    filled = [index for index, row in enumerate(rows) if filled_width(row)]
    first = next((i for i in filled if any(map(is_number, rows[i]))), len(rows))
    if first == len(rows) and filled:
        return max(filled, key=lambda i: filled_width(rows[i])) + 1, True
    headers = [i for i in filled if i < first and names_columns(rows[i])]
    # Lines such as "Lot, 4711" may come first. Then the header has text over every number.
    if not headers or filled_width(rows[headers[-1]]) < width:
        for index in filled[:30]:
            if index > first and names_columns(row := rows[index]):
                spans = len(numeric) > 1 and all(i < len(row) and _is_name(row[i]) for i in numeric)
                earlier = [rows[i] for i in filled if i < index]
                apart = not filled_width(rows[index - 1]) or len(numeric) > 1 or width > 2
                if (spans or apart) and all(_is_remark(other) for other in earlier):
                    return index + 1, True
    headless = filled and not any(filled_width(rows[i]) >= width for i in headers)
    if headless and _numbers_its_columns(rows[first], rows[first + 1 :]):
        return first + 1, True
    if not headers:
        titles = [i for i in filled if i < first and is_title(rows[i])]
        return (titles[-1] + 1 if titles else 0), False
    header = headers.pop()
    # With one numeric column, "Monday, broken" looks like a header too; it must count as data.
    while len(numeric) == 1 < width and headers and headers[-1] == header - 1:
        if filled_width(rows[header - 1]) < width or rows[header - 1][0].strip().endswith(":"):
            break
        header = headers.pop()
    return header + 1, True


def _is_remark(row: Row) -> bool:
    return filled_width(row) <= 2 and not is_number(row[0])


def _gives_units(row: Row) -> bool:
    """Whether a row is like "-, (mm), [s]"."""
    units = [re.fullmatch(r"-?|\(\D.*\)|\[\D.*\]", cell.strip()) for cell in row]
    return all(units) and filled_width(row) > 0 and (len(row) > 1 or row[0].strip() != "-")


def find_layout(rows: Sequence[Row], wanted: Sequence[str], header_row: int | None) -> Layout:
    """The header is the row given, or the first with the wanted names, or the likeliest one."""
    widths = Counter(filled_width(row) for row in rows if any(map(is_number, row)))
    width = max(widths, key=lambda one: (widths[one], one), default=1)
    names = {folded(name) for name in wanted if not name.strip().isdigit()}
    named = [
        index
        for index, row in enumerate(rows)
        if names and names <= set(map(folded, row)) and 2 * filled_width(row) > min(width, 2)
    ]
    if header_row is not None:
        if not 0 <= header_row <= len(rows):
            raise ValueError(f"--header-row must be 0 to {len(rows)}, got {header_row}")
        above, has_header = header_row, header_row > 0
    elif named:
        above, has_header = named[0] + 1, True
    else:
        above, has_header = _guess_header(rows, _numeric_columns(rows), width)
    header = [" ".join(cell.split()) for cell in rows[above - 1]] if has_header else None
    header_row = above * has_header
    if has_header and above < len(rows) and _gives_units(rows[above]):
        above += 1
    return Layout(header, header_row, above, _numeric_columns(rows[above:]), width)
