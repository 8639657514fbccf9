"""From a CSV file to a verdict with the command: python -m experiments.benchmarks.monitoring

Each run is a new process, with the compilation cache warm. The files hold a time and a value a
row, and the mean shifts in the last hundredth of them.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

GIVEN = ["--target=500", "--sigma=2", "--k=0.5", "--h=5"]
ESTIMATED = ["--baseline=50"]
BLOCK = 100_000


def write_rows(path: Path, rows: int) -> Path:
    random = np.random.default_rng(0)
    with path.open("w") as stream:
        stream.write("time,weight\n")
        for begin in range(0, rows, BLOCK):
            index = np.arange(begin, min(begin + BLOCK, rows))
            times = (np.datetime64("2026-01-01T00:00:00") + index).astype(str).tolist()
            weights = random.normal(500 + 2 * (index >= 0.99 * rows), 2).tolist()
            stream.write("".join(map("{},{:.3f}\n".format, times, weights)))
    return path


def write_streams(path: Path, streams: int, rows: int) -> Path:
    """A day's rows together, as a log has them."""
    random = np.random.default_rng(0)
    names = [f"line {number}" for number in range(streams)]
    with path.open("w") as stream:
        stream.write("day,line,weight\n")
        for day in (np.datetime64("2024-01-01") + np.arange(rows)).astype(str).tolist():
            weights = random.normal(500, 2, streams).tolist()
            stream.write("".join(map(f"{day},{{}},{{:.3f}}\n".format, names, weights)))
    return path


def verdict(path: Path, flags: list[str], repeats: int) -> tuple[float, float]:
    """The best time in seconds, and the peak memory in GB."""
    best, peak = np.inf, 0.0
    for _ in range(repeats):
        start = time.perf_counter()
        command = [sys.executable, "-m", "jaxspc", "monitor", str(path), *flags]
        child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            raise SystemExit(f"{' '.join(command)} failed")
        best = min(best, time.perf_counter() - start)
        peak = max(peak, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9)
    return best, peak


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large, huge = (
            write_rows(Path(folder, f"{rows}.csv"), rows) for rows in (100, 10**6, 10**7)
        )
        many = write_streams(Path(folder, "streams.csv"), 1000, 1000)
        for name, flags in (("baseline, designed chart", ESTIMATED), ("all given", GIVEN)):
            few, _ = verdict(small, flags, 2)
            million, memory = verdict(large, flags, 2)
            print(f"{name}: 100 rows {few:.2f} s, a million {million:.2f} s")
            print(f"  ratio {million / few:.2f} (target: at most 3)")
            print(f"  memory {memory:.2f} GB (target: under 1)")
            streams, memory = verdict(many, [*flags, "--by=line"], 2)
            print(f"  1,000 streams of 1,000 rows: {streams:.2f} s, {memory:.2f} GB")
            print(f"  {streams / million:.2f} times one stream of a million")
        ten, memory = verdict(huge, GIVEN, 1)
        print(f"ten million rows: {ten:.2f} s, {memory:.2f} GB")
        print(f"  {ten / million:.1f} times a million (target: linear, at most 10)")
        print(f"  {(ten - few) / (million - few):.1f} times, with the start-up taken off both")


if __name__ == "__main__":
    main()
