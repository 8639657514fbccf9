"""Whatever `monitor` is given, from a list to a `groupby`, is read into samples here."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxspc.core import is_traced, one_of
from jaxspc.io.samples import Label, Reading, Samples
from jaxspc.io.tables import arrays, derived_columns, frames
from jaxspc.io.tables.arrange import arranged, flattened, grouped
from jaxspc.io.tables.cells import filled_down, measurements
from jaxspc.io.tables.choice import Selection
from jaxspc.io.tables.dates import times_of
from jaxspc.io.tables.events import as_events
from jaxspc.io.tables.extract import NAME_ROLES, extract_samples, with_labels
from jaxspc.io.tables.table import Column, Table

# A column itself, as a list, an array or a series, or its name in a data frame.
ColumnOrName: TypeAlias = str | Iterable[object]


def _column_or_name(column: object, role: str) -> str | Column:
    """Return a column's name as it is, and anything else as a `Column`."""
    if isinstance(column, str):
        return column
    if not hasattr(column, "__iter__"):
        raise ValueError(f"{role} must name each value's {role}, got {column!r}")
    return frames.column_of(column)


def _holds_durations(data: object) -> bool:
    if isinstance(data, list | tuple):
        return any(isinstance(item, datetime.timedelta | np.timedelta64) for item in data[:8])
    return isinstance(data, np.ndarray) and data.ndim == 1 and data.dtype.kind == "m"


def _numbers(
    column: Column, notes: list[str], warnings: list[str], side: bool = False
) -> np.ndarray:
    table = Table([column], None, from_file=False)  # type: ignore[arg-type]
    return measurements(table, [column], [], None, notes, warnings, side)[:, 0]


def _rows(data: object, selection: Selection, notes: list[str]) -> Samples:
    """Return a sample for each row of a list, an array or a series."""
    warnings: list[str] = []
    if frames.is_series(data) or _holds_durations(data):
        values, owners = _numbers(frames.column_of(data), notes, warnings), None
    else:
        values, owners = arrays.values_and_owners(data)
    if not values.size:
        raise ValueError("data must hold at least one value, got none")
    rows = Samples(values, owners, name=frames.name_of(data))
    if owners is not None and selection.subgroup is not None and not selection.vector:
        raise ValueError("subgroup= goes with one column of values; these come in rows already")
    if not np.ptp(rows.ends - rows.starts) if owners is not None else selection.vector:
        table = values.reshape(len(rows), -1)
        names = range(1, table.shape[1] + 1)
        if selection.vector:
            rows = dataclasses.replace(rows, components=tuple(map(str, names)))
        elif how := derived_columns.level_difference(table, names):
            warnings.append(derived_columns.mixed_subgroup_warning(how))
    elif selection.vector:
        raise ValueError("each row of vectors must have the same number of values")
    return rows.with_remarks(warnings=warnings)


def _with_roles(
    rows: Samples, roles: dict[str, Column], selection: Selection, notes: list[str]
) -> Samples:
    for role, column in roles.items():
        if len(column) != len(rows):
            name, word = ("labels", "samples") if role == "label" else (role, "values")
            each = "each" if role == "label" else "one for each"
            raise ValueError(
                f"{name} must name {each} of the {len(rows)} {word}, got {len(column)}"
            )
    sides = {
        role: np.asarray(filled_down(column, role, None, notes).labels)
        if role in NAME_ROLES
        else _numbers(column, notes, [], side=True)
        for role, column in roles.items()
        if role in selection.sides
    }
    rows = dataclasses.replace(rows, sides={**rows.sides, **sides})
    return with_labels(rows, roles, selection.dates) if {"label", "subgroup"} & set(roles) else rows


def _holds_tables(data: object) -> bool:
    """Tell whether each item is a subgroup of vectors."""
    if not isinstance(data, list | tuple):
        return len(getattr(data, "shape", ())) == 3
    return bool(data) and (arrays.is_ragged(data[0]) or len(getattr(data[0], "shape", ())) == 2)


def _dates(data: Any) -> Column | None:
    """Return the data as a column, if they may be dates."""
    if not hasattr(data, "__len__") or len(getattr(data, "shape", (1,))) != 1 or not len(data):
        return None
    first = next(iter(data))
    first = first.as_py() if hasattr(first, "as_py") else first
    return (
        frames.column_of(data) if isinstance(first, datetime.date | np.datetime64 | str) else None
    )


