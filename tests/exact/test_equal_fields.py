"""Derivatives where two fields are equal, beside those of charts that have no such tie."""

import jax
import pytest

import jaxspc as spc
from tests.closeness import approx


def test_a_pair_with_equal_limits():
    def by_sides(h):
        upper, lower = spc.Cusum(0.5, 4), spc.Cusum(0.5, h, sided="lower")
        return 1 / (1 / spc.arl(upper, 0.2) + 1 / spc.arl(lower, 0.2))

    found = jax.grad(lambda h: spc.arl(spc.CusumPair(0.5, 4.0, -0.5, h), 0.2))(4.0)
    assert found == approx((by_sides(4.001) - by_sides(3.999)) / 0.002, rel=2e-4)


@pytest.mark.slow
def test_with_equal_reference_values_only_the_lower_limit_of_a_dual_cusum_matters():
    dual = jax.grad(lambda *fields: spc.arl(spc.DualCusum(*fields), 0.2), range(4))
    single = jax.grad(lambda k, h: spc.arl(spc.Cusum(k, h), 0.2), (0, 1))(0.5, 3.0)
    assert dual(0.5, 4.0, 0.5, 3.0) == approx((0, 0, *single), rel=1e-4, abs=1e-3)
    assert dual(0.5, 3.0, 0.5, 4.0) == approx((*single, 0, 0), rel=1e-4, abs=1e-3)
