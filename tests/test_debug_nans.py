"""Valid input passes JAX's check for NaN."""

import jax
import numpy as np
from pytest import approx

import jaxspc as spc


def test_valid_input_raises_nothing_under_debug_nans():
    chart = spc.Cusum(0.5, 4)
    with jax.debug_nans(True):
        assert float(spc.arl(chart, 1.0)) == approx(8.3832, rel=1e-4)
        assert jax.grad(spc.arl)(chart, 1.0).h > 0
        assert spc.run_length(chart).quantile(np.array([0.0, 1.0])).tolist() == [1, np.inf]
        assert spc.calibrate(spc.Cusum(0.5), 335.3676).h == approx(4, rel=1e-6)
        runs = spc.simulate(chart, spc.Change(0.0, 1.0, 100.0), key=0, runs=1000)
        assert runs.false_alarms.any() and runs.mean_delay > 0
        assert spc.monitor(chart, [1.0, 0.3], target=0, sigma=1).in_control
