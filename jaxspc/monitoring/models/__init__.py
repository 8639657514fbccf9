"""Each kind of data is one `DataModel`, in a file of its own and listed here."""

from __future__ import annotations

from collections.abc import Collection

from jaxspc.charts import Chart
from jaxspc.core import suggestion
from jaxspc.io.samples import Samples
from jaxspc.monitoring.models.autoregressive import Autoregressive
from jaxspc.monitoring.models.base import DataModel
from jaxspc.monitoring.models.empirical import EmpiricalValues
from jaxspc.monitoring.models.measurements import Measurements
from jaxspc.monitoring.models.pairs import MeansAndVariances, ValuesAndRanges
from jaxspc.monitoring.models.rates import (
    BinomialRate,
    ExponentialMean,
    GammaMean,
    GeometricRate,
    NegativeBinomialMean,
    PoissonRate,
)
from jaxspc.monitoring.models.risk import RiskAdjusted
from jaxspc.monitoring.models.sized import Sized
from jaxspc.monitoring.models.stated import Stated
from jaxspc.monitoring.models.vectors import Vectors
from jaxspc.monitoring.settings import Settings, takes_vectors
from jaxspc.monitoring.state import State
from jaxspc.processes import Process

__all__ = ["ESTIMATED", "MODELS", "DataModel", "model_for", "model_of"]

# The models that `process=` names, in the order in which the help lists them.
_NAMED = (
    PoissonRate(),
    BinomialRate(),
    NegativeBinomialMean(),
    Sized(),
    GeometricRate(),
    ExponentialMean(),
    GammaMean(),
    Autoregressive(),
    EmpiricalValues(),
)
ESTIMATED: dict[str, DataModel] = {model.name: model for model in _NAMED if model.name}
VECTORS, STATED, RANGES, MEASUREMENTS = Vectors(), Stated(), ValuesAndRanges(), Measurements()
# A run takes the first of these that it asks for. A column or a chart that needs a model of its own
# outranks the name of a process: "poisson" with an exposure is for `Sized`.
MODELS = (RiskAdjusted(), Sized(), VECTORS, MeansAndVariances(), *_NAMED)


def _resolve(
    chart: Chart | None,
    process: Process | None,
    name: str | None,
    roles: Collection[str],
    is_vector: bool,
    is_standardised: bool,
) -> DataModel:
    """Choose the data model. `name` is that of a process to estimate, as in "binomial:50"."""
    name = name and name.partition(":")[0]
    for model in MODELS:
        if (
            (name is not None and name == model.name)
            or isinstance(chart, model.classes)
            or isinstance(process, model.classes)
            or not model.roles.keys().isdisjoint(roles)
            or (is_vector and model is VECTORS)
        ):
            return model
    if name is not None:
        raise ValueError(
            "process must be the in-control one, as in Poisson(4), or the name of one to estimate "
            f"from the baseline: {', '.join(ESTIMATED)}; got {name!r}{suggestion(name, ESTIMATED)}"
        )
    if process is not None and not is_standardised:
        return STATED
    return RANGES if chart is not None and chart.has_spread_part else MEASUREMENTS


def model_for(settings: Settings, data: Samples) -> DataModel:
    """Return the data model that a new run asks for."""
    chart, process = settings.chart, settings.process
    return _resolve(
        chart,
        settings.given_process,
        name=process if isinstance(process, str) else None,
        roles=data.sides,
        is_vector=bool(data.components) or takes_vectors(chart, process),
        is_standardised=settings.gives_level,
    )


def model_of(state: State) -> DataModel:
    """Return the data model of a saved run."""
    return _resolve(
        state.chart,
        state.process,
        name=state.model,
        roles=[state.denominators.role] if state.denominators else [],
        is_vector=bool(state.components),
        is_standardised=state.target is not None,
    )
