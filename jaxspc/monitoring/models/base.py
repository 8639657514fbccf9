"""A data model is a kind of data: it says how to fit them, chart them and check them.

Streams, phases, exclusions, saved states and all reports know a kind of data only through this
interface. A run calls its methods in the order in which they stand here.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import repeat
from typing import ClassVar, NamedTuple

import numpy as np

from jaxspc.charts import Chart, Cusum, CusumPair, Ewma
from jaxspc.exact import arl
from jaxspc.exact.one_d.two_sided import rates_add_up
from jaxspc.io.samples import Samples
from jaxspc.monitoring.cache import cached
from jaxspc.monitoring.default_charts import Designed, ready_chart
from jaxspc.monitoring.dynamic import discretised
from jaxspc.monitoring.findings import Finding
from jaxspc.monitoring.observations import Observations
from jaxspc.monitoring.scan import Scanned
from jaxspc.monitoring.settings import Settings
from jaxspc.monitoring.signals import Series, distinct_names, in_user_units
from jaxspc.monitoring.spread import Spread
from jaxspc.monitoring.state import InControl, State
from jaxspc.numerics.carrying import Law
from jaxspc.processes import Normal, Process


class Guarantee(enum.Enum):
    """This says how a limit is widened to allow for the error of a baseline."""

    UNAVAILABLE = enum.auto()
    NORMAL_THEORY = enum.auto()
    BOOTSTRAP = enum.auto()


class Fit(NamedTuple):
    """A fit holds the in-control process, and any reasons to doubt it."""

    in_control: InControl
    findings: Sequence[Finding | str] = ()


class ChartInput(NamedTuple):
    """This holds the chart that is run, and the input that it takes at each sample."""

    chart: Chart
    # The shape of one observation.
    shape: tuple[int, ...]
    # For dynamic limits, this yields the in-control distribution of each sample's observation.
    distributions: Callable[[], Iterable[Law]]


class Statistics(NamedTuple):
    """This holds what is shown of a run, in the user's units."""

    series: list[Series]
    # The R, S or moving-range chart, where the spread is free to change apart from the level.
    spread: Spread | None = None
    # For vectors, each variable's signed share of the statistic, by name.
    contributions: dict[str, np.ndarray] | None = None


class Bounds(NamedTuple):
    """This holds the least and greatest values that can occur, each None where there is no end."""

    low: float | None = None
    high: float | None = None


class Events(NamedTuple):
    """This holds the total of the events in the data, and the total that is expected in control."""

    observed: float
    expected: float


class Estimates:
    """The base of the numbers that say what is in control. `report.estimates` words them."""


class Description(NamedTuple):
    """A description tells reports about the data and the in-control process."""

    estimates: Estimates
    # What the values that are shown are, such as "rate of falls".
    quantity: str | None
    sizes: np.ndarray
    has_subgroups: bool
    # A mean, proportion or rate that is not merely that of a given process.
    target: float | np.ndarray | None = None
    # The standard deviation of one value, where the values are standardised by it.
    sigma: float | None = None
    # The in-control level of the values that are shown.
    centre: float | None = None
    bounds: Bounds = Bounds()
    # The chart's usual name on such data, such as "p".
    chart_name: str | None = None
    # What the in-control ARL rests on, such as "on the residuals".
    arl_assumption: str | None = None
    # Why there is no exact ATS for variable intervals, if there is none.
    ats_obstacle: str | None = None
    events: Events | None = None
    # This computes further columns for the exported table. Results are pickled, so no closure.
    columns: Callable[[], dict[str, np.ndarray]] = dict

    @classmethod
    def of(cls, data: Samples, estimates: Estimates) -> Description:
        """Describe samples that are shown as they are."""
        return cls(estimates, data.name, data.sizes, data.owners is not None)


@cached
def exact_arl(chart: Chart, process: Process | None) -> float:
    """Return the zero-state ARL, on standard normal observations if there is no process."""
    # A subclass may have another recursion than that of its `sides`.
    if type(chart) is CusumPair and process is not None and rates_add_up(chart, process):
        # `default_charts` makes this pair, and has compiled each side's ARL already.
        return 1 / sum(1 / float(arl(side, process)) for side in chart.sides())
    return float(arl(chart, 0.0 if process is None else process))


def present(*checked: Finding | None) -> list[Finding]:
    """Return the findings of those checks that found something."""
    return [finding for finding in checked if finding is not None]


class DataModel:
    """The base of every kind of data. It holds nothing: what a run has learnt is in its `State`.

    A subclass defines `fit`, `observe` and `describe`, and is listed in `models.MODELS`. `data` are
    the samples of one phase of one stream, with their further columns in `data.sides`.
    """

    # A run asks for this model by its name in `process=`, by a chart or a process of one of these
    # classes, or by a further column in one of these roles (given with what the column holds).
    name: ClassVar[str | None] = None
    classes: ClassVar[tuple[type, ...]] = ()
    roles: ClassVar[Mapping[str, str]] = {}
    # The fields that may follow the name, as in "binomial:50", while the others are estimated.
    given_fields: ClassVar[tuple[str, ...]] = ()
    guarantee: ClassVar[Guarantee] = Guarantee.NORMAL_THEORY
    # Whether the baseline's values set the level in control, so that a signal among them matters.
    estimates_level: ClassVar[bool] = True
    # Whether a chart that was designed for one baseline suits another, but for its limit.
    is_unitless: ClassVar[bool] = False
    # Whether the chart takes standardised residuals, and not values of the state's process.
    charts_residuals: ClassVar[bool] = False
    # What dynamic limits are put on where no chart is given: without and with `change_to`.
    dynamic_chart: ClassVar[Chart] = Ewma()
    dynamic_chart_for_change: ClassVar[Chart] = Cusum()

    def prepare(self, settings: Settings, data: Samples) -> tuple[Settings, Samples]:
        """Check a whole stream's settings and samples, and put them in this model's form."""
        return settings, data

    def fit(self, settings: Settings, baseline: Samples | None, data: Samples) -> Fit:
        """Find the process in control. Excluded samples are missing from the `baseline`."""
        raise NotImplementedError

    def design(self, settings: Settings, in_control: InControl, data: Samples) -> Designed:
        """Return the chart to run, and notes on whatever had to be chosen."""
        return ready_chart(settings.chart, in_control.process, settings.arl0, settings.change_to)

    def observe(self, state: State, data: Samples) -> Observations:
        """Return what the chart is fed, and the way back to the user's units."""
        raise NotImplementedError

    def chart_input(self, state: State, data: Samples) -> ChartInput:
        """Return the chart that takes those observations: a plain CUSUM, say, for scores."""
        process = None if self.charts_residuals else state.process
        return ChartInput(state.chart, (), lambda: repeat(discretised(process or Normal())))

    def statistics(
        self, state: State, data: Samples, observations: Observations, scanned: Scanned
    ) -> Statistics:
        """Turn the chart's tracks into the statistics that are shown."""
        named = zip(scanned.traces, distinct_names(scanned.traces), strict=True)
        return Statistics([in_user_units(trace, observations, name) for trace, name in named])

    def check(self, state: State, data: Samples, observations: Observations) -> list[Finding]:
        """Find signs that the data are not of this kind."""
        return []

    def describe(self, state: State, data: Samples) -> Description:
        """Return what the reports say of the data, of which there may be none."""
        raise NotImplementedError

    def arl0(self, state: State, data: Samples) -> float:
        """Return the in-control ARL, or raise a ValueError that says why there is none."""
        return exact_arl(state.chart, None if self.charts_residuals else state.process)
