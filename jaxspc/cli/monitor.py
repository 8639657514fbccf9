"""Run a chart over the measurements in a file, and say whether the process is in control.

examples:
  jaxspc monitor weights.csv --baseline 30 --report weights.html
  jaxspc monitor rings.csv --value diameter --subgroup sample --chart shewhart --limit 3
  jaxspc monitor waits.csv --by ward --baseline 12 --plot wards.png
  jaxspc monitor cases.csv --process poisson --baseline 15
  jaxspc monitor falls.csv --value falls --exposure bed_days --chart shewhart --limit 3
  jaxspc monitor operations.csv --value died --risk risk --dynamic
  jaxspc monitor boiler.csv --chart hotelling --value t1,t2,t3 --baseline 25
  jaxspc monitor daily.csv --baseline 30 --state s.json --save-state s.json --fail-on-signal

With no chart, a two-sided CUSUM is designed. Samples count from 1.
"""

import argparse
import math
import os
import sys
import textwrap
import warnings
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import jaxspc as spc
from jaxspc.cli import options, pairs
from jaxspc.cli.output import plain
from jaxspc.core import suggestion
from jaxspc.design.estimated.sigma import ESTIMATORS
from jaxspc.io.canvas import check_plot_path, save_plot
from jaxspc.io.files import Reading, read_samples
from jaxspc.io.files.dialect import DELIMITERS
from jaxspc.io.options import as_flags
from jaxspc.io.tables.events import EVENT
from jaxspc.monitor_api import Monitoring, Streams, first_state
from jaxspc.monitoring.baseline import Baseline
from jaxspc.monitoring.covariance import VectorBaseline
from jaxspc.monitoring.default_charts import DEFAULT_ARL0
from jaxspc.monitoring.models import ESTIMATED
from jaxspc.monitoring.settings import takes_gaps, takes_vectors
from jaxspc.monitoring.state import State, States
from jaxspc.monitoring.window import ALL, SPAN
from jaxspc.processes import ObservationKind
from jaxspc.report import export, pictures
from jaxspc.report.json_verdict import print_verdict
from jaxspc.storage import load_process

T = TypeVar("T")
DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}
OUTPUTS = ("plot", "report", "table", "save_baseline", "save_state")
PASSED_ON = (
    "target", "sigma", "estimator", "exclude", "guarantee", "restart", "arl0", "change_to", "units",
    "count_spread", "dynamic",
)  # fmt: skip
# Columns that choose the model.
MODELLED = ("risk", "out_of", "exposure")
# So many fit in the largest file that can be saved.
MAX_SAVED_STREAMS = 15_000


def _target(text: str) -> float | np.ndarray:
    return options.numbers(text) if "," in text else float(text)


def _covariance(text: str) -> np.ndarray | dict[str, dict[str, float]]:
    """Read a covariance from a file with a column for each variable, or from numbers row by row."""
    if os.path.isfile(text):
        table = read_samples(text, vector=True).samples
        assert not isinstance(table, dict)
        rows = table.values.reshape(len(table), -1)
        own = table.components
        return {a: dict(zip(own, row, strict=False)) for a, row in zip(own, rows, strict=False)}
    try:
        values = options.numbers(text.replace(";", ","))
    except argparse.ArgumentTypeError:
        raise ValueError(
            f"--covariance takes a file, or rows as in 4,1;1,9: got {text!r}"
        ) from None
    count = math.isqrt(len(values))
    return values.reshape(count, count) if count**2 == len(values) else values


