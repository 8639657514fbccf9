"""The base of charts that change one thing about another chart."""

from __future__ import annotations

from typing import Any, Self

from jaxspc.charts.base import Chart, Opposed, Sampling, Search, require_chart
from jaxspc.core import Value, part
from jaxspc.processes import Process


class Wrapping(Chart):
    """Whatever a subclass does not define is as in `chart`."""

    chart: Any = part()

    def __post_init__(self) -> None:
        require_chart(self.chart)
        super().__post_init__()

    @property
    def sided(self) -> str:
        return self.chart.side()

    def sampling(self) -> Sampling | None:
        return self.chart.sampling()

    def limit_field(self) -> str:
        return self.chart.limit_field()

    def opposed(self) -> Opposed | None:
        return self.chart.opposed()

    def search(self, name: str, arl0: Value, process: Process) -> Search:
        return self.chart.search(name, arl0, process)

    def centred_on(self, process: Process) -> Self:
        return self.with_fields(chart=self.chart.centred_on(process))

    def check_process(self, process: Process) -> None:
        self.chart.check_process(process)
