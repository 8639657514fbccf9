"""Find the sample size, sampling interval and limits with the lowest long-run cost an hour.

Duncan's model of an X-bar chart:

  jaxspc economic --shift 2 --shift-rate 0.05 --per-sample 1 --per-unit 0.1 --repair 25 \\
      --false-alarm 50 --out-of-control 100 --measure-time 0.0167 --repair-time 1

The chart is a Shewhart chart unless the flags describe another; a field that is given stays.
It plots the standardised mean of each sample, and is two-sided unless told otherwise.
"""

import argparse
import dataclasses
import math

import jaxspc as spc
from jaxspc.cli import options
from jaxspc.cli.output import chart_line, print_json, print_table
from jaxspc.design.economic.costs import PARTS
from jaxspc.design.economic.exact import has_exact_cost
from jaxspc.design.economic.optimum import DEFAULT_RUNS, METHODS, EconomicDesign

AMOUNTS = {
    "per_sample": "fixed cost of a sample",
    "per_unit": "cost of each unit in it",
    "false_alarm": "cost of a search in vain",
    "repair": "cost of finding and mending a cause",
    "in_control": "cost of an hour in control",
    "out_of_control": "cost of an hour out of control",
    "stopped": "cost of an hour with production stopped",
    "measure_time": "hours to measure a unit",
    "search_time": "hours to find a cause",
    "repair_time": "hours to mend it",
    "false_alarm_time": "hours lost to a false alarm, with --stop-for-search",
}
TIMES: dict[str, type[spc.Process]] = {"exponential": spc.Exponential, "weibull": spc.Weibull}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the shift")
    group.add_argument(
        "--shift",
        type=float,
        required=True,
        metavar="X",
        help="a unit's mean after the shift; for --process, the parameter that shifts",
    )
    when = group.add_mutually_exclusive_group(required=True)
    when.add_argument("--shift-rate", type=float, metavar="X", help="shifts an hour")
    when.add_argument(
        "--shift-time", metavar="NAME:A,B", help=f"hours to a shift: {options.forms(TIMES)}"
    )
    options.add_process_argument(parser)
    group = parser.add_argument_group("costs and delays (default 0)")
    for name, meaning in AMOUNTS.items():
        group.add_argument(options.flag(name), type=float, default=0.0, metavar="X", help=meaning)
    group.add_argument("--stop-for-search", action="store_true", help="production stops for it")
    group.add_argument("--stop-for-repair", action="store_true", help="production stops for it")
    group = parser.add_argument_group("the search")
    group.add_argument("--min-arl0", type=float, metavar="X", help="floor on the in-control ARL")
    group.add_argument("--sample-size", type=int, metavar="N", help="fix the sample size")
    group.add_argument("--max-sample-size", type=int, metavar="N", help="bound the sample size")
    group.add_argument("--interval", type=float, metavar="X", help="fix the sampling interval")
    group.add_argument("--method", choices=METHODS, default="exact", help="default exact")
    group.add_argument("--seed", type=int, default=0, metavar="N", help="simulation: default 0")
    group.add_argument(
        "--cycles", type=int, default=DEFAULT_RUNS, metavar="N", help="simulation: cycles a price"
    )
    options.add_chart_arguments(parser)


def _change(arguments: argparse.Namespace, before: spc.Process) -> spc.Change:
    """Return the change that --shift describes, at the random time of --shift-rate or its like."""
    after = before.replace(**{before.shift_field(): arguments.shift})
    if arguments.shift_time is not None:
        return spc.Change(
            before, after, options.model_from(arguments.shift_time, TIMES, "--shift-time")
        )
    if not 0 < arguments.shift_rate < math.inf:
        raise ValueError(
            f"--shift-rate must be a finite number above 0, got {arguments.shift_rate:g}"
        )
    return spc.Change(before, after, spc.Exponential(1 / arguments.shift_rate))


def _print(design: EconomicDesign, simulated: bool) -> None:
    cost = design.cost
    print(chart_line(design.chart))
    print(f"a sample of {design.sample_size} every {design.interval:.5g} hours")
    print(
        f"in-control ARL {design.arl0:.5g}; a shift is signalled after {cost.delay:.4g} hours, "
        f"in a cycle of {cost.cycle_time:.4g}"
    )
    print()
    names = [name for name in PARTS if getattr(cost, name)] + ["total"]
    amounts = [getattr(cost, name) for name in names]
    print_table(
        {
            "item": [name.replace("_", " ") for name in names],
            "cost an hour": [f"{amount:.6f}" for amount in amounts],
            "share": [f"{amount / (cost.total or 1):.1%}" for amount in amounts],
        }
    )
    if simulated:
        print(f"\nby simulation: the total's standard error is {cost.stderr:.2g}")
    if not design.converged:
        print("\nThe search did not converge: a cheaper design may exist.")


def run(arguments: argparse.Namespace) -> int:
    if arguments.chart is None and not options.given(arguments, tuple(options.NUMERIC_FIELDS)):
        arguments.chart = "shewhart"
    chart = options.chart_from(arguments, sided="two")
    change = _change(arguments, options.in_control_from(arguments, chart) or spc.Normal())
    costs = spc.Costs(**{name: getattr(arguments, name) for name in spc.Costs.defaults})
    simulated = arguments.method == "simulation"
    if not simulated and not has_exact_cost(change):
        raise ValueError(
            "the exact cost needs normal units and an exponential time to the shift; "
            "add --method simulation"
        )
    design = spc.economic_design(
        chart,
        change,
        costs,
        **options.given(arguments, ("min_arl0", "sample_size", "max_sample_size", "interval")),
        method=arguments.method,
        key=arguments.seed if simulated else None,
        runs=arguments.cycles,
    )
    if arguments.json:
        report = {**vars(design), "cost": dataclasses.asdict(design.cost)}
        print_json({**report, "method": arguments.method})
    else:
        _print(design, simulated)
    return 0 if design.converged else 1
