"""Each kind of data is one `DataModel`, in a file of its own and listed here."""

from __future__ import annotations

from jaxspc.core import suggestion
from jaxspc.io.samples import Samples
from jaxspc.monitoring.models.autoregressive import Autoregressive
from jaxspc.monitoring.models.base import DataModel, Problem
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
from jaxspc.monitoring.settings import Settings
from jaxspc.monitoring.state import State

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
# The first that serves a run is taken. A column or a chart that needs a model of its own outranks
# the name of a process: "poisson" with an exposure is for `Sized`.
MODELS = (
    RiskAdjusted(),
    Sized(),
    Vectors(),
    MeansAndVariances(),
    *_NAMED,
    Stated(),
    ValuesAndRanges(),
    Measurements(),
)


def _resolve(problem: Problem) -> DataModel:
    for model in MODELS:
        if model.serves(problem):
            return model
    raise ValueError(
        "process must be the in-control one, as in Poisson(4), or the name of one to estimate "
        f"from the baseline: {', '.join(ESTIMATED)}; got {problem.name!r}"
        f"{suggestion(problem.name, ESTIMATED)}"
    )


def model_for(settings: Settings, data: Samples) -> DataModel:
    """Return the data model that a new run asks for."""
    process = settings.process
    problem = Problem(
        chart=settings.chart,
        process=settings.given_process,
        name=process.partition(":")[0] if isinstance(process, str) else None,
        roles=data.sides,
        is_vector=bool(data.components),
        is_standardised=settings.gives_level,
    )
    return _resolve(problem)


def model_of(state: State) -> DataModel:
    """Return the data model of a saved run."""
    problem = Problem(
        chart=state.chart,
        process=state.process,
        name=state.model and state.model.partition(":")[0],
        roles=[state.denominators.role] if state.denominators else [],
        is_vector=bool(state.components),
        is_standardised=state.target is not None,
    )
    return _resolve(problem)
