"""States an economic design as a `DesignProblem`, for one sample size."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.core import Real, RealArray
from jaxspc.design.constraints import ArlFloor
from jaxspc.design.economic.costs import Costs
from jaxspc.design.economic.exact import exact_cost
from jaxspc.design.problem import DesignProblem, Evaluator, Objective
from jaxspc.processes import Change, Normal, Process


class CostPerHour(Objective):
    """The long-run cost of charting samples of this size at this interval."""

    change: Change
    costs: Costs
    sample_size: Real
    interval: Real

    def value(self, chart: Chart, process: Process, evaluator: Evaluator) -> Real:
        return exact_cost(chart, self.change, self.costs, self.sample_size, self.interval).total


EconomicProblem = DesignProblem[CostPerHour]


def economic_problem(chart: Chart, cost: CostPerHour, min_arl0: Real | None) -> EconomicProblem:
    """Return the problem for a chart of standardised means."""
    floors = () if min_arl0 is None else (ArlFloor(min_arl0),)
    return DesignProblem(chart, Normal(), floors, cost, {})


def with_sample_size(problem: EconomicProblem, sample_size: int) -> EconomicProblem:
    return problem.with_objective(replace(problem.objective, sample_size=float(sample_size)))


def floor_of(problem: EconomicProblem) -> float | None:
    """Return the least in-control ARL that is allowed, if there is one."""
    return next((float(floor.arl) for floor in problem.constraints_of(ArlFloor)), None)


class FieldsAndInterval(NamedTuple):
    """The entries of an optimiser's vector: the chart's missing fields, and then the interval.

    Attributes:
        is_logarithm: for each entry, whether it is the logarithm of a positive quantity.
    """

    names: tuple[str, ...]
    is_logarithm: tuple[bool, ...]

    def point_of(self, values: Iterable[float]) -> np.ndarray:
        pairs = zip(values, self.is_logarithm, strict=True)
        return np.array([np.log(value) if is_log else value for value, is_log in pairs])

    def placed(self, problem: EconomicProblem, point: RealArray) -> EconomicProblem:
        *fields, interval = (
            jnp.exp(point[index]) if is_log else point[index]
            for index, is_log in enumerate(self.is_logarithm)
        )
        problem = problem.with_fields(dict(zip(self.names, fields, strict=True)))
        return problem.with_objective(replace(problem.objective, interval=interval))


class SearchSpace(NamedTuple):
    """An optimiser's variables and their bounds. A fixed interval has equal bounds."""

    variables: FieldsAndInterval
    low: np.ndarray
    high: np.ndarray

    def clip(self, point: np.ndarray) -> np.ndarray:
        return np.clip(point, self.low, self.high)
