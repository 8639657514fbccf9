import jax
import numpy as np
import pytest

from jaxspc.numerics.inverse import swept
from jaxspc.numerics.state_reduction import reduced_arl


# XLA shares large arrays out among threads, which a native routine must survive.
@pytest.mark.parametrize(("states", "batch"), [(1, 100_000), (2, 100_000), (13, 3000)])
def test_native_loops_equal_numpys_solves_on_large_batches(states, batch):
    chances = np.random.default_rng(0).dirichlet(np.ones(states + 1), (batch, states + 1))
    systems = np.eye(states) - chances[:, :-1, :-1]
    inverses = np.linalg.inv(systems)
    found = jax.jit(swept)(np.moveaxis(systems, 0, -1))
    np.testing.assert_allclose(np.moveaxis(found, -1, 0), inverses, rtol=1e-8)
    table = np.concatenate([chances, np.ones((batch, states + 1, 1))], axis=2)
    arl = 1 + (chances[:, -1, :-1] * inverses.sum(axis=2)).sum(axis=1)
    np.testing.assert_allclose(jax.jit(reduced_arl)(np.moveaxis(table, 0, -1)), arl, rtol=1e-8)
