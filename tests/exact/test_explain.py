import numpy as np
import pytest

import jaxspc as spc


def test_it_prints_the_algorithm_the_size_and_the_check(capsys):
    found = spc.explain(spc.Cusum(1.4, 4.0), spc.SampleVariance(4))
    assert "collocation" in found.algorithm and "coarser chain" in found.check
    shown = capsys.readouterr().out
    assert all(str(part) in shown for part in (found.algorithm, found.size, found.check))


def test_the_size_is_the_one_at_which_the_arl_is_solved():
    chart = spc.Ewma(0.02, 2.5)
    found = spc.explain(chart)
    assert found.size > spc.explain(spc.Ewma(0.5, 2.5)).size
    assert spc.arl(chart, nodes=found.size) == spc.arl(chart)


def test_an_element_that_the_first_algorithm_does_not_suit_names_the_next():
    near, far = (spc.explain(spc.Cusum(0.0, h), 1.0) for h in (4.0, 60.0))
    assert "symmetry" in near.algorithm and "symmetry" not in far.algorithm


def test_it_says_why_there_is_no_exact_arl(capsys):
    found = spc.explain(spc.DualCusum(0.5, 4, 1, 2, sided="two"))
    assert found.algorithm is None and "four dimensions" in found.refusal
    assert "simulate(" in capsys.readouterr().out


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="needs a value for h"):
        spc.explain(spc.Cusum(0.5))
    with pytest.raises(ValueError, match="empty batch"):
        spc.explain(spc.Cusum(0.5, np.zeros(0)))
