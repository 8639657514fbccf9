"""Run-length distributions and the two-sided steady state, beside R's spc."""

import numpy as np

import jaxspc as spc
from experiments.benchmarks.harness import duration, in_spc, report, timed, worst_error
from experiments.benchmarks.workloads import every, uniform


def survival_curves() -> None:
    inputs = uniform(1024, k=(0.25, 1.5), h=(1, 8), mu=(0, 3))
    k, h, mu = (x[:, None] for x in inputs.values())
    ours = timed(lambda: spc.run_length(spc.Cusum(k, h), mu).sf(np.arange(1, 1001)))
    reference = in_spc("xcusum.sf(k, h, mu, 20, r=60)[20]", every(inputs, 8))[1]
    seconds = in_spc("xcusum.sf(k, h, mu, 1000)[1000]", inputs)[0]
    error = worst_error(ours.result[::8, 19], reference)
    report("1,024 survival curves of 1,000 steps", ours, seconds, 10, error, 1e-6)


def two_sided_steady_state() -> None:
    ours = timed(lambda: spc.arl(spc.Cusum(0.5, 4, sided="two"), 1.0, start="steady"))
    seconds = in_spc("xcusum.ad(0.5, 4, mu, sided='two')", {"mu": np.ones(1)})[0]
    report("two-sided steady state", ours, seconds, 200, worst_error(ours.result, 7.712680), 1e-7)


def far_tail() -> None:
    law = spc.run_length(spc.Cusum(0.5, np.linspace(18.8, 19.2, 64)))
    near, far, median = (
        timed(call).warm
        for call in (lambda: law.sf(10), lambda: law.sf(1e10), lambda: law.quantile(0.5))
    )
    print(
        f"64 charts with ARL 1e9: sf(10) {duration(near)}, sf(1e10) {far / near:.1f}x that, "
        f"the median {median / near:.1f}x"
    )


if __name__ == "__main__":
    survival_curves()
    two_sided_steady_state()
    far_tail()
