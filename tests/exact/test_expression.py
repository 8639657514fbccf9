import jax.numpy as jnp
import numpy as np
import pytest

from jaxspc.exact.expression import Dependence, dependence, graph_of, switches


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda y, x: jnp.exp(2.0), Dependence.CONSTANT),
        (lambda y, x: (y - x) / 3 + jnp.sqrt(2.0) * x, Dependence.AFFINE),
        (lambda y, x: (y - y) * x, Dependence.NONLINEAR),
        (lambda y, x: 1 / x, Dependence.NONLINEAR),
        (lambda y, x: jnp.where(x > 0, x, y), Dependence.NONLINEAR),
        (lambda y, x: y + jnp.floor(x), Dependence.ROUNDED),
    ],
)
def test_dependence(function, expected):
    assert dependence(function, 0.0, 0.0) == expected


def test_switches_vanish_at_the_corners():
    x = jnp.arange(-3.0, 4.0)
    found = switches(lambda x: jnp.clip(x, -2, 1) + abs(x - 3) + jnp.maximum(1.0, 2.0), x)
    assert sorted(float(x[np.argmax(np.asarray(gap) == 0)]) for gap in found) == [-2, 1, 3]


@pytest.mark.parametrize(
    "update",
    [
        lambda y, x: jnp.max(jnp.array([0, y + x - 0.5, y - x])),
        lambda y, x: jnp.min(jnp.stack([y, x]) * jnp.array([0.5, 2.0]) - 1),
        lambda y, x: jnp.array([0.8, 0.2]) @ jnp.array([y, x]),
        lambda y, x: jnp.abs(jnp.array([[y, x], [x, 1.0]])).sum() + jnp.array([y, x])[1],
        lambda y, x: y + jnp.where(x > 0, 1, -1) + (x > 1),
    ],
)
def test_small_reductions_and_casts_are_piecewise_affine(update):
    root = graph_of(update)
    for y, x in [(0.3, -2.0), (1.0, 1.5), (-2.0, 0.1)]:
        expected = pytest.approx(float(update(y, x)))
        assert float(root.function()(y, x)) == expected
        assert any(float(m * y + g * x + c) == expected for m, g, c in root.pieces)


def test_switches_broadcast_as_their_arguments_do():
    y, x = np.arange(3.0), np.arange(3.0)[:, None] / 4
    alone, together = switches(lambda y, x: abs(y) + abs(x) + jnp.maximum(y, x), y, x)
    assert np.array_equal(alone, x + 0 * y)
    assert np.array_equal(together, y - x)
