"""This module defines the table of run length against shift that several commands print."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxspc as spc
from jaxspc.cli.options import numbers
from jaxspc.core import Real
from jaxspc.exact.starts import STARTS
from jaxspc.processes import ObservationKind
from jaxspc.runtime.progress import Activity

# The columns of a table, by name.
Columns = dict[str, Real]

USUAL_SHIFTS = np.array([0, 0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4])


def add_profile_arguments(parser: argparse.ArgumentParser, plot: str) -> None:
    parser.add_argument(
        "--shift",
        type=numbers,
        metavar="LIST",
        help="for the table: mean shifts as in 0,0.5,1 or LOW:HIGH:COUNT; with --process, values "
        "of the parameter that shifts",
    )
    parser.add_argument(
        "--start",
        choices=STARTS,
        default="zero",
        help="the chart's state when the shift arrives (default zero)",
    )
    add_nodes_argument(parser)
    parser.add_argument("--plot", metavar="FILE", help=f"draw {plot} (.png, .svg, .pdf)")


def add_nodes_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--nodes", type=int, metavar="N", help="resolution (default: chosen)")


def shifts_for(
    chart: spc.Chart, process: spc.Process | None, asked: np.ndarray | None
) -> np.ndarray:
    """Return the shifts asked for, or a range of them on the side that the chart watches."""
    if asked is not None:
        return asked
    steps = 0 - USUAL_SHIFTS if chart.side() == "lower" else USUAL_SHIFTS
    if process is None:
        return steps
    name = process.shift_field()
    resting, domain = getattr(process, name), process.domains[name]
    if not process.defines("moments"):
        return np.array([resting])
    mean, sd = map(float, process.moments())
    if domain.low == -np.inf or process.observation_kind is ObservationKind.VECTOR:
        return resting + steps * sd
    values = resting * np.exp(steps * min(sd / mean, 1) / 2)
    return np.r_[resting, [float(f"{value:.3g}") for value in values[1:] if value < domain.high]]


def measures_of(chart: spc.Chart) -> dict[str, Callable[..., Real]]:
    """Return the measures to report, by name: the ARL, and for variable intervals the ATS."""
    return {"arl": spc.arl, "ats": spc.ats} if chart.sampling() else {"arl": spc.arl}


def profile(
    chart: spc.Chart,
    process: spc.Process | None,
    arguments: argparse.Namespace,
    grid: tuple[int, ...] | None = None,
) -> Columns:
    """Return columns of the shifts and of the chart's exact measures."""
    shifts, base = shifts_for(chart, process, arguments.shift), process or spc.Normal()
    options: dict[str, Any] = {
        "start": arguments.start,
        "in_control": base,
        "nodes": arguments.nodes,
        "grid": grid,
    }
    measures = measures_of(chart)
    pieces = np.array_split(shifts, -(-len(shifts) // 64))
    columns: Columns = {"shift": shifts}
    with Activity("shifts", len(measures) * len(shifts)) as activity:
        for name, measure in measures.items():
            values = []
            for piece in pieces:
                values.append(
                    measure(chart, base.replace(**{base.shift_field(): piece}), **options)
                )
                activity.done += len(piece)
            columns[name] = np.concatenate(values)
    return columns


def headed(columns: Columns, process: spc.Process | None, start: str) -> Columns:
    """Return the columns under their printed headings."""
    names = {
        "shift": "shift" if process is None else process.shift_field(),
        "arl": "ARL",
        "ats": "ATS",
        "arl_stderr": "standard error",
        "ats_stderr": "ATS's standard error",
        "delay_stderr": "standard error",
    }
    if start != "zero":
        names |= {
            "arl": "cyclical " * (start == "cyclical") + "steady-state ARL",
            "ats": "adjusted ATS",
        }
    return {names.get(name, name): values for name, values in columns.items()}


def plot_profile(
    chart: spc.Chart, process: spc.Process | None, arguments: argparse.Namespace
) -> None:
    """Draw the ARL against the shift into the file of `--plot`."""
    from jaxspc.io.canvas import save_plot

    shifts = shifts_for(chart, process, arguments.shift)
    dense = np.linspace(shifts.min(), shifts.max(), 41 if np.ptp(shifts) else 1)
    save_plot(
        lambda ax: spc.plot_arl(chart, dense, process=process, start=arguments.start, ax=ax),
        arguments.plot,
    )