def _from_array(
    data: Any, selection: Selection, notes: list[str]
) -> Samples | dict[Label, Samples]:
    asked = {
        "subgroup": selection.subgroup,
        "label": selection.label,
        "by": selection.by,
        **selection.sides,
    }
    roles = {role: one for role, one in asked.items() if isinstance(one, Column)}
    if selection.values or any(isinstance(one, str) for one in asked.values()):
        raise ValueError(
            "only a data frame's columns have names; with other data give the column itself, not "
            "its name"
        )
    if not isinstance(data, list | tuple) and is_traced([data]):
        raise ValueError("monitor needs concrete data: call it outside jit, vmap and grad")
    data = list(data) if isinstance(data, Iterator) else data
    if selection.vector and "subgroup" not in roles and _holds_tables(data):
        sizes = [len(table) for table in data]
        roles["subgroup"] = frames.column_of(np.repeat(np.arange(len(sizes)) + 1, sizes))
        data = [row for table in data for row in np.asarray(table)]
    if selection.events and (dates := _dates(data)) and (times := times_of(dates, selection.dates)):
        rows = as_events(Samples(np.zeros(len(dates)), labels=dates.labels), times)
        roles = {role: one for role, one in roles.items() if role in ("by", "phase")}
        rows = _with_roles(rows, roles, selection, notes)
        return arranged(rows, None, roles.get("by"), selection.sort)
    rows = _rows(data, selection, notes)
    if not {"label", "subgroup"} & set(roles) and (index := frames.index_of(data)) is not None:
        roles["label"] = index
    if not roles and not selection.sort and not np.isinf(rows.values).any():
        # Bare values have nothing to be arranged by.
        return rows
    for role in {"subgroup", "by"} & set(roles):
        roles[role] = filled_down(roles[role], role, None, notes)
    # With subgroups, labels and side columns may come one for each subgroup.
    late = {
        role: one for role, one in roles.items() if role != "subgroup" and len(one) != len(rows)
    }
    if not late or "subgroup" not in roles or "by" in roles:
        rows = _with_roles(rows, roles, selection, notes)
        return arranged(rows, roles.get("subgroup"), roles.get("by"), selection.sort)
    early = {role: one for role, one in roles.items() if role not in late}
    rows = grouped(_with_roles(rows, early, selection, notes), roles["subgroup"])
    return arranged(_with_roles(rows, late, selection, notes), None, None, selection.sort)


def _groups(data: Iterable[tuple[Hashable, object]]) -> tuple[dict[Label, object], set[Hashable]]:
    """Return the parts of a `groupby` by their keys, and the columns that merely repeat those."""
    parts: dict[Label, object] = {}
    repeating: set[Hashable] | None = None
    for key, part in data:
        keys = [*map(_plain, key if isinstance(key, tuple) else (key,))]
        parts[keys[0] if len(keys) == 1 else ", ".join(map(str, keys))] = part
        if len(parts) <= 8 and (table := frames.frame_table(part)) is not None:
            named = set(map(str, keys))
            same = {one.name for one in table.head if set(map(str, one.labels)) <= named}
            repeating = same if repeating is None else repeating & same
    return parts, repeating or set()


def _plain(key: Hashable) -> Hashable:
    return key.item() if isinstance(key, np.generic) else key


def _split(data: object, streams: str) -> dict[Label, object]:
    """Return the rows or columns of an array, or the rows of a frame."""
    if hasattr(data, "iterrows"):
        return dict(data.iterrows())
    if isinstance(data, list | tuple) and streams == "rows" and arrays.is_ragged(data):
        return dict(enumerate(data))
    array = arrays.floats_of(data)
    if array.ndim < 2:
        raise ValueError(f"streams={streams!r} needs data with rows and columns, got {array.shape}")
    return dict(enumerate(array if streams == "rows" else np.moveaxis(array, 1, 0)))


def _read(data: object, selection: Selection, notes: list[str]) -> Samples | dict[Label, Samples]:
    if isinstance(data, Samples):
        return data
    if type(data).__name__.endswith("GroupBy") and isinstance(data, Iterable):
        data, keys = _groups(data)
        selection = selection._replace(ignored=keys)
    if not isinstance(data, Mapping):
        if isinstance(data, str | bytes | set) or hasattr(data, "__fspath__"):
            raise ValueError(f"data must be a sequence of numbers, got a {type(data).__name__}")
        data = frames.with_levels(
            data, [selection.subgroup, selection.label, selection.by, *selection.sides.values()]
        )
        if selection.streams != "rows" and (table := frames.frame_table(data)) is not None:
            return extract_samples(table, selection, notes).samples
        if selection.streams is None:
            return _from_array(data, selection, notes)
        data = _split(data, selection.streams)
    parts = {}
    for name, part in data.items():
        try:
            if isinstance(part, Mapping):
                raise ValueError(f"data must be a sequence of numbers, got a {type(part).__name__}")
            parts[name] = _read(part, selection._replace(streams=None), notes)
        except ValueError as error:
            raise ValueError(f"stream {name!r}: {error}") from None
    return flattened(parts)


def take_samples(
    data: object,
    *,
    value: str | int | Sequence[str | int] | None = None,
    subgroup: object = None,
    labels: object = None,
    by: object = None,
    streams: str | None = None,
    vector: bool = False,
    events: bool = False,
    sort: bool = False,
    dates: str | None = None,
    sides: Mapping[str, object] | None = None,
) -> Reading:
    """Take a list, an array, a series, a frame, a `groupby` or a dict of those.

    `subgroup`, `labels`, `by` and each of `sides` is a column, or the name of one in a frame.
    """
    one_of(streams, "streams", (None, "rows", "columns"))
    selection = Selection(
        values=() if value is None else [value] if isinstance(value, str | int) else list(value),
        subgroup=None if subgroup is None else _column_or_name(subgroup, "subgroup"),
        label=None if labels is None else _column_or_name(labels, "labels"),
        by=None if by is None else _column_or_name(by, "by"),
        sides={
            role: _column_or_name(one, role)
            for role, one in (sides or {}).items()
            if one is not None
        },
        streams=streams,
        vector=vector,
        sort=sort,
        dates=dates,
        events=events,
    )
    notes: list[str] = []
    return Reading(_read(data, selection, notes), list(dict.fromkeys(notes)))


def as_samples(
    data: object, subgroup: object = None, labels: object = None, vector: bool = False
) -> Samples:
    """Return the samples of data that must be one stream."""
    samples, notes = take_samples(data, subgroup=subgroup, labels=labels, vector=vector)
    if not isinstance(samples, Samples):
        why = "".join(f" ({note})" for note in notes if "stream" in note)
        raise ValueError(f"data must be one stream, got {len(samples)}{why}")
    return samples
