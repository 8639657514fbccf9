"""Accuracy and speed on whatever JAX runs on here, a GPU included. It needs no R.

It also gives the share of the device's measured float64 peak that the CUSUM's solves reach.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxspc as spc
from experiments.benchmarks import workloads
from experiments.benchmarks.harness import duration, timed, worst_error
from experiments.page_equations import page_arl
from jaxspc.exact.one_d.normal_sums import nodes_needed
from jaxspc.exact.one_d.nystrom import SIZES
from jaxspc.runtime.interpolation import FEWEST_POINTS

# Floating-point operations that an exponential and an erfc take as polynomials.
EXP, ERFC = 25, 75


def peak_flops() -> float:
    square, multiply = jnp.ones((3000, 3000)), jax.jit(jnp.matmul)
    return 2 * 3000**3 / timed(lambda: multiply(square, square)).warm


def flops(h: np.ndarray) -> float:
    """Two Gauss-Jordan inverses on half the nodes, and the kernel's entries."""
    half = np.take(SIZES, np.searchsorted(SIZES, nodes_needed(0, h))) // 2
    elimination = 2 * 2 * half**3
    return float(np.sum(elimination + (half**2 + 5 * half) * EXP + 2 * half * ERFC + 10 * half**2))


def check(work: str, call: object, error: object, allowed: float) -> float:
    timing = timed(call)
    worst = error(timing.result)
    print(f"{work}: {duration(timing.warm)}, compile {timing.compile:.1f} s, error {worst:.0e}")
    if not worst <= allowed:
        raise SystemExit(f"{work}: the error is above {allowed:.0e}")
    return timing.warm


def main() -> None:
    peak = peak_flops()
    print(f"{jax.devices()[0].device_kind}: {peak / 1e9:.0f} GFLOP/s in a float64 matrix product")
    for work, inputs in (
        ("2,000 random ARLs", workloads.random_cusums(2000)),
        ("65,536 random ARLs", workloads.random_cusums()),
        ("64 x 32 x 32 grid", workloads.cusum_grid()),
        ("a million random ARLs", workloads.random_cusums(10**6)),
    ):
        exact = np.vectorize(page_arl)(*workloads.every(inputs, 499).values())
        k, h, mu = inputs.values()
        seconds = check(
            work,
            lambda k=k, h=h, mu=mu: spc.arl(spc.Cusum(k, h), mu),
            lambda found, exact=exact: worst_error(found.ravel()[::499], exact),
            1e-9,
        )
        # A larger batch is interpolated, and most of its points are never solved.
        if np.broadcast(k, h, mu).size < FEWEST_POINTS:
            rate = flops(h) / seconds
            print(f"  {rate / 1e9:.1f} GFLOP/s, {rate / peak:.0%} of that peak")

    k, arl0 = workloads.uniform(4096, k=(0.25, 1.5), arl0=(100, 1000)).values()
    check(
        "4,096 calibrations",
        lambda: spc.calibrate(spc.Cusum(k), arl0).h,
        lambda h: worst_error(np.vectorize(page_arl)(k[::32], np.asarray(h)[::32], 0), arl0[::32]),
        1e-9,
    )
    targets, prior = np.linspace(400, 1000, 1024), spc.Uniform(0.5, 4)
    check(
        "1,024 designs",
        lambda: spc.design(spc.Cusum(), targets, prior, lambda d: 1 + d**2).chart.k,
        lambda k: worst_error(k[0], 0.821136),
        1e-6,
    )
    check(
        "200,000 simulated runs (the error is in standard errors)",
        lambda: spc.simulate(spc.Cusum(0.5, 4), key=jax.random.key(0), runs=200_000),
        lambda runs: abs(runs.mean - page_arl(0.5, 4, 0)) / runs.stderr,
        4,
    )


if __name__ == "__main__":
    main()
