"""Timing, and R's spc as a yardstick."""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    """Seconds: the best warm call, its CPU time, and what the first call took beyond it."""

    warm: float
    cpu: float
    compile: float
    result: Any


def timed(call: Callable[[], Any], seconds: float = 1.0, least: int = 3) -> Timing:
    def once() -> tuple[float, float, Any]:
        wall, cpu = time.perf_counter(), time.process_time()
        result = jax.block_until_ready(call())
        return time.perf_counter() - wall, time.process_time() - cpu, result

    first, runs = once()[0], [once()]
    while len(runs) < least or (sum(run[0] for run in runs) < seconds and len(runs) < 500):
        runs.append(once())
    warm, cpu, result = min(runs, key=lambda run: run[0])
    return Timing(warm, cpu, max(first - warm, 0), result)


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_spc(call: str, inputs: dict[str, np.ndarray]) -> tuple[float, np.ndarray]:
    """Evaluate an R expression for each row of the inputs: the best time, and values."""
    names = ", ".join(inputs)
    rows = ", ".join(f"{name}[i]" for name in inputs)
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "inputs.csv"
        columns = np.column_stack([x.ravel() for x in np.broadcast_arrays(*inputs.values())])
        np.savetxt(table, columns, delimiter=",", header=",".join(inputs), comments="")
        program = f"""
            library(spc); attach(read.csv(commandArgs(TRUE)[1]), warn.conflicts = FALSE)
            one <- compiler::cmpfun(function({names}) {call})
            values <- numeric({len(columns)}); times <- c()
            while (length(times) < 100 && sum(times) < 2) {{
                start <- Sys.time()
                for (i in seq_along(values)) values[i] <- one({rows})
                times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
            }}
            cat(sprintf("%.17g", c(min(times), values)))
        """
        script = Path(folder) / "run.R"
        script.write_text(program)
        done = subprocess.run(
            ["Rscript", script, table], capture_output=True, text=True, check=True
        )
    seconds, *values = map(float, done.stdout.split())
    return seconds, np.array(values)


def worst_error(found: Any, exact: Any) -> float:
    return float(np.max(np.abs(np.ravel(found) / np.ravel(exact) - 1)))


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("us", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def report(
    work: str, ours: Timing, theirs: float, target: float, error: float, allowed: float
) -> None:
    """Print one comparison; stop if the timed results were not accurate."""
    ratio = theirs / ours.warm
    print(
        f"{work}: {duration(ours.warm)} against {duration(theirs)}, {ratio:.1f}x "
        f"(target {target:g}x, {verdict(ratio >= target)}); error {error:.0e}, "
        f"CPU {duration(ours.cpu)}, compile {ours.compile:.1f} s, peak {peak_gigabytes():.2f} GB",
        flush=True,
    )
    if not error <= allowed:
        raise SystemExit(f"{work}: the error {error:.1e} is above {allowed:.0e}")
