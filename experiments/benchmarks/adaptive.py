"""The adaptive CUSUM, beside a dense NumPy build and solve of the paper's 2,400-state chain."""

import jax
import numpy as np

import jaxspc as spc
from experiments.benchmarks.harness import duration, peak_gigabytes, report, timed, worst_error
from experiments.luo_dense_chain import zero_state_ats

SHIFTS = np.arange(17) / 4
CHART = spc.Vsi(spc.AdaptiveCusum(0.1, 0.5, 2.25, 1.1681), 0.118)
# ATS at shifts 0.25, 0.5, 1 and 2, from ten million simulated runs each.
SIMULATED = {1: 46.8757, 2: 17.6865, 4: 6.0068, 8: 0.9980}


def main() -> None:
    ours = timed(lambda: spc.ats(CHART, SHIFTS))
    both = timed(lambda: spc.calibrate(spc.Vsi(spc.AdaptiveCusum(0.1, 0.5, 2.25)), 400))
    sparse = timed(lambda: spc.ats(CHART, SHIFTS, grid=(30, 30, 40)))
    slopes = timed(lambda: jax.grad(lambda c, s: spc.ats(c, s).sum(), (0, 1))(CHART, SHIFTS))
    print(f"profile with all gradients: {duration(slopes.warm)}, peak {peak_gigabytes():.2f} GB")
    dense = timed(lambda: zero_state_ats(SHIFTS))
    error = worst_error(ours.result[np.array([*SIMULATED])], [*SIMULATED.values()])
    report("17-shift ATS profile", ours, dense.warm, 20, error, 1e-3)
    error = worst_error([spc.arl(both.result), spc.ats(both.result)], 400)
    report("calibrating h and the warning limit", both, dense.warm, 1, error, 1e-6)
    report(
        "the paper's grid, sparse",
        sparse,
        dense.warm,
        1,
        worst_error(sparse.result, dense.result),
        1e-6,
    )


if __name__ == "__main__":
    main()
