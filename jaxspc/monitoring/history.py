"""A state's history tells the samples that it has already charted from new ones.

Each sample has a hash of its label and values. A state keeps a sum over all of them, which can be
extended run by run, and the first and latest hashes themselves, by which to line a file up.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jaxspc.core.storage import Record
from jaxspc.io.samples import Labels, Samples, label_at, label_text
from jaxspc.io.tables.table import TEXT

FIRST, LATEST, BLOCK, LABEL_LENGTH = 16, 128, 2**14, 64
# The odds, in bits, at which agreement with the past is no longer put down to chance.
CONVINCING = 16
CURE = "restore them, or start afresh without the state"


@dataclasses.dataclass(frozen=True)
class History(Record):
    """This is a summary of the `count` samples with values up to number `last`.

    `earlier` samples came before these and left no trace. `digest` is a hash of all of them. In
    hexadecimal, `first` and `latest` hold the hashes of single samples, and `labels` those of the
    first and last label. `until` is the last time, if they came in time order, and `repeats` says
    whether two may share a time.
    """

    stored_as: ClassVar[str] = "Seen"

    count: int
    earlier: int
    last: int
    digest: str
    first: str
    latest: str
    labels: str = ""
    until: str | None = None
    repeats: bool = True

    def __post_init__(self) -> None:
        counts = (
            all(type(one) is int for one in (self.count, self.earlier, self.last))
            and self.count > 0
        )
        hashes = (self.digest, self.first, self.latest, self.labels)
        if (
            not counts
            or not all(isinstance(one, str) and re.fullmatch("[0-9a-f]*", one) for one in hashes)
            or [*map(len, hashes[:3])] != [16, *(8 * min(self.count, n) for n in (FIRST, LATEST))]
            or len(self.labels) not in (0, 16)
            or not re.fullmatch(r"None|\d{4}-\d\d-\d\dT[\d:.]+", str(self.until))
        ):
            raise ValueError("State.seen is damaged")


def _mix(bits: np.ndarray) -> np.ndarray:
    """Scramble bits by the finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = bits.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def _text_hashes(labels: Labels) -> np.ndarray:
    hashes, weights = np.empty(len(labels), np.uint64), _mix(np.arange(LABEL_LENGTH))
    for begin in range(0, len(labels), BLOCK):
        text = np.asarray(labels[begin : begin + BLOCK]).astype(TEXT)
        width = int(np.clip(np.strings.str_len(text).max(), 1, LABEL_LENGTH))
        codes = text.astype(f"U{width}").view(np.uint32).reshape(-1, width)
        hashes[begin : begin + BLOCK] = codes @ weights[:width]
    return hashes


def _label_hashes(data: Samples) -> np.ndarray:
    if data.times is None:
        return (
            np.zeros(len(data), np.uint64)
            if data.labels is None
            else _mix(_text_hashes(data.labels))
        )
    # Day and month count alike: which is which may come to light only as the file grows.
    moments = data.times.moments
    days, months = moments.astype("M8[D]"), moments.astype("M8[M]")
    year, month = np.divmod(months.view(np.int64), 12)
    day = (days - months).view(np.int64)
    date = (year * 32 + np.maximum(day, month)) * 32 + np.minimum(day, month)
    return _mix(_mix(date) + (moments - days).view(np.uint64))


def _number_hashes(values: np.ndarray) -> np.ndarray:
    # Programs differ in the last bits of a number that they read or write.
    bits = (np.nan_to_num(values) + 0.0).view(np.uint64)
    return np.where(np.isnan(values), np.uint64(0), _mix((bits + np.uint64(2048)) >> np.uint64(12)))


def _value_hashes(data: Samples) -> np.ndarray:
    hashes = _number_hashes(data.values)
    if data.owners is not None:
        if data.components:
            hashes = _mix(hashes + _mix(np.arange(len(hashes)) % len(data.components)))
        hashes = np.add.reduceat(hashes, data.starts)
    for _, side in sorted(data.sides.items()):
        if side.dtype.kind == "f":
            hashes = _mix(hashes) + _number_hashes(side)
    return hashes


def _digest(hashes: np.ndarray, before: int = 0) -> int:
    return int(_mix(hashes + _mix(np.arange(before, before + len(hashes)))).sum())


