import jax
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from jaxspc.charts.units import in_control_for
from jaxspc.storage import load_process

LAWS = {
    "negative-binomial": (
        spc.NegativeBinomial,
        lambda mean, size: stats.nbinom(size, size / (mean + size)),
        [(4, 2.5), (1e-4, 3), (1e3, 0.05), (1e3, 1e4), (0.3, 1), (50, 7)],
    ),
    "geometric": (spc.Geometric, lambda p: stats.geom(p, -1), [(0.2,), (1e-4,), (0.99,)]),
    "gamma": (spc.Gamma, lambda a, s: stats.gamma(a, 0, s), [(2.5, 3), (0.3, 1e-3), (400, 1)]),
    "log-normal": (
        spc.LogNormal,
        lambda mean, sd: stats.lognorm(sd, 0, np.exp(mean)),
        [(1, 0.5), (-8, 2), (5, 0.01)],
    ),
    "inverse-gaussian": (
        spc.InverseGaussian,
        lambda mean, shape: stats.invgauss(mean / shape, 0, shape),
        [(3, 5), (1, 0.05), (2, 3000)],
    ),
}
each_law = pytest.mark.parametrize("name", LAWS)


def table_of(name):
    kind, law, rows = LAWS[name]
    fields = np.array(rows, float).T[..., None]
    x = law(*fields).ppf([1e-7, 1e-3, 0.2, 0.5, 0.65, 0.8, 0.99, 1 - 1e-7])
    return kind(*fields), law(*fields), x


@jax.jit
def functions(process, x):
    return process.pdf(x), process.cdf(x), process.sf(x), *process.moments()


@each_law
@pytest.mark.parametrize(("double", "tolerance"), [(True, 1e-9), (False, 1e-3)])
def test_distributions_agree_with_scipy(name, double, tolerance):
    process, law, x = table_of(name)
    density = law.pmf if process.discrete else law.pdf
    with jax.enable_x64(double):
        found = functions(process, x)
    wanted = density(x), law.cdf(x), law.sf(x), law.mean(), law.std()
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance)


@each_law
def test_next_to_nothing_lies_out_of_reach(name):
    process, law, _ = table_of(name)
    low, high = jax.jit(type(process).reach)(process)
    assert np.all(law.cdf(low - process.discrete) + law.sf(high) < 1e-12)


def test_the_negative_binomial_tail_has_slopes_in_both_fields():
    x, law = np.array([0.0, 3, 5, 30]), LAWS["negative-binomial"][1]
    found = jax.jit(jax.jacrev(lambda fields: spc.NegativeBinomial(*fields).sf(x)))
    fields = np.array([4.0, 3.0])
    wanted = [law(*fields + d).sf(x) - law(*fields - d).sf(x) for d in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(found(fields).T, np.array(wanted) / 2e-6, rtol=1e-6)


@pytest.mark.slow
@each_law
def test_draws_follow_the_distribution(name):
    kind, law, (fields, *_) = LAWS[name]
    draws = jax.jit(lambda key: kind(*fields).sample(key, (20_000,)))(jax.random.key(0))
    points = law(*fields).ppf(np.linspace(0.02, 0.98, 25))
    found = (np.asarray(draws)[:, None] <= points).mean(axis=0)
    assert abs(found - law(*fields).cdf(points)).max() < 1.7 / 20_000**0.5


@pytest.mark.parametrize("name", [name for name in LAWS if name != "log-normal"])
def test_the_likelihood_ratio_is_one_at_the_reference_value(name):
    kind, law, (fields, *_) = LAWS[name]
    before = kind(*fields)
    field = before.shift_field()
    after = before.shifted(getattr(before, field) * (0.5 if name == "geometric" else 1.5))
    laws = [law(*(getattr(one, x) for x in one.domains)) for one in (before, after)]
    x = np.array([1.0, 5.0])
    old, new = (one.logpmf(x) if before.discrete else one.logpdf(x) for one in laws)
    assert spc.likelihood_ratio_k(before, after) == pytest.approx(np.polyfit(new - old, x, 1)[1])


@each_law
def test_they_are_saved_with_a_chart(name, tmp_path):
    kind, _, (fields, *_) = LAWS[name]
    spc.save(spc.Cusum(5, 4), tmp_path / "chart.json", process=kind(*fields))
    assert repr(load_process(tmp_path / "chart.json")) == repr(kind(*fields))


def test_a_log_normal_process_rests_at_the_charts_centre():
    resting = in_control_for(spc.Ewma(0.1, 3, center=5, scale=2), spc.LogNormal(3, 0.4))
    assert resting.mean == pytest.approx(np.log(5) - 0.08)


@pytest.mark.slow
@each_law
def test_exact_and_simulated_run_lengths_agree(name):
    kind, law, (fields, *_) = LAWS[name]
    mean, sd = law(*fields).mean(), law(*fields).std()
    chart, process = spc.Cusum(round(mean + sd / 2, 1), 3 * sd), kind(*fields)
    runs = spc.simulate(chart, process, key=0, runs=40_000)
    assert abs(spc.arl(chart, process) - runs.mean) < 4 * runs.stderr


@pytest.mark.parametrize("shape", [0.2, 0.7, 30.0])
def test_gamma_quantiles_near_an_infinite_density(shape):
    p = np.r_[0.0, np.logspace(-13, -1, 25), 0.5, 0.999]
    expected = stats.gamma.ppf(p, shape, scale=3)
    np.testing.assert_allclose(spc.Gamma(shape, 3).quantile(p), expected, rtol=1e-8)
