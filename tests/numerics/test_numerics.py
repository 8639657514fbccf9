import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxspc.numerics.inverse import doubled, inverse
from jaxspc.numerics.quadrature import panel_edges
from jaxspc.numerics.roots import first_sufficient, illinois, invert, invert_anywhere
from tests.closeness import approx


@pytest.mark.parametrize("shape", [(7, 5, 5), (2, 101, 101)])
def test_inverse_matches_numpy(shape):
    moves = np.random.default_rng(0).uniform(0, 1.9 / shape[1], shape)
    system = np.eye(shape[1]) - moves / 1.5
    np.testing.assert_allclose(jax.vmap(inverse)(system), np.linalg.inv(system), rtol=1e-11)


def test_illinois_finds_its_bracket_or_reports_the_bound():
    targets = jnp.array([1e-6, 2.0, 1e6, 1e12, 1e-12])
    root = illinois(lambda x, _: (jnp.exp(x) - targets, None), jnp.zeros(5), 0.1, -20, 20)
    assert root.x[:3] == approx(np.log(targets[:3]), rel=1e-12)
    assert root.side.tolist() == [0, 0, 0, 1, -1]
    assert root.converged.tolist() == [True, True, True, False, False]


@pytest.mark.parametrize("bisect", [False, True])
@pytest.mark.parametrize("xp", [np, jnp])
def test_the_first_sufficient_point_of_a_staircase_is_on_its_step(xp, bisect):
    def stairs(x):
        return xp.floor(x) - xp.array([2.5, -3.5, 99]), None

    found = first_sufficient(stairs, xp.zeros(3), 0.3, -20, 20, bisect=bisect, x_tolerance=1e-6)
    assert found.carry.x[:2] == approx([3, -3], abs=2e-6)
    assert found.carry.value[:2].tolist() == [0.5, 0.5]
    assert np.isnan(found.carry.x[2]) and found.side.tolist() == [0, 0, 1]


def test_a_root_approached_from_one_side_is_found_and_differentiated():
    y = np.linspace(-1, 1, 20001)

    def root(y):
        return invert(lambda x: 0.7 * y + 0.3 * (x + 0.5 * jnp.tanh(x)) + 1, 0.0, 0.0, 1.0)

    x, slope = jax.jvp(root, (y,), (np.ones_like(y),))
    np.testing.assert_allclose(slope, -0.7 / (0.3 + 0.15 / np.cosh(x) ** 2), rtol=1e-12)


def test_panel_edges_skip_unusable_points_and_then_halve():
    wanted = jnp.array([1.0, 1.0, jnp.nan, 9.0, 0.0])
    assert panel_edges(0.0, 5.0, wanted, 3).tolist() == [0, 1, 3, 5]


def test_inversion_over_the_whole_line_and_beyond_a_functions_range():
    targets = jnp.array([-0.999, 1e-9, 0.5, 2.0])
    x, slope = invert_anywhere(jnp.tanh, targets)
    np.testing.assert_allclose(x[:3], np.arctanh(targets[:3]), rtol=1e-12)
    np.testing.assert_allclose(slope[:3], 1 / (1 - targets[:3] ** 2), rtol=1e-11)
    assert x[3] > 1e12 and slope[3] == 0


def test_doubling_inverts_a_chain_with_its_tiny_entries_whole():
    # A walk between walls that steps up once in a thousand times: a tridiagonal closed form.
    count, up = 40, 1e-3
    matrix = np.eye(count) - up * np.eye(count, k=1) - (1 - up) * np.eye(count, k=-1)
    odds = up / (1 - up)
    reaches_top = odds ** (count - 1) * (1 - odds) / (1 - odds**count)
    stays = 1 - (1 - up) * odds * (1 - odds ** (count - 1)) / (1 - odds**count)
    found = doubled(jnp.asarray(matrix))
    assert found[0, -1] == approx(reaches_top / stays, rel=1e-12) and found[0, -1] < 1e-100
    np.testing.assert_allclose(found @ matrix, np.eye(count), atol=1e-14)
    assert np.isnan(doubled(jnp.array([[1.0, -1], [-1, 1]]))).all()
