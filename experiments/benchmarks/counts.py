"""A negative-binomial CUSUM beside `LRCUSUM.runlength` of R's surveillance.

Theirs is timed on the coarsest of some grids that is right to 0.2%.
"""

import math
import subprocess

import jaxspc as spc
from experiments.benchmarks.harness import report, timed

MEAN, SHIFTED, SIZE, THRESHOLD = 4.0, 8.0, 5.0, 4.0
ALLOWED = 2e-3
PROGRAM = """
    suppressMessages(library(surveillance))
    density <- function(y, size, mu, log = FALSE) dnbinom(y, size = {size}, mu = mu, log = log)
    one <- function(g) LRCUSUM.runlength(
        t({mean}), t({mean}), t({shifted}), {threshold}, density, n = 60, g = g)$arl
    for (g in c(5, 10, 25, 50, 100, 200, 400, 800))
        if (abs(one(g) / {exact} - 1) <= {allowed}) break
    seconds <- min(replicate(3, system.time(one(g))[["elapsed"]]))
    cat(sprintf("%.17g", c(g, seconds, one(g))))
"""


def main() -> None:
    process = spc.NegativeBinomial(MEAN, SIZE)
    # The log-likelihood ratio of a count x is slope * (x - k).
    slope = math.log((1 + SIZE / MEAN) / (1 + SIZE / SHIFTED))
    chart = spc.Cusum(float(spc.likelihood_ratio_k(process, SHIFTED)), THRESHOLD / slope)
    ours = timed(lambda: spc.arl(chart, process))
    program = PROGRAM.format(
        mean=MEAN, shifted=SHIFTED, size=SIZE, threshold=THRESHOLD, allowed=ALLOWED,
        exact=float(ours.result),
    )  # fmt: skip
    done = subprocess.run(
        ["Rscript", "-"], input=program, capture_output=True, text=True, check=True
    )
    levels, seconds, theirs = map(float, done.stdout.split())
    work = f"a negative-binomial CUSUM (their g = {levels:g})"
    report(work, ours, seconds, 20, abs(theirs / ours.result - 1), ALLOWED)


if __name__ == "__main__":
    main()
