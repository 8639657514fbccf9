import warnings

import numpy as np
import pytest
from scipy import stats

import jaxspc as spc


def test_anos_of_a_shewhart_chart_with_one_size_and_with_two():
    signal, inside = 2 * stats.norm.sf(3), 1 - 2 * stats.norm.sf(1)
    chart = spc.Vsi(spc.Shewhart(3), 1)
    np.testing.assert_allclose(spc.anos(chart, sample_size=[1, 5]), np.array([1, 5]) / signal)
    expected = 9 + (2 * inside + 9 * (1 - signal - inside)) / signal
    assert spc.anos(chart, sample_size=2, alert_size=9) == pytest.approx(expected)


def test_bad_sizes_are_refused():
    with pytest.raises(ValueError, match="sample_size must be"):
        spc.anos(spc.Shewhart(3), sample_size=0)
    with pytest.raises(ValueError, match="Vsi"):
        spc.anos(spc.Shewhart(3), sample_size=2, alert_size=9)


def test_two_sizes_at_a_shift_give_a_warning():
    chart = spc.Vsi(spc.Shewhart(3, center=10, scale=2), 1)
    with pytest.warns(UserWarning, match="larger sample magnifies") as caught:
        spc.anos(chart, spc.Normal(11, 2), sample_size=2, alert_size=9)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        spc.anos(chart, spc.Normal(10, 2), sample_size=2, alert_size=9)
        spc.anos(chart, spc.Normal(11, 2), sample_size=2, alert_size=2)
