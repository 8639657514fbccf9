"""Samples are extracted from a table, with a note on all that was assumed or passed over."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxspc.core import one_of
from jaxspc.io.options import option, option_with_repr
from jaxspc.io.samples import Index, Label, Reading, Samples
from jaxspc.io.tables import choice, closing, derived_columns
from jaxspc.io.tables.arrange import arranged, flattened
from jaxspc.io.tables.cells import filled_down, measurements, tidied
from jaxspc.io.tables.choice import Content, Selection
from jaxspc.io.tables.dates import ORDERS, times_of, with_clock
from jaxspc.io.tables.events import as_events
from jaxspc.io.tables.table import TAIL, Body, Column, Table, folded
from jaxspc.io.words import listed

# Side columns that name something; the others hold numbers.
NAME_ROLES = ("phase",)
# For each role, its column's position in the table, or a column that was given apart from it.
Places = dict[str, int | Column]


def _roles(table: Table, selection: Selection, kinds: list[Content]) -> tuple[list[int], Places]:
    """Return the columns that may hold values, and the column or position for each other role."""
    asked = {
        "subgroup": selection.subgroup,
        "label": selection.label,
        "by": selection.by,
        **selection.sides,
    }
    roles: Places = {
        role: one if isinstance(one, Column) else choice.find_column(table, one, role)
        for role, one in asked.items()
        if one is not None
    }
    # A column that was taken out of the frame to serve a role holds no measurements.
    loose = {one.name for one in roles.values() if isinstance(one, Column)} | {*selection.ignored}
    taken = {*roles.values(), *(at for at, one in enumerate(table.head) if one.name in loose)}
    values = choice.named_values(table, selection.values) or choice.guess_values(
        table, kinds, taken
    )
    if len({*values, roles.get("subgroup")}) <= len(values) or roles.get("by") in values:
        raise ValueError(
            f"{option('value')}, {option('subgroup')} and {option('by')} must "
            "name each column once only"
        )
    others = {*values, *(taken - {roles.get("label"), roles.get("subgroup")})}
    if (dates := choice.guess_dates(table, kinds, others)) is not None:
        roles["dates"] = dates
        if (clock := choice.guess_clock(table, dates)) is not None:
            roles["clock"] = clock
    if "label" not in roles and "subgroup" not in roles:
        label: int | Column | None = choice.guess_label(table, kinds, others)
        label = dates if label is None else label
        index = table.index
        if index is not None and (
            label is None or index.name or index.cells.dtype.kind not in "iu"
        ):
            label = index
        if label is not None:
            roles["label"] = label
    return values, roles


def _data_rows(body: Body, values: list[int], keys: list[Column], notes: list[str]) -> Index:
    """Return the positions of the rows that are samples."""
    count = len(body.columns[values[0]])
    numbers = np.arange(1, count + 1, dtype=np.int32) if body.rows is None else body.rows
    last = slice(-min(count, TAIL), None)
    key = keys[0].take(last) if keys else None
    end = count - closing.closing_rows(body.tail, values, key, numbers[last])
    if end < count:
        words = [one for one in keys[0].take(slice(end, None)).text()[:5] if one] if keys else []
        named = [word[:20] for word in words if closing.is_statistic(word)]
        what = f" ({', '.join(named)}): statistics, not samples" if named else ""
        notes.append(f"passed over {listed('row', numbers[end:])}, below the data{what}")
    for row, fault in body.faults:
        if row <= numbers[end - 1]:
            raise ValueError(fault)
    if numbers[end - 1] - numbers[0] >= end:
        empty = np.setdiff1d(np.arange(numbers[0], numbers[end - 1]), numbers, assume_unique=True)
        notes.append(f"passed over empty {listed('row', empty)}")
    if keys and (inner := closing.inner_statistics(keys[0].take(slice(end)))).size:
        notes.append(f"passed over {listed('row', numbers[inner])}: statistics, not samples")
        return np.delete(np.arange(end), inner)
    return slice(end)


def _loaded(
    table: Table, values: list[int], roles: Places, notes: list[str]
) -> tuple[dict[int, Column], dict[str, Column], np.ndarray | None]:
    """Load the data rows of the values and the other roles, and their numbers in a file."""
    positions = {*values, *(one for one in roles.values() if not isinstance(one, Column))}
    body = table.load(sorted(positions), len(values))
    count, tidy = len(body.columns[values[0]]), {}
    for role, one in roles.items():
        if isinstance(one, Column) and len(one) != count:
            argument = option(role).rstrip("=")
            raise ValueError(f"{argument} must name each of the {count} rows, got {len(one)}")
        if one not in tidy:
            tidy[one] = one if isinstance(one, Column) else tidied(body, one)
            if isinstance(one, int) and one not in values:
                body.columns.pop(one, None)
    keys = [tidy[roles[role]] for role in ("dates", "label", "subgroup") if role in roles]
    kept = _data_rows(body, values, keys, notes)
    tidy = {one: column.take(kept) for one, column in tidy.items()}
    return (
        {at: body.columns[at].take(kept) for at in values},
        {role: tidy[one] for role, one in roles.items()},
        None if body.rows is None else body.rows[kept],
    )


def _without_derived(
    table: Table,
    selection: Selection,
    columns: dict[int, Column],
    notes: list[str],
    warnings: list[str],
) -> dict[int, Column]:
    if len(columns) == 1 or selection.streams or (selection.vector and selection.values):
        return columns
    found = [list(columns)[at] for at in derived_columns.find(list(columns.values()))]
    names = listed("column", [repr(table.names[at]) for at in found])
    if found and selection.values:
        warnings.append(f"{names} seem derived from the others, but are taken as measurements")
    elif found:
        notes.append(f"left out {names}: derived from the measurements, or set beside them")
        columns = {at: column for at, column in columns.items() if at not in found}
    asked = selection.values or selection.wide or selection.vector or not table.from_file
    if len(columns) > 1 and not asked and not choice.are_numbered(table, list(columns)):
        raise ValueError(
            f"columns {', '.join(repr(table.names[at]) for at in list(columns)[:30])} all hold "
            f"numbers; choose with {option('value')}, or give {option('wide', True)} if each row "
            f"is a subgroup, or {option('streams', 'columns')} for a chart of each"
        )
    return columns


def with_labels(rows: Samples, roles: dict[str, Column], order: str | None) -> Samples:
    """Return the rows with their labels and times."""
    label = roles.get("label", roles.get("subgroup"))
    times, source = None if label is None else times_of(label, order), label
    if times is None and "dates" in roles and roles["dates"] is not label:
        source = roles["dates"]
        times = times_of(source, order)
        times = times and times._replace(are_labels=False)
    if times is not None and "clock" in roles and source is roles["dates"]:
        times = with_clock(times, roles["clock"])
    if order is not None and times is None:
        raise ValueError(f"no column holds dates in the order {order}")
    if label is None:
        return dataclasses.replace(rows, times=times)
    name = None if label.name is None else str(label.name)
    return dataclasses.replace(rows, labels=label.labels, label_name=name, times=times)


def _unasked_groups(
    table: Table, kinds: list[Content], places: Places, label: Column | None, values: list[int]
) -> list[str]:
    """Warn where rows seem to belong to subgroups or streams that nobody named."""
    if "subgroup" in places or "by" in places:
        return []
    key = places.get("dates", places.get("label"))
    if isinstance(key, int):
        index = choice.guess_streams(table, kinds, key, {*values, *places.values()})
        if index is not None:
            name = table.names[index]
            return [
                f"column {name!r} tells apart rows with the same {table.names[key]!r}, but all are "
                f"charted as one series; {option_with_repr('by', name)} gives each its own chart"
            ]
    if label is None or len(values) > 1 or not choice.GROUPING.fullmatch(folded(str(label.name))):
        return []
    if 2 * np.sum((label.cells[1:] == label.cells[:-1]) | label.blank()[1:]) < len(label):
        return []
    return [
        f"column {label.name!r} repeats, but each row is taken as a sample; "
        f"{option_with_repr('subgroup', label.name)} would group them"
    ]


def _events(
    table: Table, selection: Selection, dates: int, notes: list[str]
) -> Samples | dict[Label, Samples]:
    """Return a sample for each event, with its date for a value."""
    asked = {"by": selection.by, "phase": selection.sides.get("phase")}
    places: Places = {"label": dates, "dates": dates}
    places |= {
        role: one if isinstance(one, Column) else choice.find_column(table, one, role)
        for role, one in asked.items()
        if one is not None
    }
    if selection.subgroup is not None or set(selection.sides) - {"phase"}:
        raise ValueError("the dates of events take no subgroups, sizes or risks")
    if (clock := choice.guess_clock(table, dates)) is not None:
        places["clock"] = clock
    body = table.load(sorted({at for at in places.values() if isinstance(at, int)}), 1)
    roles = {role: tidied(body, at) if isinstance(at, int) else at for role, at in places.items()}
    roles["dates"] = roles["label"]
    for _, fault in body.faults:
        raise ValueError(fault)
    for role in {"by", "phase"} & set(roles):
        roles[role] = filled_down(roles[role], role, body.rows, notes)
    sides = {role: np.asarray(roles[role].labels) for role in NAME_ROLES if role in roles}
    rows = Samples(np.zeros(len(roles["label"])), name=table.names[dates], rows=body.rows)
    rows = with_labels(dataclasses.replace(rows, sides=sides), roles, selection.dates)
    if rows.times is None:
        raise ValueError(f"column {rows.name!r} must hold the date of each event")
    return arranged(as_events(rows, rows.times), None, roles.get("by"), selection.sort)


def extract_samples(table: Table, selection: Selection, notes: list[str]) -> Reading:
    """Return the samples of one stream, or those of each of many by its name."""
    one_of(selection.dates, "dates", (None, *ORDERS))
    one_of(selection.streams, "streams", (None, "columns"))
    kinds = [choice.kind_of(column) for column in table.head]
    if selection.events and (dates := choice.guess_events(table, kinds, selection)) is not None:
        return Reading(_events(table, selection, dates, notes), notes)
    values, places = _roles(table, selection, kinds)
    columns, roles, numbers = _loaded(table, values, places, notes)
    warnings: list[str] = []
    columns = _without_derived(table, selection, columns, notes, warnings)
    unused = [at for at, kind in enumerate(kinds) if kind is Content.OTHER and at not in values]
    if not selection.values and (unused := [at for at in unused if at not in places.values()]):
        left = listed("column", [repr(table.names[at]) for at in unused])
        notes.append(f"did not chart {left}; {option('value')} chooses the values")
    warnings += _unasked_groups(table, kinds, places, roles.get("label"), list(columns))
    for role in ("subgroup", "by", *NAME_ROLES):
        if role in roles:
            roles[role] = filled_down(roles[role], role, numbers, notes)
    others = [
        one
        for at, one in enumerate(table.head)
        if kinds[at] is Content.NUMBERS and at not in columns
    ]
    matrix = measurements(table, list(columns.values()), others, numbers, notes, warnings)
    sides = {
        role: np.asarray(roles[role].labels)
        if role in NAME_ROLES
        else measurements(table, [roles[role]], others, numbers, notes, warnings, True)[:, 0]
        for role in selection.sides
        if role in roles
    }
    names = [column.name for column in columns.values()]
    del columns
    apart = selection.streams == "columns"
    if (
        len(names) > 1
        and not apart
        and not selection.vector
        and (how := derived_columns.level_difference(matrix, names))
    ):
        if selection.values or selection.wide:
            warnings.append(derived_columns.mixed_subgroup_warning(how))
        else:
            apart = True
            notes.append(f"each column is charted as a stream, not as part of a subgroup: {how}")
    rows = Samples(matrix[:, 0], rows=numbers, warnings=tuple(warnings), sides=sides)
    rows = with_labels(rows, roles, selection.dates)

    def arrange(rows: Samples) -> Samples | dict[Label, Samples]:
        return arranged(rows, roles.get("subgroup"), roles.get("by"), selection.sort)

    if apart:
        parts = zip(names, np.ascontiguousarray(matrix.T), strict=True)
        if len(set(names)) < len(names):
            raise ValueError("two columns have the same name; as streams, each needs its own")
        return Reading(
            flattened(
                {n: arrange(dataclasses.replace(rows, values=x, name=str(n))) for n, x in parts}
            ),
            notes,
        )
    named = table.from_file or table.has_header
    name = (f"{names[0]} to {names[-1]}" if len(names) > 1 else str(names[0])) if named else None
    if len(names) > 1:
        rows = dataclasses.replace(
            rows,
            values=matrix.ravel(),
            owners=np.repeat(np.arange(len(matrix)), len(names)),
            rows=None if numbers is None else np.repeat(numbers, len(names)),
        )
    components = tuple(map(str, names)) if selection.vector else ()
    return Reading(arrange(dataclasses.replace(rows, name=name, components=components)), notes)
