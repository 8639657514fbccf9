import math

import jax
import numpy as np
import optax
import pytest
from scipy import integrate, stats

import jaxspc as spc
from experiments.huang import PUBLISHED
from experiments.huang_equations import rule, theta_slope
from tests.closeness import approx

PRIOR = spc.Uniform(0.5, 4)
CONVERGED = [
    (0.821136, 2.691954, 19.380489),
    (0.843896, 2.621812, 17.017624),
    (1.058271, 2.087524, 16.894643),
    (0.977075, 2.266735, 16.565360),
]


def quadratic(shift):
    return 1 + shift**2


def test_huangs_table():
    for (prior, *_), expected in zip(PUBLISHED.values(), CONVERGED, strict=True):
        best = spc.design(spc.Cusum(), 400, prior, quadratic)
        assert best.converged
        assert [best.chart.k, best.chart.h, best.objective] == approx(expected, abs=5e-7)


def test_autodiff_of_theta_matches_the_papers_formula():
    shifts, weights = rule(0.5, 4, 20)
    weights = weights * quadratic(shifts) / 3.5

    def theta(k):
        return weights @ spc.arl(spc.calibrate(spc.Cusum(k), 400), shifts)

    assert jax.grad(theta)(0.6) == approx(theta_slope(0.6, 400, shifts, weights), rel=1e-8)


def test_one_known_shift_gives_half_of_it():
    # Moustakides (1986): this is optimal among all procedures.
    assert spc.design(spc.Cusum(), 400, 1.5).chart.k == approx(0.75, abs=1e-7)
    assert spc.design(spc.Cusum(sided="lower"), 400, -0.3).chart.k == approx(0.15, abs=1e-7)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(2.0, momentum=0.3)], ids=["default", "sgd"])
def test_optax_agrees_with_false_position(optimizer):
    best = spc.design(spc.Cusum(), 400, PRIOR, quadratic, method="optax", optimizer=optimizer)
    assert best.converged and best.method == "optax"
    assert best.chart.k == approx(0.821136, abs=1e-6)


def test_running_out_of_steps_is_reported():
    assert not spc.design(spc.Cusum(), 400, PRIOR, method="optax", max_steps=2).converged


def test_an_optimum_at_a_bound():
    best = spc.design(spc.Cusum(), 400, PRIOR, quadratic, bounds={"k": (0.1, 0.5)})
    assert best.converged and best.chart.k == approx(0.5, abs=1e-12)
    # For a huge shift the best CUSUM is a Shewhart chart.
    huge = spc.design(spc.Cusum(), 100, 6.0)
    assert huge.converged and huge.chart.k == approx(stats.norm.isf(0.01), abs=1e-3)


def test_a_steady_state_ewma_is_a_minimum_of_its_profile():
    best = spc.design(spc.Ewma(), 370, spc.Uniform(0.5, 2), start="steady")
    lam = float(best.chart.lam)
    _, objectives = best.profile([lam - 0.003, lam, lam + 0.003])
    assert objectives[1] == approx(best.objective, rel=1e-8)
    assert objectives.argmin() == 1


@pytest.mark.slow
def test_the_optimum_batches_and_is_differentiable():
    def best_k(x):
        return spc.design(spc.Cusum(), x[0], spc.Uniform(x[1], 4), quadratic).chart.k

    x = np.array([[400, 0.5], [200, 1.0]])
    k, slopes = jax.vmap(jax.value_and_grad(best_k))(x)
    assert k == approx([best_k(row) for row in x], rel=1e-7)
    steps = np.diag([0.1, 1e-4])
    expected = [[(best_k(r + e) - best_k(r - e)) / (2 * e.sum()) for e in steps] for r in x]
    np.testing.assert_allclose(slopes, expected, rtol=1e-4)


def test_a_users_density_and_a_weight_for_single_numbers():
    prior = spc.Density(lambda shift: np.exp(-shift), 0, 3)
    best = spc.design(spc.Cusum(), 400, prior, math.cosh)
    total = integrate.quad(
        lambda s: math.exp(-s) * math.cosh(s) * float(spc.arl(best.chart, s)), 0, 3, epsrel=1e-10
    )[0]
    assert best.objective == approx(total / (1 - math.exp(-3)), rel=1e-8)


def test_iraats_is_one_for_the_reference_chart_and_least_for_the_design():
    assert spc.iraats(spc.calibrate(spc.Cusum(0.5), 400), [1.0]) == approx(1, rel=1e-9)
    best = spc.design(spc.Cusum(), 400, [0.5, 1, 2], criterion="iraats")
    assert spc.iraats(best.chart, [0.5, 1, 2]) == approx(best.objective, rel=1e-9)
    others = spc.calibrate(spc.Cusum(best.chart.k + np.array([-0.01, 0.01])), 400)
    assert (spc.iraats(others, [0.5, 1, 2]) > best.objective).all()


def test_several_free_fields_reach_a_minimum():
    shifts = np.array([0.5, 1.0, 2.0])
    template = spc.Cusum(head_start=None)
    best = spc.design(template, 200, shifts, bounds={"head_start": (0, 1)})
    assert best.converged and best.free == ("k", "head_start")
    assert best.chart.head_start == approx(1)
    alone = spc.design(spc.Cusum(head_start=1), 200, shifts)
    assert best.chart.k == approx(alone.chart.k, abs=1e-6)


def test_a_count_chart_beats_its_neighbours():
    process = spc.Poisson(4)
    best = spc.design(spc.Cusum(), 200, [6.0], process=process, bounds={"k": (4.6, 5.4)})
    assert best.method == "grid" and spc.arl(best.chart, process) >= 200
    for k in (4.75, 5.0, 5.25):
        other = spc.calibrate(spc.Cusum(k), 200, process=process)
        assert best.objective <= spc.arl(other, spc.Poisson(6)) * (1 + 1e-12)


@pytest.mark.parametrize(
    ("chart", "arguments", "message"),
    [
        (spc.Cusum(0.5, 4), {}, "lacks none"),
        (spc.Cusum(sided="lower"), {}, "below the in-control one"),
        (spc.Cusum(), {"weight": lambda shift: -shift}, "weight must be finite and at least 0"),
        (spc.Cusum(), {"bounds": {"lam": (0, 1)}}, r"bounds must name free fields \(k\)"),
        (spc.Cusum(), {"bounds": {"k": (4, 5)}}, "arl0=400 cannot be reached"),
        (spc.AdaptiveCusum(), {"method": "illinois"}, "takes one free field"),
    ],
)
def test_refusals(chart, arguments, message):
    with pytest.raises(ValueError, match=message):
        spc.design(chart, 400, PRIOR, **arguments)
