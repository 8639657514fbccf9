"""Solve for the chart's field that is left out, to meet an in-control target.

jaxspc calibrate --k 0.5 --arl0 370 --sided two
jaxspc calibrate --lam 0.1 --median 250
jaxspc calibrate --k 0.5 --false-alarm 0.05 --horizon 100
jaxspc calibrate --arl0 500 --arl1 7 --head-start-share 0.5
jaxspc calibrate --chart ewma-band --lam 0.1 --process variance:4 --arl0 500 --unbiased
jaxspc calibrate --k 5 --process poisson:4 --arl0 370 --randomised
jaxspc calibrate --k 1 --vsi --arl0 400
jaxspc calibrate --process poisson:4 --change-to 6 --arl0 370
jaxspc calibrate --k 0.5 --process ar1:0.5 --arl0 370 --seed 0
"""

import argparse
import math
from typing import Any

import numpy as np

import jaxspc as spc
from jaxspc.cli import options, output, profiles, simulating
from jaxspc.core import Real
from jaxspc.design.calibration import DEFAULT_RUNS
from jaxspc.exact.starts import STARTS
from jaxspc.runtime.progress import Activity

TARGETS = "arl0", "median", "false_alarm", "horizon", "ats0", "share", "arl1", "shift", "start"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    targets = parser.add_argument_group("target")
    target = targets.add_mutually_exclusive_group(required=True)
    target.add_argument("--arl0", type=float, metavar="X", help="in-control average run length")
    target.add_argument("--median", type=int, metavar="N", help="in-control median run length")
    target.add_argument(
        "--false-alarm", type=float, metavar="P", help="chance of a signal within --horizon"
    )
    targets.add_argument("--horizon", type=int, metavar="N", help="a number of samples")
    targets.add_argument(
        "--ats0", type=float, metavar="X", help="in-control ATS (default: the ARL)"
    )
    targets.add_argument(
        "--share", type=float, metavar="P", help="the mean's share of a pair's false alarms (0.5)"
    )
    targets.add_argument(
        "--arl1", type=float, metavar="X", help="the ARL at --shift: sets two fields"
    )
    targets.add_argument(
        "--shift", type=float, metavar="X", help="(default: the best for a CUSUM's k)"
    )
    targets.add_argument("--start", choices=STARTS, default="zero", help="the state for the ARLs")
    options.add_condition_arguments(targets)
    options.add_chart_arguments(parser)
    options.add_process_argument(parser)
    parser.add_argument(
        "--change-to", type=float, metavar="X", help="set a CUSUM's k and side by the likelihood "
        "ratio for a change of the process's parameter to X",
    )  # fmt: skip
    profiles.add_nodes_argument(parser)
    simulating.add_arguments(parser, DEFAULT_RUNS, "search by simulation, which serves any chart")
    parser.add_argument("--save", metavar="FILE", help="write the chart as JSON")


def _for_change(chart: spc.Chart, process: spc.Process, arguments: argparse.Namespace) -> spc.Chart:
    """Return the CUSUM with the k, side and centre of the likelihood ratio for --change-to."""
    if not chart.has_field("head_start") or "k" not in chart.missing():
        raise ValueError("--change-to sets the k of a CUSUM; leave out --k")
    rises = arguments.change_to > getattr(process, process.shift_field())
    rises = rises != process.lowers_the_mean
    sided, center = arguments.sided or ("upper" if rises else "lower"), arguments.center
    if sided == ("lower" if rises else "upper"):
        raise ValueError(f"--sided {sided} looks away from --change-to {arguments.change_to:g}")
    if center is None:
        center = 0.0 if sided == "upper" else float(process.moments()[0])
    k = float(spc.likelihood_ratio_k(process, arguments.change_to, center=center))
    if process.discrete:
        # Few decimals keep the sum's lattice coarse; rare events need more than two.
        distance = abs(k - abs(float(process.moments()[0]) - center))
        k = round(k, max(2, math.ceil(-math.log10(distance / 20))))
    return chart.replace(k=k, sided=sided, center=center)


