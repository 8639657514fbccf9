"""This module defines the flags that put a chart of the spread beside a chart of the mean."""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import jaxspc as spc
from jaxspc.charts.base import SIDES
from jaxspc.core import suggestion


class SpreadChart(NamedTuple):
    """A chart of S², the fields that `--spread` may list for it, and those that are preset."""

    kind: Callable[..., spc.Chart]
    listed: tuple[str, ...]
    preset: dict[str, float]


KINDS = {
    "shewhart": SpreadChart(spc.Shewhart, ("limit",), {}),
    "ewma": SpreadChart(spc.Ewma, ("lam", "limit"), {}),
    # In control S² has the mean 1.
    "cusum": SpreadChart(spc.Cusum, ("k", "h"), {"center": 1.0}),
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
    """Return the chart joined to that of `--spread`, or as it is without that flag.

    With `--chart joint` alone, an EWMA gets an EWMA of the spread, and others a Shewhart chart.
    """
    text = arguments.spread
    if text is None and arguments.chart == "joint":
        # An EWMA has a weight, and a limit that counts its standard deviations.
        lam = (
            vars(chart).get("lam")
            if chart.has_center_and_scale and chart.has_field("limit")
            else None
        )
        text = f"ewma:{lam!r}" if lam else "shewhart"
    if text is None:
        if arguments.spread_sided:
            raise ValueError("--spread-sided needs --spread")
        return chart
    name, _, listed = text.lower().partition(":")
    try:
        kind, names, preset = KINDS[name]
        values = [float(word) for word in listed.split(",")] if listed else []
        fields = dict(zip(names[: len(values)], values, strict=True))
    except (KeyError, ValueError):
        hint = "" if name in KINDS else suggestion(name, KINDS)
        raise ValueError(f"--spread must be one of {FORMS}; got {text!r}{hint}") from None
    return spc.Joint(chart, kind(sided=arguments.spread_sided or "upper", **preset, **fields))
