"""The patterns that runs rules look for, each as a small machine that reads one point at a time.

Distances are in sigmas, a sigma being a third of the chart's limit. The steps use arithmetic alone,
so they run on traced arrays, and on the plain numbers from which an automaton is built.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jaxspc.core import Value


class Sighting(NamedTuple):
    """A point's distance from the centre and from the point before, both towards the watched side.

    Differences within `slack` are ties.
    """

    height: Value
    rise: Value
    slack: Value

    def beyond(self, sigmas: float, sign: int = 1) -> Value:
        return sign * self.height > sigmas + self.slack

    def moved(self) -> Value:
        """1 up, -1 down, 0 for a tie."""
        return (self.rise > self.slack) * 1 - (self.rise < -self.slack) * 1


def _one_more(count: Value, most: int) -> Value:
    return count + (count < most)


class Pattern:
    """A pattern is complete when `count` is above `allowed`. Its memory starts as `blank`."""

    blank: ClassVar[Any] = 0

    def step(self, memory: Any, point: Sighting) -> Any:
        raise NotImplementedError

    def count(self, memory: Any, point: Sighting) -> Value:
        return memory

    def allowed(self) -> float:
        raise NotImplementedError

    def edges(self) -> tuple[float, ...] | None:
        """The distances from the centre that matter; None if points are compared in pairs."""
        return None

    def essence(self, memory: Any) -> Any:
        """What later steps need of the memory."""
        return memory

    def words(self) -> str:
        raise NotImplementedError


@dataclass(frozen=True)
class Streak(Pattern):
    """`length` points in a row have some property."""

    length: int

    def allowed(self) -> float:
        return self.length - 1


@dataclass(frozen=True)
class Run(Streak):
    sigmas: float = 0

    def step(self, memory: Any, point: Sighting) -> Any:
        return point.beyond(self.sigmas) * _one_more(memory, self.length)

    def edges(self) -> tuple[float, ...]:
        return (self.sigmas,)

    def words(self) -> str:
        count = "a point" if self.length == 1 else f"{self.length} in a row"
        return f"{count} beyond {self.sigmas:g} sigma" if self.sigmas else f"{count} on one side"


@dataclass(frozen=True)
class Window(Pattern):
    """The memory has a bit for each of the last `window` points."""

    hits: int
    window: int
    sigmas: float

    def step(self, memory: Any, point: Sighting) -> Any:
        return (2 * memory + point.beyond(self.sigmas)) & (2**self.window - 1)

    def count(self, memory: Any, point: Sighting) -> Value:
        # A rule fires on the value that completes its pattern, not on a later, harmless one.
        return (memory & 1) * sum((memory >> age) & 1 for age in range(self.window))

    def allowed(self) -> float:
        return self.hits - 1

    def edges(self) -> tuple[float, ...]:
        return (self.sigmas,)

    def essence(self, memory: Any) -> Any:
        # A point matters only in a window that has room for enough hits.
        misses = [age for age in range(self.window - 1) if not memory >> age & 1]
        return memory % 2 ** ([*misses[self.window - self.hits :], self.window - 1][0])

    def words(self) -> str:
        if self.hits == self.window:
            return Run(self.hits, self.sigmas).words()
        where = f"beyond {self.sigmas:g} sigma" if self.sigmas else "on one side"
        return f"{self.hits} of {self.window} {where}"


@dataclass(frozen=True)
class Hugging(Streak):
    def step(self, memory: Any, point: Sighting) -> Any:
        return (1 - (point.beyond(1) | point.beyond(1, -1))) * _one_more(memory, self.length)

    def count(self, memory: Any, point: Sighting) -> Value:
        return memory * (1 - point.beyond(0, -1))

    def edges(self) -> tuple[float, ...]:
        return (1,)

    def words(self) -> str:
        return f"{self.length} in a row within 1 sigma"


@dataclass(frozen=True)
class Mixture(Streak):
    """The memory counts the points in a row beyond 1 sigma: on either side, and on this one."""

    blank = (0, 0)

    def step(self, memory: Any, point: Sighting) -> Any:
        either, own = (_one_more(count, self.length) for count in memory)
        return (point.beyond(1) | point.beyond(1, -1)) * either, point.beyond(1) * own

    def count(self, memory: Any, point: Sighting) -> Value:
        return memory[0] * (memory[1] > 0) * (memory[1] < self.length)

    def edges(self) -> tuple[float, ...]:
        return (1,)

    def words(self) -> str:
        return f"{self.length} in a row beyond 1 sigma, on both sides"


@dataclass(frozen=True)
class Swing(Pattern):
    """The memory is 1 after a point beyond 2 sigma on the far side, and 2 if this side follows."""

    def step(self, memory: Any, point: Sighting) -> Any:
        return point.beyond(2, -1) + 2 * (point.beyond(2) & (memory == 1))

    def allowed(self) -> float:
        return 1

    def edges(self) -> tuple[float, ...]:
        return (2,)

    def words(self) -> str:
        return "2 in a row beyond 2 sigma, on opposite sides"


@dataclass(frozen=True)
class Trend(Streak):
    def step(self, memory: Any, point: Sighting) -> Any:
        return _one_more((point.moved() > 0) * memory, self.length)

    def words(self) -> str:
        return f"{self.length} in a row rising or falling"


@dataclass(frozen=True)
class Zigzag(Streak):
    """The memory has the count, and the direction of the last move."""

    blank = (0, 0)

    def step(self, memory: Any, point: Sighting) -> Any:
        count, last = memory
        move = point.moved() * (count > 0)
        turned = move * last < 0
        return _one_more(turned * count + (1 - turned) * abs(move), self.length), move

    def count(self, memory: Any, point: Sighting) -> Value:
        return memory[0] * (memory[1] > 0)

    def words(self) -> str:
        return f"{self.length} in a row alternating up and down"


@dataclass(frozen=True)
class Jump(Pattern):
    """The memory says whether there has been a point, and has the rise since the one before it."""

    sigmas: float
    blank = (0, 0.0)

    def step(self, memory: Any, point: Sighting) -> Any:
        return _one_more(memory[0], 1), memory[0] * (point.rise > 0) * point.rise

    def count(self, memory: Any, point: Sighting) -> Value:
        return memory[1]

    def allowed(self) -> float:
        return self.sigmas

    def words(self) -> str:
        return f"a moving range above {self.sigmas:g} sigma"
