"""The window is the stretch of a stream's samples that serves as its baseline."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection
from typing import TypeAlias, TypeGuard

import numpy as np

from jaxspc.core import Domain
from jaxspc.core.storage import Record
from jaxspc.io.samples import Samples
from jaxspc.monitoring.baseline import COUNT, Baseline, single
from jaxspc.monitoring.covariance import VectorBaseline

# A number of first samples, the first and last sample, a range, or text such as "21-40" or "all".
Span: TypeAlias = int | str | range | tuple[int, int]
Excluded: TypeAlias = str | int | Collection[int] | np.ndarray

ALL = "all"
MAX_EXCLUDED = 1_000_000
SPAN = re.compile(r"\s*(\d+)\s*(?:-|:|\.\.|to)\s*(\d+)\s*")


@dataclasses.dataclass(frozen=True)
class Window(Record):
    """The samples `first` to `last`, less those `excluded`, served as the baseline `asked` for."""

    asked: str
    first: int
    last: int
    excluded: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        numbers = (self.first, self.last, *self.excluded)
        if not isinstance(self.asked, str) or any(type(n) is not int or n < 1 for n in numbers):
            raise ValueError(f"this baseline's samples are damaged: {self!r}")

    @property
    def samples(self) -> int:
        return self.last - self.first + 1 - len(self.excluded)

    def mask(self, offset: int, count: int) -> np.ndarray:
        """Mark which of the `count` samples after `offset` are in the baseline."""
        inside = np.zeros(count, bool)
        inside[max(self.first - 1 - offset, 0) : max(self.last - offset, 0)] = True
        inside[[n - 1 - offset for n in self.excluded if 0 < n - offset <= count]] = False
        return inside


def is_span(baseline: object) -> TypeGuard[Span]:
    """Tell whether `baseline` names samples, and is not a set of estimates."""
    return not isinstance(baseline, Baseline | VectorBaseline | None)


def span_text(baseline: Span) -> str:
    """Return the one spelling, "21-40" or "all", of whatever names a baseline's samples."""
    if isinstance(baseline, str):
        if baseline == ALL:
            return ALL
        if not (found := SPAN.fullmatch(baseline)):
            raise ValueError(
                f"baseline must be a number of samples, a span such as '21-40' or 'all'; "
                f"got {baseline!r}"
            )
        baseline = int(found[1]), int(found[2])
    elif isinstance(baseline, range) and baseline.step == 1:
        baseline = baseline.start, baseline.stop - 1
    if np.shape(baseline) != (2,):
        return f"1-{single(baseline, 'baseline', Domain(2, low_included=True, integer=True)):.0f}"
    first, last = (int(single(end, "each end of a baseline", COUNT)) for end in np.ravel(baseline))
    if last <= first:
        raise ValueError(f"a baseline must end after it begins, got samples {first} to {last}")
    return f"{first}-{last}"


def sample_numbers(exclude: Excluded | None, offset: int, count: int) -> tuple[int, ...]:
    """Read sample numbers from a list, text such as "8,15-17", or a mask of `count` samples."""
    if exclude is None:
        return ()
    if isinstance(exclude, str):
        spans = []
        for word in exclude.split(","):
            if not (
                found := SPAN.fullmatch(word if not word.strip().isdecimal() else f"{word}-{word}")
            ):
                raise ValueError(f"exclude takes sample numbers, as in 8,15-17; got {exclude!r}")
            if int(found[2]) < int(found[1]):
                raise ValueError(f"exclude: {word.strip()} ends before it begins")
            spans.append(range(int(found[1]), int(found[2]) + 1))
        if sum(span.stop - span.start for span in spans) > MAX_EXCLUDED:
            raise ValueError(f"exclude takes at most {MAX_EXCLUDED:,} samples")
        exclude = [number for span in spans for number in span]
    listed = np.asarray(
        sorted(exclude) if isinstance(exclude, set | frozenset) else exclude
    ).ravel()
    if listed.dtype == bool:
        if len(listed) != count:
            raise ValueError(f"exclude must mark each of the {count} samples, got {len(listed)}")
        listed = np.flatnonzero(listed) + offset + 1
    if listed.dtype.kind not in "iuf":
        raise ValueError(f"exclude takes sample numbers, counted from 1; got {exclude!r}")
    if (wrong := ~((listed >= 1) & (listed <= offset + count) & (listed % 1 == 0))).any():
        raise ValueError(
            f"exclude must name samples from 1 to {offset + count}, got {listed[wrong][0]}"
        )
    return tuple(np.unique(listed).astype(int).tolist())


def window_of(asked: str, excluded: tuple[int, ...], offset: int, count: int, cut: bool) -> Window:
    """Place the baseline among the `count` samples after `offset`.

    With `cut`, a baseline that is too long ends with the last sample.
    """
    first, last = (1, count) if asked == ALL else map(int, asked.split("-"))
    if last > count and not (cut and first < count):
        got = last if first == 1 else asked
        raise ValueError(f"baseline must be at most the {count} samples, got {got}")
    first, last = offset + first, offset + min(last, count)
    return Window(asked, first, last, tuple(n for n in excluded if first <= n <= last))


def baseline_samples(data: Samples, window: Window, offset: int) -> Samples:
    """Return the window's samples. An excluded one keeps its place, as if it were missing."""
    first, count = window.first - 1 - offset, window.last - window.first + 1
    part = data if count == len(data) else data.part(slice(first, first + count))
    if window.excluded:
        kept = window.mask(window.first - 1, count)[part.sample_of(np.arange(len(part.values)))]
        part = dataclasses.replace(part, values=np.where(kept, part.values, np.nan))
    if (taken := np.count_nonzero(part.sizes)) < 2:
        raise ValueError(f"a baseline needs at least 2 samples with values, got {taken}")
    return part
