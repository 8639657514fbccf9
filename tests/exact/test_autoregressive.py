"""Charts on AR(1) data, against converged values, independent data and simulation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspc as spc

# k, h, phi, shift and the ARL.
CUSUM = [
    (0.5, 4, 0.3, 0, 107.71152),
    (0.5, 8, 0.6, 0, 213.2962),
    (0.5, 8, 0.6, 1, 17.409257),
    (0.5, 3, -0.4, 0, 949.68622),
    (0.25, 9, 0.45, 0.5, 30.212633),
]
# lam, limit, phi, shift and the ARL.
EWMA = [
    (0.1, 3.5, 0.3, 0, 400.97889),
    (0.2, 4.5, 0.6, 0, 369.51293),
    (0.2, 4.5, 0.6, 1, 30.379468),
    (0.1, 2, -0.4, 0, 520.84343),
    (0.3, 5, 0.8, 0.5, 188.08071),
]


@pytest.mark.parametrize(
    ("chart", "table"), [(spc.Cusum, CUSUM), pytest.param(spc.Ewma, EWMA, marks=pytest.mark.slow)]
)
def test_converged_values(chart, table):
    first, limit, phi, shift, expected = np.array(table).T
    assert_allclose(spc.arl(chart(first, limit), spc.AR1(phi, shift)), expected, rtol=1e-4)


@pytest.mark.slow
def test_gradient_in_phi():
    def arl(phi):
        return spc.arl(spc.Cusum(0.5, 4), spc.AR1(phi))

    assert jax.grad(arl)(0.3) == pytest.approx(float(arl(0.3001) - arl(0.2999)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("chart", "process"),
    [
        (spc.ShewhartCusum(0.5, 4, 3, sided="two"), spc.AR1(0.5)),
        (spc.DualCusum(0.25, 8, 1.5, 2), spc.AR1(0.5)),
        (spc.Cusum(0.5, 4), spc.Change(0.0, spc.AR1(0.5), 10)),
    ],
)
def test_refusals_show_the_call_that_works(chart, process):
    with pytest.raises(ValueError, match=r"no exact method.*key=0"):
        spc.arl(chart, process)


@pytest.mark.slow
@pytest.mark.parametrize(
    "measure",
    [
        lambda chart, process: spc.delay(chart, process, at=3),
        lambda chart, process: spc.run_length(chart, process).cdf([1, 5, 20]),
    ],
)
def test_measures_without_correlation_are_those_of_independent_data(measure):
    chart = spc.Cusum(0.5, 3)
    assert_allclose(measure(chart, spc.AR1(0.0, 1.0)), measure(chart, 1.0), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chart", "process"),
    [
        (spc.Cusum(0.5, 9, sided="two", head_start=4), spc.AR1(0.9, 0.2)),
        (spc.Ewma(0.3, 3, sided="lower", limits="exact"), spc.AR1(0.5, -0.5)),
        (spc.CrosierCusum(0.5, 2), spc.Change(spc.AR1(-0.5), spc.AR1(-0.5, 1.0), 6)),
    ],
)
def test_against_simulation(chart, process):
    runs = spc.simulate(chart, process, key=0, runs=200_000)
    assert abs(spc.arl(chart, process) - runs.mean) < 4 * runs.stderr
