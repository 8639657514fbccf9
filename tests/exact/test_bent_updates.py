"""Updates that have corners, turn or fall, and densities that are infinite at their edge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from jaxspc.exact.structure import recognised
from tests.closeness import approx


def chart_of(update, **settings):
    """A user's chart, with a field `a` that `update` takes first and an upper limit `h`."""

    class Own(spc.Chart):
        a: float = spc.parameter()
        h: float = spc.parameter()

        def recursion(self):
            return spc.Recursion(lambda y, x: update(self.a, y, x), upper=self.h, **settings)

    return Own


def columns(rows, *names):
    return (np.array([float(row[name]) for row in rows]) for name in names)


def test_the_adaptive_ewma_matches_its_reference(reference):
    names = "lam", "k", "h", "shift", "arl"
    *fields, shift, value = columns(reference("adaptive_ewma.csv"), *names)
    assert spc.arl(spc.AdaptiveEwma(*fields), shift) == approx(value, rel=2e-6)
    assert spc.arl(spc.AdaptiveEwma(0.1, 0, 3)) == approx(0.5 / stats.norm.sf(3), rel=1e-7)


@pytest.mark.slow
def test_the_adaptive_ewma_has_the_slopes_of_its_values():
    chart, step = spc.AdaptiveEwma(0.1, 2.5, 0.7), np.array([-1e-5, 1e-5])
    slopes = jax.grad(spc.arl)(chart, 1.0)
    for name in ("lam", "k", "h"):
        values = spc.arl(chart.replace(**{name: getattr(chart, name) + step}), 1.0)
        assert getattr(slopes, name) == approx((values[1] - values[0]) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("sided", ["upper", pytest.param("two", marks=pytest.mark.slow)])
def test_the_ewma_of_log_variances_matches_spc(reference, sided):
    rows = [row for row in reference("lns2ewma_arl.csv") if row["sided"] == sided]
    *fields, start, df, sd, value = columns(rows, "l", "cl", "cu", "hs", "df", "sigma", "value")
    chart = spc.LogEwma(*fields, sided=sided, start=start)
    assert spc.arl(chart, spc.SampleVariance(df, sd)) == approx(value, rel=1e-7)


@pytest.mark.slow
def test_an_ewma_of_squares_is_an_ewma_of_variances():
    squares = chart_of(lambda a, y, x: (1 - a) * y + a * x**2, start=1.0)(0.1, 1.9)
    plain = spc.Ewma(0.1, 0.9 / np.sqrt(0.1 / 1.9), sided="upper", center=1, scale=1)
    assert spc.arl(squares, 0.0) == approx(spc.arl(plain, spc.SampleVariance(1)), rel=1e-6)


def test_an_update_may_fall_by_the_value_of_a_field():
    chart = chart_of(lambda a, y, x: 0.9 * y + a * x)(np.array([-0.1, 0.1]), 0.5)
    expected = spc.arl(spc.Ewma(0.1, 0.5 / np.sqrt(0.1 / 1.9), sided="upper"), 0.5)
    assert spc.arl(chart, np.array([-0.5, 0.5])) == approx([expected] * 2, rel=1e-8)


@pytest.mark.parametrize(
    "chart",
    [
        spc.Recursion(lambda y, x: jnp.maximum(0, y + x - 0.5), upper=4),
        spc.Recursion(lambda y, x: jnp.maximum(y, 0.0) + x - 0.5, upper=4),
        spc.Recursion(lambda y, x: jax.nn.relu(y - x - 0.5), upper=4),
        spc.Recursion(lambda y, x: jnp.minimum(0, y + x + 0.5), lower=-4),
    ],
)
def test_a_cusum_with_its_max_inside_is_a_sum(chart):
    found = recognised(chart)
    assert (found.reference, found.barrier, found.upper) == (0.5, 0, 4)


def test_corners_and_kinks_are_read_from_the_update():
    def huber(y, x):
        error = x - y
        return y + jnp.where(abs(error) <= 2, 0.1 * error, error - 1.8 * jnp.sign(error))

    assert set(map(float, recognised(spc.Recursion(huber, upper=1)).corners_at(0.5))) == {
        -1.5, 0.5, 2.5,
    }  # fmt: skip
    assert recognised(spc.Recursion(lambda y, x: abs(y - 1) / 2 + x, upper=3)).kinks == (1,)


def test_a_corner_that_a_declaration_lacks_is_read():
    chart = spc.Recursion(
        lambda y, x: x - jnp.clip(x - y, -1, 1) / 2, upper=2, corners=lambda y: y + 1
    )
    assert set(map(float, recognised(chart).corners_at(0.5))) == {-0.5, 1.5}


@pytest.mark.parametrize("score", [jnp.square, lambda e: e * e, lambda e: e**2.0, lambda e: 1 / e])
def test_turns_and_poles_are_read(score):
    chart = recognised(spc.Recursion(lambda y, x: y / 2 + score(x - 3), upper=2))
    assert list(map(float, chart.corners_at(0.5))) == [3]


def test_an_update_that_rounds_is_refused_at_once():
    chart = chart_of(lambda a, y, x: (1 - a) * y + a * jnp.round(x))(0.1, 0.5)
    with pytest.raises(ValueError, match=r"corners= or kinks=.*simulate\(chart, process, key=0"):
        spc.arl(chart)


def test_corners_must_be_a_function():
    with pytest.raises(ValueError, match="corners must be a function"):
        spc.Recursion(lambda y, x: y + x, upper=1, corners=(1, 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "chart",
    [
        spc.Cusum(0.6, 1.5, sided="two", center=1.2),
        spc.Ewma(0.3, 1.0, center=1.3, scale=1.8, limits="exact"),
    ],
    ids=repr,
)
def test_a_density_that_is_infinite_at_its_edge(chart):
    process = spc.Weibull(0.7)
    runs = spc.simulate(chart, process, key=0, runs=400_000)
    assert abs(spc.arl(chart, process) - runs.mean) < 4 * runs.stderr
