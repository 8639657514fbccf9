"""Whether the finished blocks of a store are still what a sweep would compute."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxspc.exact.measures import Case, ZeroState
from jaxspc.exact.solvers import solver_for
from jaxspc.processes import Normal
from jaxspc.sweeps.blocks import Block, compute_block, compute_points
from jaxspc.sweeps.fingerprint import fingerprint
from jaxspc.sweeps.plan import Plan

FEWEST_POINTS, MOST_POINTS, MOST_BLOCKS = 32, 1024, 256


def code_of(plan: Plan) -> str | None:
    return fingerprint((plan.what, *(value for _, value in sorted(plan.arguments.items()))))


def _method_error(plan: Plan) -> float:
    """The relative error that the exact method of a verb allows itself; 0 if that is unknown."""
    if callable(plan.what) or plan.arguments.get("key") is not None:
        return 0.0
    chart, process = plan.arguments["chart"], plan.arguments.get("process") or Normal()
    # The method depends on the structure alone.
    blanks = [
        model.with_fields(**dict.fromkeys(model.missing(), 0.5)) for model in (chart, process)
    ]
    try:
        return (
            solver_for(ZeroState(chart.sampling() is not None), Case(*blanks)).method.tolerance
            or 0.0
        )
    except ValueError:
        return 0.0


def _tolerance(plan: Plan, edited: bool) -> float:
    """Two releases may differ by the errors of both, and be right."""
    tolerance = 1e-9 if edited else max(1e-6, (20 if plan.gradients else 2) * _method_error(plan))
    if plan.what == "design":
        # An optimum is flat, so its place is known far less well than its height.
        tolerance = max(1e-4, 10 * tolerance)
    return tolerance if plan.double else max(tolerance, 1e-3)


def _differing(plan: Plan, old: Block, new: Block, edited: bool) -> np.ndarray:
    tolerance = _tolerance(plan, edited)
    differs, absent = np.zeros(len(old.codes), bool), np.full(len(old.codes), np.nan)
    for name in {*old.columns, *new.columns}:
        was, now = (block.columns.get(name, absent) for block in (old, new))
        sizes = np.abs(was[np.isfinite(was)])
        rounding = 1e-6 * tolerance * (np.median(sizes) if sizes.size else 0.0)
        differs |= ~np.isclose(now, was, tolerance, rounding, equal_nan=True)
    # A point that an earlier release refused holds no wrong number.
    return differs if edited or callable(plan.what) else differs & (old.codes == 0)


def _suspects(plan: Plan, blocks: dict[int, Block]) -> list[int]:
    """The blocks in which a sample of the points, computed together, comes out otherwise."""
    wanted = int(np.clip(plan.block // 16, FEWEST_POINTS, MOST_POINTS))
    # Evenly spaced points could all fall on one value of an axis.
    random, each = np.random.default_rng(0), -(-wanted // len(blocks))
    picks = {i: random.permutation(len(b.codes))[:each] for i, b in blocks.items()}
    points = np.concatenate([plan.span(index).start + at for index, at in picks.items()])
    fresh, suspects, done = compute_points(plan, points), [], 0
    for index, at in picks.items():
        rows = np.arange(done, done := done + len(at))
        if _differing(plan, _rows(blocks[index], at), _rows(fresh, rows), False).any():
            suspects.append(index)
    return suspects


def _rows(block: Block, rows: np.ndarray) -> Block:
    columns = {name: column[rows] for name, column in block.columns.items()}
    return Block(columns, block.codes[rows], block.reasons)


def first_change(
    plan: Plan, stored_code: Any, finished: list[int], read: Callable[[int], Block | None]
) -> str | None:
    """Describe a stored result that is now computed otherwise; None if none is found.

    If the user's code has changed, every block is computed again. Otherwise a sample of the
    points is, and then any block that it casts doubt on: a result may vary a little with its batch.
    """
    edited = stored_code is not None and stored_code != code_of(plan)
    if not edited:
        spread = np.linspace(0, len(finished) - 1, min(len(finished), MOST_BLOCKS)).astype(int)
        blocks = {finished[i]: block for i in spread if (block := read(finished[i]))}
        finished = _suspects(plan, blocks) if blocks else []
    for index in finished:
        if (old := read(index)) is None:
            continue
        new = compute_block(plan, index)
        if (differs := _differing(plan, old, new, edited)).any():
            row = int(np.argmax(differs))
            point = plan.at(np.array([plan.span(index).start + row]))
            place, was, now = (
                ", ".join(f"{name}={column[at]:.10g}" for name, column in columns.items())
                for columns, at in ((point, 0), (old.columns, row), (new.columns, row))
            )
            return f"at {place} it holds {was or 'no result'}, and this call gives {now or 'none'}"
    return None
