"""From a table to samples, with a note on everything that was assumed or passed over."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from jaxspc.core import one_of
from jaxspc.io.options import column_option, option
from jaxspc.io.samples import Reading, Samples
from jaxspc.io.tables import choice, closing, derived_columns
from jaxspc.io.tables.arrange import arranged, flattened
from jaxspc.io.tables.cells import filled_down, measurements, tidied
from jaxspc.io.tables.choice import Request
from jaxspc.io.tables.dates import ORDERS, times_of, with_clock
from jaxspc.io.tables.events import as_events
from jaxspc.io.tables.table import TAIL, Body, Column, Table, folded
from jaxspc.io.words import listed

# Side columns that name something; the others hold numbers.
NAMING = ("phase",)


def _roles(table: Table, request: Request, kinds: list[str]) -> tuple[list[int], dict[str, Any]]:
    """The columns that may hold values, and the column or position for each other role."""
    asked = {
        "subgroup": request.subgroup,
        "label": request.label,
        "by": request.by,
        **request.sides,
    }
    roles = {
        role: one if isinstance(one, Column) else choice.find_column(table, one, role)
        for role, one in asked.items()
        if one is not None
    }
    # A column that was taken out of the frame to serve a role holds no measurements.
    loose = {one.name for one in roles.values() if isinstance(one, Column)} | {*request.ignored}
    taken = {*roles.values(), *(at for at, one in enumerate(table.head) if one.name in loose)}
    values = choice.named_values(table, request.values) or choice.guess_values(table, kinds, taken)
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
        label: Any = choice.guess_label(table, kinds, others)
        label = dates if label is None else label
        index = table.index
        if index is not None and (
            label is None or index.name or index.cells.dtype.kind not in "iu"
        ):
            label = index
        if label is not None:
            roles["label"] = label
    return values, roles


def _data_rows(body: Body, values: list[int], keys: list[Column], notes: list[str]) -> Any:
    """The positions of the rows that are samples."""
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
    table: Table, values: list[int], roles: dict[str, Any], notes: list[str]
) -> tuple[dict[int, Column], dict[str, Column], np.ndarray | None]:
    """The data rows of the value columns and of the other roles, and their numbers in a file."""
    positions = {*values, *(one for one in roles.values() if not isinstance(one, Column))}
    body = table.load(sorted(positions), len(values))
    count, tidy = len(body.columns[values[0]]), {}
    for role, one in roles.items():
        if isinstance(one, Column) and len(one) != count:
            argument = option(role).rstrip("=")
            raise ValueError(f"{argument} must name each of the {count} rows, got {len(one)}")
        if one not in tidy:
            tidy[one] = one if isinstance(one, Column) else tidied(body, one)
            if one not in values:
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
    table: Table, request: Request, columns: dict[int, Column], notes: list[str], doubts: list[str]
) -> dict[int, Column]:
    if len(columns) == 1 or request.streams or (request.vector and request.values):
        return columns
    found = [list(columns)[at] for at in derived_columns.find(list(columns.values()))]
    names = listed("column", [repr(table.names[at]) for at in found])
    if found and request.values:
        doubts.append(f"{names} seem derived from the others, but are taken as measurements")
    elif found:
        notes.append(f"left out {names}: derived from the measurements, or set beside them")
        columns = {at: column for at, column in columns.items() if at not in found}
    asked = request.values or request.wide or request.vector or not table.from_file
    if len(columns) > 1 and not asked and not choice.are_numbered(table, list(columns)):
        raise ValueError(
            f"columns {', '.join(repr(table.names[at]) for at in list(columns)[:30])} all hold "
            f"numbers; choose with {option('value')}, or give --wide if each row is a subgroup, or "
            f"{option('streams', 'columns')} for a chart of each"
        )
    return columns


def described(rows: Samples, roles: dict[str, Column], order: str | None) -> Samples:
    """The rows with their labels and times."""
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
    table: Table, kinds: list[str], places: dict[str, Any], label: Column | None, values: list[int]
) -> list[str]:
    """Warnings where rows seem to belong to subgroups or streams that nobody named."""
    if "subgroup" in places or "by" in places:
        return []
    key = places.get("dates", places.get("label"))
    if isinstance(key, int):
        index = choice.guess_streams(table, kinds, key, {*values, *places.values()})
        if index is not None:
            name = table.names[index]
            return [
                f"column {name!r} tells apart rows with the same {table.names[key]!r}, but all are "
                f"charted as one series; {column_option('by', name)} gives each its own chart"
            ]
    if label is None or len(values) > 1 or not choice.GROUPING.fullmatch(folded(str(label.name))):
        return []
    if 2 * np.sum((label.cells[1:] == label.cells[:-1]) | label.blank()[1:]) < len(label):
        return []
    return [
        f"column {label.name!r} repeats, but each row is taken as a sample; "
        f"{column_option('subgroup', label.name)} would group them"
    ]


def _events(table: Table, request: Request, dates: int, notes: list[str]) -> Any:
    """A sample for each event, with its date for a value."""
    asked = {"by": request.by, "phase": request.sides.get("phase")}
    places: dict[str, Any] = {"label": dates, "dates": dates} | {
        role: one if isinstance(one, Column) else choice.find_column(table, one, role)
        for role, one in asked.items()
        if one is not None
    }
    if request.subgroup is not None or set(request.sides) - {"phase"}:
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
    sides = {role: np.asarray(roles[role].labels) for role in NAMING if role in roles}
    rows = Samples(np.zeros(len(roles["label"])), name=table.names[dates], rows=body.rows)
    rows = described(dataclasses.replace(rows, sides=sides), roles, request.dates)
    if rows.times is None:
        raise ValueError(f"column {rows.name!r} must hold the date of each event")
    return arranged(as_events(rows, rows.times), None, roles.get("by"), request.sort)


def samples_of(table: Table, request: Request, notes: list[str]) -> Reading:
    one_of(request.dates, "dates", (None, *ORDERS))
    one_of(request.streams, "streams", (None, "columns"))
    kinds = [choice.kind_of(column) for column in table.head]
    if request.events and (dates := choice.guess_events(table, kinds, request)) is not None:
        return Reading(_events(table, request, dates, notes), notes)
    values, places = _roles(table, request, kinds)
    columns, roles, numbers = _loaded(table, values, places, notes)
    doubts: list[str] = []
    columns = _without_derived(table, request, columns, notes, doubts)
    unused = [at for at, kind in enumerate(kinds) if kind == "other" and at not in values]
    if not request.values and (unused := [at for at in unused if at not in places.values()]):
        left = listed("column", [repr(table.names[at]) for at in unused])
        notes.append(f"did not chart {left}; {option('value')} chooses the values")
    doubts += _unasked_groups(table, kinds, places, roles.get("label"), list(columns))
    for role in ("subgroup", "by", *NAMING):
        if role in roles:
            roles[role] = filled_down(roles[role], role, numbers, notes)
    others = [
        one for at, one in enumerate(table.head) if kinds[at] == "number" and at not in columns
    ]
    matrix = measurements(table, list(columns.values()), others, numbers, notes, doubts)
    sides = {
        role: np.asarray(roles[role].labels)
        if role in NAMING
        else measurements(table, [roles[role]], others, numbers, notes, doubts, True)[:, 0]
        for role in request.sides
        if role in roles
    }
    names = [column.name for column in columns.values()]
    del columns
    apart = request.streams == "columns"
    if (
        len(names) > 1
        and not apart
        and not request.vector
        and (how := derived_columns.unlike(matrix, names))
    ):
        if request.values or request.wide:
            doubts.append(derived_columns.mixed_subgroup_warning(how))
        else:
            apart = True
            notes.append(f"each column is charted as a stream, not as part of a subgroup: {how}")
    rows = Samples(matrix[:, 0], rows=numbers, warnings=tuple(doubts), sides=sides)
    rows = described(rows, roles, request.dates)

    def arrange(rows: Samples, **changes: Any) -> Any:
        rows = dataclasses.replace(rows, **changes)
        return arranged(rows, roles.get("subgroup"), roles.get("by"), request.sort)

    if apart:
        parts = zip(names, np.ascontiguousarray(matrix.T), strict=True)
        if len(set(names)) < len(names):
            raise ValueError("two columns have the same name; as streams, each needs its own")
        return Reading(
            flattened({n: arrange(rows, values=x, name=str(n)) for n, x in parts}), notes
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
    components = tuple(map(str, names)) if request.vector else ()
    return Reading(arrange(rows, name=name, components=components), notes)