def _exact(chart: spc.Chart, base: spc.Process, arguments: argparse.Namespace) -> dict[str, Real]:
    """Return the exact values of the targets that were asked for."""
    nodes = arguments.nodes
    how: dict[str, Any] = {"nodes": nodes, "start": arguments.start, "in_control": base}
    reached: dict[str, Real] = {"arl0": spc.arl(chart, base, **how)}
    if arguments.shift is not None:
        reached["arl1"] = spc.arl(chart, base.shifted(arguments.shift), **how)
    if chart.sampling():
        reached["ats0"] = spc.ats(chart, base, **how)
    if arguments.median is not None:
        reached["median"] = spc.run_length(chart, base, nodes=nodes).quantile(0.5)
    if arguments.horizon is not None:
        reached["false_alarm"] = spc.run_length(chart, base, nodes=nodes).cdf(arguments.horizon)
    return reached


def _simulated(
    chart: spc.Chart, base: spc.Process, arguments: argparse.Namespace
) -> dict[str, Real]:
    """Return estimates of the targets, from random numbers that had no part in the search."""
    draws = simulating.fresh_draws(simulating.settings_from(arguments), arguments.arl0 or 0)
    if arguments.start != "zero":
        rows = simulating.profile(
            chart, base, np.r_[getattr(base, base.shift_field())], arguments.start, draws
        )
        return {
            f"{name[:3]}0{name[3:]}": np.asarray(row)[0]
            for name, row in rows.items()
            if name != "shift"
        }
    if arguments.horizon is not None:
        # The whole runs of a chart for a small chance could be far longer than the search was.
        chance = 1 - draws.simulate(chart, base, draws.runs, arguments.horizon).censored.mean()
        error = (chance * (1 - chance) / len(draws.runs)) ** 0.5
        return {"false_alarm": chance, "false_alarm_stderr": error}
    cutoff = draws._replace(arl0=arguments.arl0 or 2 * arguments.median).cutoff()
    runs = draws.simulate(chart, base, draws.runs, cutoff)
    reached: dict[str, Real] = {"arl0": float(runs.mean), "arl0_stderr": float(runs.stderr)}
    if chart.sampling():
        reached |= {"ats0": float(runs.mean_time), "ats0_stderr": float(runs.time_stderr)}
    if arguments.median is not None:
        reached["median"] = np.quantile(runs.lengths, 0.5, method="inverted_cdf")
    return reached


def run(arguments: argparse.Namespace) -> None:
    chart, process = options.setting_from(arguments)
    output.check_files(arguments)
    base, nodes = process or spc.Normal(), arguments.nodes
    if arguments.change_to is not None:
        chart = _for_change(chart, base, arguments)
    targets = options.given(arguments, (*TARGETS, *options.CONDITIONS))
    simulation: dict[str, Any] = simulating.settings_from(arguments)
    with Activity("calibrating"):
        chart = spc.calibrate(chart, process=process, nodes=nodes, **targets, **simulation)
        reached = (_simulated if simulation else _exact)(chart, base, arguments)
    if arguments.save:
        spc.save(chart, arguments.save, process)
    if arguments.json:
        output.print_json({"chart": chart, "process": base} | reached)
        return
    names = {
        "arl0": "ARL",
        "ats0": "ATS",
        "arl1": f"and at {arguments.shift} ARL",
        "median": "median",
        "false_alarm": f"chance of a signal within {arguments.horizon} samples",
    }
    output.print_setting(chart, process)
    parts = []
    for name in filter(names.get, reached):
        error = reached.get(f"{name}_stderr")
        note = "" if error is None else f" (standard error {error:.2g})"
        parts.append(f"{names[name]} {reached[name]:.6g}{note}")
    print("In control, by simulation:" if simulation else "In control:", ", ".join(parts))
