"""This module defines the Shewhart chart, alone or with runs rules."""

from __future__ import annotations

from typing import ClassVar

from jaxspc.charts.base import Search, Standardising, sided_option
from jaxspc.charts.dynamics import Dynamics, Recursion, as_level
from jaxspc.charts.rule_names import listed_rules
from jaxspc.charts.runs_rules import RunsRules
from jaxspc.core import Real, option, parameter
from jaxspc.processes import Process


class Shewhart(Standardising):
    """The Shewhart chart compares each observation with its limits, and may add runs rules.

    Definition:
        signal if abs(x_n - center) > limit * scale

    `runs` adds rules, whose "sigma" is a third of the limit. By number they are Western Electric's:
    (2) two of three beyond 2 sigma on one side, (3) four of five beyond 1 sigma, (4) eight in a row
    on one side. By name they are "nelson" or one of "nelson-2" to "nelson-8"; "westgard" or one of
    "2-2s", "r-4s", "4-1s", "10x" and their like; "run:7" and "trend:7" of any length; and
    "moving-range". Rules that compare a point with the one before have no exact ARL: use
    `simulate`.

    Source:
        Shewhart (1931). The rules are those of Western Electric (1956), Nelson (1984) and
        Westgard, Barry, Hunt and Groth (1981), and their ARLs follow Champ and Woodall (1987).

    Example:
        >>> import jaxspc as spc
        >>> round(float(spc.arl(spc.Shewhart(3, runs="2-2s"))), 2)
        278.04
    """

    limit: Real = parameter(above=0)
    sided: str = sided_option("two")
    runs: tuple[int | str, ...] = option(default=())

    is_shewhart_type: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self.__dict__["runs"] = listed_rules(self.runs)
        super().__post_init__()

    def runs_rule_names(self) -> tuple[int | str, ...]:
        return self.runs

    def recursion(self) -> Dynamics:
        center, scale = self.standard()
        if self.runs:
            return RunsRules(self.runs, self.sided, center, scale, self.limit)
        sign = -1 if self.sided == "lower" else 1

        def band(width: Real) -> tuple[Real | None, Real]:
            lower = sign * center - width * scale if self.sided == "two" else None
            return lower, sign * center + width * scale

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

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        found = super().search(name, arl0, process)
        # Under rule 4 the ARL levels off, so the search needs an end.
        return found._replace(guess=3.0, high=1e3) if name == "limit" and self.runs else found
