"""Charts on counts at the extremes of scale, against sparse lattice chains built here."""

import jax
import numpy as np
import pytest
from pytest import approx
from scipy import sparse, stats
from scipy.sparse.linalg import splu

import jaxspc as spc


def chain(law, m, h, *sides):
    """Each side is a sign and a reference value; the references and h count steps of 1/m."""
    counts = np.arange(law.ppf(1 - 1e-15) + 2, dtype=int)
    index, states, entries = {(0,) * len(sides): 0}, [(0,) * len(sides)], []
    chances = law.pmf(counts)
    for row, state in enumerate(states):
        for count, chance in zip(counts.tolist(), chances, strict=True):
            to = tuple(
                max(x + s * count * m - k, 0) for x, (s, k) in zip(state, sides, strict=True)
            )
            if max(to) <= h:
                if to not in index:
                    index[to] = len(states)
                    states.append(to)
                entries.append((chance, row, index[to]))
    chances, rows, columns = zip(*entries, strict=True)
    return sparse.csc_array((chances, (rows, columns)), shape=(len(states),) * 2), index


def totals(matrix):
    return splu(sparse.eye_array(matrix.shape[0], format="csc") - matrix).solve


def arls(matrix):
    return totals(matrix)(np.ones(matrix.shape[0]))


def survival(matrix, samples, start=0):
    alive, found = np.ones(matrix.shape[0]), [1.0]
    for _ in range(samples):
        found.append((alive := matrix @ alive)[start])
    return np.array(found)


def steady_state(before, after):
    (resting, index), (shifted, other) = before, after
    solve, mass = totals(resting.T.tocsc()), np.ones(len(index))
    for _ in range(100):
        mass = solve(mass / mass.sum())
    return mass @ arls(shifted)[[other[state] for state in index]] / mass.sum()


RARE = spc.Cusum(0.0184, 2.4838)


def rare(rate):
    return chain(stats.poisson(rate), 1250, 3104, (1, 23))


def test_rare_events_are_followed_in_leaps():
    found = spc.arl(RARE, spc.Poisson([0.01, 0.03, 0.001]))
    assert found.tolist() == approx([arls(rare(x)[0])[0] for x in (0.01, 0.03, 0.001)], rel=1e-8)


def test_the_distribution_on_a_fine_lattice():
    expected, law = survival(rare(0.01)[0], 20_000), spc.run_length(RARE, spc.Poisson(0.01))
    n = np.array([0, 1, 2, 50, 1000, 16_000, 20_000])
    np.testing.assert_allclose(law.sf(n), expected[n], atol=1e-10)
    np.testing.assert_allclose(law.pmf(n[1:]), -np.diff(expected)[n[1:] - 1], rtol=1e-5)
    p = np.array([0.001, 0.5, 0.9999])
    assert law.quantile(p).tolist() == np.searchsorted(1 - expected, p).tolist()


def test_the_steady_state_on_a_fine_lattice():
    found = spc.arl(RARE, spc.Poisson(0.03), start="steady", in_control=spc.Poisson(0.01))
    assert found == approx(steady_state(rare(0.01), rare(0.03)), rel=1e-8)


@pytest.mark.slow
def test_a_lower_chart_of_rare_events_with_a_head_start():
    chart = spc.Cusum(0.0037, 2.0286, sided="lower", center=0.01, head_start=1.008)
    matrix, index = chain(stats.poisson(0.01), 10_000, 20_286, (-1, -63))
    start, law = index[10_080,], spc.run_length(chart, spc.Poisson(0.01))
    mean = arls(matrix)
    assert law.mean == approx(mean[start], rel=1e-8)
    assert law.var == approx((2 * totals(matrix)(mean) - mean - mean**2)[start], rel=1e-7)
    np.testing.assert_allclose(law.sf(np.arange(1001)), survival(matrix, 1000, start), atol=1e-10)


@pytest.mark.slow
def test_two_sides_renew_together():
    # A hair more than k = 1.3 and h = 5.05 is the same chart, on no lattice.
    chart = spc.Cusum(1.3 + 1e-8, 5.05, sided="two", center=4)
    before, after = (chain(stats.poisson(x), 10, 50, (1, 53), (-1, -27)) for x in (4, 5))
    law, expected = spc.run_length(chart, spc.Poisson(4)), survival(before[0], 3000)
    np.testing.assert_allclose(law.sf(np.arange(3001)), expected, atol=1e-10)
    distances = np.arange(1, 3001) - expected.sum()
    assert law.third_moment == approx(-np.diff(expected) @ distances**3, rel=1e-6)
    found = spc.arl(chart, spc.Poisson(5), start="steady", in_control=spc.Poisson(4))
    assert found == approx(steady_state(before, after), rel=1e-8)


@pytest.mark.slow
def test_the_steady_state_has_a_slope_in_the_resting_rate():
    def delay(rate):
        return spc.arl(RARE, spc.Poisson(0.03), start="steady", in_control=spc.Poisson(rate))

    assert jax.grad(delay)(0.01) == approx(float(delay(0.01001) - delay(0.00999)) / 2e-5, rel=1e-5)


def test_a_wide_sum_keeps_the_digits_of_a_rare_signal():
    def page(p):
        x = np.arange(401)
        moves = stats.geom(p, -1).pmf(x - x[:, None] + 70) * (x > 0)
        rewards = np.c_[np.ones(401), stats.geom(p, -1).sf(470 - x)]
        return np.divide(*np.linalg.solve(np.eye(401) - moves, rewards)[0])

    p = [0.005, 0.02, 0.1]
    assert spc.arl(spc.Cusum(70, 400), spc.Geometric(p)).tolist() == approx(list(map(page, p)))


@pytest.mark.slow
def test_an_ewma_of_many_different_counts_agrees_with_the_chain_on_cells():
    # That chain gives 15.654319 on 2,048 cells or more.
    chart = spc.Ewma(0.1, 2.7, center=200, scale=200**0.5)
    found = spc.arl(chart, spc.Poisson(210), start="steady", in_control=spc.Poisson(200))
    assert found == approx(15.654319, rel=1e-4)
