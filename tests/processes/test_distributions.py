import jax
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from tests.closeness import approx

X = np.array([-40, -3, -0.5, 0.01, 0.4, 1, 2.6, 2.7, 7, 30.0])
PAIRS = [
    (spc.Normal(1, 2), stats.norm(1, 2)),
    (spc.StudentT(3.5, 0.2, 1.1), stats.t(3.5, 0.2, 1.1)),
    (spc.StudentT(200), stats.t(200)),
    (spc.Exponential(1.5), stats.expon(scale=1.5)),
    (spc.SampleVariance(3, 1.2), stats.chi2(3, scale=1.44 / 3)),
    (spc.Weibull(2, 5), stats.weibull_min(2, scale=5)),
    (spc.Poisson(4), stats.poisson(4)),
    (spc.Binomial(20, 0.1), stats.binom(20, 0.1)),
]


@pytest.mark.parametrize(("process", "other"), PAIRS, ids=[repr(pair[0]) for pair in PAIRS])
def test_both_tails_and_the_density_match_scipy(process, other):
    x = np.round(X) if process.discrete else X
    density = other.pmf if process.discrete else other.pdf
    ours = jax.jit(lambda: [process.pdf(x), process.cdf(X), process.sf(X)])()
    np.testing.assert_allclose(ours, [density(x), other.cdf(X), other.sf(X)], rtol=1e-10)


@pytest.mark.parametrize("rate", [1e-3, 0.7, 60, 1e4])
def test_poisson_tails_keep_their_digits_far_from_the_mean(rate):
    counts = np.floor(np.maximum(rate + np.linspace(-12, 25, 75) * max(rate**0.5, 1), 0))
    process = spc.Poisson(rate)
    np.testing.assert_allclose(process.sf(counts), stats.poisson.sf(counts, rate), rtol=1e-9)
    np.testing.assert_allclose(process.cdf(counts), stats.poisson.cdf(counts, rate), rtol=1e-9)


def test_likelihood_ratio_k_has_its_closed_forms():
    assert spc.likelihood_ratio_k(0.0, 1.0) == approx(0.5)
    assert spc.likelihood_ratio_k(spc.Poisson(4), 6) == approx(2 / np.log(1.5))
    assert spc.likelihood_ratio_k(spc.Poisson(4), 2, center=4) == approx(4 - 2 / np.log(2))
    assert spc.likelihood_ratio_k(spc.SampleVariance(4), 1.5) == approx(2.25 * np.log(2.25) / 1.25)
    k = spc.likelihood_ratio_k(spc.Binomial(50, 0.1), spc.Binomial(50, 0.2))
    assert k == approx(50 * np.log(0.9 / 0.8) / np.log(0.2 * 0.9 / (0.1 * 0.8)))
    with pytest.raises(ValueError, match="center must be on the in-control side"):
        spc.likelihood_ratio_k(spc.Poisson(4), 2)
    with pytest.raises(ValueError, match="not linear"):
        spc.likelihood_ratio_k(spc.StudentT(5), 1)
