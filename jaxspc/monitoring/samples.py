"""Measurements in whatever container they come, as numbered samples."""

from __future__ import annotations

import dataclasses
import datetime
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from jaxspc.nouns import is_traced, one_of


@dataclasses.dataclass(frozen=True, eq=False)
class Samples:
    """Values in order of their sample, with NaN for a missing one.

    `owners` gives each value's sample, from 0, and is None where each value is a sample.
    `rows` gives each value's row in the file that it came from.
    """

    values: np.ndarray
    owners: np.ndarray | None = None
    labels: Any = None
    name: str | None = None
    label_name: str | None = None
    rows: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values) if self.owners is None else int(self.owners[-1]) + 1

    @cached_property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each subgroup's values begin."""
        return np.flatnonzero(np.diff(self.sample_of(slice(None)), prepend=-1))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of values in each sample that are not missing."""
        if self.owners is None:
            return self.present.astype(np.int32)
        return np.add.reduceat(self.present, self.starts, dtype=np.int32)

    def means(self, values: np.ndarray) -> np.ndarray:
        """The mean in each sample of something known for each value; NaN for an empty sample."""
        if self.owners is None:
            return values
        totals = np.add.reduceat(np.where(self.present, values, 0.0), self.starts)
        return totals / np.where(self.sizes > 0, self.sizes, np.nan)

    def ranges(self) -> np.ndarray:
        ends = (end.reduceat(self.values, self.starts) for end in (np.fmax, np.fmin))
        return np.subtract(*ends)

    def squares(self) -> np.ndarray:
        """Each subgroup's sum of squares about its own mean."""
        excess = self.values - np.fmin.reduceat(self.values, self.starts)[self.owners]
        return self.means((excess - self.means(excess)[self.owners]) ** 2) * self.sizes

    def head(self, count: int) -> Samples:
        if self.owners is None:
            return Samples(self.values[:count])
        end = np.searchsorted(self.owners, count)
        return Samples(self.values[:end], self.owners[:end])

    def sample_of(self, index: Any) -> Any:
        return index if self.owners is None else self.owners[index]

    def place(self, index: int) -> str:
        """Where the user finds a value."""
        if self.rows is not None:
            return f"row {self.rows[index]}, column {self.name!r}"
        sample = int(self.sample_of(index))
        label = "" if self.labels is None else f" ({label_text(label_at(self.labels, sample))})"
        return f"sample {sample + 1}{label}"


def label_at(labels: Any, index: int) -> Any:
    """One label, as the plain Python object that the user would expect."""
    label = labels[index]
    if isinstance(label, np.datetime64 | np.timedelta64) and label.dtype.str.endswith("[ns]"):
        label = label.astype(label.dtype.str.replace("ns", "us"))
    return label.item() if isinstance(label, np.generic) else label


def label_text(label: Any) -> str:
    if isinstance(label, datetime.datetime):
        return str(label).removesuffix(" 00:00:00")
    return str(label)


def _is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ in ("NAType", "NaTType") or item != item


def _number(item: Any, sample: int) -> float:
    try:
        if not isinstance(item, str | bytes | complex):
            return math.nan if item is np.ma.masked or _is_missing(item) else float(item)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"data must hold numbers, got {item!r} in sample {sample + 1}")


def _floats(data: Any, sample: int | None = None) -> np.ndarray:
    """A float array from a container that is not ragged."""
    array = np.asarray(data.to_numpy() if hasattr(data, "to_numpy") else data)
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


def _is_ragged(data: Any) -> bool:
    """Whether the container's items are themselves containers, of any lengths."""
    is_column = len(getattr(data, "shape", ())) == 1
    holds_objects = is_column and str(data.dtype).startswith(("object", "List"))
    kinds = set(map(type, data)) if holds_objects or isinstance(data, list | tuple) else ()
    return any(hasattr(kind, "__len__") and not issubclass(kind, str | bytes) for kind in kinds)


def _values_and_owners(data: Any) -> tuple[np.ndarray, np.ndarray | None]:
    if _is_ragged(data):
        # An empty subgroup keeps its number, as a missing value does.
        groups = [_floats(group, sample).ravel() for sample, group in enumerate(data)]
        groups = [group if group.size else np.full(1, np.nan) for group in groups]
        values, sizes = np.concatenate(groups), np.array([len(group) for group in groups])
    else:
        array = _floats(data)
        if array.ndim > 2:
            raise ValueError(
                f"data must be values, or a row for each subgroup; got shape {array.shape}. "
                "For many streams pass streams='rows'"
            )
        if array.ndim < 2:
            return np.atleast_1d(array), None
        values, sizes = array.ravel(), np.full(len(array), array.shape[1])
    return values, np.repeat(np.arange(len(sizes)), sizes) if len(values) > len(sizes) else None


