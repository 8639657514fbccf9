"""Results do not depend on the units or the origin of the data."""

import jax
import numpy as np
import pytest

import jaxspc as spc
from tests.closeness import approx


def variance_chart(sd):
    return spc.Cusum(1.5 * sd**2, 2 * sd**2), spc.SampleVariance(4, sd)


def one_sided_ewma(center, sd):
    chart = spc.Ewma(0.1, 2.7, sided="upper", center=center, scale=sd)
    return spc.arl(chart, spc.Normal(center + 0.7 * sd, sd))


def warning_limit(center, sd):
    chart = spc.Vsi(spc.Cusum(0.5 * sd, center=center), None)
    return spc.calibrate(chart, 370, process=spc.Normal(center, sd)).warning / sd


def best_k(center, sd):
    shifts = spc.Uniform(center + 0.5 * sd, center + 3 * sd)
    return (
        spc.design(spc.Cusum(center=center), 370, shifts, process=spc.Normal(center, sd)).chart.k
        / sd
    )


def variance_arl(center, sd):
    return spc.arl(*variance_chart(sd))


def simulated_variance_arl(center, sd):
    return spc.simulate(*variance_chart(sd), key=jax.random.key(0), runs=500).mean


@pytest.mark.parametrize(
    "measure", [one_sided_ewma, warning_limit, best_k, variance_arl, simulated_variance_arl]
)
def test_tiny_units_and_a_far_origin_change_nothing(measure):
    found = np.array([measure(center, sd) for center, sd in [(0.0, 1e-7), (1e5, 2.0)]])
    assert found == approx(np.full(2, measure(0.0, 1.0)), rel=1e-7)
