import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

import jaxspc as spc
from jaxspc.simulation import variates
from jaxspc.simulation.draws import sampler
from jaxspc.simulation.random import seed_from, splitmix, threefry

SEED = seed_from(jax.random.key(0))


def test_threefry_matches_that_of_jax():
    key, counts = jnp.array([123, 2**32 - 5], jnp.uint32), jnp.arange(200, dtype=jnp.uint32) ** 4
    mine = jax.jit(threefry)((key[0], key[1]), counts[:100], counts[100:])
    np.testing.assert_array_equal(np.concatenate(mine), threefry_2x32(key, counts))


def test_splitmix_gives_the_reference_sequence():
    found = jax.jit(splitmix)(jnp.uint64(1234567), jnp.arange(1, 4, dtype=jnp.uint64))
    assert found.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_neighbouring_runs_samples_slots_and_purposes_are_independent():
    @jax.jit
    def columns(run):
        base = SEED.streams(run, 0)
        others = SEED.streams(run + 1, 0), SEED.streams(run, 1), base.fork(1)
        near = base.uniform(2), base.uniform(1, 1), *(other.uniform(1) for other in others)
        return base.uniform(1), near

    first, neighbours = columns(2 * jnp.arange(100_000))
    for second in neighbours:
        cells = np.histogram2d(first, second, 20, [[0, 1], [0, 1]])[0]
        assert stats.chisquare(cells.ravel()).pvalue > 1e-4


def test_normal_quantile_and_log_are_accurate_to_the_ends_of_their_range():
    tail = np.geomspace(2.0**-53, 0.5 - 2.0**-53, 50_000)
    u = np.concatenate([tail, 1 - tail, np.linspace(1e-3, 1 - 1e-3, 50_000)])
    np.testing.assert_allclose(
        jax.jit(variates.normal_quantile)(u), special.ndtri(u), rtol=0, atol=1e-10
    )
    np.testing.assert_allclose(jax.jit(variates.log)(u), np.log(u), rtol=2e-15)


@jax.jit
def draws(process):
    return sampler(process)(SEED.streams(jnp.arange(100_000), 0), 1)


@pytest.mark.parametrize(
    ("process", "oracle"),
    [
        (spc.Normal(1, 2), stats.norm(1, 2)),
        (spc.Exponential(3), stats.expon(scale=3)),
        (spc.Weibull(0.7, 2), stats.weibull_min(0.7, scale=2)),
        (spc.StudentT(2.5, 1, 2), stats.t(2.5, 1, 2)),
        (spc.SampleVariance(1, 2), stats.gamma(0.5, scale=8)),
        (spc.SampleVariance(7, 1), stats.gamma(3.5, scale=2 / 7)),
    ],
    ids=lambda value: repr(value) if isinstance(value, spc.Process) else "",
)
def test_continuous_draws_follow_their_distribution(process, oracle):
    assert stats.kstest(draws(process), oracle.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("process", "oracle"),
    [
        (spc.Poisson(0.3), stats.poisson(0.3)),
        (spc.Poisson(900), stats.poisson(900)),
        (spc.Poisson(50_000), stats.poisson(50_000)),
        (spc.Binomial(12, 0.9), stats.binom(12, 0.9)),
    ],
    ids=lambda value: repr(value) if isinstance(value, spc.Process) else "",
)
def test_counts_follow_their_distribution(process, oracle):
    counts = np.asarray(draws(process))
    # Spreading each count over its own probability makes it uniform.
    spread = np.random.default_rng(0).random(counts.size) * oracle.pmf(counts)
    assert stats.kstest(oracle.cdf(counts - 1) + spread, "uniform").pvalue > 1e-3
