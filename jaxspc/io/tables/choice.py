"""The columns that hold the values, the labels and the dates are found or guessed here."""

from __future__ import annotations

import enum
import itertools
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxspc.core import suggestion
from jaxspc.io.options import option
from jaxspc.io.tables import numbers
from jaxspc.io.tables.dates import times_of
from jaxspc.io.tables.derived_columns import first_numbers, stem
from jaxspc.io.tables.table import Column, Table, folded

GROUPING = re.compile(r"(sample|sub-?group|group|batch|lot)[ _]?(no\.?|nr\.?|number|id|#)?")
LABELLING = re.compile(
    r"id|index|no\.?|nr\.?|#|obs|row|date|day|week|month|year|timestamp|__index_level_\d__"
)
CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)


class Content(enum.Enum):
    """A column's content is the kind of value that most of its cells hold."""

    NUMBERS = enum.auto()
    TEXT = enum.auto()
    EMPTY = enum.auto()
    # Percentages, answers such as yes and no, and durations.
    OTHER = enum.auto()


class Selection(NamedTuple):
    """A selection names the columns that the user asked for, or gives them as `Column`s.

    `sides` holds further columns by their role. `ignored` names columns that are never guessed.
    """

    values: Sequence[str | int] = ()
    subgroup: str | Column | None = None
    label: str | Column | None = None
    by: str | Column | None = None
    sides: Mapping[str, str | Column] = {}
    streams: str | None = None
    wide: bool = False
    vector: bool = False
    sort: bool = False
    dates: str | None = None
    ignored: Collection[Hashable] = ()
    # Whether dates may stand in place of values, as those of events.
    events: bool = False


def find_column(table: Table, wanted: str | int, role: str) -> int:
    names, argument, text = table.names, option(role), str(wanted)
    found = [index for index, name in enumerate(names) if name == text]
    found = found or [index for index, name in enumerate(names) if folded(name) == folded(text)]
    found = found or sorted(
        {index for index, name in table.aliases if folded(name) == folded(text)}
    )
    if len(found) > 1:
        places = " and ".join(str(index + 1) for index in found)
        raise ValueError(f"columns {places} are both named {text!r}; give {argument} the number")
    if not found and text.strip().isdecimal() and 0 < int(text) <= len(names):
        return int(text) - 1
    if not found:
        listed = ", ".join(map(repr, names[table.margin :][:30]))
        hint = suggestion(text, names[table.margin :])
        raise ValueError(f"{argument}: there is no column {text!r}{hint}; the columns are {listed}")
    return found[0]


def named_values(table: Table, values: Sequence[str | int]) -> list[int]:
    known = {*map(folded, table.names), *(folded(name) for _, name in table.aliases)}
    parts = ([one] if folded(str(one)) in known else str(one).split(",") for one in values)
    return [find_column(table, name, "value") for name in itertools.chain(*parts)]


def kind_of(column: Column) -> Content:
    """Judge from its first cells what a column holds."""
    if not column.is_text:
        kind = column.cells.dtype.kind
        if kind in "iuf":
            return Content.NUMBERS
        return Content.TEXT if kind == "M" else Content.OTHER
    cells = [cell for cell in column.cells.tolist() if not numbers.is_missing(cell)]
    if not cells:
        return Content.EMPTY
    # Closing rows must not outvote a short table.
    for some in (cells[:20], cells):
        counted = [cell for cell in some if numbers.is_number(cell)]
        if 2 * len(counted) >= len(some):
            are_percentages = 2 * sum("%" in cell for cell in counted) > len(counted)
            return Content.OTHER if are_percentages else Content.NUMBERS
        if 2 * sum(map(numbers.is_answer, some)) > len(some):
            return Content.OTHER
    return Content.TEXT


def is_labelling(name: str) -> bool:
    return bool(GROUPING.fullmatch(folded(name)) or LABELLING.fullmatch(folded(name)))


def _steps(column: Column) -> np.ndarray:
    """Return the steps from each number to the next, or none unless all are whole."""
    values = first_numbers(column)
    values = values[np.isfinite(values)]
    return np.diff(values[:0] if (values % 1).any() else values)


def names_samples(table: Table, index: int) -> bool:
    """Tell whether a column of numbers says which sample a row is, and not what was measured."""
    column = table.head[index]
    if is_labelling(str(column.name)):
        return True
    if index != table.margin or not (table.from_file or table.has_header):
        return False
    steps = _steps(column) if column.cells.dtype.kind in "Tiuf" else np.zeros(0)
    if len(steps) >= (2 if table.from_file else 5) and (steps == 1).all():
        return True
    # A long count is known backwards too, and despite a slip or a total.
    return len(steps) >= 9 and max(np.mean(steps == 1), np.mean(steps == -1)) >= 0.92


