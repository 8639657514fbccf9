"""Rows become samples here: they are sorted, parted into streams and gathered into subgroups."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxspc.io.samples import Label, Samples, label_at, label_text
from jaxspc.io.tables.order import time_order, with_order_remarks
from jaxspc.io.tables.table import Column, factorised
from jaxspc.io.tables.totals import checked_counts, role_of, summed


def grouped(rows: Samples, keys: Column) -> Samples:
    """Gather rows into subgroups by their keys, in the order in which those first appear."""
    codes, firsts = factorised(keys.cells)
    if role := role_of(rows):
        return summed(checked_counts(rows), role, codes, firsts)
    owners, order = codes if rows.owners is None else codes[rows.owners], slice(None)
    if (back := np.diff(codes) < 0).any():
        again = label_text(label_at(keys.labels, int(np.argmax(back)) + 1))
        warning = f"subgroup {again!r} comes back after others; all its values form one sample"
        rows, order = rows.with_remarks(warnings=[warning]), np.argsort(owners, kind="stable")  # type: ignore[assignment]
    return dataclasses.replace(
        rows,
        values=rows.values[order],
        owners=owners[order] if len(firsts) < len(owners) else None,
        labels=None if rows.labels is None else rows.labels[firsts],
        rows=None if rows.rows is None else rows.rows[order],
        times=None if rows.times is None else rows.times.take(firsts),
        sides={role: side[firsts] for role, side in rows.sides.items()},
    )


def _stream(rows: Samples, subgroup: Column | None, sort: bool) -> Samples:
    if sort and (np.diff(order := time_order(rows)) < 0).any():
        rows = rows.part(order).with_remarks(["the rows were sorted into time order"])
        subgroup = None if subgroup is None else subgroup.take(order)
    return with_order_remarks(rows if subgroup is None else grouped(rows, subgroup))


def arranged(
    rows: Samples, subgroup: Column | None, by: Column | None, sort: bool
) -> Samples | dict[Label, Samples]:
    """Return one stream or many, given `rows` with a sample for each row of the table."""
    if (infinite := np.isinf(rows.values)).any():
        whole = rows if subgroup is None else grouped(rows, subgroup)
        index = int(np.argmax(infinite if subgroup is None else np.isinf(whole.values)))
        raise ValueError(f"{whole.place(index)} is {whole.values[index]}, not a finite number")
    rows = checked_counts(rows)
    if by is None:
        return _stream(rows, subgroup, sort)
    codes, firsts = factorised(by.cells)
    # Small integers are sorted in linear time.
    order = np.argsort(codes.astype(np.min_scalar_type(len(firsts))), kind="stable")
    streams: dict[Label, Samples] = {}
    for first, own in zip(firsts, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True):
        name = label_at(by.labels, first)
        name = name if isinstance(name, str | int | float) else label_text(name)
        keys = None if subgroup is None else subgroup.take(own)
        streams[name] = _stream(rows.part(own), keys, sort)
    return streams


def flattened(parts: Mapping[Label, Samples | dict[Label, Samples]]) -> dict[Label, Samples]:
    """Give streams of streams joint names, so that they form one mapping."""
    streams: dict[Label, Samples] = {}
    for name, part in parts.items():
        if isinstance(part, dict):
            streams |= {f"{name}, {inner}": one for inner, one in part.items()}
        else:
            streams[name] = part
    return streams
