"""Charts of two parts, whose false alarms `calibrate` shares out."""

from __future__ import annotations

from typing import NamedTuple

from jaxspc.charts.base import Chart
from jaxspc.processes import Process


class Alone(NamedTuple):
    """One part as a chart by itself. The one field that it lacks is the whole chart's `field`."""

    field: str
    chart: Chart
    process: Process


class TwoParts(Chart):
    def alone(self, process: Process) -> tuple[Alone, ...]:
        """Both parts if each lacks one field, and otherwise none."""
        raise NotImplementedError
