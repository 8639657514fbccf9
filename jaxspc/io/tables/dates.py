"""Dates are read here as people write them.

dateutil reads one example of each spelling, which shows where its year, month and day stand. All
the cells of that spelling are then read at once, hundreds of times faster than one by one.
"""

from __future__ import annotations

import datetime
import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxspc.io.samples import Times
from jaxspc.io.tables.table import TEXT, Column, factorised

ORDERS = ("dmy", "mdy", "ymd")
BLOCK, LONGEST, MAX_SPELLINGS = 8192, 48, 2048
NAT = np.datetime64("NaT", "us")
SECOND = 10**6
FIELDS = ("year", "month", "day", "hour", "minute", "second")
# How the months begin in German, French, Spanish and Italian, where English will not do.
MONTHS = {
    "jan": ("jan", "jän", "ene", "genn"),
    "feb": ("feb", "fév"),
    "mar": ("mär", "mrz", "mars", "marz"),
    "apr": ("apr", "avr", "abr"),
    "may": ("mai", "mayo", "mag"),
    "jun": ("jun", "juin", "giu"),
    "jul": ("jul", "juil", "lug"),
    "aug": ("aoû", "ago"),
    "sep": ("sep", "set"),
    "oct": ("oct", "okt", "ott"),
    "nov": ("nov",),
    "dec": ("dez", "déc", "dic"),
}
DATE_NAME = re.compile(r"date|datum|day$|fecha", re.IGNORECASE)
# What dateutil does not read, with each digit as 0. A bare number is a date only by its header.
KNOWN = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>0000)[- ]?W(?P<week>00?)",
        r"(?P<year>0000)[- ]?Q(?P<quarter>0)",
        r"Q(?P<quarter>0)[- /](?P<year>0000)",
        r"(?P<year>0000)[-/](?P<month>00)",
        r"(?P<month>00?)/(?P<year>0000)",
        r"(?P<year>0000)(?P<month>00)(?P<day>00)"
        r"(?:[T ](?P<hour>00)(?P<minute>00)(?P<second>00)?)?",
        r"(?P<year>0000)\D(?P<month>00?)\D(?P<day>00?)日?"
        r"(?:[T ](?P<hour>00):(?P<minute>00)(?::(?P<second>00))?)?",
    )
]
FRACTION = re.compile(r"(?<=:00:00)[.,](0+)")


class Spelling(NamedTuple):
    """A date's format says where each field's digits stand, with any `month` in words."""

    spans: dict[str, tuple[int, int]]
    month: int = 1
    half_day: int | None = None
    zone_sign: int = 0


def _in_english(word: re.Match[str]) -> str:
    return next((month for month, start in MONTHS.items() if word[0].startswith(start)), word[0])


def _probed(shape: str, order: str) -> Spelling | None:
    """Learn a spelling by having dateutil read it with a different small number in each place."""
    runs = [match.span() for match in re.finditer("0+", shape)]
    if (
        shape.isdecimal()
        or not 0 < len(runs) <= len(FIELDS)
        or any(end - begin not in (1, 2, 4) for begin, end in runs)
    ):
        return None
    probe = shape
    for number, (begin, end) in enumerate(runs, 3):
        probe = probe[:begin] + f"200{number}"[begin - end :] + probe[end:]
    from dateutil import parser

    probe, shape = (re.sub(r"[^\W\d]{3,}", _in_english, one) for one in (probe, shape))
    # A month in words leaves no warning, and neither does a year that comes first.
    year_first = shape.startswith("0000") or (order == "ymd" and "0000" not in shape)
    day_first = not year_first and (order == "dmy" or bool(re.match(r"[^0]*0+\W*[a-z]{3}", shape)))
    try:
        one, other = (
            parser.parse(
                probe, default=default, dayfirst=day_first, yearfirst=year_first, ignoretz=True
            )
            for default in (datetime.datetime(2001, 1, 1), datetime.datetime(2002, 2, 2))
        )
    except (ValueError, OverflowError):
        return None
    read = {
        name: getattr(one, name) for name in FIELDS if getattr(one, name) == getattr(other, name)
    }
    in_words = bool(re.search("|".join(MONTHS), shape))
    month = read.pop("month", 1) if in_words else 1
    places = {value % (12 if name == "hour" else 100): name for name, value in read.items()}
    spans = {places.get(number, "unknown"): run for number, run in enumerate(runs, 3)}
    if in_words and re.fullmatch(r"[a-z]+[-']00", shape):
        spans = {"year": runs[0]}
    if (
        "unknown" in spans
        or "year" not in spans
        or not (in_words or {"month", "day"} <= set(spans))
    ):
        return None
    half = re.search(r"(?<![a-z])([ap])\.?m\b", shape)
    return Spelling(spans, month, 12 * (half[1] == "p") if half else None)


