"""Minimises any objective under any constraints, with gradients by automatic differentiation."""

from __future__ import annotations

import math
from functools import partial
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import Real, RealArray
from jaxspc.design.exact.evaluator import ExactEvaluator
from jaxspc.design.problem import DesignProblem, Objective
from jaxspc.numerics.constrained import Minimum, constrained_minimum
from jaxspc.runtime.programs import program

ObjectiveT = TypeVar("ObjectiveT", bound=Objective)


class Variables(Protocol[ObjectiveT]):
    """Says what the entries of an optimiser's vector mean. It must be hashable."""

    def placed(
        self, problem: DesignProblem[ObjectiveT], point: RealArray
    ) -> DesignProblem[ObjectiveT]:
        """Return the problem with its variables set from the vector."""


def _term(
    index: int | None,
    variables: Variables[ObjectiveT],
    evaluator: ExactEvaluator,
    point: RealArray,
    problem: DesignProblem[ObjectiveT],
) -> Real:
    """Return the miss of the constraint with this index; without one, the log objective."""
    chart, process, constraints, objective, _ = variables.placed(problem, point)
    if index is None:
        return jnp.log(objective.value(chart, process, evaluator))
    return constraints[index].miss(chart, process, evaluator)


@program("index", "variables", "evaluator")
def _term_and_gradient(
    index: int | None,
    variables: Variables[ObjectiveT],
    evaluator: ExactEvaluator,
    point: RealArray,
    problem: DesignProblem[ObjectiveT],
) -> tuple[Array, Array]:
    return jax.value_and_grad(partial(_term, index, variables, evaluator))(point, problem)


def minimise_constrained(
    problem: DesignProblem[ObjectiveT],
    evaluator: ExactEvaluator,
    variables: Variables[ObjectiveT],
    start: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> Minimum:
    """Return a local minimum of one concrete problem, at which no constraint's miss is below 0."""

    def term(index: int | None, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _term_and_gradient(index, variables, evaluator, point, problem)
        if np.isnan(value):
            # Outside jit the resolution is chosen to suit the chart.
            eager = jax.value_and_grad(partial(_term, index, variables, evaluator))
            value, gradient = eager(point, problem)
        return float(value), np.array(gradient, float)

    constraints = [partial(term, index) for index in range(len(problem.constraints))]
    found = constrained_minimum(partial(term, None), constraints, start, low, high)
    return found._replace(value=math.exp(found.value))
