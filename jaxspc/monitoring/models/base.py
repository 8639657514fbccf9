"""The seam between a kind of data and the rest of monitoring.

Streams, phases, exclusions, saved states, verdicts, pictures and exports know a kind of data only
through these methods.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import repeat
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jaxspc.charts.base import Chart, require_runnable
from jaxspc.charts.cusum_pair import CusumPair
from jaxspc.charts.ewma import Ewma
from jaxspc.exact import arl
from jaxspc.exact.one_d.two_sided import rates_add_up
from jaxspc.monitoring.cache import cached
from jaxspc.monitoring.default_charts import completed
from jaxspc.monitoring.laws import law_of
from jaxspc.monitoring.observations import Observations, location_and_scale
from jaxspc.monitoring.signals import Series, distinct_names, in_user_units
from jaxspc.numerics.carrying import Law
from jaxspc.processes import Normal, Process

if TYPE_CHECKING:
    from jaxspc.io.samples import Samples
    from jaxspc.monitoring.scan import Scanned
    from jaxspc.monitoring.settings import Request
    from jaxspc.monitoring.spread import Spread
    from jaxspc.monitoring.state import State


class Standard(NamedTuple):
    """The process in control, as the fields of the same names in a `State` keep it."""

    process: Process | None = None
    target: Any = None
    sigma: Any = None
    baseline: Any = None
    estimated: str | None = None
    model: str | None = None
    components: tuple[str, ...] = ()
    denominators: Any = None

    @classmethod
    def of(cls, state: State) -> Standard:
        return cls(*(getattr(state, name) for name in cls._fields))


@cached
def exact_arl(chart: Chart, process: Process | None) -> float:
    if isinstance(chart, CusumPair) and process is not None and rates_add_up(chart, process):
        # The design has compiled each side's ARL already.
        return 1 / sum(1 / float(arl(side, process)) for side in chart.sides())
    return float(arl(chart, 0.0 if process is None else process))


@cached
def ready_chart(
    chart: Chart | None, process: Process | None, arl0: float | None, change_to: float | None
) -> tuple[Chart, tuple[str, ...]]:
    """The chart completed for observations from this process, centred on it, and checked."""
    basis = Normal() if process is None and change_to is not None else process
    chart, notes = completed(chart, basis, arl0, change_to)
    if process is not None:
        moments = location_and_scale(process)
        if moments is not None and not (process.standardised and moments == (0.0, 1.0)):
            chart = chart.centred_on(process)
    require_runnable(chart, Normal() if process is None else process)
    return chart, notes


class DataModel:
    """A kind of data. It holds nothing: what a run has learnt is in its `State`.

    `data` are the samples of one phase of one stream, with their side columns in `data.sides`.
    """

    # The fields that may follow its name, as in "binomial:50", while the others are estimated.
    given_fields: ClassVar[tuple[str, ...]] = ()
    # Whether a limit can be widened to allow for the error of a baseline.
    guarantees: ClassVar[bool] = True
    # Whether the baseline's values set the level in control, so that a signal among them matters.
    estimates_level: ClassVar[bool] = True
    # Whether a chart that was designed for one baseline suits another, but for its limit.
    is_unitless: ClassVar[bool] = False
    # Widens a limit by a means of the model's own: takes a state, an ARL and a probability.
    widened: Callable[[State, float, float], Chart] | None = None
    # What `dynamic=True` runs where no chart is given.
    dynamic_chart: ClassVar[Chart] = Ewma()

    def prepare(self, request: Request, data: Samples) -> tuple[Request, Samples]:
        """A whole stream's request and samples, with whatever depends on their form settled."""
        return request, data

    def fit(self, request: Request, baseline: Samples | None) -> tuple[Standard, list[str]]:
        """The process in control, and warnings about it. Excluded samples are missing."""
        raise NotImplementedError

    def completed(self, standard: Standard, data: Samples) -> Standard:
        """With whatever is taken from the first samples, for want of a baseline."""
        return standard

    def charted(self, standard: Standard) -> Process | None:
        """The process of the chart's observations; None where they are standardised."""
        return standard.process

    def chart(
        self, request: Request, standard: Standard, data: Samples
    ) -> tuple[Chart, tuple[str, ...]]:
        """The chart to run, and notes on whatever had to be designed."""
        return ready_chart(request.chart, standard.process, request.arl0, request.change_to)

    def observe(self, start: State, data: Samples) -> Observations:
        """What the chart is fed, and the way back to the user's units."""
        raise NotImplementedError

    def fed(self, start: State) -> Chart:
        """The chart that takes those observations: a plain CUSUM, say, where they are scores."""
        return start.chart

    def laws(self, start: State, data: Samples) -> Iterable[Law]:
        """For dynamic limits, the distribution in control of each sample's observation."""
        return repeat(law_of(self.charted(Standard.of(start)) or Normal()))

    def shape(self, start: State) -> tuple[int, ...]:
        """That of one observation."""
        return ()

    def series(self, start: State, observations: Observations, scanned: Scanned) -> list[Series]:
        """The chart's statistics as they are shown."""
        named = zip(scanned.traces, distinct_names(scanned.traces), strict=True)
        return [in_user_units(trace, observations, name) for trace, name in named]

    def contributions(self, start: State, observations: Observations, scanned: Scanned) -> Any:
        """Where a sample is a vector, each variable's signed share of the statistic, by name."""
        return None

    def grouping(self, data: Samples) -> tuple[Any, bool]:
        """Each sample's size, and whether the samples are subgroups."""
        return data.sizes, data.owners is not None

    def arl0(self, start: State, data: Samples) -> float:
        """The in-control ARL that the verdict states; a ValueError says why there is none."""
        return exact_arl(start.chart, self.charted(Standard.of(start)))

    def arl_basis(self, start: State) -> str:
        """What else that ARL rests on, as a clause of the verdict."""
        return ""

    def kind(self, start: State) -> str | None:
        """The chart's usual name on such data, such as "p"."""
        return None

    def quantity(self, start: State, name: str | None) -> str | None:
        """What the values that are shown are, given the name of the data."""
        return name

    def doubts(self, start: State, data: Samples, observations: Observations) -> list[str]:
        """Warnings that the data are not of this kind."""
        return []

    def spread(self, start: State, data: Samples) -> Spread | None:
        """The chart of the spread, where that is free to change apart from the level."""
        return None

    def target(self, start: State) -> float | None:
        """The verdict's `target`: a mean, proportion or rate that is not just a given process's."""
        return start.target

    def sigma(self, start: State) -> float | None:
        """The standard deviation of one value, where the values are standardised by it."""
        return start.sigma

    def centre(self, start: State) -> float | None:
        """The in-control level of the values that are shown."""
        return start.target

    def bounds(self, start: State, data: Samples) -> tuple[Any, Any]:
        """The least and greatest values that can occur; None where there is no end."""
        return None, None

    def findings(self, start: State, data: Samples) -> list[tuple[str, str]]:
        """Further lines of the verdict, on these samples."""
        return []

    def columns(self, start: State, data: Samples) -> dict[str, Any]:
        """Further columns of the exported table."""
        return {}

    def facts(self, start: State, source: str) -> list[tuple[str, str]]:
        """The verdict's lines on the process in control. `source` names the baseline."""
        raise NotImplementedError
