"""A two-sided CUSUM whose sides differ, against a chain on both sums and against simulation."""

import itertools

import numpy as np
import pytest
from scipy import stats

import jaxspc as spc


def on_both_sums(k_upper, h_upper, k_lower, h_lower, start, rate):
    """The ARL on Poisson counts, for whole numbers."""
    states = list(itertools.product(range(h_upper + 1), range(h_lower + 1)))
    matrix = np.zeros((len(states), len(states)))
    for row, (rising, falling) in enumerate(states):
        for x, chance in enumerate(stats.poisson.pmf(np.arange(k_upper + h_upper + 1), rate)):
            moved = max(rising + x - k_upper, 0), max(falling + k_lower - x, 0)
            if moved in states:
                matrix[row, states.index(moved)] += chance
    return np.linalg.solve(np.eye(len(states)) - matrix, np.ones(len(states)))[states.index(start)]


def test_on_counts_it_is_exact_or_refused():
    outcomes = []
    for h_upper, h_lower, start in itertools.product((3, 6, 8, 12), (3, 6, 9), ((0, 0), (0, 3))):
        chart = spc.CusumPair(5, h_upper, 3, h_lower, head_start_lower=start[1])
        exact = on_both_sums(5, h_upper, 3, h_lower, start, 4.2)
        try:
            assert spc.arl(chart, spc.Poisson(4.2), nodes=32) == pytest.approx(exact, rel=1e-10)
            outcomes.append("exact")
        except ValueError:
            outcomes.append("refused")
    assert outcomes.count("exact") >= 12
    assert "refused" in outcomes


@pytest.mark.slow
def test_on_normal_data_the_sides_rates_do_not_add_up():
    chart = spc.CusumPair(0.25, 2, -0.1, 7)
    exact, runs = spc.arl(chart, -0.1), spc.simulate(chart, -0.1, key=1, runs=1_000_000)
    assert abs(exact - runs.mean) < 4 * runs.stderr
    assert exact - 1 / sum(1 / spc.arl(side, -0.1) for side in chart.sides()) > 20 * runs.stderr


@pytest.mark.slow
def test_calibrating_on_counts_gives_each_side_its_least_limit():
    counts = spc.Poisson(4)
    chart = spc.calibrate(spc.CusumPair(5, k_lower=3), 300, process=counts)
    for side in chart.sides():
        assert spc.arl(side.replace(h=side.h - 1), counts) < 600 <= spc.arl(side, counts)


@pytest.mark.slow
def test_randomised_limits_are_unbiased():
    chart = spc.Randomised(spc.CusumPair(5, k_lower=3))
    chart = spc.calibrate(chart, 300, process=spc.Poisson(4), unbiased=True)
    below, peak, above = spc.arl(chart, spc.Poisson([3.999, 4, 4.001]))
    assert peak == pytest.approx(300, rel=1e-6)
    assert max(below, above) < peak


def test_a_chart_in_the_datas_units_needs_its_in_control_process():
    with pytest.raises(ValueError, match="give in_control="):
        spc.arl(spc.CusumPair(11, 8, 9.5, 9), spc.Normal(12, 2), start="steady")
