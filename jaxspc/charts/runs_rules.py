"""The Western Electric runs rules, as the dynamics of a Shewhart chart."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxspc.charts.dynamics import Dynamics, Track, side_name
from jaxspc.nouns import Value
from jaxspc.numerics.ties import tie_slack


class RunsRule(NamedTuple):
    """Signals when `hits` of the last `window` values lie beyond `thirds` thirds of the limit."""

    hits: int
    window: int
    thirds: int

    def remember(self, history: Any, beyond: Any) -> Any:
        """Shift the newest value into a history of bits."""
        return (2 * history + beyond) & (2**self.window - 1)

    def count(self, history: Any) -> Any:
        return sum((history >> age) & 1 for age in range(self.window))


RULES = {2: RunsRule(2, 3, 2), 3: RunsRule(4, 5, 1), 4: RunsRule(8, 8, 0)}


@dataclass(frozen=True)
class RunsRules(Dynamics):
    """The state is the last observation, and a history of bits for each rule and side."""

    numbers: tuple[int, ...]
    sided: str
    center: Value
    scale: Value
    limit: Value

    def signs(self) -> tuple[int, ...]:
        return {"upper": (1,), "lower": (-1,), "two": (1, -1)}[self.sided]

    def watches(self) -> list[tuple[int, int]]:
        return [(number, sign) for sign in self.signs() for number in self.numbers]

    def zone_edge(self, thirds: Value) -> Value:
        return self.center + thirds * self.limit * self.scale / 3

    def tie_slack(self) -> Value:
        return tie_slack(self.limit * self.scale, self.center)

    def initial(self) -> tuple[Value, tuple[Value, ...]]:
        return self.center, tuple(jnp.int32(0) for _ in self.watches())

    def step(self, state: Any, x: Value, sample: Value) -> tuple[Value, tuple[Value, ...]]:
        histories = []
        for (number, sign), history in zip(self.watches(), state[1], strict=True):
            rule = RULES[number]
            beyond = sign * (x - self.zone_edge(sign * rule.thirds)) > self.tie_slack()
            histories.append(rule.remember(history, beyond))
        return x, tuple(histories)

    def tracks(self, state: Any, sample: Value) -> tuple[Track, ...]:
        lower, upper = (self.zone_edge(3 * s) if s in self.signs() else None for s in (-1, 1))
        tracks = [Track("value", state[0], lower, upper, 1, "level", self.tie_slack())]
        for (number, sign), history in zip(self.watches(), state[1], strict=True):
            rule, name = RULES[number], f"{side_name(sign)} rule {number}"
            # A rule fires on the value that completes its pattern, not on a later, harmless one.
            count = (history & 1) * rule.count(history)
            tracks.append(Track(name, count, None, rule.hits - 0.5, sign, "rule"))
        return tuple(tracks)

    def is_calm(self, state: Any, warning: Value) -> Value:
        calm: Value = True
        for sign in self.signs():
            calm = calm & (
                sign * (state[0] - self.center) < warning * self.scale - self.tie_slack()
            )
        return calm
