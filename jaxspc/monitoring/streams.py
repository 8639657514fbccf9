"""What `monitor` returns for many streams."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from jaxspc.core import suggestion
from jaxspc.monitoring.outputs import Outputs
from jaxspc.monitoring.performance import promise
from jaxspc.monitoring.result import Monitoring
from jaxspc.monitoring.state import State, States


class FalseAlarms(NamedTuple):
    """Were every stream in control: the false alarms to expect, and the streams with any.

    Both take a chart to raise one alarm in `arl0` samples, at random. An alarm is an unbroken
    run of signals.
    """

    alarms: float
    streams: float


class Streams(Outputs, Mapping[Any, Monitoring]):
    """The result for each of many streams, by its name or position.

    A stream that could not be charted has no result: `refused` gives the reason by its name.
    """

    def __init__(
        self, results: dict[Any, Monitoring], resting: dict[Any, State], refused: dict[Any, str]
    ) -> None:
        self._results, self._resting, self.refused = results, resting, refused
        self.notes: list[str] = []

    def __getitem__(self, name: Any) -> Monitoring:
        if name in self.refused:
            raise KeyError(f"not charted: {self.refused[name]}")
        if name not in self._results:
            raise KeyError(f"there is no stream {name!r}{suggestion(name, self)}")
        return self._results[name]

    def __contains__(self, name: object) -> bool:
        return name in self._results

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def signalled(self) -> list[Any]:
        """The names of the streams with a signal."""
        return [name for name, result in self.items() if not result.in_control]

    @property
    def in_control(self) -> bool:
        """Whether no stream signalled."""
        return not self.signalled

    @property
    def warnings(self) -> list[str]:
        own = [f"stream {name!r}: {text}" for name, one in self.items() for text in one.warnings]
        return [*self.refusals, *own]

    @property
    def refusals(self) -> list[str]:
        return [f"not charted: {reason}" for reason in self.refused.values()]

    @cached_property
    def ranked(self) -> list[Any]:
        """The names, those with the most signals first, and then those whose spread has changed."""

        def urgency(name: Any) -> tuple[bool, int, bool]:
            result = self[name]
            return result.in_control, -result.found.index.size, not result.spread_changed

        return sorted(self, key=urgency)

    @cached_property
    def false_alarms(self) -> FalseAlarms | None:
        """What chance alone would give; None where a chart has no exact ARL."""
        expected = []
        for result in self.values():
            arls = [promise(part, offer=False).arl0 or 0.0 for part in result.phases]
            if not all(arls):
                return None
            expected.append(sum(len(p) / arl for p, arl in zip(result.phases, arls, strict=True)))
        return FalseAlarms(sum(expected), sum(abs(math.expm1(-mean)) for mean in expected))

    @property
    def state(self) -> States:
        """Every stream's state, with those of the streams that had no new data."""
        states = self._resting | {States.key(name): result.state for name, result in self.items()}
        return States(tuple(states), tuple(states.values()))

    def __repr__(self) -> str:
        return f"<{len(self)} streams, {len(self.signalled)} with a signal>"
