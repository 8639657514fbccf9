"""Users' updates that are easy to misread, against closed forms and small exact chains."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxspc as spc
from tests.closeness import approx


def own(recursion):
    class Own(spc.Chart):
        h: float = spc.parameter()

        def recursion(self):
            return recursion(self.h)

    return Own


def assert_matches_simulation(chart, process=0.0):
    runs = spc.simulate(chart, process, key=0, runs=100_000)
    assert abs(spc.arl(chart, process) - runs.mean) < 4 * runs.stderr


swinging = own(lambda h: spc.Recursion(lambda y, x: -0.9 * y + x, upper=h))
signs = own(lambda h: spc.Recursion(lambda y, x: jnp.maximum(0, y + jnp.sign(x)), upper=h))
thin = own(
    lambda h: spc.Recursion(
        lambda y, x: jnp.where((y * y > 0.09) & (y * y < 0.0949), 3.0, 0.8 * y + 0.2 * x),
        lower=-h,
        upper=h,
    )
)


class Clipped(spc.Cusum):
    def recursion(self):
        return dataclasses.replace(
            super().recursion(), update=lambda y, x: y + jnp.minimum(x, 1.5) - self.k
        )


def test_a_negative_memory_has_no_false_floor():
    # The statistic less nothing is an AR(1) series from 0, solved here on a fine grid.
    edges = np.linspace(-14, 5, 1901)
    sources = np.r_[0, (edges[1:] + edges[:-1]) / 2]
    moves = np.diff(stats.norm.cdf(edges + 0.9 * sources[:, None]), axis=1)
    inside = np.linalg.solve(np.eye(1900) - moves[1:], np.ones(1900))
    assert spc.arl(swinging(5.0)) == approx(1 + moves[0] @ inside, rel=2e-4)


def test_a_barrier_above_the_limit_signals_at_once():
    chart = own(
        lambda h: spc.Recursion(lambda y, x: jnp.maximum(1.0, 0.5 * y + x), upper=h, start=1.0)
    )
    # On the limit itself, every step sets out from the barrier.
    assert spc.arl(chart(np.array([0.5, 1.0]))) == approx([1, 1 / stats.norm.sf(0.5)], rel=1e-8)


def test_a_max_on_the_last_statistic_may_lie_above_the_limit():
    chart = own(lambda h: spc.Recursion(lambda y, x: 0.5 * jnp.maximum(y, 1.0) + x, upper=h))
    assert spc.arl(chart(0.8)) == approx(1 / stats.norm.sf(0.3), rel=1e-8)


def test_the_limit_of_a_sum_may_lie_below_its_barrier():
    inner = own(lambda h: spc.Recursion(lambda y, x: jnp.maximum(y, 0) + x - 2, upper=h))
    outer = own(lambda h: spc.Recursion(lambda y, x: jnp.maximum(0, y + x - 2), upper=h))
    assert spc.arl(inner(-0.5)) == approx(1 / stats.norm.sf(1.5), rel=1e-8)
    assert spc.arl(outer(-0.5)) == approx(1, rel=1e-8)


def test_a_start_may_lie_below_a_max():
    chart = own(lambda h: spc.Recursion(lambda y, x: jnp.maximum(h - 1, 0.5 * y + x), upper=h))
    assert_matches_simulation(chart(2.0), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 1.5])
def test_a_barrier_on_the_limit_does_not_hide_the_start(start):
    chart = own(
        lambda h: spc.Recursion(lambda y, x: jnp.maximum(h, y / 2 + x / 2), upper=h, start=start)
    )
    # After a first step that passes, every step sets out from the barrier.
    expected = 1 + stats.expon.cdf(2 - start) / stats.expon.sf(1)
    assert spc.arl(chart(1.0), spc.Exponential(1.0)) == approx(expected, rel=1e-7)


def test_hints_do_not_outlive_their_update():
    assert spc.arl(Clipped(0.5, 4), 1.0) == approx(12.4861, rel=1e-5)


def test_hints_that_no_longer_hold_are_dropped():
    plain = spc.Cusum(0.5, 4).recursion()
    assert plain.reference == 0.5
    for change in ({"barrier": -1.0}, {"lower": -1.0}, {"start": -1.0}, {"update": jnp.add}):
        assert dataclasses.replace(plain, **change).reference is None
    claimed = spc.Recursion(lambda y, x: y * x, upper=1, affine=True, memoryless=True, fades=0.0)
    assert (claimed.affine, claimed.memoryless, claimed.fades) == (False, False, None)


def test_a_sign_cusum_on_its_limit_does_not_signal():
    # A reflected simple random walk first reaches n after n (n + 1) steps on average.
    assert [spc.arl(signs(h)) for h in (4.0, 4.5, 3.99)] == approx([30, 30, 20], rel=1e-7)


@pytest.mark.slow
def test_a_random_walk_between_two_limits_may_rest_on_either():
    walk = own(
        lambda h: spc.Recursion(lambda y, x: y + jnp.where(x > 0, 1, -1), lower=-2.0, upper=h)
    )
    assert spc.arl(walk(3.0)) == approx(3 * 4, rel=1e-6)


@pytest.mark.slow
def test_a_lower_limit_under_the_barrier_never_signals():
    chart = own(lambda h: spc.Recursion(lambda y, x: y + x - 0.5, lower=-1, upper=h, barrier=0))
    assert spc.arl(chart(4.0)) == approx(335.367577, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("update", "h", "settings"),
    [
        (lambda y, x: jnp.maximum(0, y + jnp.clip(x, -1, 1) - 0.5), 1.0, {}),
        (lambda y, x: 0.8 * y + 0.2 * jnp.sign(x), 0.7, {"lower": -0.7}),
        (lambda y, x: jnp.where((y - 0.3) ** 2 < 1e-5, 3.0, 0.8 * y + 0.2 * x), 0.8, {}),
        (lambda y, x: x - 3 * jnp.tanh(y / 2), 4.0, {}),
        (lambda y, x: jnp.max(jnp.array([0, y + x - 0.5, y - x - 1])), 3.0, {}),
        (lambda y, x: y + sum(jnp.exp(-((x - c) ** 2)) for c in (1, 2)) - 0.6, 1.5, {"barrier": 0}),
    ],
)
def test_against_simulation(update, h, settings):
    assert_matches_simulation(own(lambda h: spc.Recursion(update, upper=h, **settings))(h))


@pytest.mark.slow
def test_a_thin_condition_on_the_statistic_is_found():
    assert_matches_simulation(thin(0.8))


@pytest.mark.slow
def test_a_sign_cusum_has_a_slope_in_the_shift():
    low, high = spc.arl(signs(4.0), np.array([0.299, 0.301]))
    assert jax.grad(spc.arl, 1)(signs(4.0), 0.3) == approx((high - low) / 0.002, rel=1e-4)


class Weighted(spc.Chart):
    w: float = spc.parameter(axes=1)
    h: float = spc.parameter(above=0)

    def recursion(self):
        memory, gain = self.w
        return spc.Recursion(lambda y, x: memory * y + gain * x, lower=-self.h, upper=self.h)


def test_a_field_with_an_axis_can_be_unpacked():
    expected = spc.arl(spc.Ewma(0.2, 0.9 * 3), 0.5)
    assert spc.arl(Weighted([0.8, 0.2], 0.9), 0.5) == approx(expected, rel=1e-8)


@pytest.mark.slow
def test_a_score_may_be_interpolated_from_fields():
    class Tabled(spc.Chart):
        scores: float = spc.parameter(axes=1)
        h: float = spc.parameter(above=0)

        def recursion(self):
            knots = jnp.array([-9.0, 0.0, 9.0])
            return spc.Recursion(
                lambda y, x: y + jnp.interp(x, knots, self.scores), upper=self.h, barrier=0.0
            )

    assert spc.arl(Tabled([-9.5, -0.5, 8.5], 4), 1.0) == approx(8.383202, rel=1e-5)


@pytest.mark.slow
def test_a_conditional_is_read_like_where():
    def update(y, x):
        return jax.lax.cond(y > 1, lambda: y + x - 0.5, lambda: 0.5 * y + x)

    def selected(y, x):
        return jnp.where(y > 1, y + x - 0.5, 0.5 * y + x)

    first, second = (
        spc.arl(own(lambda h, f=f: spc.Recursion(f, upper=h, barrier=0.0))(3.0))
        for f in (update, selected)
    )
    assert first == approx(second, rel=1e-6)


@pytest.mark.slow
def test_two_coordinates_with_a_corner_in_the_observation_alone():
    def update(state, x):
        return 0.5 * state[0] + x + 0.2 * abs(x), 0.5 * state[1] + x

    both = own(lambda h: spc.VectorRecursion(update, (0.0, 0.0), lower=(-h, None), upper=(h, None)))
    runs = spc.simulate(both(2.0), key=0, runs=100_000)
    assert abs(spc.arl(both(2.0), nodes=576) - runs.mean) < 4 * runs.stderr


class Floored(spc.Chart):
    start: float = spc.parameter()
    h: float = spc.parameter()

    def recursion(self):
        return spc.Recursion(lambda y, x: jnp.maximum(0, y / 2 + x), upper=self.h, start=self.start)


def test_a_start_below_the_floor_counts_in_a_wide_batch():
    runs = spc.simulate(Floored(-3.0, 2.0), 1.0, key=0, runs=100_000)
    arls = spc.arl(Floored(np.linspace(-3, 0, 300), 2.0), 1.0)
    assert abs(arls[0] - runs.mean) < 4 * runs.stderr


@pytest.mark.slow
def test_a_start_below_the_floor_counts_on_few_values():
    assert_matches_simulation(Floored(-3.0, 2.0), spc.Empirical([-1, 0.5, 1, 2]))


def test_hints_do_not_survive_the_update_of_another_built_in_chart():
    class Borrowing(spc.Cusum):
        def recursion(self):
            return dataclasses.replace(
                super().recursion(), update=spc.Cusum(0.75, 1.0).recursion().update
            )

    # R's spc: xcusum.arl(0.75, 4, 0).
    assert spc.arl(Borrowing(0.5, 4.0)) == approx(2004.239, rel=1e-6)


def test_a_sign_cusum_is_the_same_between_two_limits():
    def between(h):
        return spc.Recursion(lambda y, x: jnp.maximum(0, y + jnp.sign(x)), lower=-h, upper=h)

    # A fair walk that is held at 0 takes n (n + 1) steps to reach n.
    assert spc.arl(own(between)(4.0)) == approx(30, rel=1e-9)


@pytest.mark.slow
def test_a_point_mass_on_which_others_converge_stays_on_its_limit():
    def update(y, x):
        return 0.5 * jnp.maximum(y, 0) + jnp.where(abs(x - 2) <= 1.5, 0, x - 2) - 1

    chart = own(lambda h: spc.Recursion(update, lower=-h, upper=h))(2.0)
    assert_matches_simulation(chart, spc.Poisson(2.5))
