"""The design problem itself: new constraints and objectives, against closed forms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxspc as spc
from jaxspc.design import solvers
from jaxspc.design.constraints import ArlFloor
from jaxspc.design.exact.constrained import minimise_constrained
from jaxspc.design.exact.evaluator import ExactEvaluator
from jaxspc.design.problem import (
    DesignProblem,
    Equation,
    Metric,
    Objective,
    RunLengthTarget,
    calibration,
)
from jaxspc.design.simulated.evaluator import SimulatedEvaluator
from tests.closeness import approx


class ChanceOfARise(Equation):
    """A band must signal a shift of 1 at the first sample with this chance."""

    chance: float

    def miss(self, chart, process, evaluator):
        return jnp.log(self.chance * evaluator.evaluate(Metric(), chart, process.shifted(1.0)))


def band_for(chance):
    equations = RunLengthTarget("upper", 100.0), ChanceOfARise("lower", chance)
    problem = calibration(spc.ShewhartBand(), spc.Normal(), *equations)
    return solvers.solve_equations(problem, ExactEvaluator())


def test_a_new_equation_is_one_class_and_is_differentiable():
    def upper_for(chance):
        def power(upper):
            lower = stats.norm.ppf(0.01 - stats.norm.sf(upper))
            return stats.norm.sf(upper - 1) + stats.norm.cdf(lower - 1) - chance

        return optimize.brentq(power, 2.33, 5, xtol=1e-14)

    assert band_for(0.05)["upper"] == approx(upper_for(0.05), rel=1e-8)
    slope = (upper_for(0.05001) - upper_for(0.04999)) / 2e-5
    assert jax.grad(lambda chance: band_for(chance)["upper"])(0.05) == approx(slope, rel=1e-5)


class Delay(Objective):
    def value(self, chart, process, evaluator):
        return evaluator.evaluate(Metric(), chart, process.shifted(1.0))


class Limit(NamedTuple):
    def placed(self, problem, point):
        return problem.with_fields({"limit": point[0]})


def test_a_new_objective_under_a_floor():
    chart = spc.Shewhart(sided="upper")
    problem = DesignProblem(chart, spc.Normal(), (ArlFloor(200.0),), Delay(), {})
    start, low, high = np.array([[3.5], [0.1], [6.0]])
    found = minimise_constrained(problem, ExactEvaluator(), Limit(), start, low, high)
    limit = stats.norm.isf(1 / 200)
    assert found.converged and found.point[0] == approx(limit, rel=1e-8)
    assert found.value == approx(1 / stats.norm.sf(limit - 1), rel=1e-7)


@pytest.mark.parametrize("horizon", [None, 20.0])
def test_both_evaluators_give_the_same_metric(horizon):
    question = Metric(horizon=horizon), spc.Shewhart(2.0, sided="upper"), spc.Normal()
    signal = stats.norm.sf(2)
    expected = 1 / signal if horizon is None else -1 / np.log1p(-signal)
    assert ExactEvaluator().evaluate(*question) == approx(expected, rel=1e-9)
    found = SimulatedEvaluator.of(0, range(20_000)).estimate(*question)
    assert abs(found.log - np.log(expected)) < 4 * found.error < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "chart", "process"),
    [
        ("h", spc.Cusum(0.01), None),
        ("h", spc.Cusum(0.5, sided="two"), None),
        ("h", spc.Mewma(0.2), spc.MultivariateNormal(3)),
    ],
)
def test_the_derivative_uses_the_algorithm_that_found_the_limit(field, chart, process):
    def limit(arl0):
        return getattr(spc.calibrate(chart, arl0, process=process), field)

    assert jax.grad(limit)(2e4) == approx((limit(20_010.0) - limit(19_990.0)) / 20, rel=1e-5)
