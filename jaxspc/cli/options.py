"""Flags that several commands share, and the charts and processes that they describe."""

import argparse
import math
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import jaxspc as spc
from jaxspc.charts.base import SIDES
from jaxspc.charts.randomised import CHANCES, is_randomised
from jaxspc.charts.rule_names import listed_rules
from jaxspc.charts.units import stated_process
from jaxspc.cli import lists, pairs
from jaxspc.cli.own_classes import assignment, imported, own_class, parsed_value
from jaxspc.cli.registry import CHARTS, LIST_PROCESSES, PROCESSES
from jaxspc.core import Model, suggestion
from jaxspc.design.priors import Prior
from jaxspc.storage import load_process

ModelT = TypeVar("ModelT", bound=Model)
# Converts the text of a numeric flag to one number, or in a sweep to several.
NumberParser = Callable[[str], float | np.ndarray]

PRIORS: dict[str, type[Prior]] = {
    "uniform": spc.Uniform,
    "triangular": spc.Triangular,
    "normal": spc.TruncatedNormal,
}
WEIGHTS = {"none": None, "quadratic": lambda shift: 1 + shift**2}
# Fields whose flags have help of their own. `add_field_flags` gives any other field a flag.
NUMERIC_FIELDS = {
    "k": "reference value of a CUSUM or Shiryaev-Roberts chart; an adaptive EWMA's threshold",
    "h": "decision limit of a CUSUM, Shiryaev-Roberts, adaptive EWMA or multivariate chart",
    "lam": "smoothing weight of an EWMA or adaptive chart",
    "limit": "limit of an EWMA or Shewhart chart, in standard deviations",
    "head_start": "starting value, in the limit's units",
    "center": "the value from which the chart measures",
    "scale": "in-control standard deviation, for an EWMA or Shewhart chart",
    "barrier": "reflecting barrier of a one-sided EWMA (0 is the centre), or of log R",
    "delta_min": "adaptive: the smallest shift of interest",
    "delta_0": "adaptive: the first estimate of the shift",
    "nominal_arl": "adaptive: the ARL in h(k) (default 400)",
    "huber": "adaptive: errors beyond this enter the estimate in full",
    "shewhart": "adaptive: a Shewhart limit on top",
    "lower": "a band's lower limit; log-ewma: the lower limit or barrier, as a logarithm",
    "upper": "a band's upper limit; log-ewma: the upper limit or barrier, as a logarithm",
    "moving_range": "individuals: the limit of the moving range, in standard deviations",
    "odds_ratio": "risk-adjusted: the change to look for; below 1 for improvement",
    "k1": "dual: first reference value",
    "h1": "dual: first limit",
    "k2": "dual: second reference value",
    "h2": "dual: second limit",
}
CHART_FIELDS = (*NUMERIC_FIELDS, "sided", "limits", "runs")
VSI_FIELDS = ("warning", "long", "short", "first")
CONDITIONS = ("unbiased", "head_start_share")
MAX_LISTED = 100_000


def flag(field: str) -> str:
    """Return the flag that sets a field or an argument."""
    return "--" + field.replace("_", "-")


def numbers(text: str) -> np.ndarray:
    """Parse `0,0.5,1`, or `LOW:HIGH:COUNT` for evenly spaced values."""
    try:
        if ":" not in text:
            values = np.array([float(word) for word in text.split(",")])
        else:
            low, high, count = text.split(":")
            if not 0 < int(count) <= MAX_LISTED:
                raise argparse.ArgumentTypeError(f"COUNT must be 1 to {MAX_LISTED}, got {count}")
            values = np.linspace(float(low), float(high), int(count))
    except ValueError:
        values = np.array([math.nan])
    if not np.isfinite(values).all():
        raise argparse.ArgumentTypeError(f"expected numbers as in 0,0.5,1 or 0:3:7, got {text!r}")
    return values


def rules(text: str) -> tuple[int | str, ...]:
    """Parse the value of `--runs`."""
    try:
        return listed_rules(numbers(text) if re.fullmatch(r"\d:\d:\d", text) else text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error).removeprefix("Shewhart.runs ")) from None


def forms(kinds: Mapping[str, type[Model]]) -> str:
    """Return the forms `NAME:FIELD,FIELD` of these classes, for help and errors."""
    return ", ".join(f"{name}:{','.join(kind.domains).upper()}" for name, kind in kinds.items())


def model_from(
    text: str, kinds: Mapping[str, type[ModelT]], option: str, others: Iterable[str] = ()
) -> ModelT:
    """Build the model that `NAME:A,B` describes. `others` are further names to suggest."""
    name, _, listed = text.partition(":")
    kind = kinds.get(name.lower())
    if kind is None:
        hint = suggestion(name, [*kinds, *others])
        raise ValueError(f"{option} must be one of {forms(kinds)}; got {text!r}{hint}")
    try:
        values = [float(word) for word in listed.split(",")] if listed else []
    except ValueError:
        values = None
    if values is None or len(values) > len(kind.domains) or kind(*values).missing():
        raise ValueError(f"{option} takes {forms({name: kind})}, got {text!r}")
    return kind(*values)


