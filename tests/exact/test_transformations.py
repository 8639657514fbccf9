"""Gradients, jit, vmap, and lowering for CUDA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspc as spc
from experiments.huang_equations import arl_and_slopes
from tests.closeness import approx


def differences(function, tree, step=1e-5):
    leaves, structure = jax.tree.flatten(tree)

    def moved(index, by):
        changed = [leaf + by * (i == index) for i, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, changed))

    return [(moved(i, step) - moved(i, -step)) / (2 * step) for i in range(len(leaves))]


@pytest.mark.parametrize("nodes", [None, 64], ids=["tuned", "chain"])
def test_autodiff_matches_the_papers_closed_forms(nodes):
    for k, h, shift in [(0.5, 4, 0), (0.25, 8, 0.3), (1.5, 1, 3), (0.8, 2.7, -0.5)]:
        slope = jax.grad(lambda chart, s=shift: spc.arl(chart, s, nodes=nodes))(spc.Cusum(k, h))
        assert [slope.k, slope.h] == approx(arl_and_slopes(k, h, shift)[1:], rel=1e-8)


def test_the_tuned_gradient_equals_the_chains_in_every_field():
    for shift in (0.4, -2.5):
        pair = spc.Cusum(0.5, 4, sided="two", center=0.1), spc.Normal(shift, 1.2)
        tuned = jax.grad(spc.arl, (0, 1))(*pair)
        chain = jax.grad(lambda *pair: spc.arl(*pair, nodes=64), (0, 1))(*pair)
        assert jax.tree.leaves(tuned) == approx(jax.tree.leaves(chain), rel=1e-8)


def test_gradients_stay_accurate_at_huge_arls():
    slope = jax.grad(lambda h: jnp.log(spc.arl(spc.Cusum(0.5, h))))(55.0)
    # For large h the ARL grows as exp(2 k h).
    assert slope == approx(1.0, rel=1e-8)


@pytest.mark.parametrize(
    ("verb", "start", "pair"),
    [
        (spc.arl, "steady", (spc.Ewma(0.2, 2.8, head_start=0.3), spc.Normal(0.5, 1.1))),
        (spc.ats, "steady", (spc.Vsi(spc.Cusum(0.5, 3, head_start=1), 0.0), spc.Normal(0.5))),
        (spc.arl, "zero", (spc.Cusum(0.5, 3, head_start=1), spc.StudentT(4, 0.5))),
        # h is three times center - k here, so a kink falls on the end of the range.
        (
            spc.arl,
            "zero",
            (spc.Cusum(0.6, 1.2, sided="lower", head_start=0.1, center=1), spc.SampleVariance(4)),
        ),
    ],
)
def test_gradients_in_every_field_match_differences(verb, start, pair):
    def function(pair):
        return verb(*pair, start=start)

    if isinstance(pair[1], spc.SampleVariance):
        # Collocation is exact for whole degrees of freedom only.
        function = lambda chart, process=pair[1]: verb(chart, process)  # noqa: E731
        pair = pair[0]
    found = jax.tree.leaves(jax.grad(function)(pair))
    assert found == approx(differences(function, pair), rel=2e-5, abs=1e-7)


def test_second_derivatives_are_differences_of_the_closed_forms():
    hessian = jax.jit(jax.hessian(lambda x: spc.arl(spc.Cusum(x[0], x[1]), x[2])))
    x, step = np.array([0.5, 4, 0.3]), 1e-5
    columns = [
        (arl_and_slopes(*(x + e)) - arl_and_slopes(*(x - e)))[1:] / (2 * step)
        for e in step * np.eye(3)
    ]
    np.testing.assert_allclose(hessian(x)[:, :2], columns, rtol=1e-7)


def test_under_a_trace_bad_elements_are_nan_and_neighbours_untouched():
    h = np.array([4, -1, 12, 30, 400, np.nan] * 20)
    chart = jax.tree.map(lambda leaf: np.full(h.shape, leaf), spc.Cusum(0.5, 1)).with_fields(h=h)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(spc.arl)))(chart)
    good = np.isin(h, [4, 12, 30])
    assert np.isnan(values[~good]).all() and np.isnan(slopes.k[~good]).all()
    assert values[good] == approx(spc.arl(spc.Cusum(0.5, h[good])), rel=1e-9)
    assert slopes.h[0] == approx(arl_and_slopes(0.5, 4, 0)[2], rel=1e-8)


def test_vmap_nests_with_broadcasting_and_grad():
    k, shifts = jnp.array([0.25, 0.5, 1.0]), jnp.array([0.0, 1.0])
    exact = np.array([[arl_and_slopes(a, 4, b) for b in shifts] for a in k])

    def profile(k):
        return spc.arl(spc.Cusum(k, 4), shifts)

    np.testing.assert_allclose(jax.vmap(profile)(k), exact[..., 0], rtol=1e-9)
    np.testing.assert_allclose(jax.vmap(jax.jacfwd(profile))(k), exact[..., 1], rtol=1e-8)
    total = jax.grad(lambda k: jax.vmap(profile)(k).sum())(k)
    np.testing.assert_allclose(total, exact[..., 1].sum(axis=1), rtol=1e-8)
    assert jax.vmap(spc.arl)(spc.Cusum(k, jnp.full(3, 4))) == approx(exact[:, 0, 0], rel=1e-9)


def test_concrete_input_inside_jit_still_gets_its_resolution():
    found = jax.jit(lambda x: x * spc.arl(spc.Cusum(0.05, 60)))(1.0)
    assert found == approx(89232.917211806, rel=1e-9)


def test_on_counts_only_the_rate_has_a_gradient():
    chart = spc.Cusum(5, 8)
    by_chart, by_process = jax.grad(spc.arl, (0, 1))(chart, spc.Poisson(4))
    assert np.isnan(by_chart.k) and np.isnan(by_chart.h)
    expected = differences(lambda process: spc.arl(chart, process), spc.Poisson(4))
    assert [by_process.rate] == approx(expected, rel=1e-6)


def cusum(x):
    return spc.Cusum(0.5, x)


VERBS = {
    "arl": lambda x: spc.arl(cusum(x)),
    "steady": lambda x: spc.arl(spc.Ewma(0.1, x), start="steady"),
    "ats": lambda x: spc.ats(spc.Vsi(spc.AdaptiveCusum(0.1, 0.5, 2, x), 0.1)),
    "delay": lambda x: spc.delay(cusum(x), 1.0, at=10),
    "run_length": lambda x: spc.run_length(spc.Cusum(0.5, x, sided="two")).sf(100),
    "count ewma": lambda x: spc.arl(spc.Ewma(0.1, 2.7, center=4, scale=2), spc.Poisson(x)),
    "counts": lambda x: spc.arl(spc.Cusum(5, 8), spc.Poisson(x)),
    "edges": lambda x: spc.arl(cusum(x), spc.Exponential()),
    "calibrate": lambda x: spc.calibrate(spc.Cusum(0.5), x).h,
    "design": lambda x: spc.design(spc.Cusum(), x, spc.Uniform(0.5, 4)).chart.k,
}


def lowered_for_cuda(function, *shape):
    batch = jax.ShapeDtypeStruct(shape, jnp.float64)
    return jax.export.export(jax.jit(function), platforms=["cuda"])(batch).mlir_module()


@pytest.mark.parametrize("name", VERBS)
def test_verbs_and_their_gradients_lower_for_cuda(name):
    module = lowered_for_cuda(jax.value_and_grad(VERBS[name]))
    assert "stablehlo.while" in module
    assert "callback" not in module and "lapack" not in module


def test_a_gpu_gets_the_whole_batch_at_once():
    module = lowered_for_cuda(jax.vmap(VERBS["arl"]), 20_000)
    tables = set(re.findall(r"tensor<9x9x2x(\d+)xf64>", module))
    assert tables == {"20000"}


def test_a_gpu_inverts_by_a_few_products_and_not_by_a_step_for_each_node():
    module = lowered_for_cuda(jax.vmap(lambda x: spc.arl(spc.Ewma(0.1, x))), 1000)
    assert module.count("stablehlo.while") == 1 and "dynamic_slice" not in module
    assert re.search(r"dot_general.*HIGHEST.*-> tensor<1000x64x64xf64>", module)
