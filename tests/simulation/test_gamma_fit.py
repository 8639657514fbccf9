import numpy as np
import pytest
from scipy import integrate, stats

import jaxspc as spc

FIGURE_4 = spc.Cusum(0.065, 6.4997, sided="two")
N = np.arange(1, 1000)


@pytest.fixture(scope="module")
def simulated():
    return spc.simulate(FIGURE_4, 0.25, key=0, runs=60_000)


def rounded_tail(shape, rate, origin, size=400_000):
    """Evenly spaced quantiles of a translated gamma beyond 1/2, as run lengths."""
    law = stats.gamma(shape, loc=origin, scale=1 / rate)
    return np.rint(law.isf(law.sf(0.5) * (np.arange(size) + 0.5) / size))


def test_the_moment_fit_solves_the_three_equations_under_truncation():
    lengths = rounded_tail(3.0, 0.1, -12.0, 20_000)
    fit = spc.fit_gamma(lengths, method="moments")
    law = stats.gamma(fit.shape, loc=fit.origin, scale=1 / fit.rate)

    def moment(power, about):
        area = integrate.quad(lambda y: (y - about) ** power * law.pdf(y), 0.5, np.inf)[0]
        return area / law.sf(0.5)

    assert fit.converged and fit.origin < 0
    mean = lengths.mean()
    expected = mean, lengths.var(), stats.moment(lengths, 3)
    np.testing.assert_allclose([moment(1, 0), moment(2, mean), moment(3, mean)], expected, 1e-6)


def test_least_squares_recovers_known_parameters():
    fit = spc.fit_gamma(rounded_tail(2.5, 0.08, 4.0), method="least-squares", tail_from=16)
    assert fit.converged
    np.testing.assert_allclose([fit.shape, fit.rate, fit.origin], [2.5, 0.08, 4.0], rtol=0.01)


@pytest.mark.parametrize("method", ["moments", "least-squares"])
@pytest.mark.parametrize("tail_from", [None, 16])
def test_the_fit_sums_to_one_and_keeps_the_simulated_head(simulated, method, tail_from):
    fit = spc.fit_gamma(simulated, method=method, tail_from=tail_from)
    pmf, head = fit.pmf(N), N[: fit.tail_from - 1]
    assert pmf.sum() == pytest.approx(1, abs=1e-12) and (pmf >= 0).all()
    np.testing.assert_allclose(fit.cdf(N), np.cumsum(pmf), atol=1e-12)
    np.testing.assert_allclose(fit.pmf(head), [np.mean(simulated.lengths == n) for n in head])
    assert fit.pmf(0) == fit.pmf(20.5) == 0 and fit.sf(-3) == 1


def test_the_tail_fit_is_nearer_the_exact_tail_than_the_histogram(simulated):
    exact = np.asarray(spc.run_length(FIGURE_4, 0.25).pmf(N))[15:]
    histogram = np.bincount(simulated.lengths, minlength=1000)[16:] / 60_000
    fitted = spc.fit_gamma(simulated, method="least-squares", tail_from=16).pmf(N)[15:]
    assert np.linalg.norm(fitted - exact) < 0.6 * np.linalg.norm(histogram - exact)


def test_a_sample_skewed_to_the_left_has_no_fit_and_says_so():
    fit = spc.fit_gamma(np.repeat([10, 17, 19, 20], [1, 3, 10, 20]), method="moments")
    assert not fit.converged
    assert fit.pmf(N).sum() == pytest.approx(1)


def test_batches_are_fitted_element_by_element():
    rows = np.stack([rounded_tail(2.0, rate, 3.0, 5000) for rate in (0.1, 0.3)])
    both = spc.fit_gamma(rows, method="least-squares")
    for index, row in enumerate(rows):
        one = spc.fit_gamma(row, method="least-squares")
        np.testing.assert_allclose(both.pmf(N[:, None])[:, index], one.pmf(N))


@pytest.mark.parametrize(
    ("lengths", "options", "message"),
    [
        ([1, 1, 2], {}, "4 different"),
        ([1, 2, 3, 4], {"tail_from": 9}, "4 different"),
        ([0, 1, 2, 3], {}, "whole numbers"),
        ([1.5, 2, 3, 4], {}, "whole numbers"),
        ([1, 2, 3, 4], {"method": "mle"}, "method"),
        ([1, 2, 3, 10**8], {"method": "least-squares", "tail_from": 1}, "use method='moments'"),
    ],
)
def test_bad_input_is_refused(lengths, options, message):
    with pytest.raises(ValueError, match=message):
        spc.fit_gamma(lengths, **options)
