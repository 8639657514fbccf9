import jax.numpy as jnp
import numpy as np
import pytest

from jaxspc.numerics.switches import AFFINE, CONSTANT, CURVED, STEPPED, dependence, switches


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda y, x: jnp.exp(2.0), CONSTANT),
        (lambda y, x: (y - x) / 3 + jnp.sqrt(2.0) * x, AFFINE),
        (lambda y, x: (y - y) * x, CURVED),
        (lambda y, x: 1 / x, CURVED),
        (lambda y, x: jnp.where(x > 0, x, y), CURVED),
        (lambda y, x: y + jnp.floor(x), STEPPED),
    ],
)
def test_dependence(function, expected):
    assert dependence(function, 0.0, 0.0) == expected


def test_switches_vanish_at_the_corners():
    x = jnp.arange(-3.0, 4.0)
    found = switches(lambda x: jnp.clip(x, -2, 1) + abs(x - 3) + jnp.maximum(1.0, 2.0), x)
    assert sorted(float(x[np.argmax(np.asarray(gap) == 0)]) for gap in found) == [-2, 1, 3]
