"""Print a chart's average run length against shift.

jaxspc arl --k 0.5 --h 4 --shift 0,0.5,1
jaxspc arl --lam 0.1 --limit 2.7 --start steady
jaxspc arl --k 5 --h 8 --process poisson:4 --shift 4,6
jaxspc arl --lam 0.1 --delta-min 0.5 --delta-0 2.25 --h 1.1681 --warning 0.118
"""

import argparse

import jaxspc as spc
from jaxspc.cli import options, output, profiles


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_chart_arguments(parser)
    options.add_process_argument(parser)
    profiles.add_profile_arguments(parser, "the ARL against shift")
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument(
        "--drift", type=options.numbers, metavar="LIST", help="drifts a sample, in place of shifts"
    )
    instead.add_argument(
        "--at", type=int, metavar="Q", help="print the delay for a change at sample Q"
    )
    instead.add_argument(
        "--grid", type=options.numbers, metavar="30,30,40", help="adaptive: use this Markov chain"
    )


def _drift_or_delay(
    chart: spc.Chart, process: spc.Process | None, arguments: argparse.Namespace
) -> profiles.Columns:
    """Return the columns for --drift or --at."""
    base = process or spc.Normal()
    if arguments.start != "zero" or arguments.plot:
        start = "steady" if arguments.start == "zero" else arguments.start
        raise ValueError(f"--drift and --at go with neither --start {start} nor --plot")
    if arguments.at is not None:
        shifts = profiles.shifts_for(chart, process, arguments.shift)
        after = base.replace(**{base.shift_field(): shifts})
        delays = spc.delay(chart, after, at=arguments.at, in_control=base, nodes=arguments.nodes)
        return {"shift": shifts, "delay": delays}
    if arguments.shift is not None:
        raise ValueError("give --drift or --shift, not both")
    drift = spc.Drift(arguments.drift, base)
    measures = profiles.measures_of(chart)
    columns = {
        name: measure(chart, drift, nodes=arguments.nodes) for name, measure in measures.items()
    }
    return {"drift": arguments.drift} | columns


def run(arguments: argparse.Namespace) -> None:
    chart, process = options.setting_from(arguments)
    options.require_flags(chart)
    output.check_files(arguments)
    if arguments.drift is not None or arguments.at is not None:
        columns = _drift_or_delay(chart, process, arguments)
    else:
        grid = arguments.grid
        grid = None if grid is None else tuple(int(n) if n % 1 == 0 else n for n in grid.tolist())
        columns = profiles.profile(chart, process, arguments, grid)
    if arguments.plot:
        profiles.plot_profile(chart, process, arguments)
    if arguments.json:
        about = {"chart": chart, "process": process or spc.Normal(), "start": arguments.start}
        output.print_json(about | columns)
        return
    output.print_setting(chart, process)
    output.print_table(profiles.headed(columns, process, arguments.start))
