"""Runs rules, as the dynamics of a Shewhart chart."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxspc.charts.dynamics import Dynamics, Track, side_name
from jaxspc.charts.patterns import Pattern, Sighting
from jaxspc.charts.rule_names import rule_named
from jaxspc.core import Value
from jaxspc.numerics.ties import tie_slack


def _typed(blank: Any, memory: Value) -> Value:
    return jnp.asarray(memory, jnp.int32 if isinstance(blank, int) else float)


@dataclass(frozen=True)
class RunsRules(Dynamics):
    """The state is the last observation, and a memory for each rule and side."""

    names: tuple[int | str, ...]
    sided: str
    center: Value
    scale: Value
    limit: Value

    def signs(self) -> tuple[int, ...]:
        return {"upper": (1,), "lower": (-1,), "two": (1, -1)}[self.sided]

    def watches(self) -> list[tuple[Pattern, int]]:
        return [(rule_named(name).pattern, sign) for sign in self.signs() for name in self.names]

    def zone_edge(self, thirds: Value) -> Value:
        return self.center + thirds * self.limit * self.scale / 3

    def tie_slack(self) -> Value:
        return tie_slack(self.limit * self.scale, self.center)

    def _sighting(self, x: Value, previous: Value, sign: int) -> Sighting:
        per_sigma = 3 / (self.limit * self.scale)
        height, rise = (sign * (x - origin) * per_sigma for origin in (self.center, previous))
        return Sighting(height, rise, self.tie_slack() * per_sigma)

    def initial(self) -> tuple[Value, tuple[Any, ...]]:
        blanks = tuple(pattern.blank for pattern, _ in self.watches())
        return self.center, jax.tree.map(_typed, blanks, blanks)

    def step(self, state: Any, x: Value, sample: Value) -> tuple[Value, tuple[Any, ...]]:
        memories = []
        for (pattern, sign), memory in zip(self.watches(), state[1], strict=True):
            stepped = pattern.step(memory, self._sighting(x, state[0], sign))
            memories.append(jax.tree.map(_typed, pattern.blank, stepped))
        return x, tuple(memories)

    def tracks(self, state: Any, sample: Value) -> tuple[Track, ...]:
        lower, upper = (self.zone_edge(3 * s) if s in self.signs() else None for s in (-1, 1))
        tracks = [Track("value", state[0], lower, upper, 1, "level", self.tie_slack())]
        titles = [rule_named(name).title for name in self.names] * len(self.signs())
        for (pattern, sign), memory, title in zip(self.watches(), state[1], titles, strict=True):
            point, name = self._sighting(state[0], state[0], sign), f"{side_name(sign)} {title}"
            count, allowed = pattern.count(memory, point), float(pattern.allowed())
            tracks.append(Track(name, count, None, allowed, sign, "rule", point.slack))
        return tuple(tracks)

    def inside_warning(self, state: Any, warning: Value) -> Value:
        inside: Value = True
        for sign in self.signs():
            inside = inside & (
                sign * (state[0] - self.center) < warning * self.scale - self.tie_slack()
            )
        return inside
