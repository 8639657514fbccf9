"""The dates of events are turned here into the gaps between them."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxspc.io.options import option, python_or_flags
from jaxspc.io.samples import Samples, Times

# The side column that marks samples whose values are still dates, in days.
EVENT = "event"
DAY = np.timedelta64(1, "D")


def _days(moments: np.ndarray) -> np.ndarray:
    return (moments - np.datetime64(0, "us")) / DAY


def as_events(rows: Samples, times: Times) -> Samples:
    if times.rivals:
        raise ValueError(
            "the gaps depend on whether the day or the month comes first: "
            + python_or_flags("parse the dates first", "give --dates dmy or mdy")
        )
    days = _days(times.moments)
    if (unknown := np.isnan(days)).any():
        raise ValueError(f"{rows.place(int(np.argmax(unknown)))}: an event needs a date")
    sides = {**rows.sides, EVENT: np.ones(len(days), bool)}
    return dataclasses.replace(rows, values=days, times=times, sides=sides)


def gaps(events: Samples, last: str | None, whole: bool) -> Samples:
    """Return the days, or `whole` days, since the event before, or since the `last` charted."""
    assert events.times is not None
    moments = events.times.moments
    if (back := moments[1:] < moments[:-1]).any():
        place = events.place(int(np.argmax(back)) + 1)
        raise ValueError(
            f"{place}: this event is earlier than the one before; {option('sort', True)} orders "
            "them"
        )
    sides = {role: side for role, side in events.sides.items() if role != EVENT}
    events = dataclasses.replace(events, sides=sides, name="days between events")
    if last is not None and np.datetime64(last, "us") < moments[0]:
        moments = np.append(np.datetime64(last, "us"), moments)
    elif len(events) < 2 and last is None:
        raise ValueError("a gap needs two events, got one")
    else:
        events = events.part(slice(1, None))
    days = np.diff(moments.astype("M8[D]") if whole else moments) / DAY
    note = "each sample is the gap in days that ends at an event, so the first event gives none"
    return dataclasses.replace(events, values=days).with_remarks([note])
