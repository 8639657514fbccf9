"""These checks tell whether a store's finished blocks are what a sweep would now compute."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypedDict

import jax
import numpy as np

from jaxspc.core import Model
from jaxspc.core.model import Probe
from jaxspc.exact.measures import Case, ZeroState
from jaxspc.exact.solvers import solver_for
from jaxspc.processes import Normal
from jaxspc.runtime.batch import Layout
from jaxspc.runtime.cache_keys import source_digest
from jaxspc.runtime.digest import Digest
from jaxspc.runtime.user_code import digest_of_calls
from jaxspc.sweeps.blocks import Block, compute_block, compute_points
from jaxspc.sweeps.plan import SweepPlan

FEWEST_POINTS, MOST_POINTS, MOST_BLOCKS = 32, 1024, 256


class TracedCode(TypedDict):
    """This holds the digest of a user's code, and the versions under which it is comparable."""

    digest: str
    versions: str


def _traced_function(plan: SweepPlan, function: Callable[..., object]) -> Digest:
    """Trace a user's function at one point. NumPy code is traced as far as it goes."""

    def calls(numbers: list[jax.Array], _: Probe) -> list[Callable[[], object]]:
        return [lambda: function(**plan.arguments | dict(zip(plan.axes, numbers, strict=True)))]

    return digest_of_calls(calls, [()] * len(plan.axes))


def code_of(plan: SweepPlan) -> TracedCode | None:
    """Return what the user's code in a sweep computes now, or None if there is none.

    This decides only how much of a store is computed again, so a change that tracing cannot see is
    still looked for in a sample of the points.
    """
    models = [value for _, value in sorted(plan.arguments.items()) if isinstance(value, Model)]
    digests = [Layout.of(*jax.tree.flatten(models)).user_code]
    if callable(plan.what):
        digests.append(_traced_function(plan, plan.what))
    functions = [value for _, value in sorted(plan.arguments.items()) if callable(value)]
    digests += [digest_of_calls(lambda x, _, f=f: [partial(f, *x)], [()]) for f in functions]  # type: ignore[misc]
    if not (texts := [digest.text for digest in digests if digest is not None]):
        return None
    return TracedCode(digest=" ".join(texts), versions=f"{source_digest()} {jax.__version__}")


def _is_edited(stored: TracedCode | None, plan: SweepPlan) -> bool:
    """Return whether the user's code is known to differ from that which began the store."""
    if stored is None:
        return False
    now = code_of(plan)
    return now is None or (now["versions"] == stored["versions"] and now != stored)


def _method_error(plan: SweepPlan) -> float:
    """Return the relative error that the exact method allows itself, or 0 if that is unknown."""
    if callable(plan.what) or plan.arguments.get("key") is not None:
        return 0.0
    chart, process = plan.arguments["chart"], plan.arguments.get("process") or Normal()
    # The method depends on the structure alone.
    chart = chart.with_fields(**dict.fromkeys(chart.missing(), 0.5))
    process = process.with_fields(**dict.fromkeys(process.missing(), 0.5))
    try:
        solver = solver_for(ZeroState(chart.sampling() is not None), Case(chart, process))
        return solver.algorithm.tolerance or 0.0
    except ValueError:
        return 0.0


def _tolerance(plan: SweepPlan, edited: bool) -> float:
    """Return the relative difference allowed. Two releases may differ by the errors of both."""
    tolerance = 1e-9 if edited else max(1e-6, (20 if plan.gradients else 2) * _method_error(plan))
    if plan.what == "design":
        # An optimum is flat, so its place is known far less well than its height.
        tolerance = max(1e-4, 10 * tolerance)
    return tolerance if plan.double else max(tolerance, 1e-3)


def _differing(plan: SweepPlan, old: Block, new: Block, edited: bool) -> np.ndarray:
    """Return which points of two blocks disagree."""
    tolerance = _tolerance(plan, edited)
    differs, absent = np.zeros(len(old.codes), bool), np.full(len(old.codes), np.nan)
    for name in {*old.columns, *new.columns}:
        was, now = (block.columns.get(name, absent) for block in (old, new))
        sizes = np.abs(was[np.isfinite(was)])
        rounding = 1e-6 * tolerance * (np.median(sizes) if sizes.size else 0.0)
        differs |= ~np.isclose(now, was, tolerance, rounding, equal_nan=True)
    # A point that an earlier release refused holds no wrong number.
    return differs if edited or callable(plan.what) else differs & (old.codes == 0)


def _suspects(plan: SweepPlan, blocks: dict[int, Block]) -> list[int]:
    """Return the blocks in which a sample of the points, computed together, comes out otherwise."""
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
    plan: SweepPlan,
    stored_code: TracedCode | None,
    finished: list[int],
    read: Callable[[int], Block | None],
) -> str | None:
    """Describe a stored result that is now computed otherwise; None if none is found.

    If the user's code has changed, every block is computed again. Otherwise a sample of the
    points is, and then any block that it casts doubt on: a result may vary a little with its batch.
    """
    edited = _is_edited(stored_code, plan)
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
