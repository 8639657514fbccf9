"""This module defines the flags and tables that the commands which can work by simulation share."""

import argparse

import numpy as np

import jaxspc as spc
from jaxspc.cli.profiles import Columns, measures_of
from jaxspc.design.problem import Metric
from jaxspc.design.simulated.evaluator import SimulatedEvaluator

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
    """Return the arguments `key` and `runs`, or nothing if no simulation was asked for."""
    if arguments.seed is None and arguments.simulate is None:
        return {}
    runs = arguments.default_runs if arguments.simulate is None else arguments.simulate
    return {"key": arguments.seed or 0, "runs": runs}


def fresh_draws(settings: dict[str, int], arl0: float) -> SimulatedEvaluator:
    """Return random numbers for a report, which are independent of those of the search."""
    return SimulatedEvaluator.of(settings["key"], range(_FRESH, _FRESH + settings["runs"]), arl0)


def profile(
    chart: spc.Chart,
    process: spc.Process,
    shifts: np.ndarray,
    start: str,
    draws: SimulatedEvaluator,
) -> Columns:
    """Return columns of the shifts, and of the simulated measures and their standard errors."""
    columns: Columns = {"shift": shifts}
    # Unlike `shifted`, this validates the shifts.
    process.replace(**{process.shift_field(): shifts})
    for name in measures_of(chart):
        found = [
            draws.estimate(Metric(start, timed=name == "ats"), chart, process.shifted(x), process)
            for x in shifts.tolist()
        ]
        columns[name] = np.exp([one.log for one in found])
        columns[f"{name}_stderr"] = columns[name] * np.array([one.error for one in found])
    return columns
