"""ARLs against closed forms, high-precision tables and independent chains."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxspc as spc
from experiments.brown import SHIFTS, TABLE_9_3
from experiments.huang_equations import arl_and_slopes, rule
from experiments.page_equations import page_arl
from tests.closeness import approx

ks, hs, shifts = st.floats(0, 2), st.floats(0.01, 8), st.floats(-2, 4)


def test_extreme_arls_match_seventy_digit_arithmetic(reference):
    k, h, shift, exact = np.array(
        [[*row.values()] for row in reference("cusum_extreme.csv")], float
    ).T
    assert spc.arl(spc.Cusum(k, h), shift) == approx(exact, rel=1e-9)


def test_every_resolution_is_accurate_over_the_promised_range():
    random = np.random.default_rng(0)
    k, shift = random.uniform(0, 2, 3000), random.uniform(-3, 6, 3000)
    h = np.r_[random.uniform(0.01, 9, 2400), random.uniform(9, 60, 600)]
    exact = np.array([page_arl(*case) for case in zip(k[::4], h[::4], shift[::4], strict=True)])
    found = np.asarray(spc.arl(spc.Cusum(k, h), shift))[::4]
    assert found[exact < 1e30] == approx(exact[exact < 1e30], rel=1e-9)


def test_an_arl_past_float_range_is_infinite():
    assert spc.arl(spc.Cusum(3, 60), -6.0) == np.inf
    assert spc.arl(spc.Cusum(0.5, 4), [-60.0, 60.0, 1e6]).tolist() == [np.inf, 1, 1]
    assert spc.arl(spc.Shewhart(40)) == np.inf


@given(ks, hs, shifts)
def test_the_arl_is_at_least_one_rises_with_h_and_mirrors(k, h, shift):
    upper = spc.arl(spc.Cusum(k, h), shift)
    assert 1 <= upper < spc.arl(spc.Cusum(k, h + 0.1), shift)
    assert spc.arl(spc.Cusum(k, h, sided="lower"), -shift) == upper


@given(st.floats(0.1, 1), st.floats(1, 3.5), st.floats(-1, 3))
def test_the_same_holds_for_an_ewma(lam, limit, shift):
    upper = spc.arl(spc.Ewma(lam, [limit, limit + 0.1], sided="upper", barrier=-1), shift)
    lower = spc.arl(spc.Ewma(lam, [limit, limit + 0.1], sided="lower", barrier=-1), -shift)
    assert 1 <= upper[0] < upper[1]
    assert lower == approx(upper, rel=1e-12)


def test_the_tuned_path_equals_the_chain():
    chart = spc.Cusum([0.1, 0.5, 1.2], [[2], [7]], sided="two", center=0.2)
    process = spc.Normal([0.3, -1, 2], 1.3)
    assert spc.arl(chart, process) == approx(spc.arl(chart, process, nodes=64), rel=1e-10)
    assert spc.arl(spc.Cusum(0.5, 4)) == approx(arl_and_slopes(0.5, 4, 0)[0], rel=1e-10)


def test_browns_table():
    for h, published in TABLE_9_3.items():
        computed = spc.arl(spc.Cusum(0.5, h, sided="two"), SHIFTS)
        assert [float(f"{value:.3g}") for value in computed] == published


def test_shewhart_and_the_ewma_without_memory_have_a_closed_form():
    shift = np.array([0, 1, 3.0])
    exact = 1 / (stats.norm.sf(3 - shift) + stats.norm.cdf(-3 - shift))
    assert spc.arl(spc.Shewhart(3), shift) == approx(exact, rel=1e-13)
    assert spc.arl(spc.Ewma(1, 3), shift) == approx(exact, rel=1e-10)
    assert spc.ats(spc.Shewhart(3), shift, start="steady") == approx(exact - 0.5, rel=1e-12)
    counts = spc.arl(spc.Shewhart(1.5, center=4, scale=2), spc.Poisson(4))
    assert counts == approx(1 / (stats.poisson.sf(7, 4) + stats.poisson.cdf(0, 4)), rel=1e-12)


def test_a_slow_ewma_matches_a_plain_solve_with_many_nodes():
    lam, limit = 0.002, 3.0
    edge = limit * np.sqrt(lam / (2 - lam))
    y, w = rule(-edge, edge, 400)
    for shift in (0, 0.3, 3):
        kernel = w / lam * stats.norm.pdf((y - (1 - lam) * np.r_[0, y][:, None]) / lam - shift)
        exact = 1 + kernel[0] @ np.linalg.solve(np.eye(400) - kernel[1:], np.ones(400))
        assert spc.arl(spc.Ewma(lam, limit), shift) == approx(exact, rel=1e-8)


@pytest.mark.slow
def test_the_two_sided_steady_state_and_its_delay():
    chart = spc.Cusum(0.5, 4, sided="two")
    assert spc.arl(chart, 1.0, start="steady") == approx(7.712680, abs=5e-7)
    assert spc.delay(chart, 1.0, at=[1, 10**9]) == approx([spc.arl(chart, 1.0), 7.712680], abs=5e-7)


def test_a_change_at_a_fixed_time_is_made_of_survival_and_delay():
    chart = spc.Cusum(0.5, 4, sided="two")
    survival = spc.run_length(chart).sf(np.arange(20))
    expected = survival[:19].sum() + survival[19] * spc.delay(chart, 1.0, at=[20, 20])[0]
    assert spc.arl(chart, spc.Change(0.0, 1.0, 20)) == approx(expected, rel=1e-10)


def test_a_drift_away_from_the_limit_may_never_signal():
    found = spc.arl(spc.Cusum(0.5, 4), spc.Drift([-0.01, 0.0]))
    assert found.tolist() == [np.inf, approx(335.3675776, rel=1e-9)]


def lattice_arl(law, k, h, start, m):
    """Brook and Evans's chain for an upper CUSUM whose numbers are multiples of 1/m."""
    k, h, start = (round(value * m) for value in (k, h, start))
    matrix = np.zeros((h + 1, h + 1))
    for state in range(h + 1):
        for count in range((h + k - state) // m + 1):
            matrix[state, max(state + count * m - k, 0)] += law.pmf(count)
    return np.linalg.solve(np.eye(h + 1) - matrix, np.ones(h + 1))[start]


@given(st.integers(230, 400), st.integers(1, 60), st.floats(0.1, 0.2), st.floats(0, 1))
def test_a_count_cusum_equals_its_lattice_chain(k, h, p, share):
    k, h, start = k / 100, h / 10, max(int(share * h), 1) / 10
    found = spc.arl(spc.Cusum(k, h, head_start=start), spc.Binomial(20, p))
    assert found == approx(lattice_arl(stats.binom(20, p), k, h, start, 100), rel=1e-8)


def test_a_count_cusum_is_a_step_function_and_takes_any_k():
    values = spc.arl(spc.Cusum(5, [7.999, 8, 8.5, 8.999]), spc.Poisson(4))
    assert values[0] < values[1] == values[2] == values[3]
    below, irrational, above = spc.arl(spc.Cusum([4.93, 2 / np.log(1.5), 4.94], 8), spc.Poisson(4))
    assert below <= irrational <= above
    with pytest.raises(ValueError, match="round them to fewer decimals"):
        spc.arl(spc.Cusum(2 / np.log(1.5), 8), spc.Drift(0.1, spc.Poisson(4)))


def test_a_batch_of_count_cusums_equals_the_lattice_chain_whatever_the_period_of_k():
    cases = list(itertools.product([(4.5, 2), (4.75, 4), (5.02, 50)], [3, 7.5, 11.5, 20], [4, 5]))
    expected = [lattice_arl(stats.poisson(rate), k, h, 0, m) for (k, m), h, rate in cases]
    k, h, rate = np.transpose([(k, h, rate) for (k, _), h, rate in cases])
    np.testing.assert_allclose(spc.arl(spc.Cusum(k, h), spc.Poisson(rate)), expected, rtol=1e-9)


def merged_atoms_arl(lam, lower, upper, start, law):
    """Follows an EWMA's possible values, merging those that are within 1e-5 of its range."""
    counts = np.arange(law.ppf(1 - 1e-10) + 1)
    values, mass, total = np.array([start]), np.ones(1), 1.0
    while mass.sum() > 1e-7:
        values = ((1 - lam) * values[:, None] + lam * counts).ravel()
        mass = np.outer(mass, law.pmf(counts)).ravel()
        inside = (values >= lower - 1e-12) & (values <= upper + 1e-12)
        values, mass = values[inside], mass[inside]
        cells = np.unique(np.round(values / (upper - lower) * 1e5), return_inverse=True)[1]
        sums, mass = np.bincount(cells, mass * values), np.bincount(cells, mass)
        values, total = sums / mass, total + mass.sum()
    return total


@pytest.mark.parametrize(
    ("lam", "limit", "rate"), [(0.2, 3, 7), (0.13, 2.7, 6.5), (0.35, 2.5, 1.2)]
)
@pytest.mark.slow
def test_an_ewma_on_counts_follows_its_possible_values(lam, limit, rate):
    """The first has limits of exactly 2 and 6, which the average can equal."""
    width = 2 * limit * np.sqrt(lam / (2 - lam))
    expected = merged_atoms_arl(lam, 4 - width, 4 + width, 4.0, stats.poisson(rate))
    tuned = spc.arl(spc.Ewma(lam, limit, center=4, scale=2), spc.Poisson(rate))
    chain = spc.arl(spc.EwmaBand(lam, 4 - width, 4 + width, start=4), spc.Poisson(rate))
    assert tuned == approx(expected, rel=2e-4)
    assert chain == approx(expected, rel=2e-4)


@pytest.mark.slow
def test_a_one_sided_ewma_on_counts_keeps_its_digits_at_a_huge_arl():
    upper = spc.Ewma(1, 10.25, sided="upper", center=4, scale=2)
    assert spc.arl(upper, spc.Poisson(2)) == approx(1 / stats.poisson.sf(24, 2), rel=1e-9)
    below_zero = spc.Ewma(0.5, 4, sided="lower", center=4, scale=2)
    assert spc.arl(below_zero, spc.Poisson(4)) == np.inf
    assert spc.arl(below_zero.replace(barrier=0), spc.Poisson(4)) == np.inf


def test_western_electric_rules_match_champ_and_woodall():
    assert spc.arl(spc.Shewhart(3, runs=(2, 3, 4))) == approx(91.75, abs=0.005)


@pytest.mark.parametrize(
    "chart",
    [
        spc.Shewhart(3, runs=[3]),
        spc.Ewma(0.3, 2.8),
        spc.Ewma(0.2, 2.5, limits="steiner", sided="upper", barrier=0),
        pytest.param(spc.Ewma(0.2, 2.7, limits="exact", sided="lower"), marks=pytest.mark.slow),
        pytest.param(spc.ShiryaevRoberts(0.5, 5), marks=pytest.mark.slow),
        pytest.param(spc.CrosierCusum(0.5, 4), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_a_batch_by_state_reduction_equals_single_calls_through_the_chain(chart):
    shifts = np.linspace(-0.5, 2, 130)
    singly = [spc.arl(chart, shift) for shift in shifts[::7]]
    assert spc.arl(chart, shifts)[::7] == approx(singly, rel=1e-9)


def test_empty_batches_keep_their_shape():
    assert spc.arl(spc.Cusum(0.5, 4), np.zeros((0, 3))).shape == (0, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spc.arl(spc.Cusum(0.5)), "needs a value for h"),
        (lambda: spc.arl("cusum"), "chart must be a chart"),
        (lambda: spc.arl(spc.Cusum(0.5, 4), np.nan), "Normal.mean must be a finite number"),
        (lambda: spc.arl(spc.Cusum(0.5, 4), start="cyclic"), "start must be one of"),
        (lambda: spc.arl(spc.Cusum(0.1, 40), nodes=64), "nodes=64 is too coarse"),
        (lambda: spc.arl(spc.Cusum(0.5, 4), nodes=10**6), "nodes must be a whole number"),
        (lambda: spc.arl(spc.Cusum(0, 1e5)), "no resolution up to nodes=2046"),
        (lambda: spc.arl(spc.Ewma(0.1, 3), spc.Poisson(4)), "needs center= and scale="),
        (lambda: spc.arl(spc.Cusum(5, 4), spc.Poisson(4), start="steady"), "pass in_control"),
        (lambda: spc.arl(spc.AdaptiveCusum(0.1, 0.5, 1, 1, sided="two")), "four dim.*simulate"),
        (lambda: spc.run_length(spc.ShiryaevRoberts(0.5, 5, sided="two")), "use simulate"),
    ],
)
def test_refusals_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
