"""One rule for ties, in analysis, simulation and monitoring, in any units and precision."""

import jax
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import jaxspc as spc


def lattice_arl(tenths_k, tenths_h, law):
    """Brook and Evans's chain in whole tenths, where no rounding can occur."""
    counts, moves = np.arange(400), np.zeros((tenths_h + 1, tenths_h + 1))
    for state in range(tenths_h + 1):
        following = np.maximum(state + 10 * counts - tenths_k, 0)
        inside = following <= tenths_h
        np.add.at(moves[state], following[inside], law.pmf(counts[inside]))
    return np.linalg.solve(np.eye(tenths_h + 1) - moves, np.ones(tenths_h + 1))[0]


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.slow
def test_a_grid_of_decimals_on_counts(double):
    k, h = np.meshgrid(np.arange(41, 71, 2), np.arange(11, 61, 3))
    expected = np.vectorize(lambda k, h: lattice_arl(k, h, stats.poisson(4)))(k, h)
    chart, process = spc.Cusum(k / 10, h / 10), spc.Poisson(4)
    with jax.enable_x64(double):
        by_excursions = spc.arl(chart, process)
        by_lattice = spc.delay(chart, process, at=1, in_control=process)
    for found in (by_excursions, by_lattice):
        np.testing.assert_allclose(found, expected, rtol=1e-9 if double else 1e-4)


@pytest.mark.slow
def test_simulation_keeps_ties_in_float32():
    with jax.enable_x64(False):
        runs = spc.simulate(spc.Cusum(5.7, 2.3), spc.Poisson(4), key=jax.random.key(0), runs=4000)
        assert abs(runs.mean - lattice_arl(57, 23, stats.poisson(4))) < 4 * runs.stderr


def test_a_sample_at_the_time_of_a_change_is_shifted_in_any_unit_of_time():
    time, interval = np.array([3, 0.9, 2.1, 3e-9]), np.array([1, 0.3, 0.7, 1e-9])
    found = spc.arl(spc.Cusum(0.5, 4), spc.Change(0.0, 3.0, time, interval=interval))
    np.testing.assert_allclose(found, 4.07045, rtol=2e-6)


@pytest.mark.parametrize("double", [True, False])
def test_the_quantile_inverts_the_cdf(double):
    n = np.arange(1.0, 400)
    with jax.enable_x64(double):
        law = spc.run_length(spc.Cusum(0.5, 4))
        chances = np.asarray(law.cdf(n))
        np.testing.assert_array_equal(law.quantile(chances), n)
        np.testing.assert_array_equal(law.quantile(chances * 1.0002), n + 1)


@pytest.mark.parametrize(("center", "unit"), [(0, 1), (1e7, 1), (0, 1e-14), (0, 1e9)])
def test_monitoring_keeps_ties_in_any_units(center, unit):
    def first_signal(chart, data):
        values = center + unit * np.array(data)
        signals = spc.monitor(chart, values, process=spc.Normal(center, unit)).signals
        return signals[0].sample if signals else None

    cusum = spc.Cusum(0.1 * unit, 0.7 * unit, center=center)
    assert first_signal(cusum, [0.2] * 7 + [0.1001]) == 8
    shewhart = spc.Shewhart(3, center=center + 0.3 * unit, scale=0.1 * unit, sided="lower")
    assert first_signal(shewhart, [0.0, -0.0001]) == 2


def test_a_count_on_a_limit_is_inside_it():
    chart = spc.Shewhart(3, center=0.9, scale=0.7, sided="upper")
    assert 0.9 + 3 * 0.7 < 3
    assert spc.arl(chart, spc.Poisson(0.9)) == approx(1 / stats.poisson(0.9).sf(3), rel=1e-12)
