"""Counts, lists and numbers are written here as they stand in messages and verdicts."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

LISTED = 10
ESTIMATOR_NAMES = {
    "range": "mean range",
    "moving-range": "mean moving range",
    "pooled": "pooled standard deviation",
}


def printable(text: str) -> str:
    """Remove from a user's text the control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def counted(count: int, word: str) -> str:
    """Write a count, as in "1 row" or "2,000 rows"."""
    return f"{count:,} {word}{'' if count == 1 else 's'}"


def listed(word: str, items: Sequence[object] | np.ndarray) -> str:
    """Write a list, as in "rows 3, 7 and 12 more"."""
    shown = ", ".join(map(str, items[:LISTED]))
    more = f" and {len(items) - LISTED:,} more" if len(items) > LISTED else ""
    return f"{word}{'s' if len(items) > 1 else ''} {shown}{more}"


def numbered(word: str, numbers: Sequence[int] | np.ndarray) -> str:
    """Write whole numbers that are in order, as in "rows 3, 7, 9 to 14 and 12 more"."""
    numbers = np.asarray(numbers)
    edges = np.concatenate([[0], np.flatnonzero(np.diff(numbers) != 1) + 1, [len(numbers)]])
    shown, done = [], 0
    for begin, done in pairwise(edges[: LISTED + 1]):
        run = numbers[begin:done]
        shown += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else list(map(str, run))
    more = f" and {len(numbers) - done:,} more" if done < len(numbers) else ""
    return f"{word}{'s' if len(numbers) > 1 else ''} {', '.join(shown)}{more}"


def level(value: float, spread: float | None, figures: int = 4) -> str:
    """Write a value to so many figures of its spread, so that a small shift shows far from 0."""
    if not math.isfinite(value):
        return str(value)
    if spread and abs(value) < 1e-9 * spread:
        return "0"
    spread = spread or abs(value) / 10 or 1.0
    whole = math.floor(math.log10(max(abs(value), spread))) - math.floor(math.log10(spread))
    text = f"{value:.{min(whole + figures, 16)}g}"
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e12 else text


def roughly(number: float) -> str:
    return f"{number:,.0f}" if number >= 10 else f"{number:.2g}"


def joined(names: Sequence[str]) -> str:
    """Join names, as in "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def short_name(model: object) -> str:
    """Return a repr with its numbers cut to four figures, as in "Cusum(k=0.5, h=4.095)"."""
    return re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda found: f"{float(found[0]):.4g}", repr(model))
