"""A table is a list of named columns, whatever they were read from."""

from __future__ import annotations

import dataclasses
import unicodedata
from collections.abc import Callable, Collection, Hashable
from typing import NamedTuple

import numpy as np

from jaxspc.io.samples import Index, Labels

TEXT = np.dtypes.StringDType()
# The rows at the top by which columns are chosen, and at the foot among which the data end.
HEAD, TAIL = 200, 1024


def folded(name: str) -> str:
    """Return a name without regard to case, stray spaces or the way its accents are stored."""
    plain = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(plain.casefold().split())


def is_absent(item: object) -> bool:
    return item is None or type(item).__name__ in ("NAType", "NaTType") or item != item


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """This is a column whose `cells` are text, numbers, booleans, datetime64 or timedelta64.

    `own` has the user's objects, where those make better labels. `zoned` times are in UTC.
    """

    name: Hashable
    cells: np.ndarray
    own: Labels | None = None
    zoned: bool = False

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind == "T"

    @property
    def labels(self) -> Labels:
        return self.cells if self.own is None else self.own

    def blank(self) -> np.ndarray:
        return self.cells == "" if self.is_text else self.cells != self.cells

    def text(self) -> list[str]:
        return np.strings.strip(np.where(self.blank(), "", self.cells.astype(TEXT))).tolist()

    def take(self, index: Index) -> Column:
        own = None if self.own is None else self.own[index]
        return Column(self.name, self.cells[index], own, self.zoned)


class Body(NamedTuple):
    """A body holds the requested columns in full, by position, and the `tail` of every column.

    `rows` numbers the rows of a file. `faults` pairs rows with what is wrong with them, should
    they prove to be data. `merged` lists the column, first row and last row of merged cells.
    """

    columns: dict[int, Column]
    tail: list[Column]
    rows: np.ndarray | None = None
    faults: tuple[tuple[int, str], ...] = ()
    merged: tuple[tuple[int, int, int], ...] = ()


@dataclasses.dataclass(frozen=True)
class Table:
    """A table whose `head` has the first rows of every column, and whose `load` reads the rest.

    `load` takes their positions, and how many of them hold values. `aliases` are further names,
    from a header of two rows. The table proper begins at column `margin`. `index` holds the labels
    that a frame keeps apart from its columns.
    """

    head: list[Column]
    load: Callable[[Collection[int], int], Body]
    has_header: bool = True
    aliases: tuple[tuple[int, str], ...] = ()
    margin: int = 0
    delimiter: str | None = ","
    decimal: str | None = None
    index: Column | None = None
    from_file: bool = True

    @property
    def names(self) -> list[str]:
        return [str(column.name) for column in self.head]


def factorised(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct cells in order of appearance, and say where each first appears."""
    starts = np.flatnonzero(np.concatenate([[True], cells[1:] != cells[:-1]]))
    heads = cells if len(starts) == len(cells) else cells[starts]
    numbers: dict[Hashable, int] = {}
    codes = np.empty(len(starts), np.int32)
    for begin in range(0, len(starts), 2**16):
        block = heads[begin : begin + 2**16].tolist()
        for key in dict.fromkeys(block):
            numbers.setdefault(key, len(numbers))
        codes[begin : begin + 2**16] = list(map(numbers.__getitem__, block))
    is_new = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
    return np.repeat(codes, np.diff(starts, append=len(cells))), starts[is_new]
