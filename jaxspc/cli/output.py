"""Printing: readable tables, or one JSON object."""

import argparse
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxspc as spc
from jaxspc.charts.radial import MultivariateChart
from jaxspc.core import Model
from jaxspc.io.canvas import check_plot_path


def describe(model: Model) -> dict[str, Any]:
    """A model's fields by name. A `Vsi` adds its own to those of its chart."""
    fields: dict[str, Any] = {"type": type(model).__name__}
    for name in model.defaults:
        value = getattr(model, name)
        if isinstance(value, spc.Chart) and not isinstance(model, spc.Joint):
            fields.update(describe(value))
        elif value is not None:
            fields[name] = describe(value) if isinstance(value, Model) else value
    if isinstance(model, spc.Chart):
        fields["sided"] = model.side()
    return fields


def plain(value: Any) -> Any:
    """Strict JSON has no infinity and no NaN: they become "inf" and null."""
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


def print_json(report: Mapping[str, Any]) -> None:
    print(json.dumps(plain(report), allow_nan=False))


def chart_title(chart: spc.Chart) -> str:
    if isinstance(getattr(chart, "chart", chart), MultivariateChart | spc.Joint):
        return describe(chart)["type"] + " (variable intervals)" * bool(chart.sampling())
    side = "two-sided" if chart.side() == "two" else f"{chart.side()} side"
    intervals = ", variable intervals" if chart.sampling() else ""
    return f"{describe(chart)['type']} ({side}{intervals})"


def chart_line(chart: spc.Chart) -> str:
    """As in "Cusum (upper side): k = 0.500000, h = 4.000000"."""
    if isinstance(chart, spc.Joint):
        return f"Mean: {chart_line(chart.mean_chart)}; spread: {chart_line(chart.spread_chart)}"
    fields = plain(chart)
    del fields["type"], fields["sided"]
    shown = [
        f"{name} = {value:.6f}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in fields.items()
        if name in ("long", "short") or value != plain(chart.owner_of(name).defaults[name])
    ]
    return f"{chart_title(chart)}: {', '.join(shown)}"


def _cell(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.6g}"


def print_table(columns: Mapping[str, Any]) -> None:
    """Print equally long columns, right-aligned under their names."""
    cells = [[name, *map(_cell, np.asarray(values).tolist())] for name, values in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    for row in zip(*cells, strict=True):
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def print_setting(chart: spc.Chart, process: spc.Process | None) -> None:
    print(chart_line(chart))
    if process is not None and process.finite:
        print(f"Data: {process!r}")
    elif process is not None:
        fields = [f"{name} = {getattr(process, name):g}" for name in process.domains]
        print(f"{type(process).__name__} data: {', '.join(fields)}")


def check_files(arguments: argparse.Namespace) -> None:
    """Refuse an output file that cannot be written, before any long work."""
    plot, *others = (getattr(arguments, name, None) for name in ("plot", "save", "out"))
    if plot:
        check_plot_path(plot)
    for name in filter(None, (plot, *others)):
        if not Path(name).parent.is_dir():
            raise ValueError(f"cannot write {name}: there is no folder {Path(name).parent}")
