import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxspc as spc
from tests.closeness import approx


@pytest.mark.slow
def test_exact_values_for_chong_and_poois_figures():
    exponential = spc.Cusum(0.8386, 1.2437, sided="two", center=1)
    assert spc.arl(exponential, spc.Exponential(1)) == approx(19.96325, abs=5e-6)
    third = spc.run_length(spc.Cusum(4.4633, 0.5494, sided="two"), 3.75)
    assert [third.mean, third.var] == approx([9.004878, 70.78810], rel=1e-7)
    fourth = spc.run_length(spc.Cusum(0.065, 6.4997, sided="two"), 0.25)
    assert [fourth.mean, fourth.var] == approx([26.472810, 282.84909], rel=2e-8)
    assert fourth.pmf(20) == approx(0.03147161, abs=5e-9)


def test_shewhart_is_geometric_in_both_tails():
    law, p = spc.run_length(spc.Shewhart(6)), 2 * stats.norm.sf(6)
    n, exact = np.array([0, 1, 2, 1e9, 2e11]), stats.geom(p)
    for name in ("pmf", "cdf", "sf"):
        np.testing.assert_allclose(getattr(law, name)(n), getattr(exact, name)(n), rtol=1e-5)
    np.testing.assert_allclose(law.sf(n), np.exp(n * np.log1p(-p)), rtol=1e-11)
    levels = np.array([1e-12, 0.5, 0.999])
    assert law.quantile(levels).tolist() == np.ceil(np.log1p(-levels) / np.log1p(-p)).tolist()
    assert law.quantile([0, 1]).tolist() == [1, np.inf]
    assert [law.var, law.third_moment] == approx([(1 - p) / p**2, (1 - p) * (2 - p) / p**3])


@given(st.floats(0.1, 1), st.floats(0.5, 5), st.floats(0.7, 3), st.floats(0.01, 1))
@pytest.mark.slow
def test_the_pmf_sums_to_one_and_gives_the_moments(k, h, shift, share):
    # The head start is often so large that the sums begin on a line.
    chart = spc.Cusum(k, h, sided="two", head_start=share * h)
    law, n = spc.run_length(chart, shift + k), np.arange(600)
    pmf = np.asarray(law.pmf(n))
    assert pmf.min() >= 0
    assert pmf.sum() == approx(1, abs=1e-10)
    assert pmf @ n == approx(law.mean, rel=1e-9)
    assert pmf @ (n - pmf @ n) ** 3 == approx(law.third_moment, rel=1e-7, abs=1e-9)


def test_small_probabilities_keep_their_relative_accuracy():
    law = spc.run_length(spc.Cusum(0.5, 19))
    assert law.cdf(1) == approx(stats.norm.sf(19.5), rel=1e-12, abs=0)
    # Signalling at sample 2 all but requires the sum of both observations to pass 20.
    assert law.cdf(2) == approx(stats.norm.sf(20 / np.sqrt(2)), rel=1e-9, abs=0)
    assert law.quantile(0.5) == approx(np.log(2) * law.mean, rel=1e-7)
    assert law.mean > 1e9


def test_quantiles_invert_the_cdf_while_limits_still_change():
    law, p = spc.run_length(spc.Ewma(0.1, 2.7, limits="exact")), np.array([0.9, 0.001, 0.05, 0.3])
    n = law.quantile(p)
    assert (law.cdf(n) >= p).all() and (law.cdf(n - 1) < p).all()


def test_arguments_broadcast_against_the_batch():
    shifts, n = np.array([0.0, 1.0]), np.array([5.0, 50.0])
    law = spc.run_length(spc.Cusum(0.5, 4), shifts)
    table = np.array([spc.run_length(spc.Cusum(0.5, 4), shift).sf(n) for shift in shifts])
    np.testing.assert_allclose(law.sf(n[:, None]), table.T, rtol=1e-10)
    np.testing.assert_allclose(law.sf(n), np.diag(table), rtol=1e-10)
    single = spc.run_length(spc.Cusum(0.5, 4))
    assert single.sf([-3, 5.5]).tolist() == [1, approx(table[0, 0])]
    with pytest.raises(ValueError, match=r"p must be .* at most 1, got 2"):
        single.quantile(2)


def test_probabilities_are_differentiable_in_the_far_tail():
    def chance(h):
        return spc.run_length(spc.Cusum(0.5, h)).sf(np.array([3, 20_000]))

    expected = (chance(4 + 1e-6) - chance(4 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jacrev(chance)(4.0), expected, rtol=1e-6)
