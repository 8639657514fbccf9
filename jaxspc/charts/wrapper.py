"""This module defines the base of charts that change one thing about another chart."""

from __future__ import annotations

from typing import ClassVar, Self

from jaxspc.charts.base import Chart, FieldRole, Opposed, Search, require_chart
from jaxspc.charts.dynamics import Dynamics
from jaxspc.charts.sampling import Sampling
from jaxspc.core import Real, part
from jaxspc.processes import Process


class Wrapper(Chart):
    """A chart that behaves like the `chart` inside it, except where a subclass says otherwise.

    Methods are forwarded. Class attributes are not: read them from `unwrapped()`.
    """

    chart: Chart = part()

    field_roles: ClassVar[dict[str, FieldRole]] = {}

    def __post_init__(self) -> None:
        require_chart(self.chart)
        super().__post_init__()

    @property
    def sided(self) -> str:
        return self.chart.side()

    def unwrapped(self) -> Chart:
        return self.chart.unwrapped()

    def recursion(self) -> Dynamics:
        return self.chart.recursion()

    def sampling(self) -> Sampling | None:
        return self.chart.sampling()

    def with_fixed_intervals(self) -> Chart:
        return self.with_fields(chart=self.chart.with_fixed_intervals())

    def units_of_fields(self) -> dict[str, str]:
        return self.chart.units_of_fields() | super().units_of_fields()

    def role_of(self, name: str) -> FieldRole | None:
        return super().role_of(name) or self.chart.role_of(name)

    def limit_field(self) -> str:
        return self.chart.limit_field()

    def opposed(self) -> Opposed | None:
        return self.chart.opposed()

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        return self.chart.search(name, arl0, process)

    def centred_on(self, process: Process) -> Self:
        return self.with_fields(chart=self.chart.centred_on(process))

    def padded(self) -> Chart:
        return self.with_fields(chart=self.chart.padded())

    def check_process(self, process: Process) -> None:
        self.chart.check_process(process)
