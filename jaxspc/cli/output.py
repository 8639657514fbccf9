"""This module prints results as readable tables, or as one JSON object."""

import argparse
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxspc as spc
from jaxspc.core import Model
from jaxspc.io.canvas import check_plot_path
from jaxspc.processes import ObservationKind

_WITHOUT_A_SIDE = ObservationKind.VECTOR, ObservationKind.MEAN_AND_VARIANCE


def describe(model: Model) -> dict[str, object]:
    """Return a model's fields by name. A wrapper adds its own to those of its chart."""
    fields: dict[str, object] = {"type": type(model).__name__}
    for name in model.defaults:
        value = getattr(model, name)
        if isinstance(value, spc.Chart) and len(model.parts) == 1:
            fields.update(describe(value))
        elif value is not None:
            fields[name] = describe(value) if isinstance(value, Model) else value
    if isinstance(model, spc.Chart):
        fields["sided"] = model.side()
    return fields


def plain(value: object) -> Any:
    """Convert a value to strict JSON's types, in which infinity is "inf" and NaN is null."""
    if isinstance(value, Model):
        value = describe(value)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def print_json(report: Mapping[str, object]) -> None:
    print(json.dumps(plain(report), allow_nan=False))


def chart_title(chart: spc.Chart) -> str:
    """Return the chart's class, with its side and whether its intervals vary."""
    if chart.unwrapped().observation_kind in _WITHOUT_A_SIDE:
        return f"{describe(chart)['type']}" + " (variable intervals)" * bool(chart.sampling())
    side = "two-sided" if chart.side() == "two" else f"{chart.side()} side"
    intervals = ", variable intervals" if chart.sampling() else ""
    return f"{describe(chart)['type']} ({side}{intervals})"


def chart_line(chart: spc.Chart) -> str:
    """Return a line such as "Cusum (upper side): k = 0.500000, h = 4.000000"."""
    if len(chart.parts) > 1:
        roles = {name.removesuffix("_chart"): getattr(chart, name) for name in chart.parts}
        line = "; ".join(f"{role}: {chart_line(part)}" for role, part in roles.items())
        return line[0].upper() + line[1:]
    fields = plain(chart)
    del fields["type"], fields["sided"]
    shown = [
        f"{name} = {value:.6f}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in fields.items()
        if name in ("long", "short") or value != plain(chart.owner_of(name).defaults[name])
    ]
    return f"{chart_title(chart)}: {', '.join(shown)}"


def _cell(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.6g}"


def print_table(columns: Mapping[str, object]) -> None:
    """Print equally long columns, right-aligned under their names."""
    cells = [[name, *map(_cell, np.asarray(values).tolist())] for name, values in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    for row in zip(*cells, strict=True):
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def print_setting(chart: spc.Chart, process: spc.Process | None) -> None:
    """Print the chart, and the process if one was given."""
    print(chart_line(chart))
    if process is not None and process.finite:
        print(f"Data: {process!r}")
    elif process is not None:
        fields = [f"{name} = {getattr(process, name):g}" for name in process.domains]
        print(f"{type(process).__name__} data: {', '.join(fields)}")


def check_files(arguments: argparse.Namespace) -> None:
    """Raise ValueError for an output file that cannot be written, before any long work."""
    plot, *others = (getattr(arguments, name, None) for name in ("plot", "save", "out"))
    if plot:
        check_plot_path(plot)
    for name in filter(None, (plot, *others)):
        if not Path(name).parent.is_dir():
            raise ValueError(f"cannot write {name}: there is no folder {Path(name).parent}")
