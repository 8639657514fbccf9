"""Data frames and loose columns become tables through Narwhals.

pandas, Polars and Arrow are recognised by their attributes and never imported, so their own
objects have no static type here.
"""

from __future__ import annotations

import dataclasses
import datetime
import numbers
from collections.abc import Collection, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspc.io.samples import label_text
from jaxspc.io.tables.table import HEAD, TAIL, TEXT, Body, Column, Table, is_absent

if TYPE_CHECKING:
    from narwhals.stable.v2 import DataFrame, Series


def _narwhals(data: Any) -> Any:
    """Return the data as a Narwhals frame or series, or None for anything else."""
    if isinstance(data, list | tuple | np.ndarray | dict | str):
        return None
    import narwhals.stable.v2 as nw

    if hasattr(data, "iloc") and data.ndim == 2:
        # pandas allows repeated names, and names that are not text.
        data = data.set_axis(list(map(str, range(data.shape[1]))), axis=1)
    found = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        return found.collect()
    if isinstance(found, nw.DataFrame | nw.Series):
        return found
    if hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):
        return nw.from_arrow(data, backend="pyarrow")
    return None


def _from_objects(name: Hashable, objects: np.ndarray) -> Column:
    items = objects.tolist()
    if (kinds := set(map(type, items))) == {str}:
        return Column(name, np.array(items, TEXT))
    if kinds == {int} and (whole := np.array(items)).dtype.kind == "i":
        return Column(name, whole, objects)
    items = [None if is_absent(item) else item for item in items]
    kinds = set(map(type, items)) - {type(None)}

    def all_are(*classes: type) -> bool:
        return bool(kinds) and all(issubclass(kind, classes) for kind in kinds)

    if all_are(datetime.timedelta, np.timedelta64):
        return Column(name, np.array(items, "m8[us]"), objects)
    if all_are(datetime.date, np.datetime64):
        zoned = any(getattr(item, "tzinfo", None) for item in items)
        if zoned:
            items = [item and item.astimezone(datetime.UTC).replace(tzinfo=None) for item in items]
        return Column(name, np.array(items, "M8[us]"), objects, zoned)
    if all_are(bool, np.bool_):
        items = [None if item is None else str(item) for item in items]
    elif all_are(numbers.Integral) and all(
        item is not None and abs(item) < 2**63 for item in items
    ):
        return Column(name, np.array(items, np.int64), objects)
    elif all_are(numbers.Number) and complex not in kinds:
        return Column(name, np.array(items, float), objects)
    text = np.array(["" if item is None else label_text(item) for item in items], TEXT)
    return Column(name, text, None if kinds <= {str} else objects)


def _from_array(name: Hashable, array: np.ndarray) -> Column:
    if array.dtype.kind in "US":
        return Column(name, array.astype(TEXT))
    return Column(name, array) if array.dtype.kind in "biufmMT" else _from_objects(name, array)


def _from_series(name: Hashable, series: Series) -> Column:
    native = series.to_native()
    zoned = bool(getattr(series.dtype, "time_zone", None))
    own = native.array if hasattr(native, "iloc") else None
    if zoned:
        own = np.fromiter(series.to_list(), object) if own is None else own
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if series.dtype.is_nested():
        array = np.fromiter(map(str, series.to_list()), object)
    else:
        array = series.to_numpy()
    column = _from_array(name, array)
    if own is None or (column.is_text and column.own is None):
        return column
    return dataclasses.replace(column, own=own, zoned=zoned or column.zoned)


def name_of(column: object) -> str | None:
    name = getattr(column, "name", None)
    return name if isinstance(name, str) and name else None


def column_of(items: Any) -> Column:
    """Make a column of a series, an index, an array or any other sequence."""
    name = name_of(items)
    if hasattr(items, "get_loc"):
        if hasattr(items, "to_timestamp"):
            return Column(name, items.to_timestamp().to_numpy(), items)
        found = column_of(items.to_flat_index().to_series(index=range(len(items))))
        return dataclasses.replace(found, name=name, own=items)
    if (series := _narwhals(items)) is not None and not hasattr(series, "columns"):
        return _from_series(name, series)
    array = np.asarray(items) if hasattr(items, "__array__") else np.fromiter(items, object)
    if array.ndim != 1:
        raise ValueError(f"a single column is needed here, got shape {array.shape}")
    return _from_array(name, array)


def index_of(data: object) -> Column | None:
    """Return a pandas index as a column, unless it only counts the rows."""
    if not (hasattr(data, "iloc") and hasattr(data, "index")):
        return None
    index = data.index
    counts = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return None if counts and index.name is None else column_of(index)


def with_levels(data: Any, wanted: Collection[object]) -> Any:
    """Turn those levels of a pandas index into columns that are asked for by name."""
    if not hasattr(data, "iloc"):
        return data
    names = {name for name in wanted if isinstance(name, str)} - set(getattr(data, "columns", ()))
    levels = [name for name in data.index.names if name in names]
    return data.reset_index(levels) if levels else data


def is_series(data: object) -> bool:
    """Tell whether the data are one column of a frame, with a plain item in each row."""
    if hasattr(data, "columns") or (series := _narwhals(data)) is None:
        return False
    if hasattr(series, "columns"):
        return False
    return not series.dtype.is_nested() and str(series.dtype) != "Object"


def frame_table(data: Any, from_file: bool = False) -> Table | None:
    """Return the table of a pandas, Polars or Arrow frame, or None for anything else."""
    if not hasattr(data, "collect_schema") and not hasattr(data, "columns"):
        return None
    if (frame := _narwhals(data)) is None:
        return None
    names, index = list(data.columns if hasattr(data, "iloc") else frame.columns), index_of(data)

    def columns(rows: DataFrame, positions: Collection[int]) -> list[Column]:
        keys = rows.columns
        return [_from_series(names[at], rows.get_column(keys[at])) for at in positions]

    every = range(len(names))
    whole = columns(frame, every) if len(frame) <= TAIL else None

    def load(positions: Collection[int], values: int) -> Body:
        loaded = [whole[at] for at in positions] if whole else columns(frame, positions)
        rows = np.arange(1, len(frame) + 1, dtype=np.int32) if from_file else None
        tail = whole or columns(frame.tail(TAIL), every)
        return Body(dict(zip(positions, loaded, strict=True)), tail, rows)

    if not len(frame) or not names:
        raise ValueError("data must hold at least one value, got none")
    head = [one.take(slice(HEAD)) for one in whole] if whole else columns(frame.head(HEAD), every)
    has_header = any(isinstance(name, str) for name in names)
    return Table(head, load, has_header, index=index, from_file=from_file)