def are_numbered(table: Table, columns: Sequence[int]) -> bool:
    """Tell whether columns are named like x1, x2, x3."""
    stems = {stem(table.head[index].name) for index in columns}
    return table.has_header and len(stems) == 1 and "#" in min(stems)


def guess_values(table: Table, kinds: list[Content], taken: Collection[Hashable]) -> list[int]:
    """Return every column that may hold measurements."""
    free = [index for index in range(table.margin, len(kinds)) if index not in taken]
    if not table.from_file and len(kinds) == len(free) == 1 and kinds[0] is not Content.TEXT:
        return free
    measured = [i for i in free if kinds[i] is Content.NUMBERS and not names_samples(table, i)]
    others = [i for i in free if kinds[i] is Content.OTHER]
    if others and len(measured) == 1:
        # Beside answers or percentages, whole numbers that only rise are those of the cases.
        steps = _steps(table.head[measured[0]])
        measured = [] if len(steps) >= 9 and (steps > 0).all() else measured
    measured = measured or others
    if not measured:
        unexplained = [i for i in free if kinds[i] is Content.EMPTY or not names_samples(table, i)]
        if len(free) == 1 or (len(unexplained) == 1 and kinds[unexplained[0]] is Content.EMPTY):
            return free if len(free) == 1 else unexplained
        listed = ", ".join(map(repr, table.names[table.margin :][:30]))
        raise ValueError(
            f"no column of measurements was found among {listed}; give {option('value')}"
        )
    # A column that is empty or spoilt in the first rows belongs with its siblings all the same.
    stems = [stem(name) for name in table.names]
    shared = {stems[index] for index in measured if "#" in stems[index] and table.has_header}
    siblings = [
        index
        for index in free
        if stems[index] in shared
        and kinds[index] is not Content.NUMBERS
        and (index >= measured[0] or stems[index] != "#")
    ]
    return sorted({*measured, *siblings})


def _stripped(column: Column) -> Column:
    return Column(column.name, np.strings.strip(column.cells)) if column.is_text else column


def guess_dates(table: Table, kinds: list[Content], taken: Collection[Hashable]) -> int | None:
    """Return the first column of dates."""
    for index, column in enumerate(table.head):
        may_be = kinds[index] is Content.TEXT or (
            kinds[index] is Content.NUMBERS and is_labelling(str(column.name))
        )
        if index not in taken and may_be and times_of(_stripped(column.take(slice(12)))):
            return index
    return None


def guess_events(table: Table, kinds: list[Content], selection: Selection) -> int | None:
    """Return the column of dates that was named for the values, or that is all there is."""
    asked = [selection.subgroup, selection.by, *selection.sides.values()]
    taken = {find_column(table, one, "by") for one in asked if isinstance(one, str)}
    if selection.values:
        named = named_values(table, selection.values)
        others = set(range(len(kinds))) - set(named)
        return guess_dates(table, kinds, others) if len(named) == 1 else None
    measured = (at for at, kind in enumerate(kinds) if kind in (Content.NUMBERS, Content.OTHER))
    if all(at in taken or names_samples(table, at) for at in measured):
        return guess_dates(table, kinds, taken)
    return None


def guess_clock(table: Table, dates: int) -> int | None:
    """Return a column of times of day that stands next to the dates."""
    if dates + 1 == len(table.head) or not table.head[dates + 1].is_text:
        return None
    timeless = all(":" not in cell or "00:00:00" in cell for cell in table.head[dates].text()[:12])
    cells = table.head[dates + 1].text()[:3]
    return dates + 1 if timeless and all(map(CLOCK.fullmatch, cells)) else None


def guess_label(table: Table, kinds: list[Content], taken: Collection[Hashable]) -> int | None:
    """Return a first column of text, or one that numbers the rows."""
    for index in range(table.margin, len(kinds)):
        leads = index == table.margin and kinds[index] is Content.TEXT
        leads = leads and not table.head[index].blank()[:3].all()
        if index not in taken and (leads or names_samples(table, index)):
            return index
    return None


def guess_streams(
    table: Table, kinds: list[Content], key: int, taken: Collection[Hashable]
) -> int | None:
    """Return a column of a few names that tells apart the rows of each date."""
    keys = table.head[key].text()
    if len(keys) < 6 or 1.5 * len(set(keys)) > len(keys):
        return None
    for index, column in enumerate(table.head):
        if index != key and index not in taken and kinds[index] is Content.TEXT:
            names = column.text()
            if len(set(zip(keys, names, strict=True))) == len(keys) >= 3 * len(set(names)):
                return index
    return None
