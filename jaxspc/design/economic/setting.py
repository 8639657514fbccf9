"""What both routes to an economic design start from, and what they return."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.base import Chart, require_chart
from jaxspc.core import Value, require_complete
from jaxspc.design.economic.costs import Costs
from jaxspc.processes import Change, Normal, Process


def require_model(chart: Any, change: Any, costs: Any) -> None:
    """Refuse arguments of the wrong kind. The chart may still lack fields."""
    require_chart(chart)
    if chart.sampling() is not None:
        raise ValueError("the cost model has one sampling interval, got a chart with Vsi")
    if not isinstance(change, Change) or not isinstance(change.time, Process):
        raise ValueError(
            "process must be a Change at a random time, such as "
            f"Change(0.0, 2.0, Exponential(20)), got {change!r}"
        )
    if not isinstance(costs, Costs):
        raise ValueError(f"costs must be a Costs, got {costs!r}")
    chart.check()
    require_complete(change)
    require_complete(costs)


def is_normal(change: Change) -> bool:
    return type(change.before) is Normal and type(change.after) is Normal


def normal_means(change: Change, sample_size: Value, interval: Value) -> Change:
    """The change in the standardised mean of a sample, were the units normal."""
    (mean, sd), (new_mean, new_sd) = change.before.moments(), change.after.moments()
    shift = jnp.sqrt(sample_size) * (new_mean - mean) / sd
    after = Normal().with_fields(mean=shift, sd=new_sd / sd)
    return change.with_fields(before=Normal(), after=after, interval=interval)


class Coordinates(NamedTuple):
    """The vector that an optimiser moves: the free fields of the chart, and the interval.

    A positive quantity is held as its logarithm. A fixed interval has equal bounds.
    """

    names: tuple[str, ...]
    logged: tuple[bool, ...]
    low: np.ndarray
    high: np.ndarray

    def unpack(self, chart: Chart, point: Value) -> tuple[Chart, Array]:
        *fields, interval = (
            jnp.exp(point[index]) if logged else point[index]
            for index, logged in enumerate(self.logged)
        )
        return chart.with_fields(**dict(zip(self.names, fields, strict=True))), interval

    def pack(self, values: Any) -> np.ndarray:
        return np.array(
            [np.log(x) if logged else x for x, logged in zip(values, self.logged, strict=True)]
        )


class Setting(NamedTuple):
    """A design problem, but for the sample size."""

    chart: Chart
    change: Change
    costs: Costs
    min_arl0: float | None
    coordinates: Coordinates


class Optimum(NamedTuple):
    """The best point for one sample size."""

    point: np.ndarray
    cost: float
    converged: bool