def _add_usual_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what most runs need").add_argument
    add("file", nargs="?", metavar="FILE", help="CSV, text, .xlsx or Parquet; - for standard input")
    add(
        "--value",
        action="append",
        metavar="COLUMN",
        help="the values; A,B,C: subgroups or vectors",
    )
    add("--baseline", metavar="N|A-B|FILE", help="the samples that show the process in control")
    add("--target", type=_target, metavar="X", help="or give its mean; A,B,C for a vector")
    add("--sigma", type=float, metavar="X", help="and the standard deviation of one value")
    add("--process", metavar="NAME[:A,B]", help=f"if not normal: {', '.join(ESTIMATED)}")
    add("--by", metavar="COLUMN", help="a chart for each ward, line or machine")
    add("--plot", metavar="FILE", help="write a picture: .png, .svg, .pdf")
    add("--report", metavar="FILE.html", help="write a self-contained page")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [FILE] [--baseline N | --target X --sigma X] [options]"
    _add_usual_arguments(parser)
    add = parser.add_argument_group("more columns, by name or by number from 1").add_argument
    add("--wide", action="store_true", help="each row is a subgroup of all its measurements")
    add(
        "--streams",
        nargs="?",
        const="columns",
        choices=("columns",),
        help="each column is a stream",
    )
    add("--subgroup", metavar="COLUMN", help="rows that agree here form a subgroup")
    add("--phase", metavar="COLUMN", help="a new baseline wherever this changes")
    add("--out-of", metavar="COLUMN", help="each count's number of trials")
    add("--exposure", metavar="COLUMN", help="each count's exposure, or its expected value")
    add("--risk", metavar="COLUMN", help="each outcome's predicted chance of being 1")
    add("--label", metavar="COLUMN", help="each sample's name or date")
    add("--sort", action="store_true", help="put the rows in the order of their dates")
    add = parser.add_argument_group("the file's form, where it is not detected").add_argument
    add("--sheet", metavar="NAME", help="a workbook's sheet")
    add("--header-row", type=int, metavar="N", help="the header's row; 0 if there is none")
    add("--delimiter", metavar="NAME", help=f"{', '.join(DELIMITERS)}, or one character")
    add("--decimal", choices=DECIMALS, metavar="point|comma", help="the decimal mark")
    add("--dates", choices=("dmy", "mdy", "ymd"), help="the order of day, month and year")
    add("--encoding", metavar="NAME", help="as in utf-8 or cp1252")
    add = parser.add_argument_group(
        "the process in control",
        "--process NAME is estimated from the baseline. With its numbers it is given:\n"
        + textwrap.fill(options.forms(options.PROCESSES), 76),
    ).add_argument
    add(
        "--exclude",
        metavar="8,15-17",
        help="chart these samples, but leave them out of the baseline",
    )
    add("--covariance", metavar="A,B;C,D|FILE", help="of a vector: its rows, or a file of them")
    add("--estimator", choices=ESTIMATORS, help="of sigma (default: range or moving-range)")
    add("--guarantee", type=float, metavar="P", help="keep the ARL with this probability")
    add = parser.add_argument_group("running").add_argument
    add("--arl0", type=float, metavar="X", help="the ARL for a chart without a limit (370)")
    add("--change-to", type=float, metavar="X", help="the CUSUM for a change to this mean or rate")
    add("--dynamic", action="store_true", default=None, help="set the limits sample by sample")
    add("--units", choices=("sigma", "data"), help="of --k and --h (default: sigma)")
    add(
        "--count-spread",
        action="store_true",
        default=None,
        help="the R, S or moving-range chart signals too",
    )
    add("--restart", action="store_true", default=None, help="start afresh after each signal")
    add("--state", metavar="FILE", help="continue from a saved state, with its settings")
    add("--fail-on-signal", action="store_true", help="exit with status 1 if a sample signals")
    add = parser.add_argument_group("more to write").add_argument
    add("--title", metavar="TEXT", help="of the picture and the page")
    add("--table", metavar="FILE", help="a row for each sample: .csv or .xlsx")
    add("--save-baseline", metavar="FILE", help="what was estimated from the baseline")
    add("--save-state", metavar="FILE", help="the state after the last sample")
    options.add_chart_arguments(parser)


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse, before any work, what could not be written or would replace an input."""
    if arguments.plot:
        check_plot_path(arguments.plot)
    if arguments.table:
        export.check_table_path(arguments.table)
    inputs = ("file", "chart", "baseline", "state", "covariance")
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


def _loaded(path: str, kinds: tuple[type[T], ...], option: str) -> T:
    if not isinstance(found := spc.load(path), kinds):
        needed = kinds[0].__name__
        raise ValueError(f"{option} needs a {needed}; {path} holds a {type(found).__name__}")
    return found


def _state(arguments: argparse.Namespace, notes: list[str]) -> State | States | None:
    if (path := arguments.state) is None:
        return None
    if path == arguments.save_state and not os.path.lexists(path):
        notes.append(f"there is no {path} yet, so this run starts it")
        return None
    kinds: tuple[type[State | States], ...] = (State, States)
    return _loaded(path, kinds, "--state")


def _read(arguments: argparse.Namespace, vector: bool, events: bool) -> Reading:
    if arguments.file is None and sys.stdin.isatty():
        raise ValueError("give a FILE, or pipe the measurements in")
    delimiter = DELIMITERS.get(arguments.delimiter, arguments.delimiter)
    delimiter = "\t" if delimiter == r"\t" else delimiter
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(
            f"--delimiter must be one of {', '.join(DELIMITERS)}, or one character; "
            f"got {delimiter!r}{suggestion(delimiter, DELIMITERS)}"
        )
    columns = ("subgroup", "label", "wide", "by", "streams", "sort")
    return read_samples(
        arguments.file or "-",
        values=arguments.value or (),
        sides=options.given(arguments, ("phase", *MODELLED)),
        events=events,
        vector=vector,
        delimiter=delimiter,
        decimal=DECIMALS.get(arguments.decimal),
        **options.given(arguments, (*columns, "sheet", "header_row", "encoding", "dates")),
    )


def _baseline(text: str | None) -> object:
    if text is None or text.strip().lstrip("-").isdecimal():
        return text and int(text)
    if Path(text).exists():
        return _loaded(text, (Baseline, VectorBaseline, spc.Process), "--baseline")
    if text != ALL and not SPAN.fullmatch(text):
        raise ValueError(
            "--baseline must be a number of samples or a saved file, or a span as in 21-40; "
            f"got {text!r}"
        )
    return text


def _process(arguments: argparse.Namespace, state: State | None) -> spc.Process | str | None:
    """Return the in-control process, or the name of one that is to be estimated."""
    if arguments.process is None:
        process = load_process(arguments.chart) if options.is_saved(arguments.chart) else None
    else:
        name, _, numbers = (text := arguments.process.lower()).partition(":")
        try:
            process = options.process_from(arguments, ESTIMATED)
        except ValueError:
            if (
                name not in ESTIMATED
                or "," in numbers
                or (numbers and not ESTIMATED[name].given_fields)
            ):
                raise
            return text
        # An exponential process is whole without numbers, so it is estimated only when asked.
        asked = (
            arguments.baseline or arguments.phase or arguments.exclude or (state and state.model)
        )
        is_part = name in ESTIMATED and ESTIMATED[name].given_fields and "," not in numbers
        if name in ESTIMATED and (not numbers or is_part) and asked:
            return text
    # A chart for N(0, 1) is one for standardised data.
    return None if process == spc.Normal() else process


def _settings(arguments: argparse.Namespace, state: State | States | None) -> dict[str, Any]:
    """Return the arguments of `monitor` that the flags ask for."""
    kept = first_state(state)
    given = options.given(arguments, PASSED_ON)
    chart, process, baseline = None, _process(arguments, kept), _baseline(arguments.baseline)
    if isinstance(baseline, spc.Process):
        if isinstance(process, spc.Process) and arguments.process and ":" in arguments.process:
            raise ValueError(f"{arguments.baseline} holds the process: leave out --process")
        process, baseline = baseline, None
    fields = options.given(arguments, ("chart", *options.VSI_FIELDS))
    fields |= options.chart_fields(arguments)
    if arguments.risk and arguments.sided:
        raise ValueError("with --risk the side is that of --odds-ratio: 0.5 looks for improvement")
    if arguments.risk and fields and arguments.chart is None:
        arguments.chart = "risk-adjusted"
    is_dynamic = arguments.dynamic or (kept and kept.dynamic)
    if arguments.vsi or fields or options.given(arguments, pairs.FLAGS):
        chart = options.chart_from(arguments, sided="two" if arguments.change_to is None else None)
        named = any(isinstance(rule, str) for rule in getattr(chart, "runs", ()))
        if named and chart.missing() and arguments.arl0 is None:
            # Nelson's and Westgard's rules are defined for three-sigma limits.
            chart = chart.replace(limit=3.0)
        is_open = set(chart.missing()) - {"warning", "odds_ratio"} and not is_dynamic
        if is_open and (arguments.change_to is None or chart.limit_field() in chart.missing()):
            given.setdefault("arl0", DEFAULT_ARL0)
    if arguments.covariance is not None:
        given["covariance"] = _covariance(arguments.covariance)
    is_given = "target" in given and ("sigma" in given or "covariance" in given)
    is_given = is_given or bool(options.given(arguments, MODELLED))
    is_standardised = process is None or (
        isinstance(process, spc.Process)
        and process.observation_kind in (ObservationKind.VECTOR, ObservationKind.MEAN_AND_VARIANCE)
    )
    if state is None and baseline is None and is_standardised and not is_given:
        baseline = ALL
    return given | {"chart": chart, "process": process, "baseline": baseline, "state": state}


def _write_files(arguments: argparse.Namespace, result: Monitoring | Streams) -> None:
    if arguments.save_baseline:
        if isinstance(result, Streams):
            raise ValueError("--save-baseline is for one stream; --save-state keeps those of many")
        if (model := result.start.model) in ("empirical", "laney", "ar1"):
            raise ValueError(f"the baseline of {model!r} is kept with its chart: use --save-state")
        if result.baseline is None and result.start.model is None:
            raise ValueError("--save-baseline has nothing to save: no baseline was estimated")
        spc.save(
            result.baseline or result.start.in_control.known_process(), arguments.save_baseline
        )
    if arguments.plot:
        save_plot(lambda ax: pictures.draw_figure(result, ax, arguments.title), arguments.plot)
    if arguments.report:
        source = "standard input" if arguments.file in (None, "-") else Path(arguments.file).name
        result.report(arguments.report, title=arguments.title, source=source)
    if arguments.table:
        result.export(arguments.table)


@as_flags()
def run(arguments: argparse.Namespace) -> int:
    _check_outputs(arguments)
    notes: list[str] = []
    settings = _settings(arguments, _state(arguments, notes))
    kept = first_state(settings["state"])
    vector = takes_vectors(settings["chart"], settings["process"]) or bool(kept and kept.components)
    vector = vector or "covariance" in settings or isinstance(settings["baseline"], VectorBaseline)
    events = takes_gaps(kept.process if kept else settings["process"])
    samples, read_notes = _read(arguments, vector, events)
    if settings["baseline"] == ALL and not isinstance(samples, dict) and len(samples) < 2:
        raise ValueError("one sample cannot be its own baseline; give --target and --sigma")
    if arguments.save_state and isinstance(samples, dict) and len(samples) > MAX_SAVED_STREAMS:
        raise ValueError(f"a state holds {MAX_SAVED_STREAMS:,} streams, got {len(samples):,}")
    first = next(iter(samples.values()), None) if isinstance(samples, dict) else samples
    if arguments.process == "exponential" and first and EVENT in first.sides:
        # No one means a day by default.
        settings["process"] = "exponential"
    with warnings.catch_warnings():
        # The verdict lists them.
        warnings.simplefilter("ignore", UserWarning)
        result = spc.monitor(data=samples, **settings)
    if arguments.process == "exponential" and settings["process"] == spc.Exponential():
        for one in result.values() if isinstance(samples, dict) else [result]:
            one.warnings.append(
                "the mean was taken as 1; --baseline N or --baseline all estimates it"
            )
    if arguments.change_to is not None and arguments.sided == "upper":
        for one in result.values() if isinstance(samples, dict) else [result]:
            if one.chart.side() == "lower":
                raise ValueError(
                    f"--sided upper looks away from --change-to {arguments.change_to:g}"
                )
    result.notes += notes + read_notes
    _write_files(arguments, result)
    if arguments.json:
        print_verdict(result, plain)
    else:
        encoding = sys.stdout.encoding or "utf-8"
        text = result.summary()
        print(text.encode(encoding, "backslashreplace").decode(encoding))
    # Last, so that a run which failed can be repeated from the old state.
    sys.stdout.flush()
    if arguments.save_state:
        spc.save(result.state, arguments.save_state)
    if arguments.fail_on_signal and result.in_control and getattr(result, "refused", None):
        # A stream that was not charted is not known to be in control.
        return 2
    return int(arguments.fail_on_signal and not result.in_control)
