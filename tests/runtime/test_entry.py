"""JAX's debugging settings change no result."""

import jax
import numpy as np
import pytest

import jaxspc as spc
from jaxspc.runtime.cache_keys import environment
from tests.closeness import approx

SETTINGS = {
    "disable_jit": jax.disable_jit,
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
}


def profile(h):
    return spc.arl(spc.Cusum(0.5, h), np.array([0.0, 1.0]))


CALLS = {
    "arl": lambda: spc.arl(spc.Ewma(0.1, 2.7), 1.0),
    "grad": lambda: jax.grad(lambda h: profile(h)[1])(4.0),
    "jit": lambda: jax.jit(jax.vmap(profile))(np.array([3.0, 4.0]))[1, 1],
    "quantile": lambda: spc.run_length(spc.Cusum(0.5, 4.0)).quantile(0.5),
    "variance": lambda: spc.run_length(spc.Cusum(0.5, 4.0)).var,
    "calibrate": lambda: spc.calibrate(spc.Cusum(0.5), 370).h,
    "design": lambda: spc.design(spc.Cusum(), 400, spc.Uniform(0.5, 4)).objective,
    "simulate": lambda: spc.simulate(spc.Cusum(0.5, 4.0), 1.0, key=0, runs=200).mean,
    "monitor": lambda: len(
        spc.monitor(spc.Cusum(0.5, 4), [1.2, 0.9, 2.4, 1.7, 2.1], target=0, sigma=1).signals
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_works_under_each_setting(name):
    found = []
    for setting in SETTINGS.values():
        with setting():
            found.append(float(CALLS[name]()))
    assert found == approx([float(CALLS[name]())] * len(SETTINGS), rel=1e-9)


def test_a_stored_program_is_keyed_by_the_optimisation_settings_and_by_optax():
    device = jax.devices()[0]
    before = environment(device)
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        assert environment(device) != before
    finally:
        jax.config.update("jax_disable_most_optimizations", False)
    assert "optax" in before
