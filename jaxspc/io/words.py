"""Counts, lists and numbers as they stand in a verdict."""

from __future__ import annotations

import math
import re
from itertools import pairwise
from typing import Any

import numpy as np

LISTED = 10
ESTIMATOR_NAMES = {
    "range": "mean range",
    "moving-range": "mean moving range",
    "pooled": "pooled standard deviation",
}


def printable(text: str) -> str:
    """A user's text with no control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(noun: str, items: Any) -> str:
    """As in "rows 3, 7 and 12 more"."""
    shown = ", ".join(map(str, items[:LISTED]))
    more = f" and {len(items) - LISTED:,} more" if len(items) > LISTED else ""
    return f"{noun}{'s' if len(items) > 1 else ''} {shown}{more}"


def numbered(noun: str, numbers: Any) -> str:
    """As in "rows 3, 7, 9 to 14 and 12 more", for whole numbers in order."""
    numbers = np.asarray(numbers)
    edges = np.concatenate([[0], np.flatnonzero(np.diff(numbers) != 1) + 1, [len(numbers)]])
    shown, done = [], 0
    for begin, done in pairwise(edges[: LISTED + 1]):
        run = numbers[begin:done]
        shown += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else list(map(str, run))
    more = f" and {len(numbers) - done:,} more" if done < len(numbers) else ""
    return f"{noun}{'s' if len(numbers) > 1 else ''} {', '.join(shown)}{more}"


def level(value: float, spread: float | None, figures: int = 4) -> str:
    """A value to so many figures of its spread, so that a small shift shows however far from 0."""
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


def joined(names: Any) -> str:
    """As in "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def short_name(model: object) -> str:
    """Return a repr with its numbers cut to four figures, as in "Cusum(k=0.5, h=4.095)"."""
    return re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda found: f"{float(found[0]):.4g}", repr(model))
