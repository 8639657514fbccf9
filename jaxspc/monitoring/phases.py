"""The result for a stream whose phases each have their own baseline."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxspc.io.samples import Samples
from jaxspc.monitoring.result import Monitoring
from jaxspc.monitoring.signals import SignalColumns


def _joined(pieces: list[Any], parts: list[Monitoring]) -> Any:
    """One number where all phases agree on it; else one a sample, NaN where there is none."""
    if all(np.ndim(piece) == 0 and piece == pieces[0] for piece in pieces):
        return pieces[0]
    return np.concatenate(
        [
            np.broadcast_to(np.nan if piece is None else piece, len(part))
            for piece, part in zip(pieces, parts, strict=True)
        ]
    )


class Phases(Monitoring):
    """Values, limits and signals cover all phases. Target, sigma and state are the last one's."""

    def __init__(self, parts: list[Monitoring], data: Samples) -> None:
        last = parts[-1]
        self._settle(last.start, data, last.continued)
        self._parts, self.offset = parts, parts[0].offset
        self.values = np.concatenate([part.values for part in parts])

        def whole(pieces: Any, *names: str) -> Any:
            fields = {n: _joined([getattr(piece, n) for piece in pieces], parts) for n in names}
            return pieces[-1]._replace(**fields)

        every = zip(*(part.series for part in parts), strict=True)
        self.series = [whole(pieces, "values", "lower", "upper") for pieces in every]
        moved = [p.found._replace(index=p.found.index + p.offset - self.offset) for p in parts]
        self.found = SignalColumns(*map(np.concatenate, zip(*moved, strict=True)))
        self.intervals = _joined([part.intervals for part in parts], parts)
        self.false_alarm_chances = _joined([part.false_alarm_chances for part in parts], parts)
        self.times = _joined([part.times for part in parts], parts)
        self.contributions = last.contributions and {
            name: np.concatenate([part.contributions[name] for part in parts])
            for name in last.contributions
        }
        self.spread = None
        if len(spreads := [part.spread for part in parts if part.spread]) == len(parts):
            self.spread = whole(spreads, "values", "centre", "lower", "upper")._replace(
                signals=np.concatenate([one.signals for one in spreads]),
                change=next((one.change for one in spreads if one.change), None),
            )
        self.notes = list(dict.fromkeys(note for part in parts for note in part.notes))
        self.warnings = [
            f"phase {part.phase!r}: {text}" for part in parts for text in part.warnings
        ]

    @property
    def phases(self) -> list[Monitoring]:
        return self._parts
