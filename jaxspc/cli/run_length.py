"""Print the distribution of a chart's run length.

jaxspc run-length --k 0.5 --h 4 --within 100
jaxspc run-length --k 0.5 --h 4 --sided two --shift 1 --simulate 20000 --plot lengths.png
"""

import argparse
from typing import Any

import jax
import numpy as np

import jaxspc as spc
from jaxspc.cli import options, output, profiles
from jaxspc.exact.run_length import RunLength
from jaxspc.simulation.result import Simulation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_chart_arguments(parser)
    options.add_process_argument(parser)
    parser.add_argument(
        "--shift", type=float, metavar="X",
        help="a mean shift; with --process, the value of the parameter that shifts",
    )  # fmt: skip
    parser.add_argument(
        "--quantiles", type=options.numbers, default="0.05,0.25,0.5,0.75,0.95", metavar="LIST",
        help="probabilities (default %(default)s)",
    )  # fmt: skip
    parser.add_argument(
        "--within", type=options.numbers, default="1,10,100,1000", metavar="LIST",
        help="print the chance of a signal within so many samples (default %(default)s)",
    )  # fmt: skip
    parser.add_argument(
        "--simulate", type=int, metavar="RUNS", help="simulate so many runs as well"
    )
    parser.add_argument("--no-exact", action="store_true", help="only simulate")
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="for --simulate (default 0)"
    )
    profiles.add_nodes_argument(parser)
    parser.add_argument("--plot", metavar="FILE", help="draw the distribution (.png, .svg, .pdf)")


def _exact_summary(distribution: RunLength, arguments: argparse.Namespace) -> dict[str, Any]:
    return {
        "mean": float(distribution.mean),
        "sd": float(distribution.var) ** 0.5,
        "quantiles": distribution.quantile(arguments.quantiles),
        "cdf": distribution.cdf(arguments.within),
    }


def _simulated_summary(runs: Simulation, arguments: argparse.Namespace) -> dict[str, Any]:
    lengths = np.sort(runs.lengths)
    if not np.isfinite(runs.mean):
        raise ValueError("some runs reached the step limit without a signal; their mean is unknown")
    return {
        "mean": float(runs.mean),
        "stderr": float(runs.stderr),
        "sd": float(lengths.std(ddof=1)),
        "quantiles": np.quantile(lengths, arguments.quantiles, method="inverted_cdf"),
        "cdf": np.searchsorted(lengths, arguments.within, side="right") / len(lengths),
    }


def run(arguments: argparse.Namespace) -> None:
    chart, process = options.setting_from(arguments)
    options.require_flags(chart)
    output.check_files(arguments)
    process = process or spc.Normal()
    if arguments.shift is not None:
        process = process.replace(**{process.shift_field(): arguments.shift})
    if arguments.no_exact and arguments.simulate is None:
        raise ValueError("--no-exact needs --simulate RUNS")
    distribution, runs, found = None, None, {}
    if not arguments.no_exact:
        distribution = spc.run_length(chart, process, nodes=arguments.nodes)
        found["exact"] = _exact_summary(distribution, arguments)
    if arguments.simulate is not None:
        runs = spc.simulate(
            chart, process, key=jax.random.key(arguments.seed), runs=arguments.simulate
        )
        found["simulated"] = _simulated_summary(runs, arguments)
    if arguments.plot:
        from jaxspc.io.canvas import save_plot

        save_plot(
            lambda ax: spc.plot_run_length(distribution, simulated=runs, ax=ax), arguments.plot
        )
    if arguments.json:
        asked = {"probabilities": arguments.quantiles, "within": arguments.within}
        output.print_json(
            {"chart": chart, "process": process} | asked | found.pop("exact", {}) | found
        )
        return
    output.print_setting(chart, process)
    for name, summary in found.items():
        note = f" (standard error {summary['stderr']:.2g})" if "stderr" in summary else ""
        print(f"{name.capitalize()}: mean {summary['mean']:.6g}{note}, sd {summary['sd']:.6g}")
    for key, first in (("quantiles", "probability"), ("cdf", "within")):
        label = "run length" if key == "quantiles" else "chance of a signal"
        asked = arguments.quantiles if key == "quantiles" else arguments.within
        print()
        output.print_table({first: asked} | {f"{label} ({n})": s[key] for n, s in found.items()})
