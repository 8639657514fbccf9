"""Simulation of charts with several state variables, of dependent data, and of vectors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from jaxspc.simulation import runs as pieces
from tests.own_charts import DoubleEwma, TwoSums

RUNS = 20_000


def assert_near(result, expected):
    assert abs(result.mean - expected) < 4 * result.stderr


def test_a_double_ewma_meets_its_reference_values():
    result = spc.simulate(DoubleEwma(0.3, 0.8), [0.0, 1.0], key=0, runs=RUNS)
    assert (abs(result.mean - np.array([332.38662, 9.3682758])) < 4 * result.stderr).all()


def test_a_vector_recursion_with_barriers_is_the_two_sided_cusum():
    own, ours = (
        spc.simulate(chart, key=0, runs=1000).lengths
        for chart in (TwoSums(0.5, 3), spc.Cusum(0.5, 3, sided="two"))
    )
    np.testing.assert_array_equal(own, ours)
    signals = spc.monitor(TwoSums(0.5, 3), [0.0, -2.5, -2.5], target=0, sigma=1).signals
    assert [signal.sample for signal in signals] == [3]


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"upper": (1,)}, "needs 2 entries"), ({"upper": 1.0}, "one entry a"), ({}, "neither")],
)
def test_a_malformed_vector_recursion_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        spc.VectorRecursion(lambda state, x: state, start=(0, 0), **changes)


def test_a_cusum_on_ar1_data_meets_its_reference_values_in_any_units():
    assert_near(spc.simulate(spc.Cusum(0.5, 8), spc.AR1(0.6), key=0, runs=RUNS), 213.2962)
    own_units = spc.Cusum(1, 16, center=10), spc.AR1(0.6, 12, 2)
    assert_near(spc.simulate(*own_units, key=0, runs=RUNS), 17.409257)


def test_a_change_hands_the_state_on():
    chart, series = spc.Cusum(0.5, 3), spc.AR1(0.8)
    plain, changed = (
        spc.simulate(chart, source, key=0, runs=1000).lengths
        for source in (series, spc.Change(series, series, 5))
    )
    np.testing.assert_array_equal(plain, changed)


def shewhart_arl(means):
    survival = np.cumprod(stats.norm.cdf(2 - means) - stats.norm.cdf(-2 - means))
    return 1 + survival.sum()


def test_residuals_show_a_shift_in_full_only_once():
    sample, chart = np.arange(1, 3000), spc.Shewhart(2.0)
    residuals = spc.AR1(0.6, 12, 2).residuals(target=10, sigma=2)
    for source, means in [
        (residuals, np.ones(len(sample))),
        (spc.Change(0.0, residuals, 4), 1.0 * (sample >= 4)),
        (spc.Drift(0.1, spc.AR1(0.6).residuals()), 0.1 * sample),
    ]:
        expected = shewhart_arl((means - 0.6 * np.r_[0, means[:-1]]) / 0.8)
        assert_near(spc.simulate(chart, source, key=0, runs=RUNS), expected)


class Inar(spc.TimeSeries):
    rate: float = spc.parameter(above=0)
    alpha: float = spc.parameter(above=0, below=1)
    discrete = True

    def initial(self, key):
        return jax.random.poisson(key, self.rate / (1 - self.alpha))

    def step(self, count, key):
        old, new = jax.random.split(key)
        count = jax.random.binomial(old, count, self.alpha) + jax.random.poisson(new, self.rate)
        return count, count


@pytest.mark.slow
def test_a_users_count_series_meets_its_markov_chain():
    counts = np.arange(7)
    kept = stats.binom.pmf(counts, counts[:, None], 0.5)
    moves = kept @ stats.poisson.pmf(counts - counts[:, None], 2)
    expected = 1 + stats.poisson.pmf(counts, 4) @ np.linalg.solve(np.eye(7) - moves, np.ones(7))
    chart = spc.Shewhart(6, sided="upper", center=0, scale=1)
    assert_near(spc.simulate(chart, Inar(2, 0.5), key=0, runs=5000), expected)
    with pytest.raises(ValueError, match=r"given\(\) and after\(\)"):
        spc.estimate_gradient(chart, Inar(2, 0.5), key=0, runs=10)


def test_a_series_is_never_taken_for_independent():
    for verb in (spc.arl, lambda *models: spc.run_length(*models).mean):
        with pytest.raises(ValueError, match=r"no exact method.*simulate"):
            verb(spc.Cusum(0.5, 4), Inar(2, 0.5))
    with pytest.raises(TypeError, match="independent"):
        type("Marginal", (spc.TimeSeries,), {"pdf": lambda self, x: x})


def test_a_series_is_saved_with_its_chart(tmp_path):
    for process in (spc.AR1(0.5, 10, 2), spc.AR1(0.5).residuals()):
        spc.save(spc.Cusum(0.5, 4), tmp_path / "chart.json", process)
        assert spc.storage.load_process(tmp_path / "chart.json") == process


class Triples(spc.Process):
    shift: float = spc.parameter(default=0.0)

    def sample(self, key, shape):
        return jax.random.normal(key, (*shape, 3)) + jnp.array([self.shift, 0, 0])


class Length(spc.Chart):
    h: float = spc.parameter(above=0)

    def recursion(self):
        return spc.VectorRecursion(lambda _, x: [sum(x**2)], start=[0], upper=[self.h])


def test_an_observation_may_be_a_vector():
    assert_near(spc.simulate(Length(8), Triples(1), key=0, runs=5000), 1 / stats.ncx2.sf(8, 3, 1))
    with pytest.raises(ValueError, match="cannot take an observation of 3 numbers"):
        spc.simulate(spc.Cusum(0.5, 4), Triples(), key=0, runs=10)


def test_other_numbers_of_runs_or_charts_compile_nothing(caplog):
    chart = spc.Cusum(0.5, 3)
    few = spc.simulate(chart, 2.0, key=0, runs=1000).lengths
    with jax.log_compiles():
        many = spc.simulate(chart, [2.0, 3.0], key=0, runs=pieces.BLOCK_RUNS + 1000)
        assert np.isfinite(np.asarray(many.stderr)).all()
    assert not caplog.records
    lengths = np.asarray(many.lengths)[0]
    np.testing.assert_array_equal(lengths[:1000], few)
    assert (lengths[-1000:] != lengths[:1000]).any()
