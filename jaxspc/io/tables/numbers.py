"""Numbers are read as people write them: either decimal mark, thousands, percent, yes and no."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable

import numpy as np

from jaxspc.io.options import python_or_flags

MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "null", "none", "-", "--", ".", "?")
) | {"\N{EN DASH}", "\N{EM DASH}"}
ANSWERS = dict.fromkeys(("true", "yes", "y", "wahr", "ja", "vrai", "oui"), 1.0) | dict.fromkeys(
    ("false", "no", "n", "falsch", "nein", "faux", "non"), 0.0
)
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
    return re.compile(rf"[-+{MINUS}]?(?:{digits})(?:[eE][-+]?\d+)?(?:[{SPACERS}]?%)?", re.ASCII)


GRAMMARS = {mark: _grammar(mark) for mark in OTHER}
PLAIN = {
    mark: str.maketrans({mark: ".", MINUS: "-"} | dict.fromkeys(other + SPACERS + "%"))
    for mark, other in OTHER.items()
}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_answer(cell: str) -> bool:
    return cell.strip().lower() in ANSWERS


def readings(cell: str) -> str:
    """Return the decimal marks with which a cell is a number."""
    return "".join(mark for mark, grammar in GRAMMARS.items() if grammar.fullmatch(cell.strip()))


def is_number(cell: str) -> bool:
    return bool(readings(cell))


def shown_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read in one way only."""
    return next((marks for marks in map(readings, cells) if len(marks) == 1), None)


def decimal_mark(
    cells: np.ndarray, delimiter: str | None, elsewhere: str | None, place: Callable[[int], str]
) -> str:
    """Return the decimal mark of these cells. `elsewhere` is the one that other columns show."""
    commas = np.strings.find(cells, ",") >= 0
    if not commas.any() and delimiter in (",", "workbook"):
        return "."
    either = commas | (np.strings.find(cells, ".") >= 0)
    if not either.any():
        return "."
    suspects = np.flatnonzero(either)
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
        f"{cell.replace(mark, '')}; "
        + python_or_flags(
            "convert the column to numbers", "say which with --decimal point or --decimal comma"
        )
    )


def _parse_cell(cell: str, mark: str) -> float:
    """Read one cell, or raise a ValueError with the end of a sentence about it."""
    cell = cell.strip()
    if GRAMMARS[mark].fullmatch(cell):
        if math.isinf(number := float(cell.translate(PLAIN[mark]))):
            raise ValueError("is too large a number")
        return number
    if is_missing(cell):
        return math.nan
    if is_answer(cell):
        return ANSWERS[cell.lower()]
    if is_number(cell):
        raise ValueError(
            f"has a {MARK_NAMES[OTHER[mark]]}, but the values are read with a {MARK_NAMES[mark]}"
        )
    raise ValueError("is not a number; correct it, or empty the cell to mark it as missing")


def _parse_quickly(cells: np.ndarray, mark: str) -> np.ndarray | None:
    """Read a block of plain numbers and empty cells, or return None if it holds anything else."""
    plain = cells.tolist()
    text = "".join(plain)
    # Python reads 1_000 as a number, and would take a thousands point for a decimal one.
    if "_" in text or (mark == "," and "." in text):
        return None
    if mark == ",":
        plain = [cell.replace(",", ".") for cell in plain]
    if "" in plain or "NA" in text:
        plain = ["nan" if cell in ("", "NA") else cell for cell in plain]
    try:
        numbers = np.fromiter(map(float, plain), float, len(plain))
    except ValueError:
        return None
    return None if np.isinf(numbers).any() else numbers


def number_or_nan(cell: str) -> float:
    """Read a cell for a first look at its column, before the decimal mark is known."""
    marks = readings(cell)
    return float(cell.strip().translate(PLAIN[marks[0]])) if marks else math.nan


def _forms(block: np.ndarray, numbers: np.ndarray, are_plain: bool) -> dict[str, np.ndarray]:
    """Mark the cells that are written in each way. A bare 0 fits them all."""
    counted = ~np.isnan(numbers)
    if are_plain:
        return {"plain": counted & (numbers != 0)}
    percent = np.strings.find(block, "%") >= 0
    answer = counted & np.strings.isalpha(np.strings.strip(block))
    plain = counted & ~percent & ~answer & (numbers != 0)
    return {"plain": plain, "percent": percent, "answer": answer}


def _parse_slowly(cells: np.ndarray, mark: str, place: Callable[[int], str]) -> list[float]:
    known: dict[str, float] = {}
    listed = cells.tolist()
    for cell in dict.fromkeys(listed):
        try:
            known[cell] = _parse_cell(cell, mark)
        except ValueError as error:
            raise ValueError(
                f"{place(listed.index(cell))}: {cell.strip()[:60]!r} {error}"
            ) from None
    return list(map(known.__getitem__, listed))


def parse_numbers(
    cells: np.ndarray, mark: str, place: Callable[[int], str]
) -> tuple[np.ndarray, set[str]]:
    """Return the cells as floats, NaN where missing, and the forms in which they are written.

    `place` says where a cell is.
    """
    numbers = np.empty(len(cells))
    firsts: dict[str, int] = {}
    for begin in range(0, len(cells), BLOCK):
        block, found = cells[begin : begin + BLOCK], numbers[begin : begin + BLOCK]
        quick = _parse_quickly(block, mark)
        if quick is None:
            found[:] = _parse_slowly(block, mark, lambda at: place(begin + at))  # noqa: B023
        else:
            found[:] = quick
        for form, used in _forms(block, found, quick is not None).items():
            if form not in firsts and used.any():
                firsts[form] = begin + int(np.argmax(used))
    if len(firsts) > 1 and ("percent" in firsts or ((numbers != 1) & (np.abs(numbers) > 0)).any()):
        first, odd = sorted(firsts.values())[:2]
        raise ValueError(
            f"{place(odd)}: {cells[odd].strip()!r} is not a number of the same kind as "
            f"{cells[first].strip()!r} above it; write them all alike"
        )
    return numbers, set(firsts)
