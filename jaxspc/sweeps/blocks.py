"""This module computes one block of a sweep. A point that fails is marked, and the rest go on."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from jaxspc.core import ElementError
from jaxspc.runtime.devices import on_all_devices
from jaxspc.sweeps.plan import SweepPlan


class Block(NamedTuple):
    """A block holds the results at some points of a grid.

    Attributes:
        codes: for each point, an index into `reasons`.
        reasons: why points failed. The first is empty, and means success.
    """

    columns: dict[str, np.ndarray]
    codes: np.ndarray
    reasons: list[str]


def compute_points(plan: SweepPlan, points: np.ndarray) -> Block:
    """Compute these points, halving a batch that fails until its failing points are found."""
    values, count = plan.at(points), len(points)
    block = Block({}, np.zeros(count, np.int32), [""])

    def mark(failed: np.ndarray, reason: str) -> None:
        if len(failed):
            if reason not in block.reasons:
                block.reasons.append(reason)
            block.codes[failed] = block.reasons.index(reason)

    pending = [np.arange(count)]
    while pending:
        if not len(members := pending.pop()):
            continue
        try:
            found = plan.compute({name: column[members] for name, column in values.items()})
        except (ValueError, ArithmeticError) as error:
            failed = error.failed if isinstance(error, ElementError) else None
            # What a built-in refuses without naming a point, it would refuse at every point.
            if not callable(plan.what) and (failed is None or not failed.ndim):
                raise
            if isinstance(error, ElementError) and error.failed.shape == members.shape:
                mark(members[error.failed], error.reason)
                pending.append(members[~error.failed])
            elif len(members) == 1:
                mark(members, getattr(error, "reason", str(error) or type(error).__name__))
            else:
                pending += np.array_split(members, 2)
            continue
        if "converged" in found and not callable(plan.what):
            mark(members[found.pop("converged") == 0], "the design did not converge")
        for name, column in found.items():
            if name not in block.columns:
                block.columns[name] = np.full(count, np.nan)
            block.columns[name][members] = column
            mark(
                members[np.isnan(column) & (block.codes[members] == 0)],
                f"{name} is not defined here",
            )
    return block


def compute_block(plan: SweepPlan, index: int) -> Block:
    """Compute one block on all local devices, in the plan's precision."""
    span = plan.span(index)
    with jax.enable_x64(plan.double), on_all_devices():
        return compute_points(plan, np.arange(span.start, span.stop))
