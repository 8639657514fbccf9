"""The patterns that runs rules detect, each as a finite-state machine that reads one point a step.

Distances are in sigmas, a sigma being a third of the chart's limit. The steps use arithmetic alone,
so they run on traced arrays, and on the plain numbers from which a Markov chain is built.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from jaxspc.core import Integer, Real

Memory = TypeVar("Memory")
Pair = tuple[Integer, Integer]


class Sighting(NamedTuple):
    """A sighting holds a point's distances from the centre and from the point before.

    Both are positive towards the side that is watched. Differences within `slack` are ties.
    """

    height: Real
    rise: Real
    slack: Real

    def beyond(self, sigmas: float, sign: int = 1) -> Integer:
        """Return whether the point is over `sigmas` out, on the watched side or (`sign` -1) the
        other.
        """
        return sign * self.height > sigmas + self.slack

    def moved(self) -> Integer:
        """Return 1 for a rise, -1 for a fall and 0 for a tie."""
        return (self.rise > self.slack) * 1 - (self.rise < -self.slack) * 1


def _one_more(count: Integer, most: int) -> Integer:
    """Add 1 to a count, which stops at `most`."""
    return count + (count < most)


class Pattern(Generic[Memory]):
    """This is a pattern of points, which is complete when `count` is above `allowed`."""

    # The memory before the first point.
    blank: Memory

    def step(self, memory: Memory, point: Sighting) -> Memory:
        """Return the memory after a point."""
        raise NotImplementedError

    def count(self, memory: Memory, point: Sighting) -> Real:
        """Return how far the pattern has got, given the memory after `point`."""
        raise NotImplementedError

    def allowed(self) -> float:
        """Return the largest count that does not signal."""
        raise NotImplementedError

    def edges(self) -> tuple[float, ...] | None:
        """Return the zone boundaries in sigmas, or None if points are compared in pairs."""
        return None

    def essence(self, memory: Memory) -> Memory:
        """Return the memory without what no later step needs, so that states can be merged."""
        return memory

    def words(self) -> str:
        """Return a description of the pattern for a report."""
        raise NotImplementedError


class Counter(Pattern[Integer]):
    """This is a pattern whose memory is one whole number, which by default is its count."""

    blank = 0

    def count(self, memory: Integer, point: Sighting) -> Real:
        return memory


@dataclass(frozen=True)
class Streak(Pattern[Memory]):
    """This is the base of patterns in which `length` points in a row have some property."""

    length: int

    def allowed(self) -> float:
        return self.length - 1


@dataclass(frozen=True)
class Run(Streak[Integer], Counter):
    """Points in a row lie beyond `sigmas` on one side."""

    sigmas: float = 0

    def step(self, memory: Integer, point: Sighting) -> Integer:
        return point.beyond(self.sigmas) * _one_more(memory, self.length)

    def edges(self) -> tuple[float, ...]:
        return (self.sigmas,)

    def words(self) -> str:
        count = "a point" if self.length == 1 else f"{self.length} in a row"
        return f"{count} beyond {self.sigmas:g} sigma" if self.sigmas else f"{count} on one side"


@dataclass(frozen=True)
class Window(Counter):
    """`hits` of the last `window` points lie beyond `sigmas`. The memory has a bit for each."""

    hits: int
    window: int
    sigmas: float

    def step(self, memory: Integer, point: Sighting) -> Integer:
        return (2 * memory + point.beyond(self.sigmas)) & (2**self.window - 1)

    def count(self, memory: Integer, point: Sighting) -> Real:
        # A rule fires on the value that completes its pattern, not on a later, harmless one.
        return (memory & 1) * sum((memory >> age) & 1 for age in range(self.window))

    def allowed(self) -> float:
        return self.hits - 1

    def edges(self) -> tuple[float, ...]:
        return (self.sigmas,)

    def essence(self, memory: Integer) -> Integer:
        # A point matters only in a window that has room for enough hits.
        misses = [age for age in range(self.window - 1) if not memory >> age & 1]
        return memory % 2 ** ([*misses[self.window - self.hits :], self.window - 1][0])

    def words(self) -> str:
        if self.hits == self.window:
            return Run(self.hits, self.sigmas).words()
        where = f"beyond {self.sigmas:g} sigma" if self.sigmas else "on one side"
        return f"{self.hits} of {self.window} {where}"


@dataclass(frozen=True)
class Hugging(Streak[Integer], Counter):
    """Points in a row lie within 1 sigma of the centre."""

    def step(self, memory: Integer, point: Sighting) -> Integer:
        return (1 - (point.beyond(1) | point.beyond(1, -1))) * _one_more(memory, self.length)

    def count(self, memory: Integer, point: Sighting) -> Real:
        return memory * (1 - point.beyond(0, -1))

    def edges(self) -> tuple[float, ...]:
        return (1,)

    def words(self) -> str:
        return f"{self.length} in a row within 1 sigma"


@dataclass(frozen=True)
class Mixture(Streak[Pair]):
    """Points in a row lie beyond 1 sigma, on both sides.

    The memory counts such points in a row on either side, and on the watched side.
    """

    blank = (0, 0)

    def step(self, memory: Pair, point: Sighting) -> Pair:
        either, own = (_one_more(count, self.length) for count in memory)
        return (point.beyond(1) | point.beyond(1, -1)) * either, point.beyond(1) * own

    def count(self, memory: Pair, point: Sighting) -> Real:
        either, own = memory
        return either * (own > 0) * (own < self.length)

    def edges(self) -> tuple[float, ...]:
        return (1,)

    def words(self) -> str:
        return f"{self.length} in a row beyond 1 sigma, on both sides"


@dataclass(frozen=True)
class Swing(Counter):
    """Two points in a row lie beyond 2 sigma, on opposite sides.

    The memory is 1 after a point on the far side, and 2 if one on the watched side follows.
    """

    def step(self, memory: Integer, point: Sighting) -> Integer:
        return point.beyond(2, -1) + 2 * (point.beyond(2) & (memory == 1))

    def allowed(self) -> float:
        return 1

    def edges(self) -> tuple[float, ...]:
        return (2,)

    def words(self) -> str:
        return "2 in a row beyond 2 sigma, on opposite sides"


@dataclass(frozen=True)
class Trend(Streak[Integer], Counter):
    """Points in a row rise towards the watched side."""

    def step(self, memory: Integer, point: Sighting) -> Integer:
        return _one_more((point.moved() > 0) * memory, self.length)

    def words(self) -> str:
        return f"{self.length} in a row rising or falling"


@dataclass(frozen=True)
class Zigzag(Streak[Pair]):
    """Points in a row alternate up and down. The memory is their count and the last direction."""

    blank = (0, 0)

    def step(self, memory: Pair, point: Sighting) -> Pair:
        count, last = memory
        move = point.moved() * (count > 0)
        turned = move * last < 0
        return _one_more(turned * count + (1 - turned) * (move != 0), self.length), move

    def count(self, memory: Pair, point: Sighting) -> Real:
        count, last = memory
        return count * (last > 0)

    def words(self) -> str:
        return f"{self.length} in a row alternating up and down"


@dataclass(frozen=True)
class Jump(Pattern[tuple[Integer, Real]]):
    """A point is more than `sigmas` above the one before.

    The memory says whether there has been a point, and holds the last rise.
    """

    sigmas: float
    blank = (0, 0.0)

    def step(self, memory: tuple[Integer, Real], point: Sighting) -> tuple[Integer, Real]:
        has_previous, _ = memory
        return _one_more(has_previous, 1), has_previous * (point.rise > 0) * point.rise

    def count(self, memory: tuple[Integer, Real], point: Sighting) -> Real:
        _, rise = memory
        return rise

    def allowed(self) -> float:
        return self.sigmas

    def words(self) -> str:
        return f"a moving range above {self.sigmas:g} sigma"
