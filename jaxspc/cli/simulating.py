"""What the commands that can work by simulation share."""

import argparse
from typing import Any

import numpy as np

import jaxspc as spc
from jaxspc.design.simulated.estimates import Draws, mean_run
from jaxspc.simulation.random import words_of

# A report's runs are numbered from here, past any that a search has used.
_FRESH = 11 * 10**8


def add_arguments(parser: argparse.ArgumentParser, runs: int, seed: str) -> None:
    group = parser.add_argument_group("simulation")
    group.add_argument("--seed", type=int, metavar="N", help=seed)
    group.add_argument(
        "--simulate", type=int, metavar="RUNS", help=f"how many (default {runs:,}); also --runs N"
    )
    parser.set_defaults(default_runs=runs)


def settings_from(arguments: argparse.Namespace) -> dict[str, int]:
    """`key` and `runs`, or nothing if no simulation was asked for."""
    if arguments.seed is None and arguments.simulate is None:
        return {}
    runs = arguments.default_runs if arguments.simulate is None else arguments.simulate
    return {"key": arguments.seed or 0, "runs": runs}


def fresh_draws(settings: dict[str, int], arl0: float) -> Draws:
    return Draws(words_of(settings["key"]), range(_FRESH, _FRESH + settings["runs"]), arl0)


def profile(
    chart: spc.Chart, process: spc.Process, shifts: np.ndarray, start: str, draws: Draws
) -> dict[str, Any]:
    """Columns: the shifts, and the ARL and any ATS with their standard errors."""
    columns: dict[str, Any] = {"shift": shifts}
    process.replace(**{process.shift_field(): shifts})
    for name in ("arl", "ats") if chart.sampling() else ("arl",):
        found = [
            mean_run(chart, process.shifted(x), draws, name == "ats", start, process)
            for x in shifts.tolist()
        ]
        columns[name] = np.exp([one.log for one in found])
        columns[f"{name}_stderr"] = columns[name] * [one.error for one in found]
    return columns
