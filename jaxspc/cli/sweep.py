"""Compute a measure, a calibration or a design at every point of a grid.

Any numeric flag takes a list (0.5,1,2) or LOW:HIGH:COUNT, and then becomes an axis.

  jaxspc sweep arl --k 0.25:1.5:6 --h 1:8:8 --shift 1 --gradients k,h --out arl.csv
  jaxspc sweep calibrate --k 0.25:1.5:26 --arl0 100:1000:19 --plot h.png
  jaxspc sweep design --arl0 200,400 --shifts uniform:0.5,4 --over high=2:4:3 --store run1
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import jaxspc as spc
from jaxspc.charts.randomised import CHANCES
from jaxspc.cli import options, output, profiles
from jaxspc.exact.starts import STARTS
from jaxspc.sweeps.measures import BUILT_IN, NUMERIC_ARGUMENTS
from jaxspc.sweeps.result import Sweep, heat_map_axes, table_format

MOST_PRINTED = 200
MOST_IN_JSON = 100_000
MEANINGS = {
    "shift": "mean shifts; with --process, values of the parameter that shifts",
    "arl0": "calibrate, design: in-control ARL",
    "ats0": "calibrate: in-control ATS",
    "arl1": "calibrate: the ARL at --shift, which sets a second field",
    "median": "calibrate: in-control median",
    "false_alarm": "calibrate: chance of a signal within --horizon",
    "horizon": "calibrate: a number of samples",
    "at": "delay: the sample of the change",
    "samples": "pmf, cdf, sf: the run length",
    "probability": "quantile: the probability",
}


def _named_numbers(text: str) -> tuple[str, np.ndarray]:
    name, equals, listed = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=LIST as in high=2:4:5, got {text!r}")
    return name.replace("-", "_"), options.numbers(listed)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("what", choices=BUILT_IN, metavar="WHAT", help=", ".join(BUILT_IN))
    options.add_chart_arguments(parser, options.numbers)
    options.add_process_argument(parser)
    group = parser.add_argument_group("arguments of the measure")
    for name, meaning in MEANINGS.items():
        group.add_argument(options.flag(name), type=options.numbers, metavar="X", help=meaning)
    options.add_prior_arguments(group, required=False)
    group.add_argument("--start", choices=STARTS, help="the chart's state at the shift")
    options.add_condition_arguments(group, options.numbers)
    profiles.add_nodes_argument(group)
    group = parser.add_argument_group("sweep")
    named: dict[str, Any] = {"type": _named_numbers, "action": "append", "default": []}
    group.add_argument(
        "--over", metavar="NAME=LIST", help="an axis in the process or prior", **named
    )
    group.add_argument("--gradients", metavar="k,h", help="differentiate in these")
    group.add_argument("--out", metavar="FILE", help="write the table (.parquet or .csv)")
    group.add_argument("--plot", metavar="FILE", help="draw a heat map of the first result")
    group.add_argument("--plot-at", metavar="NAME=X", help="fix an axis for the heat map", **named)
    group.add_argument(
        "--store", metavar="FOLDER", help="keep finished blocks, and resume from them"
    )
    group.add_argument("--block", type=int, metavar="N", help="points computed together")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def _split(arguments: argparse.Namespace) -> tuple[argparse.Namespace, dict[str, np.ndarray]]:
    """Return the arguments with one value, and the axes of those with several."""
    fixed, over = argparse.Namespace(**vars(arguments)), {}
    fixed.chart = arguments.chart or options.fitting_chart(options.chart_fields(arguments))
    fixed.vsi = arguments.vsi or bool(options.given(arguments, options.VSI_FIELDS))
    fixed.randomised = arguments.randomised or bool(options.given(arguments, CHANCES))
    names = (
        *options.NUMERIC_FIELDS,
        *arguments.other_numbers,
        "warning",
        "long",
        "short",
        *CHANCES,
        "head_start_share",
        *MEANINGS,
    )
    for name, values in options.given(arguments, names).items():
        is_axis = len(values) > 1 or name == "shift"
        setattr(fixed, name, None if is_axis else float(values[0]))
        if is_axis:
            over[name] = values
    if not (over := over | dict(arguments.over)):
        raise ValueError("no flag lists several values; give one as in --k 0.25:1.5:6")
    return fixed, over


def run(arguments: argparse.Namespace) -> None:
    fixed, over = _split(arguments)
    chart, process = options.setting_from(fixed)
    output.check_files(arguments)
    at = {name: values[0] for name, values in arguments.plot_at}
    points = np.prod([*map(len, over.values())], dtype=float)
    if arguments.plot:
        heat_map_axes(over, at)
    if arguments.out:
        table_format(arguments.out)
    elif points > MOST_IN_JSON and not (arguments.plot or arguments.store):
        raise ValueError(f"{points:,.0f} points are too many to print; add --out FILE")
    passed: dict[str, Any] = options.given(
        fixed, (*NUMERIC_ARGUMENTS, "start", "nodes", "unbiased")
    )
    if arguments.shifts:
        passed["shifts"] = options.prior_from(arguments)
    if weight := options.WEIGHTS[arguments.weight]:
        passed["weight"] = weight
    if process and (
        arguments.what == "delay"
        or (arguments.what in ("arl", "ats") and fixed.start in STARTS[1:])
    ):
        passed["in_control"] = process
    gradients = arguments.gradients.replace("-", "_").split(",") if arguments.gradients else ()
    result = spc.sweep(
        arguments.what, chart, process, over=over, gradients=gradients, block=arguments.block,
        store=arguments.store, client=arguments.scheduler, **passed,
    )  # fmt: skip
    if arguments.out:
        result.save(arguments.out)
    if arguments.plot:
        from jaxspc.io.canvas import save_plot

        save_plot(lambda ax: result.plot(ax=ax, at=at), arguments.plot)
    _report(arguments, chart, result, int(points))


def _report(arguments: argparse.Namespace, chart: spc.Chart, result: Sweep, points: int) -> None:
    shown = not arguments.out and points <= (MOST_IN_JSON if arguments.json else MOST_PRINTED)
    table = {name: column.tolist() for name, column in result.to_frame().items()} if shown else {}
    if arguments.json:
        fields = {
            name: value for name, value in output.describe(chart).items() if name not in result.axes
        }
        summary = {"chart": fields, "points": points, "failures": result.failures}
        output.print_json(summary | ({"table": table} if shown else {}))
        return
    grid = " x ".join(f"{len(values)} {name}" for name, values in result.axes.items())
    print(f"{output.chart_title(chart)}: {arguments.what} at {points:,} points ({grid})")
    if shown:
        output.print_table(
            {name: v for name, v in table.items() if name != "error" or result.failures}
        )
    for reason, count in result.failures.items():
        print(f"{count:,} failed: {reason}")
    if arguments.out:
        print(f"Wrote {Path(arguments.out)}")
    elif not shown:
        print("Add --out FILE to get the table.")
