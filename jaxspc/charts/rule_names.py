"""This module defines runs rules by the names under which they are known."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from jaxspc.charts.patterns import (
    Hugging,
    Jump,
    Mixture,
    Pattern,
    Run,
    Swing,
    Trend,
    Window,
    Zigzag,
)
from jaxspc.core import suggestion

LONGEST_RUN, LONGEST_WINDOW = 10**6, 30
# D4 d2 for two values: the upper limit of the moving-range chart.
MOVING_RANGE = 3.686
NUMBERED = {2: Window(2, 3, 2), 3: Window(4, 5, 1), 4: Window(8, 8, 0)}
# Nelson (1984). The first is the limit itself.
NELSON: dict[int, Pattern] = dict(
    enumerate((Run(9), Trend(6), Zigzag(14), NUMBERED[2], NUMBERED[3], Hugging(15), Mixture(8)), 2)
)
STREAKS = {"run": Run, "trend": Trend, "alternating": Zigzag, "within": Hugging, "mixture": Mixture}
SETS: dict[str, tuple[int | str, ...]] = {
    **dict.fromkeys(("1", "nelson-1", "1-3s"), ()),
    **{str(number): (number,) for number in NUMBERED},
    "15": ("2-2s",),
    "western-electric": tuple(NUMBERED),
    "nelson": tuple(f"nelson-{number}" for number in NELSON),
    # Westgard, Barry, Hunt and Groth (1981).
    "westgard": ("2-2s", "r-4s", "4-1s", "10x"),
}
CHOICES = (
    "rules among 2, 3 and 4, or by name: western-electric, nelson, nelson-2 to nelson-8, westgard, "
    "2-2s, r-4s, 4-1s, 10x, 2of3-2s, run:7, trend:7, alternating:14, within:15, mixture:8, "
    "moving-range"
)


class NamedRule(NamedTuple):
    """This holds a runs rule's pattern, and the title by which reports call it."""

    title: str
    pattern: Pattern


def _zone_rule(hits: int, window: int, sigmas: float) -> Pattern:
    """Return the pattern of `hits` among `window` points beyond `sigmas`."""
    if not 0 < hits <= window or sigmas >= 3:
        raise ValueError("it must count at least one point, within its window and inside 3 sigma")
    if window > (most := LONGEST_RUN if hits == window else LONGEST_WINDOW):
        raise ValueError(f"it may span at most {most:,} points")
    return Run(hits, sigmas) if hits == window else Window(hits, window, sigmas)


@cache
def rule_named(name: int | str) -> NamedRule:
    """Return the rule with a name as `listed_rules` spells it."""
    if isinstance(name, int):
        return NamedRule(f"rule {name}", NUMBERED[name])
    if match := re.fullmatch(r"nelson-([2-8])", name):
        return NamedRule(f"Nelson {match[1]}", NELSON[int(match[1])])
    if name == "r-4s":
        return NamedRule("Westgard R-4s", Swing())
    if match := re.fullmatch(r"(\d+)(?:of(\d+))?(?:x|-(\d(?:\.\d+)?)s)", name):
        hits, window, sigmas = int(match[1]), int(match[2] or match[1]), float(match[3] or 0)
        return NamedRule(f"Westgard {name}", _zone_rule(hits, window, sigmas))
    if match := re.fullmatch(rf"({'|'.join(STREAKS)}):(\d+)", name):
        if not 2 <= int(match[2]) <= LONGEST_RUN:
            raise ValueError(f"its length must be 2 to {LONGEST_RUN:,}")
        joint = " of " if match[1] in ("run", "trend", "mixture") else " for "
        return NamedRule(joint.join(match.groups()), STREAKS[match[1]](int(match[2])))
    if match := re.fullmatch(r"moving-range(?::(\d+(?:\.\d+)?))?", name):
        title = f"moving range {match[1]}" if match[1] else "moving range"
        return NamedRule(title, Jump(float(match[1] or MOVING_RANGE)))
    # A streak is offered at the length that was asked for.
    length = "".join(re.findall(r"\d+$", name)) or "7"
    known = [*SETS, *SETS["nelson"], *SETS["westgard"], "moving-range"]
    known += [f"{streak}:{length}" for streak in STREAKS]
    raise ValueError(f"there is no such rule{suggestion(name, known)}")


def _spelt(given: object) -> str:
    """Return the standard spelling of a rule's name or number."""
    if isinstance(given, numbers.Real) and given % 1 == 0:
        return str(int(float(given)))
    name = re.sub(r"[\s_]+", "-", str(given).strip().lower())
    for pattern, usual in (
        (r"^westgard[-:](?=.)", ""),
        (r"^nelson[-:]?(\d)$", r"nelson-\1"),
        (rf"^({'|'.join(STREAKS)})(?:-of)?[-:]?(\d+)$", r"\1:\2"),
        (r"^(\d+)-?t$", r"trend:\1"),
        (r"^(\d+)[-:]x$", r"\1x"),
        (r"^(r|\d|\d+of\d+):?(\d)s$", r"\1-\2s"),
        (r"^mr\b", "moving-range"),
    ):
        name = re.sub(pattern, usual, name)
    return name


def listed_rules(given: object) -> tuple[int | str, ...]:
    """Return each rule once and in a fixed order, from numbers, names and names of sets."""
    given = given.tolist() if hasattr(given, "tolist") else given
    items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    found: set[int | str] = set()
    for item in items:
        for name in map(_spelt, item.split(",") if isinstance(item, str) else [item]):
            try:
                found |= {one for one in SETS.get(name, (name,)) if rule_named(one)}
            except ValueError as error:
                raise ValueError(
                    f"Shewhart.runs must list {CHOICES}; got {item!r}: {error}"
                ) from None
    # Where several rules fire at once the first is named, so the shortest pattern leads.
    named = sorted(map(str, found - set(NUMBERED)), key=_rank)
    return (*(number for number in NUMBERED if number in found), *named)


def _rank(name: str) -> tuple[float, str]:
    """Return the key by which named rules are sorted."""
    pattern = rule_named(name).pattern
    return (0 if name.startswith("nelson") else pattern.allowed(), name)


def rules_in_words(names: Iterable[int | str]) -> dict[str, str]:
    """Return a description of each rule, by the title that ends its tracks' names."""
    return {rule.title: rule.pattern.words() for rule in map(rule_named, names)}
