"""This module defines randomised signals at the limits of a chart on counts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp

from jaxspc.charts.base import Chart, FieldRole, Search
from jaxspc.charts.dynamics import Dynamics, Pair, Recursion, Track
from jaxspc.charts.wrapper import Wrapper
from jaxspc.core import Bool, Real, absolute, parameter
from jaxspc.processes import Process

# Unlike a limit on counts, these fields move a measure smoothly.
CHANCES = ("gamma", "gamma_lower")
NO_VERDICT = (
    "a Randomised chart tosses a coin at its limit, which serves to compute run lengths, "
    "but on which no verdict should rest. Use the chart inside it (`.chart`), whose limits are the "
    "same and whose false alarms are no more frequent"
)

# The state of the plain recursion, of either class, and the last uniform number.
RandomisedState = tuple[Any, Real]


def narrowed(side: Recursion, below: Bool, above: Bool) -> Recursion:
    """Return the recursion with limits moved just inward, where `below` or `above` holds.

    A statistic that was on such a limit is then outside it.
    """

    def moved(limit: Real | None, inward: Real) -> Real | None:
        if limit is None:
            return None
        # More than a limit that was solved for may miss its step by, and less than a step.
        margin = jnp.maximum(1e-6 * jnp.clip(absolute(limit), 1, 100), 8 * side.tie_slack())
        return limit + inward * margin

    return replace(
        side, lower=moved(side.lower, 1.0 * below), upper=moved(side.upper, -1.0 * above)
    )


@dataclass(frozen=True)
class RandomisedSignal(Dynamics):
    """This is a recursion that signals on a limit with the chance `rise` or `fall`.

    It takes pairs of an observation and a uniform number. Its state is that of `plain`, and the
    last uniform number.
    """

    plain: Recursion | Pair
    rise: Real
    fall: Real

    takes_uniform: ClassVar[bool] = True

    def chances(self, side: Recursion) -> tuple[Real, Real]:
        """Return the chances of a signal on a side's lower and upper limit."""
        return (self.fall, self.rise) if side.sign > 0 else (self.rise, self.fall)

    def initial(self) -> RandomisedState:
        return self.plain.initial(), 1.0

    def step(
        self, state: RandomisedState, x: Real | tuple[Real, Real], sample: Real
    ) -> RandomisedState:
        if not isinstance(x, tuple):
            raise ValueError(NO_VERDICT)
        observation, uniform = x
        return self.plain.step(state[0], observation, sample), uniform

    def tracks(self, state: RandomisedState, sample: Real) -> tuple[Track, ...]:
        plain_state, uniform = state

        def randomised(side: Recursion) -> Recursion:
            return narrowed(side, *(uniform < chance for chance in self.chances(side)))

        plain = self.plain
        if isinstance(plain, Pair):
            return Pair(randomised(plain.upper), randomised(plain.lower)).tracks(
                plain_state, sample
            )
        return randomised(plain).tracks(plain_state, sample)

    def inside_warning(self, state: RandomisedState, warning: Real) -> Bool:
        return self.plain.inside_warning(state[0], warning)


class Randomised(Wrapper):
    """This is a chart on counts that also signals exactly on a limit, by chance.

    Definition:
        P(signal | statistic = limit) = gamma

    A limit on counts moves the ARL in steps. With the limit and `gamma` both left out, `calibrate`
    meets its target exactly. `gamma_lower`, if given, holds on the limit that detects decreases.
    `monitor` refuses the chart, since its verdict would rest on a coin: `.chart` has the same
    limits, and a longer ARL.

    Source:
        The randomised test, as in Lehmann (1959).

    Example:
        >>> import jaxspc as spc
        >>> chart = spc.calibrate(spc.Randomised(spc.Cusum(5)), 370, process=spc.Poisson(4))
        >>> float(chart.chart.h), round(float(chart.gamma), 4)
        (9.0, 0.2028)
    """

    gamma: Real = parameter(at_least=0, at_most=1)
    gamma_lower: Real | None = parameter(at_least=0, at_most=1, optional=True, kw_only=True)

    field_roles: ClassVar[dict[str, FieldRole]] = dict.fromkeys(CHANCES, FieldRole.SIGNAL_CHANCE)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.chart.sampling() is not None:
            raise ValueError("variable intervals go outside: write Vsi(Randomised(chart))")

    def recursion(self) -> RandomisedSignal:
        plain = self.chart.recursion()
        side = plain.upper if isinstance(plain, Pair) else plain
        has_fixed_limits = isinstance(side, Recursion) and side.settles is None
        if not (isinstance(plain, Recursion | Pair) and has_fixed_limits):
            raise ValueError(
                f"Randomised needs one statistic a side between fixed limits, got {self.chart!r}"
            )
        fall = self.gamma if self.gamma_lower is None else self.gamma_lower
        return RandomisedSignal(plain, self.gamma, fall)

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        return Search(0.5, 0.0, 1.0) if name in CHANCES else super().search(name, arl0, process)

    def check_process(self, process: Process) -> None:
        if not process.has_atoms():
            raise ValueError(
                f"Randomised is for counts: on {type(process).__name__} data a statistic is never "
                "on its limit, and the plain chart meets any ARL exactly"
            )
        super().check_process(process)


def is_randomised(chart: Chart) -> bool:
    """Return whether the chart is `Randomised`, or wraps one that is."""
    return chart.has_field("gamma") and isinstance(chart.owner_of("gamma"), Randomised)
