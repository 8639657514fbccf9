"""This module defines the chart of individual values and their moving range."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NoReturn

import jax.numpy as jnp

from jaxspc.charts.base import Alone, Opposed, Search, Standardising
from jaxspc.charts.dynamics import Dynamics, Track
from jaxspc.charts.shewhart import Shewhart
from jaxspc.core import Real, Rule, absolute, parameter
from jaxspc.numerics.ties import tie_slack
from jaxspc.processes import Process

# A limit, in standard deviations, that leaves all false alarms to the moving range.
NO_LIMIT = 12.0


@dataclass(frozen=True)
class MovingRange(Dynamics):
    """This is the recursion of individual values and their moving range.

    Its state is the last observation and its distance from the one before, which is 0 at first.
    """

    lower: Real
    upper: Real
    least_range: Real | None
    most_range: Real

    def initial(self) -> tuple[Real, Real]:
        return (self.lower + self.upper) / 2, 0.0

    def step(self, state: tuple[Real, Real], x: Real, sample: Real) -> tuple[Real, Real]:
        previous, _ = state
        return x, jnp.where(sample > 1, absolute(x - previous), 0.0)

    def tracks(self, state: tuple[Real, Real], sample: Real) -> tuple[Track, ...]:
        value, moving_range = state
        least = None if self.least_range is None else jnp.where(sample > 1, self.least_range, 0.0)
        slack = tie_slack(self.most_range, absolute(self.lower) + absolute(self.upper))
        return (
            Track("value", value, self.lower, self.upper, kind="level"),
            Track("moving range", moving_range, least, self.most_range, kind="level", slack=slack),
        )

    def inside_warning(self, state: tuple[Real, Real], warning: Real) -> NoReturn:
        raise ValueError("one warning limit cannot serve a value and a range: leave out Vsi")


class Individuals(Standardising):
    """This chart watches individual values and their moving range.

    Definition:
        z_n = (x_n - center) / scale
        signal if abs(z_n) > limit
        or if abs(z_n - z_(n-1)) > moving_range

    A step of less than any `least_range` signals too. With both limits left out, `calibrate` gives
    each part alone the same ARL, or the values the `share` of the false alarms that is asked for.

    Source:
        Crowder (1987).

    Example:
        >>> import jaxspc as spc
        >>> round(float(spc.arl(spc.Individuals(3, 3.686))), 2)
        105.35
    """

    limit: Real = parameter(above=0)
    moving_range: Real = parameter(above=0)
    least_range: Real | None = parameter(above=0, optional=True, kw_only=True)

    has_two_parts: ClassVar[bool] = True
    has_spread_part: ClassVar[bool] = True
    sided: ClassVar[str] = "two"
    name_in_titles: ClassVar[str] = "Individuals and moving-range"

    def rules(self) -> Iterator[Rule]:
        if self.least_range is not None and self.moving_range is not None:
            yield Rule("least_range", "below moving_range", self.least_range < self.moving_range)

    def recursion(self) -> MovingRange:
        center, scale = self.standard()
        least = None if self.least_range is None else self.least_range * scale
        width = self.limit * scale
        return MovingRange(center - width, center + width, least, self.moving_range * scale)

    def limit_field(self) -> str:
        is_range = self.limit is not None and self.moving_range is None
        return "moving_range" if is_range else "limit"

    def opposed(self) -> Opposed | None:
        """Pair `least_range`, which detects a fall of the spread, with the other missing limit."""
        if self.least_range is not None or not self.missing():
            return None
        return Opposed("least_range", self.missing()[-1], watched="sd")

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        # The ARL levels off once the other limit gives all false alarms, so the search needs ends.
        if name == "moving_range":
            least = 0.0 if self.least_range is None else self.least_range
            return Search(4.4, least + 1e-9, 2 * (NO_LIMIT if self.limit is None else self.limit))
        if name == "limit":
            return Search(3.1, 1e-9, 4 * NO_LIMIT)
        if name == "least_range":
            return Search(
                1 / arl0, 1e-9, jnp.inf if self.moving_range is None else self.moving_range
            )
        return super().search(name, arl0, process)

    def parts_alone(self, process: Process) -> tuple[Alone, ...]:
        if self.missing() != ["limit", "moving_range"]:
            return ()
        values = Shewhart().with_fields(center=self.center, scale=self.scale)
        ranges = self.with_fields(limit=NO_LIMIT)
        return Alone("limit", values, process), Alone("moving_range", ranges, process)
