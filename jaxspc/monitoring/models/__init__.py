"""What the data are like in control. A new kind of data is one `DataModel`, listed here."""

from __future__ import annotations

from typing import Any

from jaxspc.charts import Individuals, Joint
from jaxspc.core import suggestion
from jaxspc.monitoring.models.autoregressive import Autoregressive
from jaxspc.monitoring.models.base import DataModel, Standard
from jaxspc.monitoring.models.empirical import EmpiricalValues
from jaxspc.monitoring.models.measurements import Measurements
from jaxspc.monitoring.models.pairs import MeansAndVariances, ValuesAndRanges
from jaxspc.monitoring.models.rare import takes_gaps
from jaxspc.monitoring.models.rates import (
    BinomialRate,
    ExponentialMean,
    GammaMean,
    GeometricRate,
    NegativeBinomialMean,
    PoissonRate,
)
from jaxspc.monitoring.models.risk import RiskAdjusted, has_risks
from jaxspc.monitoring.models.sized import LANEY, Sized, has_sizes
from jaxspc.monitoring.models.stated import Stated
from jaxspc.monitoring.models.vectors import Vectors, takes_vectors
from jaxspc.monitoring.settings import Request
from jaxspc.monitoring.state import State

SIZED = Sized()
# By the name that `--process` takes without numbers.
ESTIMATED: dict[str, DataModel] = {
    "poisson": PoissonRate(),
    "binomial": BinomialRate(),
    "negative-binomial": NegativeBinomialMean(),
    LANEY: SIZED,
    "geometric": GeometricRate(),
    "exponential": ExponentialMean(),
    "gamma": GammaMean(),
    "ar1": Autoregressive(),
    "empirical": EmpiricalValues(),
}
MEASUREMENTS, STATED, RISKS = Measurements(), Stated(), RiskAdjusted()
VECTORS, PAIRS, RANGES = Vectors(), MeansAndVariances(), ValuesAndRanges()


def _named(name: Any) -> DataModel:
    if name not in ESTIMATED:
        raise ValueError(
            "process must be the in-control one, as in Poisson(4), or the name of one to estimate "
            f"from the baseline: {', '.join(ESTIMATED)}; got {name!r}{suggestion(name, ESTIMATED)}"
        )
    return ESTIMATED[name]


def _measurements(chart: Any) -> DataModel:
    return RANGES if isinstance(chart, Individuals) else MEASUREMENTS


def model_for(request: Request) -> DataModel:
    """The model that a new run asks for."""
    if "risk" in request.sides or has_risks(request.chart, request.process):
        return RISKS
    if has_sizes(request):
        return SIZED
    if takes_vectors(request.chart, request.process) or request.components:
        return VECTORS
    if isinstance(request.chart, Joint):
        return PAIRS
    if isinstance(request.process, str):
        return _named(request.process.partition(":")[0])
    unstandardised = all(one is None for one in (request.target, request.sigma, request.baseline))
    return (
        STATED if request.process is not None and unstandardised else _measurements(request.chart)
    )


def model_of(state: State) -> DataModel:
    """The model of a run that has begun."""
    if has_risks(state.chart, state.process):
        return RISKS
    if state.denominators is not None:
        return SIZED
    if state.components or isinstance(state.chart, Joint):
        return VECTORS if state.components else PAIRS
    if state.model is not None:
        return _named(state.model.partition(":")[0])
    return STATED if state.target is None else _measurements(state.chart)


__all__ = ["ESTIMATED", "Model", "Standard", "model_for", "model_of", "takes_gaps", "takes_vectors"]
