"""Numbers as people write them: with either decimal mark, and with thousands separators."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable

import numpy as np

MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "null", "none", "-", "--", ".", "?")
) | {"\N{EN DASH}", "\N{EM DASH}"}
MARK_NAMES = {".": "decimal point", ",": "decimal comma"}
OTHER = {".": ",", ",": "."}
MINUS = "\N{MINUS SIGN}"
SPACERS = " \xa0\u2009\u202f'\u2019"
BLOCK = 4096


def _grammar(mark: str) -> re.Pattern[str]:
    gap, point = f"[{OTHER[mark]}{SPACERS}]", re.escape(mark)
    # Groups of two are the Indian way, as in 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:{gap}\d{{3}})+|[1-9]\d?(?:{gap}\d{{2}})+{gap}\d{{3}}"
    digits = rf"(?:\d+|{grouped})(?:{point}\d*)?|{point}\d+"
    return re.compile(rf"[-+{MINUS}]?(?:{digits})(?:[eE][-+]?\d+)?", re.ASCII)


GRAMMARS = {mark: _grammar(mark) for mark in OTHER}
PLAIN = {
    mark: str.maketrans({mark: ".", MINUS: "-"} | dict.fromkeys(other + SPACERS))
    for mark, other in OTHER.items()
}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def readings(cell: str) -> str:
    """The decimal marks with which a cell is a number."""
    return "".join(mark for mark, grammar in GRAMMARS.items() if grammar.fullmatch(cell.strip()))


def is_number(cell: str) -> bool:
    return bool(readings(cell))


def shown_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that can be read in one way only."""
    return next((marks for marks in map(readings, cells) if len(marks) == 1), None)


def decimal_mark(
    cells: np.ndarray, delimiter: str | None, elsewhere: str | None, place: Callable[[int], str]
) -> str:
    """The decimal mark of these cells. `elsewhere` is the one that other columns show."""
    marked = {mark: np.strings.find(cells, mark) >= 0 for mark in OTHER}
    either = marked["."] | marked[","]
    if not either.any():
        return "."
    suspects = np.flatnonzero(either)
    if not marked[","].any() and delimiter in (",", "workbook"):
        return "."
    if mark := shown_mark(cells[index] for index in suspects):
        return mark
    # Each mark stands before just three digits, as in 1,234.
    index = next((int(i) for i in suspects if is_number(cells[i])), None)
    if index is None:
        return "."
    if elsewhere:
        return elsewhere
    cell = cells[index].strip()
    mark = "," if "," in cell else "."
    among_whole = any(is_number(other) and other.strip() != "0" for other in cells[~either])
    if not among_whole and (mark == "." or delimiter == ";"):
        return mark
    raise ValueError(
        f"{place(index)}: {cell!r} may mean {cell.replace(mark, '.')} or "
        f"{cell.replace(mark, '')}; say which with --decimal point or --decimal comma"
    )


def _parse_cell(cell: str, mark: str) -> float:
    """Raises ValueError with the end of a sentence about the cell."""
    cell = cell.strip()
    if GRAMMARS[mark].fullmatch(cell):
        if math.isinf(number := float(cell.translate(PLAIN[mark]))):
            raise ValueError("is too large a number")
        return number
    if is_missing(cell):
        return math.nan
    if is_number(cell):
        raise ValueError(
            f"has a {MARK_NAMES[OTHER[mark]]}, but the values are read with a {MARK_NAMES[mark]}"
        )
    raise ValueError("is not a number; correct it, or empty the cell to mark it as missing")


def _parse_quickly(cells: np.ndarray, mark: str) -> np.ndarray | None:
    """A block of plain numbers and empty cells; None if it holds anything else."""
    # Python reads 1_000 as a number, and would take a thousands point for a decimal one.
    for forbidden in "_" if mark == "." else "_.":
        if (np.strings.find(cells, forbidden) >= 0).any():
            return None
    filled = (cells != "") & (cells != "NA")
    plain = cells if filled.all() else cells[filled]
    numbers = np.full(len(cells), np.nan)
    try:
        with np.errstate(over="ignore"):
            plain = plain if mark == "." else np.strings.replace(plain, ",", ".")
            numbers[filled] = plain.astype(float)
    except ValueError:
        return None
    return None if np.isinf(numbers).any() else numbers


def parse_numbers(cells: np.ndarray, mark: str, place: Callable[[int], str]) -> np.ndarray:
    """The cells as floats, NaN where one is missing. `place` says where a cell is."""
    numbers = np.empty(len(cells))
    for begin in range(0, len(cells), BLOCK):
        block = cells[begin : begin + BLOCK]
        if (quick := _parse_quickly(block, mark)) is not None:
            numbers[begin : begin + BLOCK] = quick
            continue
        for index, cell in enumerate(block.tolist(), begin):
            try:
                numbers[index] = _parse_cell(cell, mark)
            except ValueError as error:
                raise ValueError(f"{place(index)}: {cell.strip()[:60]!r} {error}") from None
    return numbers
