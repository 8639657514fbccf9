"""The table and its header are found here among the first rows of a sheet."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxspc.io.tables.choice import is_labelling
from jaxspc.io.tables.closing import is_statistic
from jaxspc.io.tables.dates import times_of
from jaxspc.io.tables.numbers import is_answer, is_missing, is_number
from jaxspc.io.tables.table import HEAD, TEXT, Column, folded

# Empty rows above a table do not count among those in which its header is sought.
MAX_EMPTY = 10_000

Row = Sequence[str]
Line = TypeVar("Line")


class Layout(NamedTuple):
    """Data follow the first `above` rows, in the columns from `margin` up to `edge`.

    `names` is None without a header. `aliases` pairs columns with their other names.
    """

    names: list[str] | None
    header_rows: tuple[int, ...]
    above: int
    numeric: frozenset[int]
    width: int
    aliases: tuple[tuple[int, str], ...] = ()
    margin: int = 0
    edge: int | None = None


def first_rows(rows: Iterator[Line], is_filled: Callable[[Line], object]) -> list[Line]:
    """Return the rows among which the header must be."""
    head, filled = [], 0
    for row in itertools.islice(rows, MAX_EMPTY + HEAD):
        head.append(row)
        if (filled := filled + bool(is_filled(row))) == HEAD:
            break
    return head


def filled_width(row: Row) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell.strip()), default=0)


def _numeric_columns(rows: Sequence[Row]) -> frozenset[int]:
    """Return the columns in which numbers outnumber text, from the first row with a number on."""
    votes: Counter[int] = Counter()
    for row in rows:
        if votes or any(map(is_number, row)):
            for index, cell in enumerate(row):
                if not is_missing(cell):
                    votes[index] += 1 if is_number(cell) else -1
    return frozenset(index for index, balance in votes.items() if balance >= 0)


def _is_name(cell: str) -> bool:
    """Tell whether a cell is a name. One such as "9.4x" is more likely a slip in a number."""
    return not is_missing(cell) and not is_number(cell) and not re.match(r"\s*[-+]?\d+[.,]\d", cell)


def _numbers_its_columns(row: Row, below: Sequence[Row]) -> bool:
    """Tell whether a row is a header like "sample, 1, 2, 3"."""
    cells = [cell.strip() for cell in row[: filled_width(row)]]
    numbers = [cell for cell in cells if is_number(cell)]
    counts = any(numbers == [str(i + start) for i in range(len(numbers))] for start in (0, 1))
    if len(numbers) < 2 or not counts:
        return False
    lower = [cell.strip() for other in below[:5] for cell in other if is_number(cell)]
    return (len(numbers) > 2 and not all(map(str.isdigit, lower))) or (
        not is_number(cells[0]) and all(is_number(other[0]) for other in below[:5] if other)
    )


def _heads_labels(row: Row, below: Sequence[Row]) -> bool:
    """Tell whether a row's first cell is unlike the labels below, so that the row is no sample."""
    if not (rows := [other for other in below[:2] if filled_width(other)]):
        return False
    at = next(index for index, cell in enumerate(rows[0]) if cell.strip())
    own, *labels = ("".join(one[at : at + 1]).strip() for one in (row, *rows))
    if not own:
        return True
    if times_of(Column(None, np.array(labels, TEXT))) is not None:
        return times_of(Column(None, np.array([own], TEXT))) is None and not own[0].isdigit()
    counted = all(re.search(r"\d", label) for label in labels) and not re.search(r"\d", own)
    return counted or is_labelling(own)


def _guess_header(rows: Sequence[Row], numeric: frozenset[int], width: int) -> tuple[int, bool]:
    """Return how many rows stand above the data, and whether the last of them is a header."""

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
        if _heads_labels(rows[header], rows[header + 1 :]):
            break
        header = headers.pop()
    return header + 1, True


def _is_remark(row: Row) -> bool:
    return filled_width(row) <= 2 and not is_number(row[0])


def _gives_units(row: Row) -> bool:
    """Tell whether a row is like "-, (mm), [s]"."""
    units = [re.fullmatch(r"-?|\(\D.*\)|\[\D.*\]", cell.strip()) for cell in row]
    return all(units) and filled_width(row) > 0 and (len(row) > 1 or row[0].strip() != "-")