def _to_hex(hashes: np.ndarray) -> str:
    return hashes.astype(">u4").tobytes().hex()


def _from_hex(text: str) -> np.ndarray:
    return np.frombuffer(bytes.fromhex(text), ">u4")


def _certain_times(data: Samples) -> np.ndarray | None:
    if data.times is None or data.times.rivals:
        return None
    known = data.times.moments[~np.isnat(data.times.moments)]
    return known if known.size else None


def _with_values(data: Samples) -> tuple[Samples, range | np.ndarray]:
    """Return the samples that have a value, and their positions. Others may yet be filled in."""
    if not len(data) or data.sizes.all():
        return data, range(len(data))
    positions = np.flatnonzero(data.sizes)
    return data.part(positions), positions


def extended_history(seen: History | None, data: Samples, before: int) -> History | None:
    """Return the history once these new samples follow the `before` that the state had."""
    data, positions = _with_values(data)
    if not len(data):
        return seen
    labels = _label_hashes(data)
    hashes = _mix(labels + _value_hashes(data))
    count, digest = (seen.count, int(seen.digest, 16)) if seen else (0, 0)
    until, repeats = None, True
    if (times := _certain_times(data)) is not None:
        if seen and seen.until:
            times = np.append(np.datetime64(seen.until, "us"), times)
        if not (times[1:] < times[:-1]).any():
            until = str(times[-1])
        # A few samples cannot show that there is only ever one at a time.
        repeats = bool((times[1:] == times[:-1]).any()) or (
            seen.repeats if seen and count >= 5 else count + len(data) < 5
        )
    ends = ""
    if data.labels is not None or data.times is not None:
        ends = ((seen and seen.labels[:8]) or _to_hex(labels[:1])) + _to_hex(labels[-1:])
    return History(
        count + len(data),
        seen.earlier if seen else before,
        before + int(positions[-1]) + 1,
        f"{(digest + _digest(hashes, count)) % 2**64:016x}",
        ((seen.first if seen else "") + _to_hex(hashes[:FIRST]))[: 8 * FIRST],
        ((seen.latest if seen else "") + _to_hex(hashes[-LATEST:]))[-8 * LATEST :],
        ends,
        until,
        repeats,
    )


