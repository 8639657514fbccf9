"""The Shewhart chart, alone or with runs rules."""

from __future__ import annotations

from typing import Any

from jaxspc.charts.base import Search, Standardising, sided_option
from jaxspc.charts.dynamics import Dynamics, Recursion, as_level
from jaxspc.charts.runs_rules import RULES, RunsRules
from jaxspc.nouns import Value, option, parameter
from jaxspc.processes import Process


class Shewhart(Standardising):
    """Signals when one observation is more than `limit` times `scale` from the centre.

    `runs` adds Western Electric rules by number, each on one side of the centre: (2) two of three
    beyond 2/3 of the limit, (3) four of five beyond 1/3 of it, (4) eight in a row.
    """

    limit: Value = parameter(above=0)
    sided: str = sided_option("two")
    runs: Any = option(default=())

    def __post_init__(self) -> None:
        numbers = (self.runs,) if isinstance(self.runs, int | str) else tuple(self.runs)
        if any(number not in (1, *RULES) for number in numbers):
            raise ValueError(f"Shewhart.runs must list rules among 2, 3 and 4, got {self.runs!r}")
        self.__dict__["runs"] = tuple(sorted(set(map(int, numbers)) - {1}))
        super().__post_init__()

    def recursion(self) -> Dynamics:
        center, scale = self.standard()
        if self.runs:
            return RunsRules(self.runs, self.sided, center, scale, self.limit)
        sign, both = -1 if self.sided == "lower" else 1, self.sided == "two"

        def band(width: Value) -> tuple[Value, Value]:
            return sign * center - width * scale if both else None, sign * center + width * scale

        lower, upper = band(self.limit)
        return Recursion(
            lambda _, z: z,
            lower=lower,
            upper=upper,
            start=sign * center,
            sign=sign,
            affine=True,
            memoryless=True,
            warning_limits=band,
            display=lambda track: as_level(track, "value"),
        )

    def search(self, name: str, arl0: Value, process: Process) -> Search:
        found = super().search(name, arl0, process)
        # Under rule 4 the ARL levels off, so the search needs an end.
        return found._replace(guess=3.0, high=1e3) if name == "limit" and self.runs else found
