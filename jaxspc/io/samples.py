"""Samples are numbered measurements with their labels and dates. Every reader returns them."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np

# A sample's label is whatever the user gave: text, a number or a date.
Label: TypeAlias = Hashable
# One label for each sample, as an array or as a pandas index or array, which are indexed alike.
Labels: TypeAlias = np.ndarray
# A slice, a mask or an array of positions.
Index: TypeAlias = slice | np.ndarray


@runtime_checkable
class Keyed(Protocol):
    """This is a mapping, or a pandas object that is used as one."""

    def keys(self) -> Iterable[Hashable]: ...

    def __getitem__(self, key: Hashable) -> object: ...


class Times(NamedTuple):
    """These are the times of the samples, as datetime64[us], with NaT for an unknown one.

    `rivals` holds other readings of the same text, where day and month could be either way round.
    `are_labels` is false for times that come from another column, or were moved to UTC.
    """

    moments: np.ndarray
    column: str | None = None
    rivals: tuple[np.ndarray, ...] = ()
    are_labels: bool = True

    def take(self, index: Index) -> Times:
        rivals = tuple(rival[index] for rival in self.rivals)
        return self._replace(moments=self.moments[index], rivals=rivals)


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """This holds values in the order of their samples, with NaN for a missing one.

    `owners` gives each value's sample, from 0, and is None where each value is a sample.
    `rows` gives each value's row in the file that it came from. `sides` holds further columns by
    their role, with an entry for each sample. `components` names the values of a sample that is a
    vector.
    """

    values: np.ndarray
    owners: np.ndarray | None = None
    labels: Labels | None = None
    name: str | None = None
    label_name: str | None = None
    rows: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    times: Times | None = None
    sides: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    components: tuple[str, ...] = ()

    def __len__(self) -> int:
        if self.owners is None or not len(self.owners):
            return len(self.values)
        return int(self.owners[-1]) + 1

    @property
    def dates(self) -> np.ndarray | None:
        """The labels as datetime64[us], where they are dates beyond doubt."""
        if self.times is None or self.times.rivals or not self.times.are_labels:
            return None
        return self.times.moments

    def with_remarks(self, notes: Sequence[str] = (), warnings: Sequence[str] = ()) -> Samples:
        """Return these samples with further notes and warnings."""
        if not notes and not warnings:
            return self
        return dataclasses.replace(
            self, notes=(*self.notes, *notes), warnings=(*self.warnings, *warnings)
        )

    def part(self, which: Index) -> Samples:
        """Return the samples at a slice, a mask or an array of positions, in that order."""
        cells, owners = which, None
        if self.owners is not None:
            starts = self.starts[which]
            counts = self.ends[which] - starts
            owners = np.repeat(np.arange(len(starts)), counts)
            cells = np.arange(len(owners)) + (starts - np.cumsum(counts) + counts)[owners]
        return dataclasses.replace(
            self,
            values=self.values[cells],
            owners=owners,
            labels=None if self.labels is None else self.labels[which],
            rows=None if self.rows is None else self.rows[cells],
            times=None if self.times is None else self.times.take(which),
            sides={role: side[which] for role, side in self.sides.items()},
        )

    @cached_property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each subgroup's values begin."""
        return np.flatnonzero(
            np.diff(np.arange(len(self)) if self.owners is None else self.owners, prepend=-1)
        )

    @cached_property
    def ends(self) -> np.ndarray:
        return np.append(self.starts, len(self.values))[1:]

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of values in each sample that are not missing."""
        if self.owners is None:
            return self.present.astype(np.int32)
        return np.add.reduceat(self.present, self.starts, dtype=np.int32)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Average a number for each value over each sample. An empty sample gives NaN."""
        if self.owners is None:
            return values
        totals = np.add.reduceat(np.where(self.present, values, 0.0), self.starts)
        return totals / np.where(self.sizes > 0, self.sizes, np.nan)

    def ranges(self) -> np.ndarray:
        ends = (end.reduceat(self.values, self.starts) for end in (np.fmax, np.fmin))
        return np.subtract(*ends)

    def squares(self) -> np.ndarray:
        """Return each subgroup's sum of squares about its own mean."""
        excess = self.values - np.fmin.reduceat(self.values, self.starts)[self.owners]
        return self.means((excess - self.means(excess)[self.owners]) ** 2) * self.sizes

    def head(self, count: int) -> Samples:
        if self.owners is None:
            return Samples(self.values[:count])
        end = np.searchsorted(self.owners, count)
        return Samples(self.values[:end], self.owners[:end])

    def sample_of(self, index: np.ndarray) -> np.ndarray:
        """Return the sample, from 0, of each of the values at these positions."""
        return index if self.owners is None else self.owners[index]

    def place(self, index: int) -> str:
        """Say where the user finds a value: in which row and column, or in which sample."""
        if self.rows is not None:
            return f"row {self.rows[index]}, column {self.name!r}"
        sample = index if self.owners is None else int(self.owners[index])
        label = "" if self.labels is None else f" ({label_text(label_at(self.labels, sample))})"
        return f"sample {sample + 1}{label}"


class Reading(NamedTuple):
    """A reading holds one stream's samples, or each stream's by name, and notes on the table."""

    samples: Samples | dict[Label, Samples]
    notes: list[str]


def label_at(labels: Labels, index: int) -> Label:
    """Return one label as the plain Python object that the user would expect."""
    label = labels[index]
    if isinstance(label, np.datetime64 | np.timedelta64) and label.dtype.str.endswith("[ns]"):
        label = label.astype(label.dtype.str.replace("ns", "us"))
    return label.item() if isinstance(label, np.generic) else label


def label_text(label: object) -> str:
    """Write a label as text, without the time of day of a date at midnight."""
    if isinstance(label, datetime.datetime):
        return str(label).removesuffix(" 00:00:00")
    return str(label)
