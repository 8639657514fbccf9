"""A mistyped name is matched here to the one that was probably meant."""

from __future__ import annotations

import re
from collections.abc import Iterable

LEAST_LIKENESS, MOST_OFFERED, LONGEST_COMPARED = 0.72, 3, 100


def _letters(name: str) -> str:
    return re.sub(r"[\W_]+", "", name[:LONGEST_COMPARED].casefold())


def _likeness(given: str, known: str) -> float:
    """Return how alike two names are, from 0 to 1."""
    from difflib import SequenceMatcher

    if not (given and known):
        return 0.0
    ratio = SequenceMatcher(None, given, known).ratio()
    # The ratio is hard on short names: "tow" for "two", "kk" for "k", "lambda" for "lam".
    shorter, longer = sorted((given, known), key=len)
    is_slip = set(given) == set(known) and len(longer) - len(shorter) <= 1
    is_cut = len(shorter) >= 3 and longer.startswith(shorter)
    return max(ratio, LEAST_LIKENESS + ratio / 10) if is_slip or is_cut else ratio


def suggestion(given: object, known: Iterable[object]) -> str:
    """Return a hint such as " (did you mean 'upper'?)", or "" if no known name is near."""
    if not isinstance(given, str):
        return ""
    names = (name for name in known if isinstance(name, str) and name != given)
    scores = {name: _likeness(_letters(given), _letters(name)) for name in names}
    best = max([LEAST_LIKENESS, *scores.values()])
    nearest = [name for name, score in scores.items() if score == best]
    if not 0 < len(nearest) <= MOST_OFFERED:
        return ""
    return f" (did you mean {' or '.join(map(repr, nearest))}?)"
