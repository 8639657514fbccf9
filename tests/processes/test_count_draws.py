import jax
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc

CASES = [(spc.Poisson(rate), stats.poisson(rate)) for rate in (0.01, 9.9, 10, 300.5, 1e6)] + [
    (spc.Binomial(n, p), stats.binom(n, p))
    for n, p in [(1, 0.3), (19, 0.5), (20, 0.5), (100, 0.85), (10**7, 1e-3), (10**7, 1e-7)]
]
draw = jax.jit(lambda process: process.sample(jax.random.key(1), (100_000,)))


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.slow
def test_counts_of_any_size_follow_their_distribution(double):
    for process, law in CASES:
        with jax.enable_x64(double):
            counts = np.asarray(draw(process), float)
        edges = np.unique(law.ppf([0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999]))
        chances = np.diff(np.r_[0, law.cdf(edges), 1])
        found = np.bincount(np.searchsorted(edges, counts), minlength=len(chances))
        possible = chances > 0
        assert not found[~possible].any()
        assert stats.chisquare(found[possible], len(counts) * chances[possible]).pvalue > 1e-3
