"""The EWMA's kinds of early limits, and a band's lists of them."""

import jax
import numpy as np
import pytest

import jaxspc as spc
from tests.closeness import approx

KINDS = {"fir": "fir", "both": "both", "steiner": "Steiner", "stationary": "stat"}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_limits_matches_spc(reference, kind):
    rows = [row for row in reference("xewma_arl_limits.csv") if row["limits"] == KINDS[kind]]
    lam, limit, start, shift, value = (
        np.array([float(row[name]) for row in rows]) for name in ("l", "c", "hs", "mu", "value")
    )
    chart = spc.Ewma(lam, limit, head_start=start, limits=kind)
    assert spc.arl(chart, shift, nodes=62) == approx(value, rel=1e-8)


def test_the_first_limit_must_be_open():
    with pytest.raises(ValueError, match="leave the first limit above 0"):
        spc.Ewma(0.03, 2.5, head_start=1.25, limits="both")


def band(count):
    limit = 2.437 * np.sqrt(0.03 / 1.97)
    early = limit * (1 - 0.5 * 0.97 ** np.arange(1, count + 1))
    return spc.EwmaBand(0.03, -limit, limit, early_lower=-early, early_upper=early)


def test_a_long_list_of_early_limits_is_the_fir_chart():
    assert spc.arl(band(500)) == approx(404.59039786, rel=1e-7)


def test_lists_of_other_lengths_are_padded_alike():
    short, long = (jax.tree.map(np.shape, vars(band(count).padded())) for count in (3, 500))
    assert short == long
    lower, upper = band(3).padded().recursion().limits(np.arange(1, 6))
    assert upper == approx([*band(3).early_upper, band(3).upper, band(3).upper])
    assert lower == approx(-upper)


def test_every_early_limit_must_leave_room():
    with pytest.raises(ValueError, match="above the lower limit at every sample"):
        spc.EwmaBand(0.1, -1, 1, early_lower=[0, 0, 1.5], early_upper=[2, 2])
