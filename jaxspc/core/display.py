"""Models and results are shown in a notebook as small tables, with text kept as text."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from jaxspc.core.types import Real
from jaxspc.core.values import is_traced

MOST_ROWS = 10
# Keeps a notebook from typesetting what stands between two dollar signs.
AS_WRITTEN = "tex2jax_ignore mathjax_ignore"


class WithError(NamedTuple):
    """This pairs an estimate with its standard error, which is 0 for an exact value."""

    value: Real
    stderr: Real


class Table(NamedTuple):
    """A table holds values by name: text, numbers, or arrays over a batch of this `shape`.

    A flat array may stop after `MOST_ROWS` elements, where the others would be costly to compute.
    """

    title: str
    values: Mapping[str, object]
    shape: tuple[int, ...] = ()


def tagged(tag: str, text: str, style: str = "") -> str:
    """Return escaped text inside a tag. No text enters a page in any other way."""
    return f"<{tag}{f' class={style!r}' if style else ''}>{escape(text)}</{tag}>"


def table_row(tag: str, cells: Iterable[str]) -> str:
    """Return one row of an HTML table."""
    return f"<tr>{''.join(tagged(tag, cell) for cell in cells)}</tr>"


def first_places(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Return the index of the elements of a batch that a table has room for."""
    return np.unravel_index(np.arange(min(math.prod(shape), MOST_ROWS)), shape) if shape else ()


def as_text(value: object) -> str:
    """Return a value as it is shown in a table."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if callable(value):
        return "a function"
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)


def _with_error(value: float, stderr: float) -> str:
    if not (0 < stderr < math.inf and math.isfinite(value)):
        return as_text(value)
    # Digits beyond the second of the error mean nothing.
    places = max(1 - math.floor(math.log10(stderr)), 0)
    return f"{value:.{places}f} ± {stderr:.{places}f}"


def _shown(value: object, shape: tuple[int, ...]) -> list[float]:
    """Return the elements of a value that a table has room for."""
    array, places = np.asarray(value), first_places(shape)
    if not shape:
        return [array[()]]  # type: ignore[list-item]
    return list(array if array.shape == places[0].shape else np.broadcast_to(array, shape)[places])


def _cells(value: object, shape: tuple[int, ...]) -> list[str]:
    if isinstance(value, WithError):
        return list(map(_with_error, *(_shown(part, shape) for part in value)))
    return list(map(as_text, _shown(value, shape)))


def _is_common(value: object) -> bool:
    """Return whether a value is the same for a whole batch."""
    parts = value if isinstance(value, WithError) else (value,)
    return not any(any(np.asarray(part).strides) for part in parts)


def _framed(caption: str, rows: Sequence[str]) -> str:
    heading = f'<caption style="text-align: left; white-space: nowrap">{caption}</caption>'
    return f"<table>{heading}{''.join(rows)}</table>"


def as_html(table: Table) -> str:
    """Return a table as HTML: what a batch has in common, then a row for each first element."""
    title, values, shape = table
    if not (count := math.prod(shape)):
        return tagged("p", f"{title}: an empty batch of shape {shape}")
    columns = {name: _cells(value, shape) for name, value in values.items()}
    common = [name for name, value in values.items() if _is_common(value)]
    rows = [f"<tr>{tagged('th', n)}{tagged('td', columns.pop(n)[0])}</tr>" for n in common]
    parts = [_framed(tagged("b", title), rows)]
    if columns:
        places = [", ".join(map(str, at)) for at in zip(*first_places(shape), strict=True)]
        rows = [table_row("td", cells) for cells in zip(places, *columns.values(), strict=True)]
        caption = f"The first {MOST_ROWS} of {count:,}" if count > MOST_ROWS else ""
        parts.append(_framed(caption, [f"<thead>{table_row('th', ['', *columns])}</thead>", *rows]))
    return f'<div class="{AS_WRITTEN}" style="overflow-x: auto">{"".join(parts)}</div>'


class Tabulated:
    """A subclass shows itself in a notebook as the table that `_table` gives."""

    __slots__ = ()

    def _table(self) -> Table:
        raise NotImplementedError

    def _repr_html_(self) -> str | None:
        if is_traced(vars(self)):
            return None
        try:
            table = self._table()
        except ValueError as refusal:
            # Some results compute their figures only when they are asked for.
            return tagged("p", f"{type(self).__name__}: {refusal}", AS_WRITTEN)
        return as_html(table) if table.values else None
