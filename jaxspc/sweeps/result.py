"""This module defines a sweep's results, labelled by its grid."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxspc.core import suggestion
from jaxspc.core.display import MOST_ROWS, Table, Tabulated, as_text
from jaxspc.core.storage import PathLike, atomic_write
from jaxspc.sweeps.blocks import Block
from jaxspc.sweeps.heat_map import plot_heat_map

if TYPE_CHECKING:
    import pandas
    import pyarrow
    import xarray
    from matplotlib.axes import Axes

TABLE_VERSION = 1
ROWS_AT_ONCE = 2**19


def table_format(path: PathLike) -> str:
    """Return the extension of a table's file, or raise ValueError if it is not supported."""
    if (kind := Path(path).suffix.lower()) not in (".parquet", ".csv"):
        raise ValueError(f"a table's file name must end in .parquet or .csv, got {str(path)!r}")
    return kind


def _extent(values: np.ndarray) -> str:
    ends = dict.fromkeys(as_text(end.reduce(values)) for end in (np.fmin, np.fmax))
    return " to ".join(ends)


@dataclass(repr=False, eq=False)
class Sweep(Tabulated):
    """`result["arl"]` is an xarray `DataArray`. `result["error"]` says why a point failed."""

    axes: dict[str, np.ndarray]
    _columns: dict[str, np.ndarray] = field(default_factory=dict, init=False)
    _reasons: list[str] = field(default_factory=lambda: [""], init=False)

    def __post_init__(self) -> None:
        self._codes = np.zeros(math.prod(self.shape), np.int32)

    def _put(self, start: int, block: Block) -> None:
        place = slice(start, start + len(block.codes))
        for name, values in block.columns.items():
            if name not in self._columns:
                self._columns[name] = np.full(len(self._codes), np.nan)
            self._columns[name][place] = values
        if len(block.reasons) > 1:
            self._reasons += [reason for reason in block.reasons if reason not in self._reasons]
            self._codes[place] = np.array([*map(self._reasons.index, block.reasons)])[block.codes]

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the grid."""
        return tuple(map(len, self.axes.values()))

    @property
    def names(self) -> tuple[str, ...]:
        """Return the names of the computed columns."""
        return tuple(self._columns)

    @property
    def failures(self) -> dict[str, int]:
        """Return how many points failed, by reason."""
        counts = np.bincount(self._codes[self._codes > 0], minlength=len(self._reasons))
        return {reason: int(n) for reason, n in zip(self._reasons, counts, strict=True) if n}

    def __getitem__(self, name: str) -> xarray.DataArray:
        import xarray

        if name not in (*self._columns, "error"):
            raise KeyError(
                f"{name!r} is not among the results{suggestion(name, (*self._columns, 'error'))}: "
                f"{', '.join(self._columns)}, error"
            )
        values = (
            np.array(self._reasons, object)[self._codes] if name == "error" else self._columns[name]
        )
        return xarray.DataArray(values.reshape(self.shape), self.axes, tuple(self.axes), name)

    def to_xarray(self) -> xarray.Dataset:
        """Return every result, and "error", as an xarray `Dataset`."""
        import xarray

        return xarray.Dataset({name: self[name] for name in (*self._columns, "error")})

    def to_frame(self) -> pandas.DataFrame:
        """Return a pandas table with one row for each point."""
        return self._rows(0, len(self._codes), self._reasons).to_pandas()

    def _rows(self, start: int, stop: int, reasons: list[str]) -> pyarrow.Table:
        """Return the points from `start` to `stop`, one in each row."""
        import pyarrow

        stop = min(stop, len(self._codes))
        places = np.unravel_index(np.arange(start, stop), self.shape)
        table = {name: v[place] for (name, v), place in zip(self.axes.items(), places, strict=True)}
        table |= {name: values[start:stop] for name, values in self._columns.items()}
        errors = pyarrow.array(reasons).take(self._codes[start:stop])
        return pyarrow.table(
            table | {"error": errors}, metadata={"jaxspc": f"sweep table {TABLE_VERSION}"}
        )

    def save(self, path: PathLike) -> None:
        """Write one row a point, as Parquet or CSV by the file's extension."""
        from pyarrow import csv, parquet

        is_csv, reasons = table_format(path) == ".csv", self._reasons
        if is_csv:
            # A user's own error text must not run as a formula in a spreadsheet.
            reasons = [
                "'" + text if text.lstrip()[:1] in tuple("=+-@") else text for text in reasons
            ]
        writer = csv.CSVWriter if is_csv else parquet.ParquetWriter
        with atomic_write(path) as stream, writer(stream, self._rows(0, 0, reasons).schema) as out:
            for start in range(0, len(self._codes), ROWS_AT_ONCE):
                out.write_table(self._rows(start, start + ROWS_AT_ONCE, reasons))

    def plot(
        self, name: str | None = None, *, ax: Axes | None = None, at: dict[str, float] | None = None
    ) -> Axes:
        """Draw one result over two axes. `at` fixes the others at their nearest values."""
        if not self._columns:
            raise ValueError("there is nothing to draw: every point failed")
        name, at = name or self.names[0], at or {}
        if name not in self._columns:
            hint = suggestion(name, self._columns)
            raise ValueError(f"name must be one of {', '.join(self._columns)}, got {name!r}{hint}")
        varying = heat_map_axes(self.axes, at)
        nearest = {
            axis: int(np.argmin(np.abs(values - at.get(axis, 0))))
            for axis, values in self.axes.items()
            if axis not in varying
        }
        index = tuple(nearest.get(axis, slice(None)) for axis in self.axes)
        fixed = {axis: self.axes[axis][place] for axis, place in nearest.items()}
        values = self._columns[name].reshape(self.shape)[index]
        return plot_heat_map({axis: self.axes[axis] for axis in varying}, values, name, fixed, ax)

    def _table(self) -> Table:
        found = {f"over {name}": f"{_extent(v)} ({len(v):,})" for name, v in self.axes.items()}
        found |= {name: _extent(values) for name, values in self._columns.items()}
        if failures := self.failures:
            found["failed"] = as_text(sum(failures.values()))
        commonest = sorted(failures, key=failures.__getitem__, reverse=True)[:MOST_ROWS]
        found |= {f"reason {n}": f"{why} ({failures[why]:,})" for n, why in enumerate(commonest, 1)}
        return Table(f"Sweep of {len(self._codes):,} points", found)

    def __repr__(self) -> str:
        grid = " x ".join(f"{len(values)} {name}" for name, values in self.axes.items())
        return (
            f"Sweep({', '.join(self._columns)} over {grid}; {sum(self.failures.values())} failed)"
        )


def heat_map_axes(axes: dict[str, np.ndarray], at: dict[str, float]) -> list[str]:
    """Return the two axes that a heat map spans."""
    if unknown := [name for name in at if name not in axes]:
        hint = suggestion(unknown[0], axes)
        raise ValueError(f"{unknown[0]} is not an axis{hint}; they are {', '.join(axes)}")
    varying = [name for name, values in axes.items() if name not in at and len(values) > 1]
    if len(varying) != 2:
        hint = "; fix the others with at" if len(varying) > 2 else ""
        raise ValueError(
            f"a heat map needs two axes that vary, got {', '.join(varying) or 'none'}{hint}"
        )
    return varying
