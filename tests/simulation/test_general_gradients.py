"""The estimator for any chart and process, against exact derivatives."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from tests.own_charts import TwoSums

RUNS = 40_000


def differences(measure, model, name, step=1e-3):
    value = getattr(model.owner_of(name), name)
    low, high = (measure(model.with_fields(**{name: value + s * step})) for s in (-1, 1))
    return float(high - low) / (2 * step)


def assert_near(found, part, name, expected, precision=0.1):
    value, error = (
        getattr(pair[part].owner_of(name), name) for pair in (found.value, found.stderr)
    )
    assert abs(value - expected) < 4 * error, (name, value, error, expected)
    assert error < precision * abs(expected), (name, error, expected)


def assert_all_near(found, measure, chart, process, of_chart="", of_process=""):
    for name in of_chart.split():
        assert_near(found, 0, name, differences(lambda c: measure(c, process), chart, name))
    for name in of_process.split():
        assert_near(found, 1, name, differences(lambda p: measure(chart, p), process, name))


def two_sided(chart, process):
    return spc.arl(spc.Cusum(chart.k, chart.h, sided="two"), process)


def test_a_vector_recursion():
    chart, process = TwoSums(0.5, 2.5), spc.Normal(0.3)
    found = spc.estimate_gradient(chart, process, key=0, runs=RUNS)
    assert_all_near(found, two_sided, chart, process, "k h", "mean sd")


def shewhart_on_ar1(chart, process):
    """Nystrom's method on the standardised observation."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    z, weights = (
        (chart.limit * nodes - process.mean) / process.sd,
        chart.limit * weights / process.sd,
    )
    kernel = stats.norm.pdf(z, process.phi * z[:, None], (1 - process.phi**2) ** 0.5) * weights
    return 1 + (stats.norm.pdf(z) * weights) @ np.linalg.solve(np.eye(60) - kernel, np.ones(60))


def test_ar1_data():
    chart, process = spc.Shewhart(2.0), spc.AR1(0.7, 0.5)
    found = spc.estimate_gradient(chart, process, key=0, runs=RUNS)
    assert_all_near(found, shewhart_on_ar1, chart, process, "limit", "phi mean sd")


def test_counts_have_gradients_in_the_process_alone():
    chart, process = spc.Cusum(5, 4), spc.Poisson(4.0)
    found = spc.estimate_gradient(chart, process, key=0, runs=RUNS)
    assert found.value[0].h is None
    assert_all_near(found, spc.arl, chart, process, "", "rate")


@pytest.mark.slow
def test_runs_rules_under_a_change_at_a_random_time():
    chart, change = spc.Shewhart(3, runs=2), spc.Change(0.0, 1.0, spc.Exponential(10))
    found = spc.estimate_gradient(chart, change, key=0, runs=RUNS)
    exact = jax.grad(spc.arl, 1)(chart, change)
    for pick in (lambda c: c.after.mean, lambda c: c.time.mean, lambda c: c.interval):
        assert (
            abs(pick(found.value[1]) - pick(exact)) < 4 * pick(found.stderr[1]) < abs(pick(exact))
        )


@pytest.mark.slow
def test_the_time_to_signal_of_an_adaptive_cusum():
    chart, process = spc.Vsi(spc.AdaptiveCusum(0.2, 0.5, 1.5, 0.8), 0.1), spc.Normal(0.4)
    fields = "h lam delta_0 warning long"
    found = spc.estimate_gradient(
        chart, process, key=0, runs=4 * RUNS, measure="ats", fields=[*fields.split(), "mean"]
    )
    assert_all_near(found, spc.ats, chart, process, fields, "mean")


class Flat(spc.Process):
    end: float = spc.parameter(above=0)

    def pdf(self, x):
        return (x <= self.end) / self.end

    def support(self):
        return 0.0, self.end


def test_a_field_that_moves_the_support_has_no_likelihood_ratio():
    with pytest.raises(ValueError, match="moves the support"):
        spc.estimate_gradient(TwoSums(0.5, 2), Flat(2.0), key=0, runs=10, fields="end")


class Squares(spc.Chart):
    h: float = spc.parameter(above=0)

    def recursion(self):
        return spc.Recursion(lambda _, x: x**2, lower=0.01 * self.h, upper=self.h)


@pytest.mark.slow
def test_an_update_that_is_not_monotone():
    def exact(chart, process):
        return 1 / (stats.ncx2.sf(chart.h, 1, 0.25) + stats.ncx2.cdf(0.01 * chart.h, 1, 0.25))

    found = spc.estimate_gradient(Squares(3.0), spc.Normal(0.5), key=0, runs=RUNS, fields="h")
    assert_all_near(found, exact, Squares(3.0), None, "h")