def add_chart_arguments(parser: argparse.ArgumentParser, number: NumberParser = float) -> None:
    """Add the flags that describe a chart."""
    parser.set_defaults(number_parser=number, other_fields=(), other_numbers=())
    group = parser.add_argument_group("chart")
    group.add_argument(
        "--chart",
        metavar="KIND|FILE|MODULE:CLASS",
        help=f"{', '.join(CHARTS)}, joint, a saved chart, or a class of your own "
        "(default: the first that fits the flags)",
    )
    group.add_argument(
        "--set", type=assignment, action="append", default=[], metavar="NAME=X",
        help="a field of your own chart that has no flag",
    )  # fmt: skip
    group.add_argument(
        "--import", dest="modules", action="append", default=[], metavar="MODULE",
        help="import your module first, for a saved chart whose class it defines",
    )  # fmt: skip
    group.add_argument("--sided", choices=SIDES, help="the changes to look for")
    for name, meaning in NUMERIC_FIELDS.items():
        group.add_argument(flag(name), type=number, metavar="X", help=meaning)
    group.add_argument("--limits", choices=spc.Ewma.options["limits"], help="an EWMA's limits")
    group.add_argument(
        "--runs",
        type=rules,
        metavar="RULES",
        help="Shewhart: rules to add: 2,3,4, nelson, westgard, run:7, trend:7, moving-range, ...",
    )
    pairs.add_arguments(parser)
    group = parser.add_argument_group("randomised limits on counts")
    group.add_argument("--randomised", action="store_true", help="the flags below imply it")
    group.add_argument(
        "--gamma", type=number, metavar="P", help="the chance of a signal on a limit"
    )
    group.add_argument("--gamma-lower", type=number, metavar="P", help="on the lower one, if other")
    group = parser.add_argument_group("variable sampling intervals")
    group.add_argument("--vsi", action="store_true", help="vary them; the flags below imply it")
    group.add_argument("--warning", type=number, metavar="X", help="the warning limit")
    group.add_argument("--long", type=number, metavar="X", help="long interval (default 1.9)")
    group.add_argument("--short", type=number, metavar="X", help="short interval (default 0.1)")
    group.add_argument("--first", choices=("short", "long"), help="interval before sample 1")


def add_field_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each field of a chart that has none, unless the command uses its name.

    It is called last, and only acts on a parser that `add_chart_arguments` was called on.
    """
    if (number := parser.get_default("number_parser")) is None:
        return
    group = parser.add_argument_group("further fields of charts")
    taken = {*parser._option_string_actions, *(flag(action.dest) for action in parser._actions)}
    fields = {field: kind for kind in CHARTS.values() for field in kind.defaults}
    free = [field for field in fields if flag(field) not in taken]
    scalars = []
    for field in free:
        domain = fields[field].domains.get(field)
        parse: Callable[[str], object] = parsed_value if domain is None else numbers
        if domain is not None and not domain.axes:
            parse = number
            scalars.append(field)
        owners = ", ".join(name for name, kind in CHARTS.items() if field in kind.defaults)
        group.add_argument(flag(field), type=parse, metavar="X", help=f"a field of {owners}")
    parser.set_defaults(other_fields=tuple(free), other_numbers=tuple(scalars))


def add_condition_arguments(
    group: argparse._ActionsContainer, number: NumberParser = float, unbiased: bool = True
) -> None:
    """Add the flags for a second condition, which fixes a second field."""
    group.add_argument(
        "--head-start-share",
        type=number,
        metavar="P",
        help="keep the head start at this share of the limit",
    )
    if unbiased:
        group.add_argument(
            "--unbiased", nargs="?", const=True, metavar="FIELD",
            help="find --lower and --upper, with the greatest ARL in control",
        )  # fmt: skip


def given(arguments: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """Return those of the named arguments that have been given."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def chart_fields(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the fields of a chart that have been given by their flags."""
    return given(arguments, (*CHART_FIELDS, *arguments.other_fields))


def fitting_chart(fields: dict[str, object]) -> str:
    """Return the name of the first chart that has all of these fields."""
    fitting = [name for name, kind in CHARTS.items() if set(fields) <= set(kind.defaults)]
    if not fitting:
        unknown = next((name for name in fields if name not in CHART_FIELDS), None)
        raise ValueError(
            f"no chart takes all of {', '.join(map(flag, fields))}"
            + suggestion(unknown, CHART_FIELDS)
        )
    return "shewhart" if "shewhart" in fitting and "limit" in fields else fitting[0]


def _new_chart(
    name: str, kind: type[spc.Chart], fields: dict[str, Any], sided: str | None
) -> spc.Chart:
    if "sided" in kind.defaults:
        fields = {"sided": sided or kind.defaults["sided"], **fields}
    elif fields.get("sided") == "two":
        del fields["sided"]
    if foreign := [field for field in fields if field not in kind.defaults]:
        raise ValueError(
            f"the {name} chart does not take {', '.join(map(flag, foreign))}"
            + suggestion(foreign[-1], kind.defaults)
        )
    return kind(**fields)