@lru_cache(maxsize=3 * MAX_SPELLINGS)
def _spelling(shape: str, order: str) -> Spelling | None:
    spans, sign = {}, 0
    if fraction := FRACTION.search(shape):
        spans["fraction"] = fraction.start(1), min(fraction.end(1), fraction.start(1) + 6)
    if zone := re.search(r"(?<=0)[-+]00:?(00)?$| [-+]00:?(00)?$", shape[shape.find(":") :]):
        begin = shape.find(":") + zone.start() + zone[0].startswith(" ")
        sign, spans["zone hour"] = int(shape[begin] + "1"), (begin + 1, begin + 3)
        if zone[1] or zone[2]:
            spans["zone minute"] = len(shape) - 2, len(shape)
        shape = shape[:begin]
    if fraction:
        shape = shape[: fraction.start()].ljust(fraction.end()) + shape[fraction.end() :]
    shape = re.sub(r" *(z|utc)?$", "", shape.lower())
    for pattern in KNOWN:
        if match := pattern.fullmatch(shape):
            spans |= {name: match.span(name) for name, text in match.groupdict().items() if text}
            return Spelling(spans, zone_sign=sign)
    found = _probed(shape, order)
    return found and found._replace(spans=found.spans | spans, zone_sign=sign)


def _moments(codes: np.ndarray, spelling: Spelling) -> np.ndarray:
    """Return the times in rows of character codes that share a spelling."""

    def field(name: str, default: int = 0) -> np.ndarray:
        begin, end = spelling.spans.get(name, (0, 0))
        total = np.full(len(codes) if end else 1, 0 if end else default)
        for place in range(begin, end):
            total = 10 * total + codes[:, place] - ord("0")
        return total

    def digits(name: str) -> int:
        begin, end = spelling.spans.get(name, (0, 0))
        return end - begin

    year, day, hour = field("year"), field("day", 1), field("hour")
    month = 3 * field("quarter") - 2 if digits("quarter") else field("month", spelling.month)
    if digits("year") <= 2:
        year = year + np.where(year < 69, 2000, 1900)
    if spelling.half_day is not None:
        hour = hour % 12 + spelling.half_day
    # The calendar is consulted once for each month, not for each row.
    months = 12 * (year - 1970) + month - 1
    firsts = (
        np.arange(months.min(), months.max() + 2).astype("M8[M]").astype("M8[D]").view(np.int64)
    )
    months = months - months.min()
    days, minute, second = firsts[months] + day - 1, field("minute"), field("second")
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (days < firsts[months + 1]) & (year >= 1000)
    valid = valid & (hour <= 24) & (minute < 60) & (second <= 60)
    if digits("week"):
        # Week 1 holds 4 January; day 0 was a Thursday.
        week = field("week")
        days, valid = days + 3 - (days + 6) % 7 + 7 * (week - 1), valid & (week <= 53)
    minute = minute - spelling.zone_sign * (60 * field("zone hour") + field("zone minute"))
    micro = field("fraction") * 10 ** (6 - digits("fraction"))
    micro = micro + SECOND * (((24 * days + hour) * 60 + minute) * 60 + second)
    return np.where(valid, micro.view("M8[us]"), NAT)


def _readings(cells: np.ndarray, orders: tuple[str, ...]) -> tuple[list[np.ndarray], set[str]]:
    """Return the times under each order of day, month and year, and the shapes that are dates."""
    shared = np.full(len(cells), NAT)
    readings = dict.fromkeys(orders, shared)
    shapes: dict[str, bool] = {}
    for begin in range(0, len(cells), BLOCK):
        block = cells[begin : begin + BLOCK]
        width = int(np.clip(np.strings.str_len(block).max(), 1, LONGEST))
        try:
            fixed = block.astype(f"S{width}")
        except UnicodeError:
            fixed = block.astype(f"U{width}")
        codes = fixed.view(np.uint8 if fixed.dtype.kind == "S" else np.uint32).reshape(-1, width)
        values: np.ndarray = codes - ord("0")
        blanked = (codes - values * (values < 10)).view(fixed.dtype).ravel()
        kinds, firsts = factorised(blanked)
        for kind, shape in enumerate(blanked[firsts].astype(str).tolist()):
            if shape not in shapes and len(shapes) >= MAX_SPELLINGS:
                continue
            spellings = [_spelling(shape, order) for order in orders]
            shapes[shape] = any(spellings)
            rows = slice(len(block)) if len(firsts) == 1 else np.flatnonzero(kinds == kind)
            if any(one != spellings[0] for one in spellings) and readings[orders[0]] is shared:
                readings = {order: shared.copy() for order in orders}
            found, last = None, None
            for order, spelling in zip(orders, spellings, strict=True):
                if spelling is not None:
                    found, last = (
                        found if spelling == last else _moments(codes[rows], spelling),
                        spelling,
                    )
                    readings[order][begin : begin + BLOCK][rows] = found
    same = readings[orders[0]] is shared
    return [shared] if same else list(readings.values()), {
        s for s, dated in shapes.items() if dated
    }


