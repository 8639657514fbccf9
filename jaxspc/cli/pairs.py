"""The flags that put a chart of the spread beside a chart of the mean."""

import argparse
from typing import Any

import jaxspc as spc
from jaxspc.charts.base import SIDES
from jaxspc.core import suggestion

# Each is a chart of S², whose mean in control is 1.
KINDS: dict[str, Any] = {
    "shewhart": (spc.Shewhart, ("limit",), {}),
    "ewma": (spc.Ewma, ("lam", "limit"), {}),
    "cusum": (spc.Cusum, ("k", "h"), {"center": 1.0}),
}
FORMS = ", ".join(f"{name}:{','.join(fields).upper()}" for name, (_, fields, _) in KINDS.items())
FLAGS = ("spread", "spread_sided")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("mean and spread together").add_argument
    add(
        "--spread", metavar="KIND[:A,B]",
        help=f"add a chart of each subgroup's variance: {FORMS}; a limit left out is calibrated",
    )  # fmt: skip
    add("--spread-sided", choices=SIDES, help="the changes that it looks for (default upper)")


def joined(chart: spc.Chart, arguments: argparse.Namespace) -> spc.Chart:
    """With `--chart joint` alone, the spread's chart is of the same kind as the mean's."""
    text = arguments.spread
    if text is None and arguments.chart == "joint":
        text = f"ewma:{chart.lam!r}" if isinstance(chart, spc.Ewma) and chart.lam else "shewhart"
    if text is None:
        if arguments.spread_sided:
            raise ValueError("--spread-sided needs --spread")
        return chart
    name, _, listed = text.lower().partition(":")
    try:
        kind, names, usual = KINDS[name]
        values = [float(word) for word in listed.split(",")] if listed else []
        fields = dict(zip(names[: len(values)], values, strict=True))
    except (KeyError, ValueError):
        hint = "" if name in KINDS else suggestion(name, KINDS)
        raise ValueError(f"--spread must be one of {FORMS}; got {text!r}{hint}") from None
    return spc.Joint(chart, kind(sided=arguments.spread_sided or "upper", **usual, **fields))