def _answers_as_numbers(rows: Sequence[Row]) -> Sequence[Row]:
    """Make columns of yes and no count as numbers, but not a header such as "No"."""
    answers = Counter(at for row in rows for at, cell in enumerate(row) if is_answer(cell))
    cells = Counter(at for row in rows for at, cell in enumerate(row) if at in answers and cell)
    columns = {at for at, count in answers.items() if 2 * count > cells[at] and count > 1}
    if not columns:
        return rows
    return [
        ["0" if at in columns and is_answer(cell) else cell for at, cell in enumerate(row)]
        for row in rows
    ]


def _extent(rows: Sequence[Row], wanted: Sequence[str]) -> tuple[int, int | None]:
    """Return the table's columns, without empty ones before it and short notes at its sides."""
    places = [[at for at, cell in enumerate(row) if cell.strip()] for row in rows]
    heights = Counter(itertools.chain(*places))
    if not heights:
        return 0, None
    tall = [at for at, height in heights.items() if 2 * height > max(heights.values())]
    names = set(map(folded, itertools.chain(wanted, *(name.split(",") for name in wanted))))
    tall += [int(name) - 1 for name in names if name.isdecimal() and int(name) - 1 in heights]
    tall += [at for row in rows if names for at, cell in enumerate(row) if folded(cell) in names]
    begin, end = min(tall), max(tall) + 1
    # A title to the left is alone in its row; a short column of the table is not.
    while any(begin - 1 in row and row[-1] >= begin for row in places):
        begin -= 1
    while end in heights:
        end += 1
    # Cells beyond an empty column are notes if they hold words; stray numbers are a fault.
    beside = [cell for row in rows for cell in row[end:] if cell.strip()]
    return begin, end if any(map(_is_name, beside)) else None


def _continues_header(upper: Row, lower: Row, below: Sequence[Row], width: int) -> bool:
    """Tell whether two rows are one header: titles of groups over names, or names over units."""
    numeric = _numeric_columns(below)
    if width < 2 or not numeric or not filled_width(lower) or filled_width(upper) < 2:
        return False
    if any(map(is_number, upper)) or upper[0].strip().endswith(":"):
        return False
    cells = [lower[at] for at in numeric if at < len(lower)]
    if any(map(is_number, cells)):
        return _numbers_its_columns(lower, below)
    named = sum(map(_is_name, cells))
    return named > 0 and (named == len(numeric) > 1 or _heads_labels(lower, below))


def _joined(upper: Row, lower: Row) -> tuple[list[str], list[tuple[int, str]]]:
    """Return the names from a header of two rows, and the other names of each column."""
    pairs = list(itertools.zip_longest(upper, lower, fillvalue=""))
    counts, names, aliases, title = Counter(lower), [], [], ""
    for at, (above, name) in enumerate(pairs):
        # A title spans the columns up to the next one.
        title = above or title
        both = f"{title} {name}".strip() if name else above
        is_unit = bool(above) and not lower[0] and len(name) <= 3 and not is_statistic(name)
        alone = name and counts[name] == 1 and not (is_unit and all(upper[: len(lower)]))
        names.append(name if alone else both)
        aliases += [(at, one) for one in (both, name, title if name else above) if one]
    return names, aliases


def _cleaned(row: Row) -> list[str]:
    return [" ".join(cell.split()) for cell in row]


def find_layout(sheet: Sequence[Row], wanted: Sequence[str], header_row: int | None) -> Layout:
    """Find the header: the row given, or the first with the wanted names, or the likeliest one."""
    margin, edge = _extent(sheet, wanted)
    written = [row[margin:edge] for row in sheet]
    rows = _answers_as_numbers(written)
    widths = Counter(filled_width(row) for row in rows if any(map(is_number, row)))
    width = max(widths, key=lambda one: (widths[one], one), default=1)
    names = {folded(name) for name in wanted if not name.strip().isdigit()}
    named = [
        index
        for index, row in enumerate(written)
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
    header = None
    aliases: list[tuple[int, str]] = []
    header_rows: tuple[int, ...] = ()
    if has_header:
        header, header_rows = _cleaned(written[above - 1]), (above,)
        if above < len(rows) and _gives_units(rows[above]):
            above += 1
        elif header_row is None:
            for last in (above + 1, above):
                if 2 <= last < len(rows) and _continues_header(
                    rows[last - 2], rows[last - 1], rows[last:], width
                ):
                    header, aliases = _joined(*map(_cleaned, written[last - 2 : last]))
                    above, header_rows = last, (last - 1, last)
                    break
        header = [""] * margin + header
    return Layout(
        header,
        header_rows,
        above,
        frozenset(at + margin for at in _numeric_columns(rows[above:])),
        width + margin,
        tuple((at + margin, name) for at, name in aliases),
        margin,
        edge,
    )
