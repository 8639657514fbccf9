"""The settings of a run are the arguments of `monitor` that do not concern reading the data."""

from __future__ import annotations

from typing import NamedTuple

from jaxspc.charts import Chart
from jaxspc.charts.base import require_chart
from jaxspc.charts.randomised import NO_VERDICT, is_randomised
from jaxspc.core import Domain, batch_shape, is_traced, is_user_defined, one_of, require_complete
from jaxspc.monitoring.baseline import Baseline, single
from jaxspc.monitoring.covariance import Matrix, Vector, VectorBaseline
from jaxspc.monitoring.state import State
from jaxspc.monitoring.window import Excluded, Span
from jaxspc.processes import ObservationKind, Process


class Settings(NamedTuple):
    """The settings say how one stream is monitored. The fields are described in `monitor`.

    `process` is a process, or the name of one to be estimated. For vectors, `sigma` is their
    covariance.
    """

    chart: Chart | None = None
    process: Process | str | None = None
    target: float | Vector | None = None
    sigma: float | Matrix | None = None
    baseline: Span | Baseline | VectorBaseline | None = None
    estimator: str | None = None
    exclude: Excluded | None = None
    state: State | None = None
    arl0: float | None = None
    change_to: float | None = None
    units: str = "sigma"
    guarantee: float | None = None
    restart: bool | None = None
    count_spread: bool | None = None
    dynamic: bool | None = None

    @property
    def given_process(self) -> Process | None:
        """The process, unless it is only named."""
        return None if isinstance(self.process, str) else self.process

    @property
    def gives_level(self) -> bool:
        """Whether a target, a sigma or a baseline is given."""
        return not (self.target is None and self.sigma is None and self.baseline is None)

    @property
    def gives_normal_estimates(self) -> bool:
        """Whether a target, a sigma or its estimator is given, which most models refuse."""
        return not (self.target is None and self.sigma is None and self.estimator is None)

    def checked(self, continues_dynamic: bool) -> Settings:
        """Refuse settings that are invalid whatever the data, and make the numbers floats."""
        if not isinstance(self.process, Process | str | None):
            raise ValueError(
                f"process must be the in-control one, as in Poisson(4); got {self.process!r}"
            )
        chart, process = self.chart, self.given_process
        if chart is not None:
            require_chart(chart)
            if is_randomised(chart):
                raise ValueError(NO_VERDICT)
        if is_traced((chart, process)):
            raise ValueError("monitor needs a concrete chart: call it outside jit, vmap and grad")
        if shape := batch_shape((chart, process)):
            raise ValueError(
                f"monitor takes one chart and one process, got a batch of shape {shape}"
            )
        if process is not None:
            require_complete(process)
        if chart is not None and not (continues_dynamic or self._completes(chart)):
            require_complete(chart)
        one_of(self.units, "units", ("sigma", "data"))
        one_of(self.count_spread, "count_spread", (None, False, True))
        one_of(self.dynamic, "dynamic", (None, False, True))
        if self.dynamic and self.guarantee is not None:
            raise ValueError(
                "guarantee widens a fixed limit, so it does not go with dynamic limits"
            )
        return self._replace(
            arl0=_optional(self.arl0, "arl0", Domain(1)),
            change_to=_optional(self.change_to, "change_to", Domain()),
            guarantee=_optional(self.guarantee, "guarantee", Domain(0, 1)),
        )

    def _completes(self, chart: Chart) -> bool:
        """Tell whether these settings say how to fill in what the chart lacks."""
        return (
            self.arl0 is not None
            or self.change_to is not None
            or isinstance(self.process, str)
            or bool(self.dynamic)
            or chart.observation_kind is ObservationKind.RISK_AND_OUTCOME
            or chart.missing() == ["warning"]
        )


def _optional(value: float | None, name: str, domain: Domain) -> float | None:
    return None if value is None else single(value, name, domain)


def takes_vectors(chart: Chart | None, process: Process | str | None) -> bool:
    """Tell whether a chart or a process asks for each row to be read as one vector."""
    if isinstance(process, Process) and process.observation_kind is ObservationKind.VECTOR:
        return True
    return isinstance(chart, Chart) and chart.unwrapped().observation_kind is ObservationKind.VECTOR


def takes_gaps(process: Process | str | None) -> bool:
    """Tell whether a process, or its name, is one of the gaps between events."""
    if isinstance(process, str):
        return process.partition(":")[0] in ("geometric", "exponential", "gamma")
    return (
        isinstance(process, Process)
        and process.is_time_between_events
        and not is_user_defined(process)
    )
