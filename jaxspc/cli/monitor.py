"""Run a chart over the measurements in a file, and say whether the process is in control.

FILE is CSV, TSV, text parted by spaces, or .xlsx; - or nothing reads standard input. The chart
is two-sided unless --sided or a saved chart says otherwise. Samples count from 1.

    jaxspc monitor weights.csv --baseline 30 --plot weights.png
    jaxspc monitor rings.txt --value diameter --subgroup sample --baseline 25 --k 0.5 --h 5
    jaxspc monitor defects.csv --process poisson:4 --k 5 --h 8 --sided upper
"""

import argparse
import json
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import jaxspc as spc
from jaxspc.cli import options, output
from jaxspc.design.estimated.sigma import ESTIMATORS
from jaxspc.monitoring import export, report, verdict
from jaxspc.monitoring.baseline import Baseline
from jaxspc.monitoring.files import Reading, read_samples
from jaxspc.monitoring.files.dialect import DELIMITERS
from jaxspc.monitoring.result import Monitoring
from jaxspc.monitoring.state import State
from jaxspc.plots import check_plot_path, save_plot
from jaxspc.plots.monitoring import draw_data_and_chart
from jaxspc.storage import load_process

DEFAULT_ARL0 = 370.0
DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}
OUTPUTS = ("plot", "report", "table", "save_baseline", "save_state")
GUARANTEE = "--guarantee "


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="the measurements")
    add = parser.add_argument_group("columns, by name or by number from 1").add_argument
    add("--value", action="append", metavar="COLUMN", help="the values; A,B,C for a subgroup a row")
    add("--wide", action="store_true", help="each row is a subgroup of all its measurements")
    add("--subgroup", metavar="COLUMN", help="rows that agree here form a subgroup")
    add("--label", metavar="COLUMN", help="each sample's name or date")
    add = parser.add_argument_group("the file's form, where it is not detected").add_argument
    add("--sheet", metavar="NAME", help="a workbook's sheet")
    add("--header-row", type=int, metavar="N", help="the header's row; 0 if there is none")
    add("--delimiter", metavar="NAME", help=f"{', '.join(DELIMITERS)}, or one character")
    add("--decimal", choices=DECIMALS, metavar="point|comma", help="the decimal mark")
    add("--encoding", metavar="NAME", help="as in utf-8 or cp1252")
    add = parser.add_argument_group("the process in control").add_argument
    add("--target", type=float, metavar="X", help="its mean")
    add("--sigma", type=float, metavar="X", help="the standard deviation of one value")
    add("--baseline", metavar="N|FILE", help="estimate those from N samples, or load them")
    add("--estimator", choices=ESTIMATORS, help="of sigma (default: range or moving-range)")
    add("--guarantee", type=float, metavar="P", help="keep the ARL with this probability")
    options.add_process_argument(parser)
    options.add_chart_arguments(parser)
    add = parser.add_argument_group("running").add_argument
    add("--arl0", type=float, metavar="X", help="the ARL for a chart without a limit (370)")
    add("--restart", action="store_true", default=None, help="start afresh after each signal")
    add("--state", metavar="FILE", help="continue from a saved state, with its settings")
    add("--fail-on-signal", action="store_true", help="exit with status 1 if a sample signals")
    add = parser.add_argument_group("files to write").add_argument
    add("--plot", metavar="FILE", help="a picture: .png, .svg, .pdf")
    add("--report", metavar="FILE.html", help="a self-contained page")
    add("--table", metavar="FILE", help="a row for each sample: .csv or .xlsx")
    add("--save-baseline", metavar="FILE", help="the estimated target and sigma")
    add("--save-state", metavar="FILE", help="the state after the last sample")


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse, before any work, what could not be written or would replace an input."""
    if arguments.plot:
        check_plot_path(arguments.plot)
    if arguments.table:
        export.check_table_path(arguments.table)
    inputs = ("file", "chart", "baseline", "state")
    taken = {
        os.path.realpath(path): name
        for name, path in options.given(arguments, inputs).items()
        if os.path.isfile(path)
    }
    for name, path in options.given(arguments, OUTPUTS).items():
        real = os.path.realpath(path)
        if (other := taken.get(real, name)) not in (name, name.removeprefix("save_")):
            what = "the data" if other == "file" else f"the file of {options.flag(other)}"
            raise ValueError(f"{options.flag(name)} {path} would overwrite {what}")
        if os.path.isdir(real) or not os.path.isdir(os.path.dirname(real)):
            raise ValueError(f"{options.flag(name)} {path} must name a file in an existing folder")
        taken[real] = name


def _loaded(path: str, kind: type, option: str) -> Any:
    if not isinstance(found := spc.load(path), kind):
        raise ValueError(f"{option} needs a {kind.__name__}; {path} holds a {type(found).__name__}")
    return found


def _read(arguments: argparse.Namespace) -> Reading:
    if arguments.file is None and sys.stdin.isatty():
        raise ValueError("give a FILE, or pipe the measurements in")
    delimiter = DELIMITERS.get(arguments.delimiter, arguments.delimiter)
    delimiter = "\t" if delimiter == r"\t" else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"--delimiter must be one of {', '.join(DELIMITERS)}, or one character")
    return read_samples(
        arguments.file or "-",
        values=arguments.value or (),
        delimiter=delimiter,
        decimal=DECIMALS.get(arguments.decimal),
        **options.given(
            arguments, ("subgroup", "label", "wide", "sheet", "header_row", "encoding")
        ),
    )


def _process(arguments: argparse.Namespace, state: State | None) -> spc.Process | None:
    process = options.process_from(arguments)
    if process is None and arguments.chart not in (None, *options.CHARTS):
        process = load_process(arguments.chart) if Path(arguments.chart).exists() else None
    if process is None and state is not None:
        return state.process
    # A chart for N(0, 1) is one for standardised data.
    return None if process == spc.Normal() else process


def _usual_fields(chart: spc.Chart, process: spc.Process | None) -> dict[str, float]:
    """Values for what is open besides the limit: those for a shift of one standard deviation."""
    missing, usual = chart.missing(), {"lam": 0.2, "k": 0.5}
    if process is not None and "k" in missing and "center" in chart.owner_of("k").defaults:
        mean, sd = map(float, process.moments())
        usual |= {"k": sd / 2, "center": float(getattr(chart.owner_of("k"), "center")) or mean}  # noqa: B009
        if process.discrete:
            # Counts need a coarse lattice.
            digits = 1 if sd > 0.5 else 2
            usual |= {
                "k": max(round(sd / 2, digits), 0.01),
                "center": round(usual["center"], digits),
            }
    if chart.limit_field() not in missing or not (opened := {"lam", "k"} & set(missing)):
        return {}
    return {name: value for name, value in usual.items() if name in opened or name == "center"}


def _chart(
    arguments: argparse.Namespace, process: spc.Process | None, state: State | None
) -> tuple[spc.Chart, list[str]]:
    """The chart to run, and a note if any of it had to be designed."""
    flags = ("chart", "arl0", *options.CHART_FIELDS, *options.VSI_FIELDS)
    described = arguments.vsi or options.given(arguments, flags)
    if state is not None and not described:
        return state.chart, []
    chart = options.chart_from(arguments, sided="two")
    if not chart.missing():
        if arguments.arl0 is not None:
            raise ValueError(
                "--arl0 sets the limit of a chart that lacks one; this one is complete"
            )
        return chart, []
    arl0 = DEFAULT_ARL0 if arguments.arl0 is None else arguments.arl0
    if isinstance(chart, spc.Vsi) and chart.missing() == ["warning"] and arguments.arl0 is None:
        inner = chart.chart if process is None else chart.chart.centred_on(process)
        arl0 = float(spc.arl(inner, process or 0.0))
    usual = _usual_fields(chart, process)
    solved = " and ".join(name for name in chart.missing() if name not in usual)
    chart = spc.calibrate(chart.replace(**usual), arl0, process=process)
    if described and set(options.given(arguments, flags)) != {"arl0"}:
        measure = "ATS" if solved == "warning" else "ARL"
        return chart, [f"calibrated {solved} for an in-control {measure} of {arl0:g}"]
    return chart, [f"no chart was given, so a two-sided CUSUM was designed for ARL0 {arl0:g}"]


def _idle_side(chart: spc.Chart, process: spc.Process | None) -> list[str]:
    if process is None or process.support()[0] != 0 or chart.side() == "upper":
        return []
    if not chart.has_field("center") or output.describe(chart).get("center") != 0:
        return []
    return ["these values are never below 0, so the lower side cannot signal; give --center"]


def _baseline(text: str | None) -> Any:
    if text is None or text.strip().lstrip("-").isdecimal():
        return text and int(text)
    if not Path(text).exists():
        raise ValueError(f"--baseline must be a number of samples or a saved file, got {text!r}")
    return _loaded(text, Baseline, "--baseline")


def _print_json(result: Monitoring, notes: list[str]) -> None:
    promise, baseline = result.promise, result.baseline
    guarantee = promise.offer and {**promise.offer._asdict(), "applied": False}
    if result.guaranteed:
        field = result.chart.limit_field()
        guarantee = {"field": field, "limit": getattr(result.chart.owner_of(field), field)}
        guarantee |= dict(
            zip(("arl0", "probability"), result.guaranteed, strict=True), applied=True
        )
    head = {
        "chart": result.chart,
        "process": result.process,
        "target": result.target,
        "sigma": result.sigma,
        "baseline": baseline and {"samples": baseline.samples, "estimator": baseline.estimator},
        "arl0": promise.arl0,
        "ats0": promise.ats0,
        "guarantee": guarantee,
        "samples": len(result),
        "in_control": result.in_control,
        "next_interval": result.next_interval,
        "missing": result.missing,
        "warnings": result.warnings,
        "notes": [*notes, promise.obstacle] if promise.obstacle else notes,
    }
    # Signals may number millions, so they are written a block at a time.
    print(json.dumps(output.plain(head), allow_nan=False)[:-1], end=', "signals": [')
    for begin in range(0, len(result.found.index), 512):
        block = [signal._asdict() for signal in result.some_signals(slice(begin, begin + 512))]
        try:
            text = json.dumps(block, allow_nan=False, default=str)
        except ValueError:
            text = json.dumps(output.plain(block), default=str)
        print(", " * bool(begin), text[1:-1], sep="", end="")
    print("]}")


def _write_files(arguments: argparse.Namespace, result: Monitoring, notes: list[str]) -> None:
    if arguments.save_baseline:
        if result.baseline is None:
            raise ValueError("--save-baseline has nothing to save: no baseline was estimated")
        spc.save(result.baseline, arguments.save_baseline)
    if arguments.plot:
        save_plot(lambda ax: draw_data_and_chart(result, ax), arguments.plot)
    if arguments.report:
        report.write_report(result, arguments.report, notes, GUARANTEE)
    if arguments.table:
        result.export(arguments.table)


def run(arguments: argparse.Namespace) -> int:
    _check_outputs(arguments)
    state = None if arguments.state is None else _loaded(arguments.state, State, "--state")
    process, baseline = _process(arguments, state), _baseline(arguments.baseline)
    samples, read_notes = _read(arguments)
    chart, notes = _chart(arguments, process, state)
    notes += _idle_side(chart, process) + read_notes
    given = options.given(arguments, ("target", "sigma", "estimator", "guarantee", "restart"))
    if all(one is None for one in (state, process, baseline)) and {"target", "sigma"} - set(given):
        if len(samples) < 2:
            raise ValueError("one sample cannot be its own baseline; give --target and --sigma")
        baseline = len(samples)
        notes.append("all samples served as the baseline; --baseline N takes the first N")
    with warnings.catch_warnings():
        # The verdict lists them.
        warnings.simplefilter("ignore", UserWarning)
        result = spc.monitor(
            chart, samples, baseline=baseline, process=process, state=state, **given
        )
    _write_files(arguments, result, notes)
    if arguments.json:
        _print_json(result, notes)
    else:
        encoding = sys.stdout.encoding or "utf-8"
        text = verdict.summary(result, notes, GUARANTEE)
        print(text.encode(encoding, "backslashreplace").decode(encoding))
    # Last, so that a run which failed can be repeated from the old state.
    sys.stdout.flush()
    if arguments.save_state:
        spc.save(result.state, arguments.save_state)
    return int(arguments.fail_on_signal and not result.in_control)
