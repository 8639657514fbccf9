"""Distributions that users write."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jaxspc as spc

CHART = spc.Shewhart(3, center=2, scale=1, sided="upper")


class Failures(spc.Process):
    """Geometric counts, or with `step` their multiples."""

    p: float = spc.parameter(above=0, below=1)
    step: float = spc.parameter(default=1.0)
    discrete = True

    def pdf(self, x):
        return jnp.where(
            (x >= 0) & (x % self.step == 0), self.p * (1 - self.p) ** (x / self.step), 0
        )

    def cdf(self, x):
        return jnp.where(x >= 0, 1 - (1 - self.p) ** (jnp.floor(x / self.step) + 1), 0.0)

    def moments(self):
        return self.step * (1 - self.p) / self.p, self.step * (1 - self.p) ** 0.5 / self.p


class Waits(spc.Process):
    """Exponential times, with faults that the last three fields switch on."""

    mean: float = spc.parameter(default=1.0, above=0)
    pdf_factor: float = spc.parameter(default=1.0)
    sf_factor: float = spc.parameter(default=1.0)
    edge: float = spc.parameter(default=0.0)

    def pdf(self, x):
        return self.pdf_factor * (1 - self.cdf(x)) / self.mean * (x >= 0)

    def cdf(self, x):
        return -jnp.expm1(-jnp.maximum(x, 0) / self.mean)

    def sf(self, x):
        return self.sf_factor * (1 - self.cdf(x))

    def moments(self):
        return self.mean, self.mean

    def support(self):
        return self.edge, None


class Located(spc.Process):
    loc: float = spc.parameter(default=0.0)


def test_counts_are_drawn_through_the_default_quantile():
    p = np.array([1e-9, 0.29, 0.31, 0.5, 0.99, 1 - 1e-9])
    np.testing.assert_array_equal(Failures(0.3).quantile(p), stats.geom(0.3).ppf(p) - 1)
    runs = spc.simulate(CHART, Failures(0.3), key=jax.random.key(0), runs=4000)
    assert abs(runs.mean - 0.7**-6) < 4 * runs.stderr
    assert float(spc.arl(CHART, Failures(0.3))) == approx(0.7**-6)


@pytest.mark.parametrize(
    ("process", "fault"),
    [
        (Failures(0.3, 0.5), "pdf and its cdf disagree.*whole numbers"),
        (Waits(pdf_factor=1.01), "pdf and its cdf disagree"),
        (Waits(sf_factor=0.9), "sf and its cdf disagree"),
        (Waits(edge=0.1), r"support\(\) and its cdf disagree"),
    ],
)
def test_methods_that_disagree_are_named(process, fault):
    with pytest.raises(ValueError, match=fault):
        spc.arl(CHART, process)


def test_under_a_trace_only_the_faulty_element_is_nan():
    found = jax.jit(spc.arl)(CHART, Waits(pdf_factor=np.array([1.0, 2.0])))
    np.testing.assert_allclose(found, [np.exp(5), np.nan])


def test_a_missing_centre_is_warned_of_unless_the_data_may_be_standard():
    for process in (Waits(), Failures(0.3)):
        with pytest.warns(UserWarning, match="0 and 1 were taken"):
            spc.Ewma(0.1, 2.7).check_process(process)
    with warnings.catch_warnings(action="error"):
        spc.Ewma(0.1, 2.7).check_process(Located(3.0))
        CHART.check_process(Waits())
