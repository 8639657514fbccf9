"""Estimate any chart's average run length by simulation, with its standard error.

jaxspc simulate --k 0.5 --h 4 --process ar1:0.5 --shift 0,1
jaxspc simulate --lam 0.1 --delta-min 0.5 --delta-0 2.25 --h 1.2 --sided two --seed 1
jaxspc simulate --chart my_charts:DoubleEwma --lam 0.2 --h 0.58 --runs 20000
jaxspc simulate --k 0.5 --h 4 --shift 1 --at 50
"""

import argparse
import warnings

import numpy as np

import jaxspc as spc
from jaxspc.cli import options, output, profiles, simulating
from jaxspc.processes import Source
from jaxspc.simulation.simulation import DEFAULT_MAX_STEPS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_chart_arguments(parser)
    options.add_process_argument(parser)
    shifts = parser.add_mutually_exclusive_group()
    shifts.add_argument(
        "--shift", type=options.numbers, metavar="LIST",
        help="mean shifts; with --process, values of the parameter that shifts",
    )  # fmt: skip
    shifts.add_argument(
        "--drift", type=options.numbers, metavar="LIST", help="drifts a sample, in place of shifts"
    )
    parser.add_argument(
        "--at", type=int, metavar="Q", help="estimate the delay for a change at sample Q"
    )
    parser.add_argument(
        "--max-steps", type=int, default=DEFAULT_MAX_STEPS, metavar="N",
        help="give up on a run after so many samples (default %(default)s)",
    )  # fmt: skip
    simulating.add_arguments(parser, 20_000, "of the random numbers (default 0)")


def _row(chart: spc.Chart, source: Source, arguments: argparse.Namespace) -> dict[str, float]:
    """Simulate one source, and return the estimates with their standard errors."""
    settings = {"key": 0, "runs": arguments.default_runs} | simulating.settings_from(arguments)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*had not signalled")
        runs = spc.simulate(chart, source, max_steps=arguments.max_steps, **settings)
    if cut_off := int(runs.cut_off):
        raise ValueError(
            f"{cut_off:,} runs on {source!r} had not signalled after {arguments.max_steps:,} "
            "samples, so their mean is unknown; raise --max-steps"
        )
    if arguments.at is not None:
        if np.isnan(runs.mean_delay):
            raise ValueError(f"every run signalled before sample {arguments.at}")
        return {"delay": float(runs.mean_delay) + 1, "delay_stderr": float(runs.delay_stderr)}
    row = {"arl": runs.mean, "arl_stderr": runs.stderr}
    if chart.sampling():
        row |= {"ats": runs.mean_time, "ats_stderr": runs.time_stderr}
    return {name: float(value) for name, value in row.items()}


def run(arguments: argparse.Namespace) -> None:
    chart, process = options.setting_from(arguments)
    options.require_flags(chart)
    base, sources = process or spc.Normal(), list[Source]()
    if arguments.at is not None and (arguments.drift is not None or arguments.at < 1):
        raise ValueError("--at takes a sample number from 1, and does not go with --drift")
    if arguments.drift is not None:
        columns = {"drift": arguments.drift}
        sources += [spc.Drift(slope, base) for slope in arguments.drift.tolist()]
    else:
        columns = {"shift": profiles.shifts_for(chart, process, arguments.shift)}
        for shift in columns["shift"].tolist():
            after = base.replace(**{base.shift_field(): shift})
            sources.append(after if arguments.at is None else spc.Change(base, after, arguments.at))
    # A delay counts samples, whatever the intervals between them.
    charted = chart if arguments.at is None else chart.with_fixed_intervals()
    rows = [_row(charted, source, arguments) for source in sources]
    columns |= {name: np.array([row[name] for row in rows]) for name in rows[0]}
    runs = arguments.simulate or arguments.default_runs
    if arguments.json:
        about = {"chart": chart, "process": base, "seed": arguments.seed or 0, "runs": runs}
        output.print_json(about | columns)
        return
    output.print_setting(chart, process)
    print(f"{runs:,} runs a row, seed {arguments.seed or 0}")
    output.print_table(profiles.headed(columns, process, "zero"))
