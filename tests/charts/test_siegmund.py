import jax
import numpy as np

import jaxspc as spc
from tests.closeness import approx


def test_montgomerys_worked_values():
    assert spc.siegmund_arl(0.5, 5) == approx(938.2, abs=0.05)
    assert spc.siegmund_arl(0.5, 5, sided="two") == approx(469.1, abs=0.05)


def test_the_limit_and_slope_where_the_formula_is_zero_over_zero():
    b = 5.166
    assert spc.siegmund_arl(0.5, 4, 0.5 + np.array([0, 1e-12])) == approx(b**2, rel=1e-11)
    assert jax.grad(spc.siegmund_arl, 2)(0.5, 4.0, 0.5) == approx(-2 * b**3 / 3, rel=1e-12)


def test_h_inverts_the_approximation():
    k = np.array([0, 1e-4, 0.1, 0.5, 2])
    assert spc.siegmund_arl(k, spc.siegmund_h(k, 500)) == approx(500, rel=1e-5)
    assert spc.siegmund_arl(k[2:], spc.siegmund_h(k[2:], 500)) == approx(500, rel=1e-13)
    assert np.isnan(spc.siegmund_h(4, 10))
