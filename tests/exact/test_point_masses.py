"""Round parameters put point masses exactly on a limit, where they do not signal."""

from collections import defaultdict
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from tests.closeness import approx

# It signals on the fourth 1 in a row, or on the third unless all outcomes before were 0.
BAND = spc.EwmaBand(0.5, -1, 0.875, start=0.0)
REFLECTED = spc.Ewma(0.4, 2.4, center=1, scale=1, sided="upper", barrier=0)


def own(recursion):
    class Own(spc.Chart):
        h: float = spc.parameter(above=0)

        def recursion(self):
            return recursion(self.h)

    return Own


def enumerated_arl(update, lower, upper, start, outcomes):
    """Solve the chain of every value that the update reaches, in exact fractions."""
    states, rows = [start], []
    for state in states:
        rows.append(defaultdict(float))
        for x, chance in outcomes:
            if lower <= (moved := update(state, x)) <= upper:
                states += [] if moved in states else [moved]
                rows[-1][states.index(moved)] += chance
    matrix = np.array([[row[j] for j in range(len(states))] for row in rows])
    return np.linalg.solve(np.eye(len(states)) - matrix, np.ones(len(states)))[0]


def reflected_runs(rate, runs, change_at=1):
    """Simulate `REFLECTED`: each run's length from the change, and its time under Vsi."""
    generator, average = np.random.default_rng(0), np.ones(runs)
    for _ in range(change_at - 1):
        average = 0.6 * np.maximum(average, 1) + 0.4 * generator.poisson(1, len(average))
        average = average[average <= 2.2 + 1e-12]
    lengths, times = np.zeros(len(average)), np.zeros(len(average))
    going = np.arange(len(average))
    while len(going):
        lengths[going] += 1
        average = 0.6 * np.maximum(average, 1) + 0.4 * generator.poisson(rate, len(going))
        passes = average <= 2.2 + 1e-12
        going, average = going[passes], average[passes]
        times[going] += np.where(average < 1.4 - 1e-12, 1.9, 0.1)
    return lengths, times


def close_to_mean(runs):
    return approx(runs.mean(), abs=4 * runs.std() / np.sqrt(len(runs)))


def test_a_reflected_ewma_on_counts():
    found = spc.arl(REFLECTED, spc.Poisson([1, 1.5]))
    assert found[0] == close_to_mean(reflected_runs(1, 50_000)[0])
    assert found[1] == close_to_mean(reflected_runs(1.5, 200_000)[0])


def test_a_band_on_two_values():
    assert spc.arl(BAND, spc.Empirical([0, 1])) == approx(16, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("process", [spc.Binomial(1, 0.5), spc.Empirical([0, 1])], ids=repr)
def test_a_trace_follows_point_masses_too(process):
    assert spc.arl(BAND, process) == approx(16, rel=1e-6)
    traced = jax.jit(lambda upper: spc.arl(BAND.replace(upper=upper), process))
    assert traced(0.875) == approx(16, rel=1e-6)


@pytest.mark.slow
def test_every_measure_of_a_reflected_ewma():
    before, after = spc.Poisson(1), spc.Poisson(1.5)
    lengths, times = reflected_runs(1.5, 400_000)
    assert spc.run_length(REFLECTED, after).cdf(5) == close_to_mean(lengths <= 5)
    varied = spc.Vsi(REFLECTED, 0.8, long=1.9, short=0.1)
    assert spc.ats(varied, after) == close_to_mean(times + varied.sampling().first)
    delays = reflected_runs(1.5, 400_000, change_at=20)[0]
    assert spc.delay(REFLECTED, after, at=20, in_control=before) == close_to_mean(delays)
    assert spc.arl(REFLECTED, after, start="steady", in_control=before) == close_to_mean(delays)


@pytest.mark.slow
def test_calibration_finds_the_step_at_a_point_mass():
    # The ARL jumps past the target at a limit of 2.4.
    found = spc.calibrate(REFLECTED.replace(limit=None), 58, process=spc.Poisson(1))
    assert found.limit == approx(2.4, abs=1e-4)
    assert spc.arl(found, spc.Poisson(1)) >= 58


def test_a_capped_sum_lives_on_the_whole_numbers():
    chart = own(lambda h: spc.Recursion(lambda y, x: y + jnp.minimum(x, 8) - 5, upper=h, barrier=0))
    outcomes = [(x, stats.poisson.pmf(x, 4)) for x in range(40)]
    expected = enumerated_arl(lambda y, x: max(0, y + min(x, 8) - 5), 0, 8, 0, outcomes)
    assert spc.arl(chart(8), spc.Poisson(4)) == approx(expected, rel=1e-9)


@pytest.mark.slow
def test_a_sum_of_tenths_between_two_limits():
    def score(x):
        return jnp.where(x > 1, 0.3, 0.2 * jnp.sign(x))

    chart = own(lambda h: spc.Recursion(lambda y, x: y + score(x), lower=-h, upper=h))
    scores = [(Fraction(tenths, 10), 0.2) for tenths in (-2, -2, 0, 2, 3)]
    expected = enumerated_arl(lambda y, score: y + score, -4, 4, 0, scores)
    found = spc.arl(chart(4), spc.Empirical([-1.3, -0.4, 0, 0.7, np.pi]))
    assert found == approx(expected, rel=1e-9)


@pytest.mark.slow
def test_a_sum_may_start_above_its_limit():
    chart = own(lambda h: spc.Recursion(lambda y, x: y + x - 5, upper=h, barrier=0, start=2.0))
    outcomes = [(x, stats.poisson.pmf(x, 4)) for x in range(40)]
    expected = enumerated_arl(lambda y, x: max(0, y + x - 5), 0, 1, 2, outcomes)
    assert spc.arl(chart(1), spc.Poisson(4)) == approx(expected, rel=1e-9)


@pytest.mark.slow
def test_an_average_of_signs_of_continuous_data():
    def update(y, x):
        return 0.5 * y + jnp.where(x > 0, 0.5, 0.0)

    chart = own(lambda h: spc.Recursion(update, lower=-1, upper=h))
    assert spc.arl(chart(0.875)) == approx(16, rel=1e-6)
