"""Choose the chart's fields that are left out, to detect a range of shifts soonest.

jaxspc design --arl0 400 --shifts uniform:0.5,4 --weight quadratic
jaxspc design --chart ewma --arl0 370 --shifts triangular:0.5,1,3 --start steady
jaxspc design --arl0 370 --process poisson:4 --shifts uniform:5,8
jaxspc design --chart adaptive --vsi --arl0 400 --shifts 0.5:4:15 --criterion iraats
jaxspc design --arl0 370 --shifts 1,2 --process ar1:0.5 --seed 0
"""

import argparse
from typing import Any

import jaxspc as spc
from jaxspc.cli import options, output, profiles, simulating
from jaxspc.design.optimum import DEFAULT_RUNS
from jaxspc.design.problem import free_fields
from jaxspc.runtime.progress import Activity


def add_arguments(parser: argparse.ArgumentParser) -> None:
    goal = parser.add_argument_group("goal")
    goal.add_argument(
        "--arl0", type=float, required=True, metavar="X", help="in-control average run length"
    )
    options.add_prior_arguments(goal, required=True)
    goal.add_argument(
        "--criterion",
        choices=("mean", "iraats"),
        default="mean",
        help="the weighted mean ARL (default), or the adjusted ATS relative to the best CUSUMs",
    )
    goal.add_argument("--method", choices=("illinois", "optax"), help="default: illinois if it can")
    goal.add_argument(
        "--bounds",
        action="append",
        default=[],
        metavar="FIELD:LOW,HIGH",
        help="keep a field within",
    )
    options.add_chart_arguments(parser)
    options.add_condition_arguments(parser, unbiased=False)
    options.add_process_argument(parser)
    profiles.add_profile_arguments(parser, "the objective against the free field")
    simulating.add_arguments(parser, DEFAULT_RUNS, "search by simulation, which serves any chart")
    parser.add_argument("--save", metavar="FILE", help="write the chart as JSON")


def _bounds(texts: list[str]) -> dict[str, tuple[float, float]]:
    """Parse the values of --bounds."""
    bounds = {}
    for text in texts:
        name, _, ends = text.partition(":")
        try:
            low, high = map(float, ends.split(","))
        except ValueError:
            raise ValueError(
                f"--bounds takes FIELD:LOW,HIGH as in k:0.25,1, got {text!r}"
            ) from None
        bounds[name.replace("-", "_")] = low, high
    return bounds


def run(arguments: argparse.Namespace) -> int:
    chart, process = options.setting_from(arguments)
    output.check_files(arguments)
    if arguments.criterion == "iraats" and arguments.start == "zero":
        arguments.start = "steady"
    simulation: dict[str, Any] = simulating.settings_from(arguments)
    if simulation and arguments.plot and not free_fields(chart):
        raise ValueError("by simulation --plot draws the objective, which needs a free field")
    with Activity("designing"):
        best = spc.design(
            chart,
            arguments.arl0,
            options.prior_from(arguments),
            options.WEIGHTS[arguments.weight],
            process=process,
            start=arguments.start,
            head_start_share=arguments.head_start_share,
            criterion=arguments.criterion,
            method=arguments.method,
            bounds=_bounds(arguments.bounds),
            nodes=arguments.nodes,
            **simulation,
        )
    converged = bool(best.converged)
    if simulation:
        shifts = profiles.shifts_for(best.chart, process, arguments.shift)
        draws, start = simulating.fresh_draws(simulation, arguments.arl0), arguments.start
        columns = simulating.profile(best.chart, process or spc.Normal(), shifts, start, draws)
    else:
        columns = profiles.profile(best.chart, process, arguments)
    if arguments.save:
        spc.save(best.chart, arguments.save, process)
    if arguments.plot and best.free:
        from jaxspc.io.canvas import save_plot

        save_plot(lambda ax: spc.plot_design(best, ax=ax), arguments.plot)
    elif arguments.plot:
        profiles.plot_profile(best.chart, process, arguments)
    if arguments.json:
        found = {
            name: getattr(best, name)
            for name in ("chart", "objective", "stderr", "converged", "method", "evaluations")
        }
        asked = {
            "arl0": arguments.arl0,
            "process": process or spc.Normal(),
            "start": arguments.start,
        }
        output.print_json(found | asked | columns)
        return 0 if converged else 1
    measure = "ATS" if best.chart.sampling() else "ARL"
    what = "IRAATS" if arguments.criterion == "iraats" else f"Expected weighted {measure}"
    ending = "converged" if converged else "NOT converged"
    output.print_setting(best.chart, process)
    error = f", by simulation with standard error {float(best.stderr):.2g}" if simulation else ""
    print(f"{what}: {float(best.objective):.6f} ({best.method}, {ending}){error}\n")
    output.print_table(profiles.headed(columns, process, arguments.start))
    return 0 if converged else 1
