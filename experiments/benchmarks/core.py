"""ARLs, gradients, calibration and design, beside R's spc at its default settings."""

import jax
import numpy as np

import jaxspc as spc
from experiments.benchmarks import workloads
from experiments.benchmarks.harness import duration, in_spc, report, timed, verdict, worst_error
from experiments.benchmarks.workloads import every
from experiments.huang_equations import arl_and_slopes, rule, theta_slope
from experiments.page_equations import page_arl

SHIFTS, WEIGHTS = rule(0.5, 4, 20)
WEIGHTS = WEIGHTS * (1 + SHIFTS**2) / 3.5
R_DESIGN = (
    "optimize(function(k) {{ h <- xcusum.crit(k, arl0); "
    "sum(c({weights}) * sapply(c({shifts}), function(mu) xcusum.arl(k, h, mu))) }}, "
    "c(0.25, 2))$minimum"
).format(weights=",".join(map(str, WEIGHTS)), shifts=",".join(map(str, SHIFTS)))


def exact(inputs: dict[str, np.ndarray]) -> np.ndarray:
    return np.vectorize(page_arl)(*inputs.values())


def cusum_arl(k: np.ndarray, h: np.ndarray, mu: np.ndarray) -> jax.Array:
    return spc.arl(spc.Cusum(k, h), mu)


def values() -> None:
    for work, inputs, target in (
        ("65,536 random ARLs", workloads.random_cusums(), 250),
        ("1,024 random ARLs", workloads.random_cusums(1024), 20),
        ("64 x 32 x 32 grid", workloads.cusum_grid(), 600),
    ):
        ours, reference = timed(lambda x=inputs: cusum_arl(**x)), exact(every(inputs, 31))
        seconds, theirs = in_spc("xcusum.arl(k, h, mu)", inputs)
        report(work, ours, seconds, target, worst_error(ours.result.ravel()[::31], reference), 1e-9)
        # No r gives spc 1e-9 at large ARLs, so its r is chosen on the moderate ones.
        moderate = reference < 1e4
        sample = {name: x[moderate] for name, x in every(inputs, 31).items()}
        for r in range(14, 31):
            call = f"xcusum.arl(k, h, mu, r={r})"
            if worst_error(in_spc(call, sample)[1], reference[moderate]) <= 1e-9:
                break
        lean = in_spc(call, inputs)[0]
        print(
            f"  spc's own error is {worst_error(theirs[::31], reference):.0e}; at r={r}, for "
            f"1e-9 below an ARL of 1e4, it takes {duration(lean)}: {lean / ours.warm:.1f}x"
        )


def gradients() -> None:
    inputs = workloads.random_cusums()
    k, h, mu = inputs.values()
    moderate = np.flatnonzero(np.asarray(cusum_arl(k, h, mu)) < 1e4)[:100]
    reference = np.array([arl_and_slopes(k[i], h[i], mu[i]) for i in moderate])

    def by_vjp() -> tuple:
        value, pull = jax.vjp(lambda k, h: cusum_arl(k, h, mu), k, h)
        return value, pull(np.ones_like(k))

    plain, both = (
        jax.jit(jax.vmap(cusum_arl)),
        jax.jit(jax.vmap(jax.value_and_grad(cusum_arl, (0, 1)))),
    )
    for way, alone, together in (
        ("called directly", lambda: cusum_arl(k, h, mu), by_vjp),
        ("under jit and vmap", lambda: plain(k, h, mu), lambda: both(k, h, mu)),
    ):
        base, full = timed(alone), timed(together)
        found = np.transpose(jax.tree.leaves(full.result))[moderate]
        ratio, error = full.warm / base.warm, worst_error(found, reference)
        print(
            f"values with dARL/dk and dARL/dh, {way}: {duration(full.warm)} against "
            f"{duration(base.warm)}, {ratio:.1f}x (target at most 3x, {verdict(ratio <= 3)}); "
            f"error {error:.0e}, compile {full.compile:.1f} s"
        )
        if not error < 1e-7:
            raise SystemExit("the gradients are not accurate")


def calibrations() -> None:
    inputs = workloads.uniform(4096, k=(0.25, 1.5), arl0=(100, 1000))
    ours = timed(lambda: spc.calibrate(spc.Cusum(inputs["k"]), inputs["arl0"]).h)
    reached = np.vectorize(page_arl)(inputs["k"][::8], np.asarray(ours.result)[::8], 0)
    error = worst_error(reached, inputs["arl0"][::8])
    report("4,096 calibrations", ours, in_spc("xcusum.crit(k, arl0)", inputs)[0], 200, error, 1e-9)


def designs() -> None:
    for work, arl0, target in (
        ("one design", 400.0, 10),
        ("1,024 designs", np.linspace(100, 1000, 1024), 40),
    ):
        ours = timed(
            lambda a=arl0: (
                spc.design(spc.Cusum(), a, spc.Uniform(0.5, 4), lambda d: 1 + d**2).chart.k
            )
        )
        pairs = zip(np.ravel(ours.result)[::200], np.ravel(arl0)[::200], strict=True)
        error = max(abs(theta_slope(k, a, SHIFTS, WEIGHTS)) for k, a in pairs)
        seconds = in_spc(R_DESIGN, {"arl0": np.atleast_1d(arl0)})[0]
        report(f"{work} (the error is Theta'(k))", ours, seconds, target, error, 1e-6)


def ewmas() -> None:
    inputs = workloads.random_ewmas()
    ours = timed(lambda: spc.arl(spc.Ewma(inputs["lam"], inputs["limit"]), inputs["mu"]))
    reference = in_spc("xewma.arl(lam, limit, mu, sided='two', r=100)", every(inputs, 64))[1]
    seconds = in_spc("xewma.arl(lam, limit, mu, sided='two')", inputs)[0]
    report("65,536 EWMA ARLs", ours, seconds, 150, worst_error(ours.result[::64], reference), 1e-8)


def scalar_calls() -> None:
    inputs = workloads.random_cusums(2000)
    rows = np.transpose(list(inputs.values())).tolist()
    ours = timed(lambda: [float(spc.arl(spc.Cusum(k, h), mu)) for k, h, mu in rows])
    seconds = in_spc("xcusum.arl(k, h, mu)", inputs)[0]
    report("2,000 scalar calls", ours, seconds, 1, worst_error(ours.result, exact(inputs)), 1e-9)


PARTS = (values, gradients, calibrations, designs, ewmas, scalar_calls)

if __name__ == "__main__":
    for part in PARTS:
        part()
