"""Counts with trials or an exposure are checked row by row, and summed over a subgroup."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxspc.io.samples import Samples

SIZE_ROLES = ("out_of", "exposure")


def role_of(rows: Samples) -> str | None:
    """Return the role of the column of sizes, if there is one."""
    found = [role for role in (*SIZE_ROLES, "risk") if role in rows.sides]
    if len(found) > 1:
        raise ValueError(f"give one of out_of, exposure and risk, got {' and '.join(found)}")
    return next((role for role in found if role in SIZE_ROLES), None)


def checked_counts(rows: Samples) -> Samples:
    """Return one valid count for each row. It is missing where its size is missing or 0."""
    if (role := role_of(rows)) is None:
        return rows
    sizes, counts = rows.sides[role], rows.values
    if rows.components:
        raise ValueError(f"{role} is for one column of counts, not for vectors")
    each = sizes if rows.owners is None else sizes[rows.owners]
    with np.errstate(invalid="ignore"):
        faults = {
            "a count must be a whole number, at least 0, got {count}": (counts < 0)
            | (counts % 1 > 0),
            "an exposure must be finite and at least 0, got {size}": (each < 0) | np.isinf(each),
            "a count of {count} needs an exposure above 0": (counts > 0) & (each == 0),
        }
        if role == "out_of":
            faults = dict(list(faults.items())[:1]) | {
                "the trials must be a whole number, at least 0, got {size}": (each < 0)
                | (each % 1 > 0)
                | np.isinf(each),
                "there are more events than trials: {count} out of {size}": counts > each,
            }
    for fault, wrong in faults.items():
        if wrong.any():
            index = int(np.argmax(wrong))
            text = fault.format(count=f"{counts[index]:.15g}", size=f"{each[index]:.15g}")
            raise ValueError(f"{rows.place(index).partition(', column')[0]}: {text}")
    if rows.owners is not None:
        # One size for a whole row or subgroup: its values are the parts of one count.
        places = None if rows.rows is None else rows.rows[rows.starts]
        totals = np.add.reduceat(counts, rows.starts)
        return checked_counts(dataclasses.replace(rows, values=totals, owners=None, rows=places))
    return dataclasses.replace(rows, values=np.where(sizes > 0, counts, np.nan))


def summed(rows: Samples, role: str, codes: np.ndarray, firsts: np.ndarray) -> Samples:
    """Return a sample for each code, from the rows that have both a count and a size."""
    counts, sizes = (
        np.bincount(codes, np.where(rows.present, column, 0.0))
        for column in (rows.values, rows.sides[role])
    )
    whole, lacking = rows.part(firsts), np.count_nonzero(~rows.present & (rows.sides[role] != 0))
    whole = dataclasses.replace(
        whole, values=np.where(sizes > 0, counts, np.nan), sides={**whole.sides, role: sizes}
    )
    warning = f"left out of the sums for want of a count or a size: {lacking:,} of the rows"
    notes = ["the counts and sizes of each subgroup were summed"] if len(whole) < len(rows) else []
    return whole.with_remarks(notes, [warning] if lacking and notes else [])
