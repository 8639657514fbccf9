"""Start-up time, memory and scaling. Each figure comes from a process of its own."""

import os
import subprocess
import sys
import tempfile
import time

from experiments.benchmarks.harness import duration, verdict

MAIN_JOB = "design --arl0 400 --shifts uniform:0.5,4 --weight quadratic"
PRELUDE = """
import time, numpy as np, jaxspc as spc
from experiments.benchmarks.harness import peak_gigabytes
from experiments.benchmarks.workloads import random_cusums
"""
MILLION = """
k, h, mu = random_cusums(10**6).values()
spc.arl(spc.Cusum(k, h), mu)
print(peak_gigabytes())
"""
SWEEPS = """
def sweep(count):
    over = {"k": np.linspace(0.25, 1.5, count), "h": np.linspace(1, 8, 100)}
    over["shift"] = np.linspace(0, 3, 100)
    start = time.perf_counter()
    spc.sweep("arl", spc.Cusum(), over=over)
    return time.perf_counter() - start
print(min(sweep(100) for _ in range(4)), min(sweep(1000) for _ in range(2)), peak_gigabytes())
"""


def seconds(*arguments: str, **environment: str) -> float:
    start = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
    return time.perf_counter() - start


def printed(program: str) -> list[float]:
    return [*map(float, subprocess.check_output([sys.executable, "-c", PRELUDE + program]).split())]


def start_up() -> None:
    base, first, later = [], [], []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache:
            base.append(seconds("-c", "import jax"))
            for times in (first, later):
                times.append(seconds("-m", "jaxspc", *MAIN_JOB.split(), XDG_CACHE_HOME=cache))
    for name, times, target in (("first", first, 4), ("later", later, 2)):
        ratio = min(times) / min(base)
        print(
            f"jaxspc design, {name} run: {duration(min(times))}, {ratio:.1f}x import jax "
            f"({duration(min(base))}; target at most {target}x, {verdict(ratio <= target)})"
        )


def memory() -> None:
    (peak,) = printed(MILLION)
    print(f"a million ARLs in one call: peak {peak:.2f} GB (target 1.5, {verdict(peak < 1.5)})")
    one, ten, peak = printed(SWEEPS)
    print(
        f"a sweep of ten million points: {duration(ten)}, {ten / one:.1f}x one million, peak "
        f"{peak:.2f} GB (targets 11x and 2 GB, {verdict(ten <= 11 * one and peak < 2)})"
    )


if __name__ == "__main__":
    start_up()
    memory()
