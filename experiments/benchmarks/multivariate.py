"""The MEWMA under a shift, beside `mewma.arl` of spc: at its defaults, and at equal accuracy."""

import numpy as np

import jaxspc as spc
from experiments.benchmarks.harness import in_spc, report, timed, worst_error

DIMENSION, ARL0 = 4, 200
LAMS, SHIFTS = np.linspace(0.1, 0.3, 16)[:, None], np.linspace(0.25, 3, 16)
PRIOR = (0.5, 1, 1.5, 2)
# The batch's diagonal is enough to time spc where one ARL takes it a second.
SOME = (np.arange(0, 16, 5),) * 2


def in_r(lam, h, shift, nodes=""):
    call = f"mewma.arl(lam, h, {DIMENSION}, delta = shift^2{nodes})"
    return in_spc(call, {"lam": lam, "h": h, "shift": shift})


def main() -> None:
    in_control = spc.MultivariateNormal(DIMENSION)
    h = np.asarray(spc.calibrate(spc.Mewma(LAMS), ARL0, process=in_control).h)
    charts, shifted = spc.Mewma(LAMS, h), spc.MultivariateNormal(DIMENSION, SHIFTS)
    exact = np.asarray(spc.arl(charts, shifted, nodes=64))

    batch = timed(lambda: spc.arl(charts, shifted))
    seconds, theirs = in_r(LAMS, h, SHIFTS)
    report("256 MEWMA ARLs", batch, seconds, 100, error := worst_error(batch.result, exact), 1e-6)
    print(f"  spc's error at its defaults is {worst_error(theirs, exact):.0e}")
    some = [np.broadcast_to(x, exact.shape)[SOME] for x in (LAMS, h, SHIFTS)]
    for nodes in (25, 30, 35, 40, 50):
        seconds, theirs = in_r(*some, f", r = {nodes}")
        if (reached := worst_error(theirs, exact[SOME])) <= 1e-6:
            break
    work = f"256 MEWMA ARLs, spc at r = {nodes} (error {reached:.0e}; timed on {len(theirs)})"
    report(work, batch, seconds * exact.size / len(theirs), 100, error, 1e-6)

    chart, process = spc.Mewma(0.1, 12.73), spc.MultivariateNormal(DIMENSION, 1.0)
    one = timed(lambda: spc.arl(chart, process))
    error = worst_error(one.result, spc.arl(chart, process, nodes=64))
    report("one MEWMA ARL", one, in_r(0.1, 12.73, 1.0)[0], 20, error, 1e-6)

    best = timed(lambda: spc.design(spc.Mewma(), ARL0, PRIOR, process=in_control))
    objective = (
        f"function(lam) {{ h <- mewma.crit(lam, arl0, {DIMENSION}); "
        f"mean(sapply(c{PRIOR}, function(s) mewma.arl(lam, h, {DIMENSION}, delta = s^2))) }}"
    )
    seconds, [lam] = in_spc(f"optimize({objective}, c(0.05, 1))$minimum", {"arl0": ARL0})
    rival = spc.calibrate(spc.Mewma(lam), ARL0, process=in_control)
    rival = np.mean(spc.arl(rival, spc.MultivariateNormal(DIMENSION, PRIOR), nodes=64))
    excess = max(float(best.result.objective / rival) - 1, 0.0)
    report("one MEWMA design, against optimize over spc", best, seconds, 1, excess, 1e-6)
    print(f"  lam = {float(best.result.chart.lam):.5f}; spc finds {lam:.5f}")


if __name__ == "__main__":
    main()