def _as_labels(labels: Any) -> Any:
    """Something that takes positions and arrays of them."""
    if hasattr(labels, "iloc"):
        return labels.array
    if hasattr(labels, "take") and hasattr(labels, "get_loc"):
        return labels
    if hasattr(labels, "to_list"):
        labels = labels.to_list()
    if hasattr(labels, "__array__"):
        return np.asarray(labels)
    return np.fromiter(labels, dtype=object)


def _own_labels(data: Any) -> Any:
    """A pandas index, unless it only counts the rows."""
    if not hasattr(data, "iloc"):
        return None
    index = data.index
    counts = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return None if counts and index.name is None else index


def _name_of(column: Any) -> str | None:
    name = getattr(column, "name", None)
    return name if isinstance(name, str) and name else None


def grouped(single: Samples, keys: Any, key_name: str | None = None) -> Samples:
    """Gather values into subgroups by their keys, in the order in which those first appear."""
    if len(keys) != len(single.values):
        raise ValueError(
            f"subgroup must name one for each of the {len(single.values)} values, got {len(keys)}"
        )
    plain = np.asarray(keys)
    if plain.dtype.kind != "T":
        absent = [*map(_is_missing, plain)] if plain.dtype == object else plain != plain
        if np.any(absent):
            raise ValueError(f"the subgroup of value {np.argmax(absent) + 1} is missing")
    starts = np.flatnonzero(np.concatenate([[True], plain[1:] != plain[:-1]]))
    numbers: dict[Any, int] = {}
    codes = np.array([numbers.setdefault(key, len(numbers)) for key in plain[starts].tolist()])
    owners = np.repeat(codes, np.diff(starts, append=len(plain)))
    firsts = starts[np.unique(codes, return_index=True)[1]]
    order: Any = slice(None)
    warnings = single.warnings
    if len(numbers) < len(starts):
        order = np.argsort(owners, kind="stable")
        again = label_text(label_at(keys, starts[np.argmax(np.diff(codes) < 0) + 1]))
        warnings += (f"subgroup {again!r} comes back after others; all its values form one sample",)
    labels, label_name = keys, key_name
    if single.labels is not None:
        labels, label_name = single.labels, single.label_name
    return Samples(
        single.values[order],
        owners[order] if len(numbers) < len(owners) else None,
        labels[firsts],
        single.name,
        label_name,
        None if single.rows is None else single.rows[order],
        warnings,
    )


def as_samples(data: Any, subgroup: Any = None, labels: Any = None) -> Samples:
    """Take a list, an array, or a pandas or Polars column or frame."""
    if isinstance(data, Samples):
        return data
    if isinstance(data, str | bytes | Mapping | set) or hasattr(data, "__fspath__"):
        raise ValueError(f"data must be a sequence of numbers, got a {type(data).__name__}")
    if isinstance(subgroup, str) or isinstance(labels, str):
        raise ValueError("subgroup and labels take the column itself, not its name")
    if not isinstance(data, list | tuple) and is_traced([data]):
        raise ValueError("monitor needs concrete data: call it outside jit, vmap and grad")
    values, owners = _values_and_owners(list(data) if isinstance(data, Iterator) else data)
    if not values.size:
        raise ValueError("data must hold at least one value, got none")
    samples = Samples(values, owners, name=_name_of(data))
    if subgroup is not None:
        if owners is not None:
            raise ValueError("subgroup= goes with one column of values; these come in rows already")
        if not hasattr(subgroup, "__len__"):
            raise ValueError(f"subgroup must name each value's subgroup, got {subgroup!r}")
        if labels is not None and len(labels) == len(values):
            samples = _labelled(samples, labels)
            labels = None
        samples = grouped(samples, _as_labels(subgroup), _name_of(subgroup))
    elif labels is None:
        labels = _own_labels(data)
    if labels is not None:
        samples = _labelled(samples, labels)
    if (infinite := np.isinf(samples.values)).any():
        index = int(np.argmax(infinite))
        raise ValueError(f"{samples.place(index)} is {samples.values[index]}, not a finite number")
    return samples


def _labelled(samples: Samples, labels: Any) -> Samples:
    listed = _as_labels(labels)
    if len(listed) != len(samples):
        raise ValueError(f"labels must name each of the {len(samples)} samples, got {len(listed)}")
    return dataclasses.replace(samples, labels=listed, label_name=_name_of(labels))


def split_streams(data: Any, streams: str | None) -> dict[Any, Any] | None:
    """Each stream's data by its name or position; None where there is just one stream."""
    one_of(streams, "streams", (None, "rows", "columns"))
    if isinstance(data, Mapping):
        return dict(data)
    if streams is None:
        return None
    if hasattr(data, "columns") and streams == "columns":
        return {name: data[name] for name in data.columns}
    if hasattr(data, "iterrows"):
        return dict(data.iterrows())
    if isinstance(data, list | tuple) and streams == "rows" and _is_ragged(data):
        return dict(enumerate(data))
    array = _floats(data)
    if array.ndim < 2:
        raise ValueError(f"streams={streams!r} needs data with rows and columns, got {array.shape}")
    return dict(enumerate(array if streams == "rows" else np.moveaxis(array, 1, 0)))
