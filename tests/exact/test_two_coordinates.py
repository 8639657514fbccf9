"""A `VectorRecursion`, against converged values, one-dimensional twins and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspc as spc
from tests.own_charts import DoubleEwma, TwoSums


def chart_of(recursion):
    """A chart whose fields are one free number and a limit."""

    class Own(spc.Chart):
        a: float = spc.parameter()
        h: float = spc.parameter(above=0)

        def recursion(self):
            return recursion(self.a, self.h)

    return Own


def on_second(update, h, start=(0.0, 0.0)):
    return spc.VectorRecursion(update, start, lower=(None, -h), upper=(None, h))


@chart_of
def clipped_sums(k, h):
    """The two-sided CUSUM, with its barriers inside the update."""
    return spc.VectorRecursion(
        lambda s, x: (jnp.maximum(s[0] + x - k, 0), jnp.maximum(s[1] - x - k, 0)),
        start=(0, 0),
        upper=(h, h),
    )


@chart_of
def moving_average(weight, h):
    return on_second(lambda s, x: (x, weight * s[0] + (1 - weight) * x), h)


@chart_of
def adaptive_variance(w, h):
    def update(state, x):
        return (1 - w) * state[0] + w * x**2, 0.8 * state[1] + 0.2 * x / jnp.sqrt(state[0])

    return on_second(update, h, start=(1.0, 0.0))


@chart_of
def cusum_of_ewma(lam, h):
    def update(state, x):
        average = (1 - lam) * state[0] + lam * x
        return average, state[1] + average - 0.3

    return spc.VectorRecursion(update, (0, 0), upper=(None, h), barrier=(None, 0))


def test_double_ewma():
    chart = DoubleEwma(np.array([0.3, 0.3, 0.2, 0.2]), np.array([0.8, 0.8, 0.58, 0.58]))
    expected = [332.38662, 9.3682758, 307.96145, 27.088431]
    assert_allclose(spc.arl(chart, [0, 1, 0, 0.5]), expected, rtol=1e-4)
    assert spc.calibrate(DoubleEwma(0.3), 332.38662).h == pytest.approx(0.8, rel=1e-5)


@pytest.mark.slow
def test_corners_are_read_from_the_update():
    expected = spc.arl(spc.Cusum(0.5, 4, sided="two"), [0.0, 1.0])
    assert_allclose(spc.arl(clipped_sums(0.5, 4), [0.0, 1.0]), expected, rtol=1e-6)


def test_one_coordinate_takes_the_methods_of_one_dimension():
    single = chart_of(
        lambda k, h: spc.VectorRecursion(lambda s, x: [s[0] + x - k], [0], upper=[h], barrier=[0])
    )
    assert spc.arl(single(0.5, 4)) == pytest.approx(335.367577, rel=1e-8)


@pytest.mark.parametrize(
    ("chart", "process", "reason"),
    [
        (
            chart_of(lambda _, h: spc.VectorRecursion(lambda s, x: s, [0] * 3, upper=[h] * 3)),
            0.0,
            "3 coordinates",
        ),
        (chart_of(lambda _, h: on_second(lambda s, x: (jnp.round(x), s[0]), h)), 0.0, "rounds"),
        (chart_of(lambda _, h: on_second(lambda s, x: (x, x + (s[0] > 1)), h)), 0.0, "jump"),
        (chart_of(lambda _, h: on_second(lambda s, x: (x, s[0]), h)), 0.0, "does not move"),
        (moving_average, spc.Poisson(2), "counts"),
        (moving_average, spc.AR1(0.5), "dependent data"),
    ],
)
def test_refusals_show_the_call_that_works(chart, process, reason):
    with pytest.raises(ValueError, match=rf"{reason}.*simulate\(chart, process, key=0"):
        spc.arl(chart(0.5, 3), process)


@pytest.mark.slow
def test_the_steady_state_of_two_sums():
    ours, twin = TwoSums(0.5, 3), spc.Cusum(0.5, 3, sided="two")
    assert_allclose(*(spc.arl(chart, 1.0, start="steady") for chart in (ours, twin)), rtol=2e-4)


@pytest.mark.slow
def test_gradient():
    step = 1e-4 * np.array([1, -1])
    by_lam, by_h = (
        spc.arl(chart, 1.0) @ np.array([1, -1]) / 2e-4
        for chart in (DoubleEwma(0.3 + step, 0.8), DoubleEwma(0.3, 0.8 + step))
    )
    found = jax.grad(spc.arl)(DoubleEwma(0.3, 0.8), 1.0)
    assert_allclose([found.lam, found.h], [by_lam, by_h], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chart", "process"),
    [
        (cusum_of_ewma(0.2, 4), 1.0),
        (adaptive_variance(0.02, 1.0), 0.5),
        (moving_average(0.5, 2.5), spc.Exponential(1.0)),
    ],
)
def test_against_simulation(chart, process):
    runs = spc.simulate(chart, process, key=0, runs=200_000)
    assert abs(spc.arl(chart, process) - runs.mean) < 4 * runs.stderr


@pytest.mark.slow
def test_a_coordinate_that_leaves_its_range_is_refused():
    # After 400 samples, far later than the range was sought, the limit in effect narrows.
    ageing = chart_of(
        lambda age, h: on_second(lambda s, x: (s[0] + 1, jnp.clip(s[0] / age, 1, 2) * x), h)
    )
    with pytest.raises(ValueError, match="too coarse"):
        spc.arl(ageing(400, 3), nodes=576)
