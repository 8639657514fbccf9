"""A limit and an optimum have the same derivatives in whatever order JAX's transformations come."""

import jax
import numpy as np
import pytest
from jax import grad, jacfwd, jit, vmap
from numpy.testing import assert_allclose

import jaxspc as spc

POINTS = np.random.default_rng(0).uniform(0.7, 1.3, 3)
# The middle one is invalid.
SPOILT = POINTS * [1, -1, 1]


def cusum_limit(x):
    return spc.calibrate(spc.Cusum(0.5 * x), 300 * x).h


def ewma_limit(x):
    return spc.calibrate(spc.Ewma(0.2 * x), 300 * x).limit


def _best(x, **settings):
    shifts = spc.PointMasses(x[..., None] * np.array([0.75, 2.0]), np.ones(2))
    best = spc.design(spc.Cusum(), 300 * x, shifts, **settings)
    return best.chart.k + best.chart.h + best.objective


def by_false_position(x):
    return _best(x)


def by_optax(x):
    return _best(x, method="optax")


def _differences(function, step=0.01):
    """The values, and two derivatives from five points each."""
    values = np.asarray(function(POINTS + step * np.arange(-2, 3)[:, None]))
    first, second = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) @ values / 12
    return values[2], first / step, second / step**2


def _summed(function):
    return lambda x: function(x).sum()


ORDERS = {
    "vmap": (0, vmap),
    "jit": (0, jit),
    "vmap grad": (1, lambda f: vmap(grad(f))),
    "grad jit vmap": (1, lambda f: grad(_summed(jit(vmap(f))))),
    "grad grad": (2, lambda f: grad(_summed(grad(_summed(f))))),
    "jit vmap jacfwd grad": (2, lambda f: jit(vmap(jacfwd(grad(f))))),
    "grad vmap grad": (2, lambda f: grad(_summed(vmap(grad(f))))),
}


def _slow(*arguments):
    return pytest.param(*arguments, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (cusum_limit, "vmap grad"),
        _slow(cusum_limit, "jit vmap jacfwd grad"),
        _slow(ewma_limit, "grad vmap grad"),
    ],
)
def test_derivatives_are_differences_and_an_invalid_element_stays_alone(function, name):
    order, transform = ORDERS[name]
    expected = _differences(function)[order] * [1, np.nan, 1]
    assert_allclose(transform(function)(SPOILT), expected, rtol=10.0 ** (2 * order - 7))


@pytest.mark.parametrize("function", [cusum_limit, ewma_limit, by_false_position, by_optax])
@pytest.mark.slow
def test_an_empty_batch_gives_an_empty_answer(function):
    assert function(np.zeros(0)).shape == (0,)
    assert jax.eval_shape(function, np.zeros(0)).shape == (0,)
