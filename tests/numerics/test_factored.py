import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.numerics.absorbing import Dense, Factored
from jaxspc.numerics.krylov import krylov_solve


def kronecker(factors, values):
    left, right = factors
    return (left @ values.reshape(len(left), -1) @ right.T).ravel()


def walk(count, stay):
    weights = jnp.exp(-((np.arange(count)[:, None] - np.arange(count) + 0.3) ** 2))
    return stay * weights / weights.sum(axis=1).max()


def test_a_factored_matrix_acts_like_the_stored_one():
    def measures(stay, stored):
        factors = walk(9, stay), walk(7, 1.0)
        matrix = Dense(jnp.kron(*factors)) if stored else Factored(factors, kronecker, depth=12)
        matrix, ones = matrix.scaled(0.999), jnp.ones(63)
        shape = matrix.quasi_stationary(ones / 63)
        return matrix.totals(1 - matrix.apply(ones), 0, ones).under(matrix.push(shape))

    both = jax.jit(jax.value_and_grad(measures), static_argnums=1)
    np.testing.assert_allclose(both(0.99, False), both(0.99, True), rtol=1e-7)


def test_a_singular_system_gives_nan_and_a_zero_side_gives_zero():
    solve = jax.jit(lambda diagonal, b: krylov_solve(lambda x: diagonal * x, b, 8))
    assert np.isnan(solve(np.arange(4.0), np.ones(4))).all()
    assert (solve(np.ones(4), np.zeros(4)) == 0).all()
    assert (solve(np.full(4, 2.0), np.ones(4)) == 0.5).all()


def interpolated(factors, values):
    left, right = factors
    return jnp.sum((left @ values.reshape(left.shape[1], -1)) * right, axis=1)


def test_a_product_with_a_constant_vector_survives_fusion():
    left, right = np.random.default_rng(0).random((2, 900, 30))
    sums = jax.jit(lambda *factors: Factored(factors, interpolated).apply(jnp.ones(900)))
    np.testing.assert_allclose(sums(left, right), left.sum(axis=1) * right.sum(axis=1))
