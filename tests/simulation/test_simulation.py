import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from jaxspc.simulation import pool

KEY, RUNS = jax.random.key(0), 40_000
CUSUM = spc.Cusum(0.5, 3.0)
ADAPTIVE = {"lam": 0.2, "delta_min": 0.5, "delta_0": 1.0, "h": 0.8}


def assert_within_four_errors(estimate, error, exact):
    assert np.all(error < 0.01 * np.abs(exact))
    assert np.all(np.abs(estimate - exact) < 4 * error), (estimate, error, exact)


@pytest.mark.parametrize(
    ("chart", "process"),
    [
        (CUSUM, 0.0),
        (spc.Cusum(0.8386, 1.2437, sided="two", center=1), spc.Exponential(1)),
        (spc.Cusum(5, 4, head_start=2), spc.Poisson(4)),
        (spc.Ewma(0.1, 2.2, limits="exact"), 0.3),
        (spc.EwmaBand(0.3, -1, 0.8, from_first=True, early_upper=[2, 1.2]), spc.StudentT(5)),
        (spc.Shewhart(3, runs=(2, 3, 4)), 0.3),
        (spc.ShewhartCusum(0.5, 4, 2.5), 0.3),
        (spc.CrosierCusum(0.5, 3), -0.3),
        (spc.ShiryaevRoberts(0.5, 4, sided="lower"), -0.3),
        (spc.DualCusum(0.25, 5, 1, 2), 0.3),
        (spc.AdaptiveCusum(**ADAPTIVE), 0.3),
        (CUSUM, spc.Drift(0.02)),
        (CUSUM, spc.Change(0.0, 1.0, spc.Weibull(2, 30), interval=0.7)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_mean_is_within_four_standard_errors_of_the_exact_arl(chart, process):
    result = spc.simulate(chart, process, key=KEY, runs=RUNS)
    assert_within_four_errors(result.mean, result.stderr, spc.arl(chart, process))


def test_whole_distribution_matches_the_exact_one():
    lengths = np.asarray(spc.simulate(CUSUM, 0.5, key=KEY, runs=RUNS).lengths)
    exact = np.asarray(spc.run_length(CUSUM, 0.5).pmf(np.arange(1, 60)))
    observed = np.bincount(np.minimum(lengths, 60))[1:]
    assert stats.chisquare(observed, RUNS * np.append(exact, 1 - exact.sum())).pvalue > 1e-3


def test_two_sided_adaptive_cusum_matches_a_plain_loop():
    rng, lengths = np.random.default_rng(0), []
    total, estimate = np.zeros((2, RUNS)), np.ones((2, RUNS))
    while total.size:
        z = np.array([[1], [-1]]) * rng.normal(-0.2, 1, total.shape[1])
        estimate = np.maximum(0.5, 0.8 * estimate + 0.2 * z)
        k = estimate / 2
        h = np.log(1 + 2 * k * k * 400 + 2.332 * k) / (2 * k) - 1.166
        total = np.maximum(total + (z - k) / h, 0)
        lengths.append(total.shape[1])
        total, estimate = (part[:, (total <= 0.8).all(axis=0)] for part in (total, estimate))
    result = spc.simulate(spc.AdaptiveCusum(**ADAPTIVE, sided="two"), -0.2, key=KEY, runs=RUNS)
    assert_within_four_errors(result.mean, 2**0.5 * result.stderr, sum(lengths) / RUNS)


def test_variable_intervals_give_the_ats_and_the_anos():
    chart = spc.Vsi(CUSUM, -0.2, first="long")
    result = spc.simulate(chart, 0.5, key=KEY, runs=RUNS)
    assert_within_four_errors(result.mean_time, result.time_stderr, spc.ats(chart, 0.5))
    units = result.observations(3, alert_size=8)
    with pytest.warns(UserWarning, match="magnifies"):
        exact = spc.anos(chart, 0.5, sample_size=3, alert_size=8)
    assert_within_four_errors(units.mean(), units.std() / RUNS**0.5, exact)
    long = result.long_intervals
    np.testing.assert_allclose(result.times, 1.9 * long + 0.1 * (result.lengths - long))


def test_delay_after_a_late_random_change_is_the_adjusted_ats():
    chart = spc.Vsi(spc.Cusum(0.5, 5.0), -0.2)
    change = spc.Change(0.0, 1.5, spc.Weibull(6, 60))
    result = spc.simulate(chart, change, key=KEY, runs=RUNS)
    exact = spc.ats(chart, 1.5, start="steady")
    assert_within_four_errors(result.mean_delay, result.delay_stderr, exact)
    assert 0 < result.false_alarms.mean() < 0.1
    np.testing.assert_array_equal(np.isnan(result.delays), result.false_alarms)


@pytest.mark.parametrize(("time", "interval", "first"), [(0, 1, 1), (4.5, 1, 5), (0.9, 0.3, 3)])
def test_a_sample_at_or_past_a_fixed_change_is_shifted(time, interval, first):
    change = spc.Change(0.0, 100.0, time, interval=interval)
    result = spc.simulate(spc.Shewhart(10), change, key=KEY, runs=10)
    assert (result.lengths == first).all()
    np.testing.assert_allclose(result.delays, first * interval - time, atol=1e-12)


class Coin(spc.Process):
    p: float = spc.parameter(at_least=0, at_most=1)

    def sample(self, key, shape):
        return 5 * jax.random.bernoulli(key, self.p, shape)


def test_a_process_needs_only_a_sampler():
    result = spc.simulate(spc.Shewhart(3), Coin(0.1), key=KEY, runs=RUNS)
    assert_within_four_errors(result.mean, result.stderr, 10.0)
    with pytest.raises(ValueError, match="pdf"):
        spc.estimate_gradient(spc.Shewhart(3), Coin(0.1), key=KEY, runs=10)


def test_a_users_sampler_drifts_and_is_refused_outside_its_range():
    result = spc.simulate(spc.Shewhart(3), spc.Drift(0.01, Coin(0.0)), key=KEY, runs=RUNS)
    exact = np.cumprod(1 - 0.01 * np.arange(100)).sum()
    assert_within_four_errors(result.mean, result.stderr, exact)
    with pytest.raises(ValueError, match="out of its range"):
        spc.simulate(spc.Shewhart(3), spc.Drift(-0.01, Coin(0.1)), key=KEY, runs=RUNS)


def test_a_run_depends_on_the_key_and_its_number_alone(monkeypatch):
    many = spc.simulate(CUSUM, key=KEY, runs=RUNS).lengths
    for same in (KEY, 0, jax.random.PRNGKey(0)):
        np.testing.assert_array_equal(spc.simulate(CUSUM, key=same, runs=RUNS).lengths, many)
    assert (spc.simulate(CUSUM, key=1, runs=RUNS).lengths != many).mean() > 0.9
    # With a lane for each run nothing is refilled, so refilling changes no run.
    monkeypatch.setattr(pool, "lane_count", lambda runs: runs)
    alone = jax.jit(lambda key: spc.simulate(CUSUM, key=key, runs=3001).lengths)(KEY)
    np.testing.assert_array_equal(alone, many[:3001])


def test_cut_off_runs_are_reported_and_not_averaged():
    whole = spc.simulate(CUSUM, key=KEY, runs=RUNS).lengths
    with pytest.warns(RuntimeWarning, match="max_steps=50"):
        cut = spc.simulate(CUSUM, key=KEY, runs=RUNS, max_steps=50)
    np.testing.assert_array_equal(cut.censored, whole > 50)
    assert cut.cut_off == (whole > 50).sum()
    assert np.isnan([cut.mean, cut.stderr, cut.mean_time]).all()
    assert cut.truncated_mean == pytest.approx(np.minimum(whole, 50).mean())
    with pytest.raises(ValueError, match="cut off"):
        spc.fit_gamma(cut)


def test_batches_broadcast_on_common_numbers():
    result = spc.simulate(spc.Cusum(0.5, [[2.0], [3.0]]), [0.0, 0.5, 1.0], key=KEY, runs=500)
    assert result.lengths.shape == (2, 3, 500) and result.stderr.shape == (2, 3)
    alone = spc.simulate(CUSUM, 0.5, key=KEY, runs=RUNS).lengths[:500]
    np.testing.assert_array_equal(result.lengths[1, 1], alone)
    assert (np.diff(result.lengths, axis=0) >= 0).all()
    assert (np.diff(result.lengths, axis=1) <= 0).all()


def test_under_jit_and_vmap_an_invalid_element_alone_is_nan():
    def mean(h, key):
        return spc.simulate(spc.Cusum(0.5, h), key=key, runs=RUNS).mean

    keys = jax.random.split(KEY)
    means = jax.jit(jax.vmap(mean))(jnp.array([-1.0, 3.0]), keys)
    assert np.isnan(means[0])
    assert means[1] == pytest.approx(float(mean(3.0, keys[1])), rel=1e-12)
    with pytest.raises(ValueError, match="estimate_gradient"):
        jax.grad(mean)(3.0, KEY)


def test_memory_does_not_grow_with_the_step_limit_and_the_program_lowers_for_cuda():
    def traced(max_steps):
        run = jax.jit(lambda c: spc.simulate(c, key=KEY, runs=100, max_steps=max_steps).lengths)
        return run.trace(CUSUM).lower(lowering_platforms=("cuda",)).as_text()

    assert traced(987_654_321).replace("987654321", "123457") == traced(123_457)


def test_single_precision():
    with jax.enable_x64(False):
        result = spc.simulate(CUSUM, 0.5, key=jax.random.key(0), runs=RUNS)
        mean, error = float(result.mean), float(result.stderr)
    assert_within_four_errors(mean, error, spc.arl(CUSUM, 0.5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"runs": 0}, "runs must be a whole number"),
        ({"runs": 2.5}, "runs must be a whole number"),
        ({"runs": 10**12}, "runs must be a whole number"),
        ({"runs": 10**9, "process": [0, 1]}, "over the whole batch"),
        ({"max_steps": 0}, "max_steps"),
        ({"key": None}, "key must be"),
        ({"chart": spc.Cusum(0.5)}, "needs a value for h"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        spc.simulate(**{"chart": CUSUM, "key": KEY, "runs": 10, **changes})
