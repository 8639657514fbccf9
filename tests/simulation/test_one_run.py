"""A user's functions are written for one run, so their reductions must not mix the runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspc as spc

KS = np.array([0.25, 0.5, 1.0])
WEIGHTS = np.array([0.6, 0.8])


def own(make):
    class Own(spc.Chart):
        h: float = spc.parameter(above=0)

        def recursion(self):
            return make(self.h)

    return Own


def lengths(chart, process=0.5):
    return np.asarray(spc.simulate(chart, process, key=0, runs=200).lengths)


def page(y, x):
    return y + x - 0.5


def test_largest_of_three_sums_agrees_with_numpy():
    def update(state, x):
        sums = [jnp.maximum(0, state[i] + x - k) for i, k in enumerate(KS)]
        return (*sums, jnp.max(jnp.array(sums)))

    chart = own(lambda h: spc.VectorRecursion(update, (0.0,) * 4, upper=(None, None, None, h)))(4)
    found = spc.simulate(chart, key=0, runs=4000)
    rng, sums, expected = np.random.default_rng(0), np.zeros((4000, 3)), []
    for sample in range(1, 5000):
        sums = np.maximum(0, sums + rng.normal(size=(len(sums), 1)) - KS)
        expected += [sample] * np.sum(sums.max(axis=1) > 4)
        sums = sums[sums.max(axis=1) <= 4]
    assert abs(found.mean - np.mean(expected)) < 4 * 2**0.5 * found.stderr


@pytest.mark.parametrize(
    "parts",
    [
        {"update": lambda y, x: y + jnp.min(x - jnp.array([0.25, 0.5]))},
        {"update": lambda y, x: y + jnp.stack([x - 0.25, x - 0.5]).min(axis=0)},
        {"update": lambda y, x: y + (x[..., None] - KS[:2]).min(axis=-1)},
        {"update": lambda y, x: y + (x[:, None] - KS[:2]).min(axis=1)},
        {"update": lambda y, x: y + (x - KS[:2, None]).min(axis=0)},
        {"update": page, "first": lambda x: jnp.sum(jnp.array([x, x * 0 - 0.5]))},
    ],
)
def test_reductions_and_batched_updates_give_the_plain_cusum(parts):
    chart = own(lambda h: spc.Recursion(**parts, upper=h, barrier=0.0))(3)
    np.testing.assert_array_equal(lengths(chart), lengths(spc.Cusum(0.5, 3)))


def test_a_limit_is_a_function_of_one_sample():
    def chart(least):
        return own(lambda h: spc.Recursion(page, upper=least, barrier=0.0, settles=7))(1)

    reduced = chart(lambda n: jnp.min(jnp.array([n / 2, 0 * n + 3])))
    np.testing.assert_array_equal(lengths(reduced), lengths(chart(lambda n: jnp.minimum(n / 2, 3))))


@pytest.mark.parametrize(
    "project", [lambda x: jnp.sum(WEIGHTS * x), lambda x: (WEIGHTS[:, None] * x).sum(axis=0)]
)
def test_an_update_gets_the_whole_vector_of_one_run(project):
    def chart(f):
        return own(lambda h: spc.VectorRecursion(lambda _, x: (f(x),), (0.0,), upper=(h,)))(2)

    process = spc.MultivariateNormal(2, 1.0)
    expected = lengths(chart(lambda x: 0.6 * x[0] + 0.8 * x[1]), process)
    np.testing.assert_array_equal(lengths(chart(project), process), expected)


def test_an_update_that_indexes_a_single_number_is_refused():
    chart = own(lambda h: spc.Recursion(lambda y, x: y + x[0] - x[1], upper=h, barrier=0.0))(3)
    with pytest.raises(ValueError, match="several numbers"):
        lengths(chart)


def test_gradient_of_an_update_with_a_reduction():
    def update(y, x):
        return jnp.sum(jnp.array([y, x])) - 0.5

    chart = own(lambda h: spc.Recursion(update, upper=h, barrier=0.0))(2)
    found = spc.estimate_gradient(chart, 0.5, key=0, runs=4000, fields="h")
    exact = jax.grad(lambda h: spc.arl(spc.Cusum(0.5, h), 0.5))(2.0)
    assert abs(found.value[0].h - exact) < 4 * found.stderr[0].h


def test_a_series_is_written_for_one_run():
    class Lagged(spc.TimeSeries):
        mean: float = spc.parameter(default=0.0)

        def initial(self, key):
            return 0.0, 0.0

        def given(self, state):
            return spc.Normal(self.mean + 0.25 * (state[0] + state[1]))

        def after(self, state, x):
            return jnp.maximum(x, state[1] - 1), state[0]

    class Reduced(Lagged):
        def given(self, state):
            return spc.Normal(self.mean + 0.25 * jnp.sum(jnp.array(state)))

        def after(self, state, x):
            return jnp.max(jnp.array([x, state[1] - 1])), state[0]

    chart = spc.Cusum(0.5, 3)
    np.testing.assert_array_equal(lengths(chart, Reduced()), lengths(chart, Lagged()))
