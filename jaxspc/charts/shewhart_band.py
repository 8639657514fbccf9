"""This module defines a Shewhart chart between limits that are given directly."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp

from jaxspc.charts.base import Chart, Search
from jaxspc.charts.dynamics import Recursion, as_level
from jaxspc.core import Real, Rule, parameter
from jaxspc.processes import Process


def usual_band(process: Process, weight: Real = 1.0) -> tuple[Real, Real]:
    """Return first guesses at the limits of a statistic with `weight` times the data's spread."""
    (mean, sd), least = process.moments(), process.support()[0]
    width = 2 * sd * weight
    if least is None:
        return mean - width, mean + width
    return least + (mean - least) * jnp.exp(-width / (mean - least)), mean + width


class ShewhartBand(Chart):
    """This Shewhart chart has limits in the observations' units, as a c, np or S² chart has.

    Definition:
        signal if x_n < lower or x_n > upper

    The limits need not be symmetric. `calibrate(..., unbiased=True)` finds both.

    Source:
        Shewhart (1931).

    Example:
        >>> import jaxspc as spc
        >>> round(float(spc.arl(spc.ShewhartBand(1, 11), spc.Poisson(4))), 2)
        52.0
    """

    lower: Real = parameter(units="level")
    upper: Real = parameter(units="level")

    is_shewhart_type: ClassVar[bool] = True
    fields_around_mean: ClassVar[tuple[str, str]] = ("lower", "upper")
    sided: ClassVar[str] = "two"

    def rules(self) -> Iterator[Rule]:
        if self.lower is not None and self.upper is not None:
            yield Rule("upper", "above lower", self.lower < self.upper)

    def recursion(self) -> Recursion:
        middle = (self.lower + self.upper) / 2
        return Recursion(
            lambda _, x: x,
            lower=self.lower,
            upper=self.upper,
            start=middle,
            affine=True,
            memoryless=True,
            warning_limits=lambda w: (middle - w, middle + w),
            display=lambda track: as_level(track, "value"),
        )

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        (lower, upper), (mean, sd) = usual_band(process), process.moments()
        # The ARL levels off once the other limit gives all false alarms, so the search needs ends.
        low, high = (mean + 5 * (end - mean) for end in process.reach())
        if name == "upper":
            return Search(upper, low if self.lower is None else self.lower + 1e-9 * sd, high)
        if (least := process.support()[0]) is not None:
            low = least - 0.5 * process.discrete
        return Search(lower, low, high if self.upper is None else self.upper - 1e-9 * sd)
