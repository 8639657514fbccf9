"""None in any field is solved for, or clearly refused."""

import jax
import numpy as np
import pytest
from pytest import approx

import jaxspc as spc

CHARTS = [
    spc.Cusum(0.5, 4),
    spc.Ewma(0.2, 3, sided="upper", barrier=-1),
    spc.Shewhart(3),
    spc.CrosierCusum(0.5, 4),
    spc.ShewhartCusum(0.5, 4, 3.5),
    spc.DualCusum(0.25, 7, 1, 2.5),
    spc.ShiryaevRoberts(0.5, 5),
    spc.AdaptiveCusum(0.1, 0.5, 1, 1.1),
    spc.EwmaBand(0.2, -1, 1, early_upper=[0.5]),
    spc.Vsi(spc.Cusum(0.5, 4), 0.0),
]


@pytest.mark.parametrize("whole", CHARTS, ids=lambda chart: type(chart).__name__)
def test_any_field_may_be_left_out(whole):
    for name in [name for name, domain in whole.domains.items() if not domain.optional]:
        chart = whole.replace(**{name: None})
        with pytest.raises(ValueError, match=f"needs a value for {name}"):
            spc.arl(chart)
        if name in ("long", "short", "nominal_arl"):
            with pytest.raises(ValueError, match=f"{name} cannot be solved for"):
                spc.calibrate(chart, 300)
        else:
            jax.eval_shape(lambda c=chart, n=name: c.search(n, 300.0, spc.Normal()))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chart", "arl0"),
    [
        (spc.Cusum(0.5, 4, center=None), 300),
        (spc.Cusum(0.5, 4, sided="two", center=None), 100),
        (spc.Cusum(0.5, 4, head_start=None), 300),
        (spc.Ewma(0.2, 3, head_start=None), 500),
        (spc.EwmaBand(0.2, -1, 1, start=None), 500),
    ],
)
def test_a_centre_or_a_start_is_solved_for(chart, arl0):
    assert float(spc.arl(spc.calibrate(chart, arl0))) == approx(arl0, rel=1e-8)


@pytest.mark.slow
def test_exact_limits_have_a_hessian_at_the_shewhart_chart():
    def arl(x):
        return spc.arl(spc.Ewma(x[0], x[1], limits="exact"), x[2])

    found = np.diag(jax.hessian(arl)(np.array([1.0, 3.0, 0.5])))
    np.testing.assert_allclose(found, [107.3, 1403.3, 945.6], rtol=1e-3)


def test_a_quantile_refuses_a_derivative():
    with pytest.raises(ValueError, match="whole samples"):
        jax.grad(lambda h: spc.run_length(spc.Cusum(0.5, h)).quantile(0.5))(4.0)
