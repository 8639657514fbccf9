"""The base of charts of two parts, whose false alarms `calibrate` shares out."""

from __future__ import annotations

from typing import ClassVar

from jaxspc.charts.base import Alone, Chart
from jaxspc.processes import Process


class TwoParts(Chart):
    """A chart with a limit for each of two parts. A subclass defines `parts_alone`."""

    has_two_parts: ClassVar[bool] = True

    def alone(self, process: Process) -> tuple[Alone, ...]:
        return self.parts_alone(process)
