"""In float32 a result is right to 1e-3, or refused."""

import jax
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jaxspc as spc
from jaxspc.charts.rounding import precise_enough


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    ("process", "law"),
    [
        (spc.Binomial(50_000, 0.001), stats.binom(50_000, 0.001)),
        (spc.Binomial(20_000, 0.4), stats.binom(20_000, 0.4)),
        (spc.Binomial(5, 0.75), stats.binom(5, 0.75)),
        (spc.Poisson(20_000), stats.poisson(20_000)),
        (spc.Poisson(0.3), stats.poisson(0.3)),
        (spc.SampleVariance(20_000), stats.gamma(10_000, scale=1e-4)),
        (spc.SampleVariance(3), stats.gamma(1.5, scale=1 / 1.5)),
        (spc.StudentT(20_000), stats.t(20_000)),
        (spc.StudentT(3), stats.t(3)),
    ],
    ids=lambda one: repr(one) if isinstance(one, spc.Process) else "",
)
def test_probabilities_keep_their_digits(float32, process, law):
    x = law.ppf([1e-6, 1e-3, 0.1, 0.5, 0.6, 0.99, 0.999, 1 - 1e-6]).astype(np.float32)
    found = jax.jit(lambda one, x: (one.pdf(x), one.cdf(x), one.sf(x)))(process, x)
    x = x.astype(float)
    expected = (law.pmf if process.discrete else law.pdf)(x), law.cdf(x), law.sf(x)
    np.testing.assert_allclose(found, expected, rtol=2e-4)


def test_a_cusum_on_many_trials(float32):
    states, law = np.arange(31), stats.binom(50_000, 0.001)
    moves = law.pmf(states - states[:, None] + 55)
    moves[:, 0] = law.cdf(55 - states)
    expected = np.linalg.solve(np.eye(31) - moves, np.ones(31))[0]
    found = spc.arl(spc.Cusum(55, 30), spc.Binomial(50_000, 0.001))
    assert float(found) == approx(expected, rel=1e-4)


def test_a_level_far_above_the_spread_is_refused(float32):
    chart, process = spc.Ewma(0.02, 2.3, center=1e4, scale=0.01), spc.Normal(1e4, 0.01)
    with pytest.raises(ValueError, match="float32 is too coarse"):
        spc.simulate(chart, process, key=jax.random.key(0), runs=10)
    with pytest.raises(ValueError, match="float32 is too coarse"):
        spc.arl(chart, process)


def test_under_a_trace_such_an_element_is_nan(float32):
    def arl(center):
        return spc.arl(spc.Shewhart(3, center=center, scale=0.01), spc.Normal(center, 0.01))

    found = jax.jit(arl)(np.array([1.0, 1e4], np.float32))
    np.testing.assert_allclose(found, [370.398, np.nan], rtol=1e-3)


def test_monitoring_loses_nothing(float32):
    chart = spc.Cusum(jax.numpy.float32(5.7), jax.numpy.float32(2.3))
    assert spc.monitor(chart, [8], process=spc.Poisson(4)).in_control
    chart = spc.Shewhart(3, center=1e4, scale=1e-4)
    result = spc.monitor(chart, [10000.0003, 10000.00031], process=spc.Normal(1e4, 1e-4))
    assert [signal.sample for signal in result.signals] == [2]


class OwnEwma(spc.Chart):
    center: float = spc.parameter()

    def recursion(self):
        limits = {"lower": self.center - 0.23, "upper": self.center + 0.23}
        return spc.Recursion(lambda y, x: 0.98 * y + 0.02 * x, start=self.center, **limits)


def test_a_users_statistic_far_from_zero_is_refused(float32):
    assert precise_enough(OwnEwma(1.0), spc.Normal(1.0))
    with pytest.raises(ValueError, match="float32 is too coarse"):
        spc.arl(OwnEwma(500.0), spc.Normal(500.0))
    with pytest.raises(ValueError, match="float32 is too coarse"):
        spc.estimate_gradient(OwnEwma(500.0), spc.Normal(500.0), key=0, runs=10)


@pytest.mark.parametrize(
    "call",
    [
        lambda: spc.arl(spc.Shewhart(4.5), spc.Change(0.0, 1.0, spc.Exponential(5e4))),
        lambda: spc.arl(spc.Cusum(2e-4, 2.5), spc.Binomial(1, 1e-4), nodes=8),
        lambda: spc.run_length(spc.Cusum(0.5, 40), 6.0, nodes=94).third_moment,
    ],
    ids=["a long walk", "rare events", "a moment that cancels"],
)
def test_accumulated_rounding_is_refused(float32, call):
    with pytest.raises(ValueError, match="float32"):
        call()


def test_every_matrix_product_asks_for_full_precision(float32):
    def work(lam):
        chart = spc.calibrate(spc.Ewma(lam), 300)
        return spc.arl(chart, 1.0, start="steady") + spc.run_length(chart).cdf(50)

    text = jax.jit(jax.value_and_grad(work)).lower(0.1).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert jax.config.jax_default_matmul_precision is None
