"""Which columns of a table hold the values, the subgroups and the labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxspc.monitoring.files.dialect import Table
from jaxspc.monitoring.files.header import filled_width, folded

GROUPING = re.compile(r"(sample|sub-?group|group|batch|lot)[ _]?(no\.?|nr\.?|number|id|#)?")
LABELLING = re.compile(r"id|index|no\.?|nr\.?|#|obs|row|date|day|week|month|year|timestamp")


class Columns(NamedTuple):
    values: list[int]
    subgroup: int | None
    label: int | None


def column_names(table: Table) -> list[str]:
    """A name for every column; where the header gives none, its number from 1."""
    layout, rows = table.layout, table.head[table.layout.above :]
    names = layout.names
    if names is None:
        names = [""] * max(map(filled_width, rows), default=0)
    elif table.delimiter == " " and {len(row) for row in rows if row} == {len(names) + 1}:
        # R leaves the column of row names without a header.
        counted = all(row[0] == str(number) for number, row in enumerate(filter(None, rows), 1))
        names = ["", *names] if counted else names
    return [name or str(number) for number, name in enumerate(names, 1)]


def _find(names: list[str], wanted: str, option: str) -> int:
    found = [index for index, name in enumerate(names) if name == wanted]
    found = found or [index for index, name in enumerate(names) if folded(name) == folded(wanted)]
    if len(found) > 1:
        numbers = " and ".join(str(index + 1) for index in found)
        raise ValueError(f"columns {numbers} are both named {wanted!r}; give {option} the number")
    if not found and wanted.strip().isdecimal() and 0 < int(wanted) <= len(names):
        return int(wanted) - 1
    if not found:
        listed = ", ".join(map(repr, names[:30]))
        raise ValueError(f"{option}: there is no column {wanted!r}; the columns are {listed}")
    return found[0]


def _names_samples(table: Table, names: list[str], index: int) -> bool:
    """Whether a column of numbers says which sample a row is, rather than what was measured."""
    if GROUPING.fullmatch(folded(names[index])) or LABELLING.fullmatch(folded(names[index])):
        return True
    rows = [row for row in table.head[table.layout.above :] if filled_width(row)]
    cells = [row[index].strip() if index < len(row) else "" for row in rows]
    if index > 0 or len(cells) < 3 or not all(map(str.isdecimal, cells)):
        return False
    return all(int(cell) == int(cells[0]) + step for step, cell in enumerate(cells))


def _guess_values(table: Table, names: list[str], taken: list[int | None], wide: bool) -> list[int]:
    free = [index for index in range(len(names)) if index not in taken]
    numeric = [index for index in free if index in table.layout.numeric]
    measured = [index for index in numeric if not _names_samples(table, names, index)]
    if not measured and len(free) == 1:
        return free
    stems = [re.sub(r"\d+", "#", folded(name)) for name in names]
    kinds = {stems[index] for index in measured}
    numbered = table.layout.names is not None and len(kinds) == 1 and "#" in min(kinds)
    if numbered:
        # A column that is empty or spoilt in the first rows belongs with its fellows all the same.
        fellows = [i for i in free if stems[i] in kinds and (i >= measured[0] or stems[i] != "#")]
        measured = [index for index in fellows if index in measured or index not in numeric]
    if len(measured) == 1 or (measured and (wide or numbered)):
        return measured
    if not measured:
        listed = ", ".join(map(repr, names[:30]))
        raise ValueError(f"no column of measurements was found among {listed}; give --value")
    raise ValueError(
        f"columns {', '.join(repr(names[index]) for index in measured[:30])} all hold numbers; "
        "choose with --value, or give --wide if each row is a subgroup"
    )


def choose_columns(
    table: Table, values: Sequence[str], subgroup: str | None, label: str | None, wide: bool
) -> Columns:
    names = column_names(table)
    group = None if subgroup is None else _find(names, subgroup, "--subgroup")
    tag = None if label is None else _find(names, label, "--label")
    chosen = []
    for value in values:
        whole = folded(value) in map(folded, names)
        chosen += [_find(names, one, "--value") for one in ([value] if whole else value.split(","))]
    chosen = chosen or _guess_values(table, names, [group, tag], wide)
    if len({*chosen, group}) <= len(chosen):
        raise ValueError("--value and --subgroup must name each column once only")
    if tag is None and group is None:
        others = (index for index in range(len(names)) if index not in chosen)
        tag = next(
            (
                index
                for index in others
                if (index == 0 and index not in table.layout.numeric)
                or _names_samples(table, names, index)
            ),
            None,
        )
    return Columns(chosen, group, tag)
