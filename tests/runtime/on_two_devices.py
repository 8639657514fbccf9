"""Run by test_devices.py, in a process that has two devices. Prints each check that passes."""

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxspc as spc
from experiments.page_equations import page_arl

jax.config.update("jax_num_cpu_devices", 2)
H = np.linspace(1, 6, 12)
ARLS = np.array([page_arl(0.5, h, 0) for h in H])


def arl(h):
    return spc.arl(spc.Cusum(0.5, h))


def limit(arl0):
    return spc.calibrate(spc.Cusum(0.5), arl0).h


def mesh_of(kind):
    return jax.make_mesh((2,), ("d",), axis_types=(kind,))


def sharded(values, kind=AxisType.Explicit):
    return jax.device_put(values, NamedSharding(mesh_of(kind), P("d")))


def check(found, expected, like):
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    assert found.sharding.is_equivalent_to(like.sharding, found.ndim), found.sharding


def under_jit():
    for kind, function in ((AxisType.Explicit, arl), (AxisType.Auto, jax.vmap(arl))):
        h = sharded(H, kind)
        compiled = jax.jit(function).lower(h).compile()
        check(compiled(h), ARLS, h)
        assert "all-gather" not in compiled.as_text() and "all-reduce" not in compiled.as_text()


def plain_calls():
    for h in (sharded(H), jax.device_put(H, jax.devices()[1])):
        check(arl(h), ARLS, h)
    check(limit(jax.device_put(ARLS, h.sharding)), H, h)
    try:
        spc.arl(spc.Cusum(0.5, h), nodes=4)
    except ValueError as error:
        assert "too coarse" in str(error)
    else:
        raise AssertionError("a coarse resolution passed")


def within_shard_map():
    def mapped(function):
        return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=P("d"), out_specs=P("d")))

    def mean(h):
        return spc.simulate(spc.Cusum(0.5, h), 1.0, key=0, runs=64).mean

    mesh, h = mesh_of(AxisType.Explicit), sharded(H)
    check(mapped(limit)(sharded(ARLS)), H, h)
    check(mapped(mean)(h), mean(H), h)


def under_set_mesh():
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        found = spc.sweep("arl", spc.Cusum(0.5), over={"h": H})["arl"]
        np.testing.assert_allclose(found, ARLS, rtol=1e-8)
        np.testing.assert_allclose(arl(4.0), page_arl(0.5, 4, 0), rtol=1e-8)


def further_verbs():
    h = sharded(H)
    slopes = jax.jit(jax.grad(lambda h: arl(h).sum()))(h)
    check(slopes, jax.grad(lambda h: arl(h).sum())(H), h)
    check(jax.jit(jax.vmap(arl))(h), ARLS, h)
    check(limit(sharded(ARLS)), H, h)
    check(jax.jit(limit)(sharded(ARLS)), H, h)
    check(spc.design(spc.Cusum(), sharded(100 * H), 1.0).chart.k, 0.5, h)
    expected = spc.run_length(spc.Cusum(0.5, H)).cdf(20)
    check(spc.run_length(spc.Cusum(0.5, h)).cdf(20), expected, h)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        grid = jax.jit(lambda h: spc.arl(spc.Ewma(0.2, h[:, None] / 2), np.arange(3.0)))(h)
    check(grid, spc.arl(spc.Ewma(0.2, H[:, None] / 2), np.arange(3.0)), h)


if __name__ == "__main__":
    import sys

    for name in sys.argv[1:]:
        globals()[name]()
        print(name)