class _Comparison:
    """This is a comparison of the samples at hand with a state's history."""

    def __init__(self, data: Samples, seen: History) -> None:
        data, self.positions = _with_values(data)
        self.data, self.seen = data, seen
        self.labels, values = _label_hashes(data), _value_hashes(data)
        self.hashes = _mix(self.labels + values)
        self.short = self.hashes.astype(np.uint32)
        self.first, self.latest = _from_hex(seen.first), _from_hex(seen.latest)
        self.labelled = bool(seen.labels) and (data.labels is not None or data.times is not None)
        self.same_start = self.labelled and _to_hex(self.labels[:1]) == seen.labels[:8]
        # How often two samples agree by chance. Labels may start again in each file, so only
        # dates count towards it.
        some = (values if data.times is None else self.hashes)[:4096]
        counts = np.unique(some, return_counts=True)[1]
        pairs, alike = len(some) * (len(some) - 1), int(np.sum(counts * (counts - 1)))
        self.chance = float(np.clip((alike + 1) / (pairs + 1), 1e-3, 0.94))
        if data.times is not None:
            self.chance = 2.0 ** -(CONVINCING + 1)
        elif not alike and (data.values[:4096] % 1 > 0).any():
            self.chance = min(self.chance, 0.02)

    def ends(self) -> Iterator[int]:
        """Yield each number of leading samples that may already have been charted."""
        if self.seen.count <= len(self.data):
            yield self.seen.count
        last = self.short == self.latest[-1]
        if self.labelled:
            last |= self.labels.astype(np.uint32) == _from_hex(self.seen.labels)[1]
        yield from (np.flatnonzero(last)[: 4 * LATEST] + 1).tolist()

    def agreement(self, end: int) -> np.ndarray:
        """Mark which of the last samples before `end` equal the last of the history."""
        overlap = min(end, len(self.latest))
        return self.short[end - overlap : end] == self.latest[-overlap:]

    def convinces(self, agrees: np.ndarray) -> bool:
        """Tell whether these are far likelier the same rows, a few edited, than other rows."""
        odds = np.where(agrees, 0.95 / self.chance, 0.05 / (1 - self.chance))
        return bool(np.log2(odds).sum() >= CONVINCING)

    def is_intact(self, end: int) -> bool:
        count = self.seen.count
        if end < count:
            # A window that has moved on has lost its first rows, and no others.
            kept = self.first[count - end :][:end]
            moved = not self.starts_alike(end) and not (self.same_start and self.data.times)
            return bool(
                moved and self.agreement(end).all() and (self.short[: len(kept)] == kept).all()
            )
        if end > count + self.seen.earlier:
            return False
        return f"{_digest(self.hashes[end - count : end]):016x}" == self.seen.digest

    def starts_alike(self, end: int) -> bool:
        overlap = min(end, len(self.first))
        agrees = self.short[:overlap] == self.first[:overlap]
        return self.convinces(agrees) and (self.data.times is None or self.same_start)

    def changed(self) -> ValueError:
        """Make the error for a changed past, naming the first sample that is known to differ."""
        count, data, where = self.seen.count, self.data, ""
        known = dict(enumerate(self.first)) | dict(enumerate(self.latest, count - len(self.latest)))
        wrong = [at for at in sorted(known) if at < len(data) and self.short[at] != known[at]]
        if wrong and (self.same_start or wrong[0] or not self.labelled):
            at = wrong[0]
            label = "" if data.labels is None else f" ({label_text(label_at(data.labels, at))})"
            near = "first at" if not at or at - 1 in known else "at or before"
            where = f", {near} sample {self.positions[at] + 1}{label}"
        elif len(data) < count and not wrong:
            where = f", which are only {len(data):,}"
        backwards = any("back in time" in text for text in data.warnings)
        cure = "new rows must come last, as sorting puts them" if backwards else CURE
        return ValueError(
            f"the past has changed: the {count:,} samples that the state has seen differ from "
            f"these rows{where}; {cure}"
        )


def _require_later(data: Samples, seen: History) -> None:
    if seen.until is None or (times := _certain_times(data)) is None:
        return
    until, earliest = np.datetime64(seen.until, "us"), times.min()
    if earliest < until or (earliest == until and not seen.repeats):
        raise ValueError(
            f"the past has changed: the state has seen the samples up to {label_text(until.item())}"
            f", and these rows, which begin at {label_text(earliest.item())}, differ from them; "
            f"{CURE}"
        )


def without_first(data: Samples, count: int) -> Samples:
    """Drop the first `count` samples, with a note that they were already charted."""
    rows = f"{count:,} {'row' if data.owners is None else 'sample'}{'s' * (count > 1)}"
    note = f"skipped {rows} that the state had already seen"
    return data.part(slice(count, None)).with_remarks([note])


def new_samples(data: Samples, seen: History | None) -> Samples:
    """Return the samples that are new, of which there may be none. A changed past is refused."""
    if seen is None or not data.present.any():
        return data
    both = _Comparison(data, seen)
    # A bare array has no identity: the same numbers again may be meant as more data.
    is_anonymous = data.name is None and data.labels is None and data.times is None
    resembles, may_repeat = both.starts_alike(len(both.data)), False
    for end in both.ends():
        agrees = both.agreement(end)
        convincing = both.convinces(agrees)
        if not both.is_intact(end):
            resembles |= convincing
            continue
        # Numbers may start again at 1 in each file, and a few counts may then agree by chance.
        has_grown = 2 < end == seen.count < len(both.data)
        by_labels = both.labelled and (not both.same_start or end >= 10 or has_grown)
        if not is_anonymous and (convincing or by_labels):
            return without_first(data, int(both.positions[end - 1]) + 1)
        may_repeat |= end == seen.count and (convincing or (not is_anonymous and end > 2))
    if resembles and not is_anonymous:
        raise both.changed()
    _require_later(both.data, seen)
    if may_repeat:
        warning = (
            f"the first {seen.count:,} samples equal those that the state has seen, but are taken "
            "as new; with dates or labels, seen samples are skipped"
        )
        return data.with_remarks(warnings=[warning])
    return data
