"""Show how estimating the target and sigma from a baseline changes a chart's ARL.

For a complete chart it prints the ARL's mean, spread and quantiles over baselines of the size
given. With --arl0 it first finds the limit that reaches that ARL with --probability.

    jaxspc estimated --k 0.5 --h 5 --sided two --samples 25 --size 5
    jaxspc estimated --k 0.5 --sided two --samples 25 --size 5 --arl0 370 --probability 0.9
    jaxspc estimated --k 1.4 --h 4 --process variance:4 --samples 50 --shift 1,1.5 --run-length
"""

import argparse
import math

import numpy as np

import jaxspc as spc
from jaxspc.charts.units import own_units
from jaxspc.cli import options, output
from jaxspc.design.estimated.errors import ESTIMATED
from jaxspc.design.estimated.sigma import ESTIMATORS, choose_estimator
from jaxspc.io.words import ESTIMATOR_NAMES

QUANTILES = {"q10": 0.1, "median": 0.5, "q90": 0.9}


def _probability(text: str) -> float | str:
    return text if text == "mean" else float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_chart_arguments(parser)
    options.add_process_argument(parser)
    group = parser.add_argument_group("baseline")
    group.add_argument("--samples", type=int, required=True, metavar="M", help="its samples")
    group.add_argument("--size", type=int, default=1, metavar="N", help="values in each (1)")
    group.add_argument("--estimator", choices=ESTIMATORS, help="of sigma (default as in monitor)")
    group.add_argument("--estimated", choices=ESTIMATED, default="both", help="what it estimates")
    parser.add_argument("--shift", type=options.numbers, help="as in 0,0.5,1; for variances, sigma")
    parser.add_argument("--run-length", action="store_true", help="add the run length's quantiles")
    parser.add_argument("--arl0", type=float, help="find the limit that guarantees this ARL")
    parser.add_argument(
        "--probability", type=_probability, metavar="P", help="of reaching it (0.9), or mean"
    )
    parser.add_argument("--save", metavar="FILE", help="write the chart as JSON")


def run(arguments: argparse.Namespace) -> None:
    chart, process = options.setting_from(arguments)
    if process is not None and not (process.is_gaussian or process.is_sample_variance):
        raise ValueError(
            f"baselines are for normal data and their variances, but the chart is for {process!r}"
        )
    baseline = {name: getattr(arguments, name) for name in ("samples", "size", "estimated")}
    estimator, shifts = arguments.estimator, arguments.shift
    if process is not None and process.is_sample_variance:
        df, sd = vars(process)["df"], vars(process)["sd"]
        estimator, shifts = estimator or "pooled", np.r_[sd] if shifts is None else shifts
        baseline["size"] = df + 1 if baseline["size"] == 1 else baseline["size"]
        baseline["estimated"] = baseline["estimated"].replace("both", "sigma")
    shifts = np.zeros(1) if shifts is None else shifts
    baseline["estimator"] = choose_estimator(estimator, baseline["size"])
    guarantee = None
    if arguments.arl0 is not None:
        probability = 0.9 if arguments.probability is None else arguments.probability
        guarantee = {"arl0": arguments.arl0, "probability": probability}
        chart = spc.calibrate_guaranteed(
            chart, arguments.arl0, probability, process=process, **baseline
        )
    elif arguments.probability is not None or chart.missing():
        raise ValueError("give every field of the chart, or --arl0 to find a guaranteed limit")
    spread = spc.estimated_arl(chart, shifts, process=process, **baseline)
    if process is not None and process.is_sample_variance:
        known = spc.arl(chart, process.replace(sd=shifts))
    else:
        known = spc.arl(own_units(chart, process).standardised(chart), shifts)
    table = {
        "shift": shifts,
        "known": known,
        "mean": spread.mean,
        "sd": spread.sd,
        **{name: spread.quantile(p) for name, p in QUANTILES.items()},
    }
    if arguments.run_length:
        table |= {f"run_{name}": spread.run_length.quantile(p) for name, p in QUANTILES.items()}
    if arguments.save:
        spc.save(chart, arguments.save, process)
    if arguments.json:
        output.print_json({"chart": chart, "baseline": baseline, "guarantee": guarantee, **table})
        return
    print(output.chart_line(chart))
    sigma = f"sigma by {ESTIMATOR_NAMES[baseline['estimator']]}"
    what = {"both": f"target and {sigma}", "target": "target", "sigma": sigma}[
        baseline["estimated"]
    ]
    print(f"Estimated from {baseline['samples']} samples of {baseline['size']:g}: {what}")
    if guarantee and probability == "mean":
        print(f"In-control ARL {arguments.arl0:g} on average")
    elif guarantee:
        print(f"In-control ARL at least {arguments.arl0:g} with probability {probability:g}")
    print("\nARL with known parameters, and over baselines:")
    output.print_table(table)
    moments = np.concatenate([spread.mean, spread.sd])
    if (moments == math.inf).any():
        print("inf: rare baselines give such long runs that this is infinite; use the quantiles.")
    if np.isnan(moments).any():
        print("nan: infinite, or too near that to compute; use the quantiles.")
