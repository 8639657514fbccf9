"""`sweep`: runs the blocks of a grid here or on a cluster, and keeps those that are finished."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxspc.charts import Chart
from jaxspc.core import Numbers, Real
from jaxspc.core.storage import PathLike
from jaxspc.processes import Source
from jaxspc.runtime.progress import Activity
from jaxspc.sweeps.blocks import Block, compute_block
from jaxspc.sweeps.cluster import on_cluster
from jaxspc.sweeps.plan import Computation, SweepPlan
from jaxspc.sweeps.result import Sweep
from jaxspc.sweeps.staleness import code_of
from jaxspc.sweeps.store import Store

if TYPE_CHECKING:
    from distributed import Client


def sweep(
    what: Computation,
    chart: Chart | None = None,
    process: Source | Real | None = None,
    *,
    over: Mapping[str, Numbers],
    gradients: Sequence[str] = (),
    block: int | None = None,
    store: PathLike | None = None,
    client: Client | str | None = None,
    progress: bool | None = None,
    **arguments: object,
) -> Sweep:
    """Compute something at every combination of the values in `over`, block by block.

    Args:
        what: "arl", "ats", "delay", "iraats", "calibrate" or "design"; "pmf", "cdf" or "sf" (at
            `samples`), "quantile" (at `probability`), "var" or "third_moment" of the run length;
            or a function that takes an array for each name in `over`, and returns one or a dict.
        over: values by name. A name is a field of the chart, the process or the prior, "shift",
            or a numeric argument such as "arl0". Write "process.scale" where two share a name.
        gradients: names in which to differentiate each result, for columns such as "darl_dk".
        block: how many points are computed together: by default 131,072, or 16,384 calibrations,
            or 1,024 designs; on resuming, as stored.
        store: a folder that keeps each finished block. The same call resumes from it.
        client: a Dask `Client` or a scheduler's address. By default all local devices are used.
        progress: whether to show a line of progress; by default, on a terminal or in a notebook.
        arguments: passed on to the function, such as `start="steady"` or `arl0=400`.

    Result:
        result[name]: an xarray `DataArray`. A point that failed is NaN, and "error" says why.
        failures: how many points failed, by reason.
        to_xarray(), to_frame(), save(path): all results; the file is .parquet or .csv.
        plot(name, at): a heat map over two axes. `at` fixes the others, by name.

    Source:
        The store's format is jaxspc's own: see docs/sweeps.md.

    Example:
        >>> import jaxspc as spc
        >>> result = spc.sweep("arl", spc.Cusum(), over={"k": [0.5, 1], "h": [3, 4, 5]})
        >>> print(f"{result['arl'].sel(k=0.5, h=4):.2f}")
        335.37
    """
    models = {
        name: model for name, model in (("chart", chart), ("process", process)) if model is not None
    }
    folder = None if store is None else Store(store)
    if block is None and folder is not None and folder.manifest.exists():
        block = folder.settings()["block"]
    plan = SweepPlan.of(what, models | arguments, over, gradients, block)
    result = Sweep(plan.axes)
    if folder is not None and folder.manifest.exists():
        folder.begin(plan)
    elif folder is not None:
        folder.require_empty()
    # Taken before the user's code has run, as it is on resuming.
    code = None if folder is None else code_of(plan)
    if folder is not None:
        folder.clear_scratch()
    todo = []
    for index in range(-(-plan.points // plan.block)):
        if folder and (stored := folder.read(index, len(plan.span(index)))):
            result._put(plan.span(index).start, stored)
        else:
            todo.append(index)
    points = sum(len(plan.span(index)) for index in todo)
    with Activity("sweeping", points, None if progress is None else bool(progress)) as activity:
        local = ((index, compute_block(plan, index)) for index in todo)
        for index, found in local if client is None or not todo else on_cluster(plan, todo, client):
            if folder is not None:
                # Only now is the call known to be valid, so a mistaken one leaves nothing behind.
                if not folder.manifest.exists():
                    folder.begin(plan, code)
                folder.write(index, found)
            result._put(plan.span(index).start, found)
            activity.done += len(found.codes)
    return result


def open_sweep(store: PathLike) -> Sweep:
    """Read a stored `sweep`. Points whose block is not finished are marked "not computed".

    Source:
        The store's format is jaxspc's own: see docs/sweeps.md.

    Example:
        >>> import jaxspc as spc
        >>> _ = spc.sweep("arl", spc.Cusum(), over={"k": [0.5, 1], "h": [3, 4, 5]}, store="blocks")
        >>> spc.open_sweep("blocks")
        Sweep(arl over 2 k x 3 h; 0 failed)
    """
    folder = Store(store)
    settings = folder.settings()
    result = Sweep({name: np.array(values) for name, values in settings["over"]})
    points, size = math.prod(result.shape), settings["block"]
    for index, start in enumerate(range(0, points, size)):
        count = min(size, points - start)
        missing = Block({}, np.ones(count, np.int32), ["", "not computed"])
        result._put(start, folder.read(index, count) or missing)
    return result
