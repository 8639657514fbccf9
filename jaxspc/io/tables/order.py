"""Samples are checked here for their order in time, and for absent or repeated dates."""

from __future__ import annotations

import numpy as np

from jaxspc.io.options import option, python_or_flags
from jaxspc.io.samples import Samples, Times, label_at, label_text
from jaxspc.io.tables.numbers import number_or_nan
from jaxspc.io.tables.table import TEXT
from jaxspc.io.words import counted, listed

DAY = 86_400 * 10**6
UNITS = {"week": 7 * DAY, "day": DAY, "hour": DAY // 24, "minute": DAY // 1440, "second": 10**6}


def _which_way() -> str:
    return python_or_flags(
        "parse them as dates first, as dmy or mdy", "--dates dmy or --dates mdy says which"
    )


def _named(times: Times) -> str:
    return "the dates" if times.column is None else f"the dates of column {times.column!r}"


def _label(samples: Samples, index: int) -> str:
    assert samples.times is not None
    if samples.labels is not None and samples.times.column == samples.label_name:
        return label_text(label_at(samples.labels, index))
    return label_text(samples.times.moments[index].item())


def _ascending(keys: np.ndarray) -> np.ndarray:
    """Return the order of the keys. In rows that run backwards, so do those with equal keys."""
    if keys[0] > keys[-1] and not (keys[1:] > keys[:-1]).any():
        return np.arange(len(keys))[::-1]
    return np.argsort(keys, kind="stable")


def _numbered(samples: Samples) -> np.ndarray | None:
    """Return the labels as numbers, if they all are."""
    if samples.labels is None:
        return None
    labels = np.asarray(samples.labels)
    try:
        numbers = (
            labels.astype(float)
            if labels.dtype.kind in "iufm"
            else labels.astype(TEXT).astype(float)
        )
    except (ValueError, TypeError):
        return None
    return None if np.isnan(numbers).any() else numbers


def time_order(samples: Samples) -> np.ndarray:
    """Return the positions that sort the samples by their dates, or else by their numbers."""
    if (times := samples.times) is None:
        if (numbers := _numbered(samples)) is None:
            raise ValueError("sorting needs a column of dates or numbers; name it as the label")
        return _ascending(numbers)
    if (undated := np.isnat(times.moments)).any():
        index = int(np.argmax(undated))
        first = index if samples.owners is None else samples.starts[index]
        place = f"sample {index + 1}" if samples.rows is None else f"row {samples.rows[first]}"
        raise ValueError(f"{place} has no date that can be read, so the rows cannot be sorted")
    order = _ascending(times.moments)
    for rival in times.rivals:
        if not np.array_equal(order, _ascending(rival)):
            example = _label(samples, int(np.argmax(rival != times.moments)))
            raise ValueError(
                f"{_named(times)} are ambiguous: {example!r} may give the day or the month first, "
                f"and the order of the rows depends on it; {_which_way()}"
            )
    return order


def _calendar(micro: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Count distinct times in months or working days, if they come in those."""
    if (micro[:64] % DAY != micro[0] % DAY).any() or (micro % DAY != micro[0] % DAY).any():
        return micro, None
    days = micro // DAY
    if np.diff(days).min() >= 28 and np.diff(days).min() % 7 + np.diff(days).max() % 7:
        return days.astype("M8[D]").astype("M8[M]").view(np.int64), "month"
    weeks, weekdays = np.divmod(days + 3, 7)
    if weeks[-1] - weeks[0] >= 2 and np.diff(days).min() == 1 and weekdays.max() < 6:
        return (weekdays.max().clip(4) + 1) * weeks + weekdays, "working day"
    return micro, None


def _gaps(samples: Samples, micro: np.ndarray, positions: np.ndarray) -> list[str]:
    """Return a note on what is absent from times that mostly come at one step."""
    if len(micro) < 4:
        return []
    counts, unit = _calendar(micro)
    steps = np.diff(counts)
    if steps.min() == steps.max():
        return []
    step = int(np.partition(steps, (len(steps) - 1) // 2)[(len(steps) - 1) // 2])
    wide = np.flatnonzero(steps > 1.75 * step)
    if not step or not wide.size or np.mean(np.abs(steps - step) <= step / 20) < 0.6:
        return []
    absent = int(np.sum(np.rint(steps[wide] / step) - 1))
    unit = unit if step == 1 else next((name for name in UNITS if UNITS[name] == step), None)
    where = [
        f"between {_label(samples, positions[at])} and {_label(samples, positions[at + 1])}"
        for at in wide[:3]
    ]
    more = f", and in {counted(len(wide) - 3, 'more gap')}" if len(wide) > 3 else ""
    copula = "is" if absent == 1 else "are"
    what = counted(absent, unit or "sample")
    return [f"{what} {copula} absent, leaving a gap in the dates {', '.join(where)}{more}"]


def _disorder(samples: Samples, moments: np.ndarray) -> str | None:
    assert samples.times is not None
    positions = np.flatnonzero(~np.isnat(moments))
    known = moments if len(positions) == len(moments) else moments[positions]
    if not (back := known[1:] < known[:-1]).any():
        return None
    cure = f"but the rows are taken as they stand; {option('sort', True)} puts them in time order"
    if not (known[1:] > known[:-1]).any():
        return f"{_named(samples.times)} run back in time (reversed, newest first), {cure}"
    earlier, later = (_label(samples, positions[np.argmax(back) + step]) for step in (0, 1))
    return f"{_named(samples.times)} are out of order ({later} follows {earlier}), {cure}"


def _counts_down(samples: Samples) -> bool:
    if samples.labels is None or len(samples) < 3:
        return False
    first, last = (number_or_nan(str(label_at(samples.labels, end))) for end in (0, -1))
    if not first > last or (numbers := _numbered(samples)) is None:
        return False
    return bool((np.diff(numbers) <= 0).all())


def with_order_remarks(samples: Samples) -> Samples:
    """Return the samples with notes and warnings on their dates."""
    if (times := samples.times) is None:
        if not _counts_down(samples):
            return samples
        warning = (
            f"the labels count down, but the rows are taken as they stand; "
            f"{option('sort', True)} reverses them"
        )
        return samples.with_remarks(warnings=[warning])
    notes, warnings = [], [_disorder(samples, one) for one in (times.moments, *times.rivals)]
    if times.rivals:
        ambiguous = f"{_named(times)} are ambiguous: they may give the day or the month first"
        if any(warnings) and not all(warnings):
            warning = (
                f"{ambiguous}, and are in time order in only one of the two ways; {_which_way()}"
            )
            return samples.with_remarks(warnings=[warning])
        notes.append(f"{ambiguous}, so they are kept as text; {_which_way()}")
    positions = np.flatnonzero(~np.isnat(times.moments))
    micro = times.moments.view(np.int64)
    if len(positions) < len(samples):
        undated = np.flatnonzero(np.isnat(times.moments)) + 1
        notes.append(f"no date could be read for {listed('sample', undated)}")
        micro = micro[positions]
    if warnings[0]:
        order = np.argsort(micro, kind="stable")
        positions, micro = positions[order], micro[order]
    if (again := micro[1:] == micro[:-1]).any():
        count = int(np.sum(np.diff(again, prepend=False) & again))
        example = _label(samples, positions[np.argmax(again)])
        notes.append(
            f"{counted(count, 'date')} repeated, first {example}; each is a sample of its own"
        )
        positions, micro = (one[np.append(True, ~again)] for one in (positions, micro))
    if not times.rivals:
        notes += _gaps(samples, micro, positions)
    return samples.with_remarks(notes, [warnings[0]] if warnings[0] else [])