def is_saved(name: str | None) -> bool:
    """Return whether `--chart` names a file."""
    return name is not None and name not in (*CHARTS, "joint") and Path(name).exists()


def chart_from(arguments: argparse.Namespace, sided: str | None = None) -> spc.Chart:
    """Return the chart that the flags describe; `sided` replaces its default side."""
    fields, name = chart_fields(arguments) | dict(arguments.set), arguments.chart
    for module in arguments.modules:
        imported(module)
    intervals = given(arguments, VSI_FIELDS)
    if name == "joint":
        name = None if fields.keys() - {"sided"} else "shewhart"
    if name is None or name in CHARTS:
        name = name or fitting_chart(fields)
        is_paired = arguments.spread or arguments.chart == "joint"
        chart = _new_chart(name, CHARTS[name], fields, "two" if is_paired else sided)
    elif is_saved(name):
        saved = spc.load(name)
        if not isinstance(saved, spc.Chart):
            raise ValueError(f"{name} holds a {type(saved).__name__}, not a chart")
        chart = saved.replace(**fields)
    elif (own := own_class(name, spc.Chart)) and not own[1]:
        chart = _new_chart(own[0].__name__, own[0], fields, sided)
    else:
        raise ValueError(
            f"--chart must be a file or one of {', '.join(CHARTS)}, or MODULE:CLASS; got {name!r}"
            + suggestion(name, [*CHARTS, "joint"])
        )
    chart, chances = pairs.joined(chart, arguments), given(arguments, CHANCES)
    if is_randomised(chart):
        chart = chart.replace(**chances)
    elif chances or arguments.randomised:
        chart = spc.Randomised(chart, **chances)
    if chart.sampling() is not None:
        return chart.replace(**intervals)
    return spc.Vsi(chart, **intervals) if intervals or arguments.vsi else chart


def add_process_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--process",
        metavar="NAME:A,B",
        help=f"the in-control process (default normal:0,1): {forms(PROCESSES)}, "
        f"{lists.FORMS}, "
        "or MODULE:CLASS:A,B for your own",
    )


def process_from(arguments: argparse.Namespace, others: Iterable[str] = ()) -> spc.Process | None:
    """Return the process of `--process`, or None. `others` are further names to suggest."""
    if arguments.process is None:
        return None
    text = arguments.process
    if text.partition(":")[0].lower() in LIST_PROCESSES:
        return lists.listed_process(text)
    if text.partition(":")[0].lower() not in PROCESSES and (own := own_class(text, spc.Process)):
        name = own[0].__name__.lower()
        return model_from(f"{name}:{own[1]}", {name: own[0]}, "--process")
    return model_from(text, PROCESSES, "--process", [*LIST_PROCESSES, *others])


def in_control_from(arguments: argparse.Namespace, chart: spc.Chart) -> spc.Process | None:
    """Return the process that was named, saved with the chart, or stated by its fields."""
    process = process_from(arguments)
    if process is None and is_saved(arguments.chart):
        process = load_process(arguments.chart)
    return process or stated_process(chart)


def setting_from(arguments: argparse.Namespace) -> tuple[spc.Chart, spc.Process | None]:
    """Return the chart, centred on the in-control process, and that process if there is one."""
    chart = chart_from(arguments)
    process = in_control_from(arguments, chart)
    if process is None or not process.defines("moments"):
        return chart, process
    if arguments.chart == "ewma-band" and "start" not in dict(arguments.set):
        chart = chart.replace(start=float(process.moments()[0]))
    return chart.centred_on(process), process


def require_flags(chart: spc.Chart) -> None:
    """Raise ValueError, naming the flags to add, if the chart lacks any field."""
    if names := chart.missing():
        known = (*CHART_FIELDS, *VSI_FIELDS, *CHANCES)
        flags = [flag(name) if name in known else f"--set {name}=X" for name in names]
        raise ValueError(f"this chart needs {' and '.join(flags)}")


def add_prior_arguments(parser: argparse._ActionsContainer, required: bool) -> None:
    parser.add_argument(
        "--shifts",
        required=required,
        metavar="PRIOR",
        help=f"{forms(PRIORS)}, or equally likely shifts as in 0.5,1,2 or LOW:HIGH:COUNT",
    )
    parser.add_argument(
        "--weight", choices=WEIGHTS, default="none", help="quadratic weighs by 1 + shift^2"
    )


def prior_from(arguments: argparse.Namespace) -> Prior:
    """Return the prior of `--shifts`."""
    text = arguments.shifts
    if text[:1].isalpha():
        return model_from(text, PRIORS, "--shifts")
    try:
        return spc.PointMasses(numbers(text))
    except argparse.ArgumentTypeError as error:
        raise ValueError(f"--shifts: {error}") from None
