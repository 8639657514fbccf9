"""This module defines runs rules, as the dynamics of a Shewhart chart."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxspc.charts.dynamics import Dynamics, Track, side_name
from jaxspc.charts.patterns import Pattern, Sighting
from jaxspc.charts.rule_names import rule_named
from jaxspc.core import Bool, PyTree, Real
from jaxspc.numerics.ties import tie_slack

# The last observation, and a memory for each rule and side.
RulesState = tuple[Real, tuple[PyTree, ...]]


def _typed(blank: float, memory: Real) -> Real:
    """Return a pattern's memory as an array with the type of its initial value."""
    return jnp.asarray(memory, jnp.int32 if isinstance(blank, int) else float)


@dataclass(frozen=True)
class RunsRules(Dynamics):
    """This is the recursion of a Shewhart chart with runs rules."""

    names: tuple[int | str, ...]
    sided: str
    center: Real
    scale: Real
    limit: Real

    def signs(self) -> tuple[int, ...]:
        """Return 1 for a watched upper side and -1 for a watched lower side."""
        return {"upper": (1,), "lower": (-1,), "two": (1, -1)}[self.sided]

    def watches(self) -> list[tuple[Pattern, int]]:
        """Return each pattern with each side on which it is watched."""
        return [(rule_named(name).pattern, sign) for sign in self.signs() for name in self.names]

    def zone_edge(self, thirds: Real) -> Real:
        """Return the value that lies so many thirds of the limit above the centre."""
        return self.center + thirds * self.limit * self.scale / 3

    def tie_slack(self) -> Real:
        return tie_slack(self.limit * self.scale, self.center)

    def _sighting(self, x: Real, previous: Real, sign: int) -> Sighting:
        per_sigma = 3 / (self.limit * self.scale)
        height, rise = (sign * (x - origin) * per_sigma for origin in (self.center, previous))
        return Sighting(height, rise, self.tie_slack() * per_sigma)

    def initial(self) -> RulesState:
        blanks = tuple(pattern.blank for pattern, _ in self.watches())
        return self.center, jax.tree.map(_typed, blanks, blanks)

    def step(self, state: RulesState, x: Real, sample: Real) -> RulesState:
        previous, earlier = state
        memories = []
        for (pattern, sign), memory in zip(self.watches(), earlier, strict=True):
            stepped = pattern.step(memory, self._sighting(x, previous, sign))
            memories.append(jax.tree.map(_typed, pattern.blank, stepped))
        return x, tuple(memories)

    def tracks(self, state: RulesState, sample: Real) -> tuple[Track, ...]:
        value, memories = state
        lower, upper = (self.zone_edge(3 * s) if s in self.signs() else None for s in (-1, 1))
        tracks = [Track("value", value, lower, upper, 1, "level", self.tie_slack())]
        titles = [rule_named(name).title for name in self.names] * len(self.signs())
        for (pattern, sign), memory, title in zip(self.watches(), memories, titles, strict=True):
            point, name = self._sighting(value, value, sign), f"{side_name(sign)} {title}"
            count, allowed = pattern.count(memory, point), float(pattern.allowed())
            tracks.append(Track(name, count, None, allowed, sign, "rule", point.slack))
        return tuple(tracks)

    def inside_warning(self, state: RulesState, warning: Real) -> Bool:
        value, _ = state
        inside: Bool = True
        for sign in self.signs():
            inside = inside & (
                sign * (value - self.center) < warning * self.scale - self.tie_slack()
            )
        return inside
