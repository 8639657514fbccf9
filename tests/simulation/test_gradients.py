"""Each estimate lies within four standard errors of the exact gradient.

The standard errors are held under 1.25% of the derivative, so a 5% bias would show.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspc as spc

KEY, RUNS = jax.random.key(0), 150_000
BAND = spc.EwmaBand(0.2, -0.8, 0.8)


def flat(tree):
    return np.hstack(jax.tree.leaves(tree))


@functools.cache
def exact_gradient(chart, process, measure="arl", **sizes):
    return jax.grad(functools.partial(getattr(spc, measure), **sizes), (0, 1))(chart, process)


def sharp_and_unbiased(estimate, exact):
    """Checks every derivative, and returns those in which a 5% bias would have shown."""
    assert jax.tree.structure(estimate.value) == jax.tree.structure(exact)
    value, error, exact = flat(estimate.value), flat(estimate.stderr), flat(exact)
    assert np.all(np.abs(value - exact) <= 4 * error + 1e-9), (value, error, exact)
    return error <= 0.0125 * np.abs(exact) + 1e-9


def assert_unbiased(estimate, exact):
    assert sharp_and_unbiased(estimate, exact).all()


def test_the_chart_on_which_the_papers_left_hand_estimator_is_biased():
    estimate = spc.estimate_gradient(BAND, key=KEY, runs=RUNS, side="left")
    value, error = estimate.value[0].upper, estimate.stderr[0].upper
    assert abs(value - 400.93) < 4 * error < 0.05 * 400.93
    assert abs(estimate.mean - spc.arl(BAND)) < 4 * estimate.mean_stderr


@pytest.mark.parametrize("coupling", ["one-to-one", "cut-and-paste"])
@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.slow
def test_every_field_under_a_weibull_change_with_limits_that_vary(side, coupling):
    chart = spc.EwmaBand(0.4, -0.7, 1.1, from_first=True, early_upper=[1.4, 1.0], early_lower=[-1])
    sharp = False
    # Early signals bring out the limits, and a quiet start brings out the time of the change.
    for before, after, time in [
        (spc.Normal(-0.3, 0.9), spc.Normal(0.9, 1.1), spc.Weibull(0.8, 3)),
        (spc.Normal(0.2, 0.3), spc.Normal(2.0, 1.1), spc.Weibull(0.7, 2)),
    ]:
        change = spc.Change(before, after, time, interval=0.7)
        estimate = spc.estimate_gradient(
            chart, change, key=KEY, runs=400_000, side=side, coupling=coupling
        )
        sharp |= sharp_and_unbiased(estimate, exact_gradient(chart, change))
    assert sharp.all(), sharp


class Damped(spc.Chart):
    """A user's chart, not affine in the observation."""

    lam: float = spc.parameter(above=0, below=1)
    limit: float = spc.parameter(above=0)

    def recursion(self):
        def update(y, x):
            return (1 - self.lam) * y + self.lam * (x + jnp.tanh(x) / 2)

        return spc.Recursion(update, lower=-self.limit, upper=self.limit)


class Logistic(spc.Process):
    """A user's process, whose sampler hides how it depends on its field."""

    loc: float = spc.parameter()

    def pdf(self, x):
        return jax.scipy.stats.logistic.pdf(x, self.loc)

    def cdf(self, x):
        return jax.nn.sigmoid(x - self.loc)

    def moments(self):
        return self.loc, 1.8

    def sample(self, key, shape):
        return jax.lax.stop_gradient(self.loc) + jax.random.logistic(key, shape)


@pytest.mark.parametrize(
    ("chart", "process", "side"),
    [
        (spc.Cusum(0.4, 2, sided="two", center=0.1, head_start=1), spc.Normal(-0.6), "left"),
        (spc.ShewhartCusum(0.5, 2.5, 2, sided="lower"), spc.Drift(-0.1), "right"),
        (Damped(0.4, 1.5), Logistic(0.7), "right"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
@pytest.mark.slow
def test_other_charts_and_processes(chart, process, side):
    estimate = spc.estimate_gradient(chart, process, key=KEY, runs=RUNS, side=side)
    assert_unbiased(estimate, exact_gradient(chart, process))


def test_chosen_fields_with_further_continuations():
    chart = spc.Ewma(0.2, 2.2)
    estimate = spc.estimate_gradient(chart, key=KEY, runs=RUNS, fields="limit", continuations=2)
    value, error, exact = (
        estimate.value[0].limit,
        estimate.stderr[0].limit,
        exact_gradient(chart, 0.0)[0],
    )
    assert abs(value - exact.limit) < 4 * error
    # With one continuation a run the factor is 1.3.
    assert error < 1.1 * exact.limit / RUNS**0.5
    assert estimate.value[0].lam is None and estimate.value[1] is None


def test_time_to_signal_of_a_shewhart_chart_under_an_exponential_change():
    chart, change = spc.Shewhart(2), spc.Change(0.5, 1.5, spc.Exponential(5), interval=0.5)
    estimate = spc.estimate_gradient(chart, change, key=KEY, runs=RUNS, measure="ats")
    assert_unbiased(estimate, exact_gradient(chart, change, "ats"))


@pytest.mark.parametrize(
    ("measure", "sizes", "side"),
    [("ats", {}, "right"), ("anos", {"sample_size": 2, "alert_size": 7}, "left")],
)
@pytest.mark.slow
def test_variable_intervals(measure, sizes, side):
    chart = spc.Vsi(spc.Cusum(0.5, 2, head_start=1), 0.3)
    estimate = spc.estimate_gradient(
        chart, 0.5, key=KEY, runs=RUNS, side=side, measure=measure, **sizes
    )
    assert_unbiased(estimate, exact_gradient(chart, 0.5, measure, **sizes))


def test_standard_errors_match_the_spread_over_keys_under_jit_and_vmap():
    def one(key):
        estimate = spc.estimate_gradient(spc.Shewhart([2.0, 2.5]), 1.0, key=key, runs=500)
        return estimate.value[0].limit, estimate.stderr[0].limit

    values, errors = jax.jit(jax.vmap(one))(jax.random.split(KEY, 400))
    assert values.shape == (400, 2)
    np.testing.assert_allclose(values.std(axis=0), np.sqrt((errors**2).mean(axis=0)), rtol=0.15)


def test_runs_that_are_cut_off_spoil_the_estimate_openly():
    with pytest.warns(RuntimeWarning, match="max_steps=20"):
        estimate = spc.estimate_gradient(BAND, key=KEY, runs=RUNS, side="left", max_steps=20)
    assert np.isnan(flat(estimate.value)).all() and 0 < estimate.cut_off < RUNS


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"chart": spc.Shewhart(3, runs=2), "fields": "limit"}, "state moves in steps"),
        ({"process": spc.Poisson(3), "fields": "upper"}, "ARL moves in steps"),
        ({"process": spc.Binomial(9, 0.1), "fields": "n"}, "whole number"),
        ({"chart": spc.Vsi(BAND, 0.3), "process": spc.Change(0, 1, 5)}, "variable intervals"),
        ({"side": "both"}, "side"),
        ({"coupling": 1}, "coupling"),
        ({"measure": "anos"}, "sample_size"),
        ({"sample_size": 5}, "measure='anos'"),
        ({"measure": "anos", "sample_size": 2, "alert_size": 5}, "Vsi"),
        ({"runs": 1}, "runs"),
        ({"fields": ["upper", "h"]}, "lam, lower, upper, start, mean, sd; got 'h'"),
        ({"continuations": 0}, "continuations"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        spc.estimate_gradient(**{"chart": BAND, "key": KEY, "runs": 10, **changes})
