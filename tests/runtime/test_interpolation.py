import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxspc as spc
from experiments.huang_equations import arl_and_slopes
from experiments.page_equations import page_arl
from jaxspc.runtime import Result, Solver, blocks
from jaxspc.runtime.interpolation import Location, Smoothness, interpolate_or_refine

RANDOM = np.random.default_rng(0)
K, H, SHIFT = RANDOM.uniform([0.25, 1, 0], [1.5, 8, 3], (65_536, 3)).T


@pytest.fixture
def solved(monkeypatch):
    """How many elements each call of a program held."""
    counts, call = [], blocks._call

    def counted(form, run, batch, members):
        counts.append(members.stop - members.start)
        return call(form, run, batch, members)

    monkeypatch.setattr(blocks, "_call", counted)
    return counts


def extremes(*columns):
    """Some points, with those at the ends of each column, where interpolation is weakest."""
    ends = [np.argsort(column)[[0, 1, -2, -1]] for column in columns]
    return np.concatenate([np.arange(100), *ends])


def test_scattered_arls_come_from_a_tenth_as_many_solves(solved):
    found, some = spc.arl(spc.Cusum(K, H), SHIFT), extremes(SHIFT - K, H)
    assert sum(solved) < len(K) / 10
    np.testing.assert_allclose(
        found[some], np.vectorize(page_arl)(K[some], H[some], SHIFT[some]), rtol=1e-9
    )


def test_a_grid_is_right_at_its_corners(solved):
    h, k, shift = np.ix_(np.linspace(1, 8, 64), np.linspace(0.25, 1.5, 32), np.linspace(0, 3, 32))
    found = np.asarray(spc.arl(spc.Cusum(k, h), shift))
    assert sum(solved) < found.size / 10
    expected = np.vectorize(page_arl)(k[:, ::31], h[::9], shift[..., ::31])
    np.testing.assert_allclose(found[::9, ::31, ::31], expected, rtol=1e-9)


def test_gradients_are_interpolated_too(solved):
    slopes = jax.grad(lambda k, h: spc.arl(spc.Cusum(k, h), SHIFT).sum(), (0, 1))(K, H)
    assert sum(solved) < len(K) / 4
    some = [i for i in extremes(SHIFT - K, H) if page_arl(K[i], H[i], SHIFT[i]) < 1e4]
    expected = [arl_and_slopes(K[i], H[i], SHIFT[i])[1:] for i in some]
    np.testing.assert_allclose(np.transpose(slopes)[some], expected, rtol=1e-8)


def test_calibrations_meet_their_targets(solved):
    arl0 = RANDOM.uniform(100, 1000, 4096)
    h = np.asarray(spc.calibrate(spc.Cusum(K[:4096]), arl0).h)
    assert sum(solved) < len(h) / 3
    some = extremes(K[:4096], arl0)
    np.testing.assert_allclose(np.vectorize(page_arl)(K[some], h[some], 0), arl0[some], rtol=1e-9)


SHAPES = {
    "smooth": lambda x, y: 2 + jnp.sin(3 * x) * jnp.cos(y),
    "step": lambda x, y: 2 + x + 1e-7 * (x + y > 0.77),
    "corner": lambda x, y: 2 + 1e-4 * abs(x - y - 0.1),
    "island": lambda x, y: 2 + x + 1e-6 * jnp.exp(-200 * ((x - 0.25) ** 2 + (y - 0.75) ** 2)),
    "hole": lambda x, y: jnp.where(x + y > 1.9, jnp.nan, 2 + x),
}


class Formula(Solver):
    name: str

    def memory_per_element(self, size, order):
        return 4096

    def solve(self, arguments, size, order):
        values = SHAPES[self.name](*arguments)
        return Result(values, ~jnp.isnan(values))


def anywhere(point):
    return Location([], 1.0)


def solve(solver, arguments):
    return interpolate_or_refine(solver, arguments, Smoothness(1e-9, anywhere))


@pytest.mark.parametrize("name", SHAPES)
def test_what_is_not_smooth_is_solved_directly(name, solved):
    x, y = RANDOM.uniform(0, 1, (2, 8000))
    np.testing.assert_allclose(solve(Formula(name), (x, y)), SHAPES[name](x, y), rtol=1e-9)
    if name != "island":
        assert (sum(solved) < len(x)) == (name == "smooth")


@pytest.mark.slow
def test_every_interpolated_ewma_is_as_accurate_as_a_direct_solve(solved):
    lam, shift = np.random.default_rng(1).uniform([0.05, 0], [0.5, 3], (65_536, 2)).T
    limit = np.full(len(lam), 2.8)
    found = spc.arl(spc.Ewma(lam, limit), shift)
    assert sum(solved) < len(lam) / 3
    pieces = zip(*(x.reshape(-1, 1024) for x in (lam, limit, shift)), strict=True)
    direct = np.concatenate([spc.arl(spc.Ewma(a, b), c) for a, b, c in pieces])
    np.testing.assert_allclose(found, direct, rtol=1e-9)


def test_the_very_end_of_a_range_is_not_taken_on_trust():
    with pytest.raises(ValueError, match="cannot be reached"):
        spc.calibrate(spc.Cusum(np.linspace(0.5, 2.78185, 4096)), 370)
    x = np.linspace(0, 0.90001, 8000)
    np.testing.assert_allclose(solve(Formula("hole"), (x, 1.0)), SHAPES["hole"](x, 1.0), rtol=1e-9)
    x = np.linspace(-10, 0.101, 8000)
    found = solve(Formula("corner"), (x, 0.0))
    np.testing.assert_allclose(found, SHAPES["corner"](x, 0.0), rtol=1e-9)


def test_counts_are_never_interpolated(solved):
    spc.arl(spc.Cusum(5, RANDOM.uniform(4, 7, 2500)), spc.Poisson(6))
    assert sum(solved) == 2500


def shewhart_arl(distance):
    return 1 / (norm.sf(3 - distance) + norm.cdf(-3 - distance))


@pytest.mark.parametrize("varies", ["mean", "center"])
def test_a_narrow_peak_is_not_erased(varies):
    places = np.linspace(0, 100, 5001)
    mean, center = (places, 53.0) if varies == "mean" else (53.0, places)
    found = spc.arl(spc.Shewhart(3, center=center, scale=0.1), spc.Normal(mean, 0.1))
    np.testing.assert_allclose(found, shewhart_arl((places - 53) / 0.1), rtol=1e-9)


def test_a_sweep_keeps_a_narrow_peak():
    chart, places = spc.Shewhart(3, center=53, scale=0.1), np.linspace(0, 100, 5001)
    found = spc.sweep("arl", chart, spc.Normal(0, 0.1), over={"mean": places})
    np.testing.assert_allclose(found["arl"], shewhart_arl((places - 53) / 0.1), rtol=1e-9)


def test_a_branch_of_a_users_code_is_not_interpolated_across():
    class Notched(spc.Chart):
        setting: float = spc.parameter()

        def recursion(self):
            limit = jnp.where(abs(self.setting - 0.53) < 1e-4, 2.0, 3.0)
            return spc.Recursion(lambda y, x: x, lower=-limit, upper=limit)

    found = spc.arl(Notched(np.linspace(0, 1, 5001)))
    np.testing.assert_allclose(found[2649:2652], 0.5 / norm.sf([3, 2, 3]), rtol=1e-9)