def _span(moments: np.ndarray) -> float:
    return float(np.ptp(moments[~np.isnat(moments)].view(np.int64)))


def _likeliest(readings: list[np.ndarray]) -> list[np.ndarray]:
    """Return the different readings under which most cells are dates."""
    counts = [np.count_nonzero(~np.isnat(one)) for one in readings]
    best = [one for one, count in zip(readings, counts, strict=True) if count == max(counts)]
    if len(best) > 1 and best[-1] is readings[-1] and max(counts):
        # 26-03-02 may start with its year, which then changes far more slowly than a day would.
        year_first = 10 * _span(best[-1]) < min(map(_span, best[:-1]))
        best = best[-1:] if year_first else best[:-1]
    return best[:1] if np.array_equal(best[0].view(np.int64), best[-1].view(np.int64)) else best


def _serial_dates(cells: np.ndarray) -> np.ndarray | None:
    """Read dates from 1982 to 2064 that a spreadsheet has left as days since 1899."""
    try:
        if cells.dtype.kind not in "Tiuf" or not 30_000 < float(cells[0]) < 60_000:
            return None
        days = cells.astype(float)
    except ValueError:
        return None
    if not ((days > 30_000) & (days < 60_000)).all():
        return None
    return np.datetime64("1899-12-30", "us") + np.rint(days * 86_400).astype("m8[s]")


def times_of(column: Column, order: str | None = None) -> Times | None:
    """Return a column's times, if most of its cells are dates."""
    cells, name = column.cells, None if column.name is None else str(column.name)
    if cells.dtype.kind == "M":
        return Times(cells.astype("M8[us]"), name, are_labels=not column.zoned)
    by_header = bool(DATE_NAME.search(name or ""))
    if by_header and (serial := _serial_dates(cells)) is not None:
        return Times(serial, name)
    if not column.is_text:
        if cells.dtype.kind not in "iu" or not by_header or not 10**7 < cells[0] < 10**8:
            return None
        cells = cells.astype(TEXT)
    if len(cells) > 64:
        # A few cells show whether the rest are worth reading.
        some = cells[np.linspace(0, len(cells) - 1, 32).astype(int)]
        if not _readings(np.strings.strip(some), ORDERS)[1]:
            return None
    readings, shapes = _readings(cells, ORDERS if order is None else (order,))
    if not shapes or (not by_header and all(map(str.isdecimal, shapes))):
        return None
    moments, *rivals = _likeliest(readings)
    if 2 * np.count_nonzero(~np.isnat(moments)) <= np.count_nonzero(cells != ""):
        return None
    if all(re.fullmatch(r"\D+00", shape) for shape in shapes):
        # Mar-26 is a month, unless it is followed by Mar-27.
        steps = np.abs(np.diff(moments))
        if len(cells) < 2 or 2 * np.sum(steps > np.timedelta64(360, "D")) >= len(steps):
            return None
    spellings = [_spelling(shape, order or ORDERS[0]) for shape in shapes]
    zoned = any(one and one.zone_sign for one in spellings)
    return Times(moments, name, tuple(rivals), not zoned)


def with_clock(times: Times, clock: Column) -> Times:
    """Add to dates the time of day that another column gives."""
    cells = np.strings.add("1970-01-01 ", np.strings.strip(clock.cells))
    since = _readings(cells, ORDERS[:1])[0][0] - np.datetime64(0, "us")
    since[np.isnat(since)] = 0
    rivals = tuple(rival + since for rival in times.rivals)
    return times._replace(moments=times.moments + since, rivals=rivals)
