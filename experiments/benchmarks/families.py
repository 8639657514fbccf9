"""Each further family of charts and processes on a batch of 1,024, beside R's spc.

Both errors are measured on every 32nd case, against spc at a finer resolution.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jaxspc as spc
from experiments.benchmarks.harness import in_spc, report, timed, worst_error
from experiments.benchmarks.workloads import every, uniform


class Family(NamedTuple):
    """`theirs` is an R call, into whose `{}` the setting `finer` goes for the reference."""

    ranges: dict[str, tuple[float, float]]
    ours: Callable[..., Any]
    theirs: str
    finer: str
    allowed: float = 1e-6


CUSUM = {"k": (0.25, 1), "h": (2, 6), "mu": (0, 2)}
EWMA = {"lam": (0.05, 0.5), "limit": (2.5, 3.2), "mu": (0, 2)}
FAMILIES = {
    "Poisson CUSUM": Family(
        {"km": (45, 60), "hm": (40, 100), "mu": (4, 7)},
        lambda km, hm, mu: spc.arl(spc.Cusum(km // 1 / 10, hm // 1 / 10), spc.Poisson(mu)),
        "pois.cusum.arl(mu, floor(km), floor(hm), 10{})",
        "",
    ),
    "Poisson EWMA": Family(
        {"lam": (0.1, 0.3), "limit": (2.5, 3), "mu": (4, 6)},
        lambda lam, limit, mu: spc.arl(spc.Ewma(lam, limit, center=4, scale=2), spc.Poisson(mu)),
        "pois.ewma.arl(lam, limit, limit, 4, 4, mu{})",
        ", N=1001",
        3e-3,
    ),
    "variance CUSUM": Family(
        {"k": (1.2, 1.6), "h": (2, 5), "s": (1, 1.5)},
        lambda k, h, s: spc.arl(spc.Cusum(k, h), spc.SampleVariance(4, s)),
        "scusum.arl(k, h, s, 4{})",
        ", r=80, qm=50",
    ),
    "variance EWMA": Family(
        {"lam": (0.1, 0.3), "limit": (2.5, 3.5), "s": (1, 1.5)},
        lambda lam, limit, s: spc.arl(
            spc.Ewma(lam, limit, sided="upper", center=1, scale=0.5**0.5), spc.SampleVariance(4, s)
        ),
        "sewma.arl(lam, 0, 1 + limit * sqrt(0.5 * lam / (2 - lam)), s, 4{})",
        ", r=80, qm=60",
    ),
    "Student t CUSUM": Family(
        {"k": (0.25, 1), "h": (2, 6), "df": (4, 12)},
        lambda k, h, df: spc.arl(spc.Cusum(k, h), spc.StudentT(df // 1)),
        "xtcusum.arl(k, h, floor(df), 0{})",
        ", r=150",
    ),
    "Shiryaev-Roberts": Family(
        {"k": (0.25, 1), "h": (4, 7), "mu": (0, 2)},
        lambda k, h, mu: spc.arl(spc.ShiryaevRoberts(k, h), mu),
        "xgrsr.arl(k, h, mu, zr=-12, MPT=TRUE{})",
        ", r=200",
    ),
    "Crosier": Family(
        CUSUM,
        lambda k, h, mu: spc.arl(spc.CrosierCusum(k, h), mu),
        "xcusum.arl(k, h, mu, sided='Crosier'{})",
        ", r=60",
    ),
    "reflected EWMA": Family(
        EWMA,
        lambda lam, limit, mu: spc.arl(spc.Ewma(lam, limit, sided="upper", barrier=0), mu),
        "xewma.arl(lam, limit, mu, zr=0{})",
        ", r=100",
    ),
    "EWMA with exact limits": Family(
        EWMA,
        lambda lam, limit, mu: spc.arl(spc.Ewma(lam, limit, limits="exact"), mu),
        "xewma.arl(lam, limit, mu, sided='two', limits='vacl'{})",
        ", r=80",
    ),
    "runs rules": Family(
        {"scale": (0.9, 1.2), "mu": (0, 2)},
        lambda scale, mu: spc.arl(spc.Shewhart(3 * scale, runs=[3]), mu),
        "xshewhartrunsrules.arl(mu, scale, '13'{})",
        "",
    ),
    "drift": Family(
        {"k": (0.25, 1), "h": (2, 6), "slope": (0.01, 0.1)},
        lambda k, h, slope: spc.arl(spc.Cusum(k, h), spc.Drift(slope)),
        "xDcusum.arl(k, h, slope{})",
        ", mode='Knoth', r=60",
    ),
    "delay at sample 50": Family(
        CUSUM,
        lambda k, h, mu: spc.delay(spc.Cusum(k, h), mu, at=50),
        "xcusum.arl(k, h, mu, q=50{})[50]",
        ", r=60",
    ),
}


def main(chosen: list[str]) -> None:
    for name, family in FAMILIES.items():
        if chosen and not any(word in name for word in chosen):
            continue
        inputs = uniform(1024, **family.ranges)
        ours = timed(lambda family=family, inputs=inputs: family.ours(**inputs), 0.5)
        seconds, theirs = in_spc(family.theirs.format(""), inputs)
        slower, reference = in_spc(family.theirs.format(family.finer), every(inputs, 32))
        work = f"{name} (spc's error {worst_error(theirs[::32], reference):.0e})"
        target = 10 if name == "Poisson EWMA" else 20
        report(
            work, ours, seconds, target, worst_error(ours.result[::32], reference), family.allowed
        )
        if family.allowed > 1e-6:
            # Here spc's finer setting is still the less accurate of the two.
            print(f"  against spc with{family.finer[1:]}: {32 * slower / ours.warm:.1f}x")


if __name__ == "__main__":
    main(sys.argv[1:])
