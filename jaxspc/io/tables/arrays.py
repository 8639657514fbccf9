"""Lists and arrays of numbers, of any shape, are read here."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import SupportsFloat, TypeGuard, cast

import numpy as np

from jaxspc.io.tables.table import is_absent


def _number(item: object, sample: int) -> float:
    try:
        if not isinstance(item, str | bytes | complex):
            return (
                math.nan
                if item is np.ma.masked or is_absent(item)
                else float(cast("SupportsFloat", item))
            )
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"data must hold numbers, got {item!r} in sample {sample + 1}")


def floats_of(data: object, sample: int | None = None) -> np.ndarray:
    """Return a float array from a container that is not ragged."""
    try:
        array = np.asarray(
            data.to_numpy() if hasattr(data, "iloc") and hasattr(data, "to_numpy") else data
        )
    except ValueError:
        kind = type(data).__name__
        raise ValueError(
            f"data must be values, or rows of values; this {kind} is neither"
        ) from None
    if array.dtype.kind in "mM":
        raise ValueError(f"data must hold numbers, got {array.dtype}; pass dates as labels=")
    if array.dtype.kind in "biuf":
        floats = array.astype(float)
    else:
        items = np.asarray(data, dtype=object) if isinstance(data, list | tuple) else array
        width = max(math.prod(items.shape[1:]), 1)
        listed = enumerate(items.ravel().tolist())
        floats = np.array(
            [_number(item, at // width if sample is None else sample) for at, item in listed]
        ).reshape(items.shape)
    if isinstance(data, np.ma.MaskedArray):
        floats[np.ma.getmaskarray(data)] = np.nan
    return floats


def is_ragged(data: object) -> TypeGuard[Iterable[object]]:
    """Tell whether the container's items are themselves containers, of any lengths."""
    if not isinstance(data, Iterable):
        return False
    is_column = len(getattr(data, "shape", ())) == 1
    holds_objects = is_column and str(getattr(data, "dtype", "")).startswith(("object", "List"))
    kinds = set(map(type, data)) if holds_objects or isinstance(data, list | tuple) else ()
    return any(hasattr(kind, "__len__") and not issubclass(kind, str | bytes) for kind in kinds)


def values_and_owners(data: object) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the values in one row, and each one's sample if the data are subgroups."""
    if is_ragged(data):
        # An empty subgroup keeps its number, as a missing value does.
        groups = [floats_of(group, sample).ravel() for sample, group in enumerate(data)]
        groups = [group if group.size else np.full(1, np.nan) for group in groups]
        values, sizes = np.concatenate(groups), np.array([len(group) for group in groups])
    else:
        array = floats_of(data)
        if array.ndim > 2:
            raise ValueError(
                f"data must be values, or a row for each subgroup; got shape {array.shape}. "
                "For many streams pass streams='rows'"
            )
        if array.ndim < 2:
            return np.atleast_1d(array), None
        values, sizes = array.ravel(), np.full(len(array), array.shape[1])
    return values, np.repeat(np.arange(len(sizes)), sizes) if len(values) > len(sizes) else None
