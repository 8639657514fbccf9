"""A check of a user's chart that shares no assumption with the method that solved it.

A coarser chain repeats every misreading of the update. This check reads nothing, and only runs the
user's own `step` and `signals`. It uses the residual of the ARL's integral equation where that
decides, and a count of signals elsewhere. A long ARL is also checked at a tighter limit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxspc.charts.base import Chart
from jaxspc.charts.joint import split
from jaxspc.core import Bool, PyTree, Real, batch_shape, element, is_traced, is_user_defined
from jaxspc.core.provenance import is_in_package
from jaxspc.exact import residual
from jaxspc.exact.chain import BY_SIMULATION, Problem
from jaxspc.exact.signal_count import count_signals
from jaxspc.exact.structure import Analysed
from jaxspc.processes import ObservationKind, Process
from jaxspc.runtime import each

# How many elements of a batch each check takes, at about the same cost in all.
MOST_BY_RESIDUAL, MOST_BY_COUNT = 16, 4
# Above the first of these an ARL is checked again, at a limit that gives about the second or less.
LONG_ARL, TIGHTER_ARL = 1000.0, 100.0

ZeroStateArl = Callable[[Chart, Process], Real]


def has_own_update(chart: Chart) -> bool:
    """Return whether a user wrote the `recursion` of this chart, or of one inside it."""
    if is_user_defined(chart) and not is_in_package(type(chart).recursion):
        return True
    return any(has_own_update(getattr(chart, name)) for name in chart.parts)


def is_read_exactly(problem: Problem) -> bool:
    """Return whether the method needs no check, since nothing about the update was inferred.

    That is so where its jaxpr is affine, the chart bounds its own range, and the data are
    independent and continuous.
    """
    chart = problem.dynamics
    if not (isinstance(chart, Analysed) and chart.affine):
        return False
    is_bounded = chart.memoryless or chart.barrier is not None or chart.lower is not None
    return is_bounded and all(
        process.has_independent_observations() and not process.has_atoms()
        for process in problem.processes
    )


def _checked_parts(chart: Chart, process: Process) -> Iterator[tuple[Chart, Process]]:
    """Yield each chart of single numbers that a user wrote, with the process that feeds it."""
    chart = chart.unwrapped()
    if chart.observation_kind is ObservationKind.MEAN_AND_VARIANCE:
        for name, own in zip(chart.parts, split(process), strict=True):
            yield from _checked_parts(getattr(chart, name), own)
    elif chart.observation_kind is ObservationKind.SCALAR and has_own_update(chart):
        yield chart, process


def _picks(size: int, chart: Chart, process: Process) -> list[int]:
    """Return the elements of a batch that are checked: all of a few, or some evenly spaced."""
    most = MOST_BY_RESIDUAL if residual.applies(chart, process) else MOST_BY_COUNT
    return [round(place) for place in np.linspace(0, size - 1, min(size, most))]


def _is_refuted(chart: Chart, process: Process, arl: Real) -> Array:
    """Return whether the checks refute the ARL of one traced element."""

    def by_count() -> Array:
        return count_signals(chart, process, arl).refutes

    if not residual.applies(chart, process):
        return by_count()
    found = residual.estimate(chart, process, arl)
    return lax.cond(found.is_decisive, lambda: found.refutes, by_count)


def _holds_under_a_trace(chart: Chart, process: Process, arl: Real) -> Array:
    """Return whether the ARLs stand. A batch, also one under `vmap`, stands or falls as a whole."""

    @custom_vmap
    def holds(arguments: tuple[Chart, Process, Real]) -> Array:
        return ~_is_refuted(*arguments)

    @holds.def_vmap
    def _(size: int, is_batched: list[PyTree], arguments: PyTree) -> tuple[Array, bool]:
        def at(index: Array | int) -> Array:
            return holds(jax.tree.map(lambda x, b: x[index] if b else x, arguments, is_batched[0]))

        picks = _picks(size, chart, process)
        if is_traced(arguments) and size:
            return lax.map(at, np.array(picks)).all(), False
        return jnp.array([at(index) for index in picks], bool).all(), False

    return each(holds, (chart, process, arl))


def _evidence_against(chart: Chart, process: Process, arl: float) -> str | None:
    """Return what refutes the ARL of one concrete element, or None if it stands."""
    if residual.applies(chart, process):
        found = residual.estimate(chart, process, arl)
        if found.is_decisive:
            return f"an ARL of {float(found.arl):.4g}" if found.refutes else None
    count = count_signals(chart, process, arl)
    if not count.refutes:
        return None
    return f"{int(count.signals):,} signals in {int(count.samples):,} samples"


def _require_agreement(chart: Chart, process: Process, arl: float, note: str = "") -> None:
    if (evidence := _evidence_against(chart, process, arl)) is not None:
        raise ValueError(
            f"the exact method misreads the update of {chart!r}{note}: on {process!r} it gives an "
            f"ARL of {arl:.6g}, but the update itself gave {evidence}. If it has corners or jumps, "
            f"declare them with corners= and kinks=; or {BY_SIMULATION}"
        )


def _check_at_tighter_limit(
    chart: Chart, process: Process, arl: float, zero_state_arl: ZeroStateArl
) -> None:
    """Check the same method where the runs are short enough for many of them to be seen."""
    name = chart.limit_field()
    limit = getattr(chart, name)
    if not (isinstance(limit, float) and limit > 0):
        return
    # The logarithm of an ARL grows about in proportion to the limit, or faster.
    tighter = chart.with_fields(**{name: limit * math.log(TIGHTER_ARL) / math.log(min(arl, 1e30))})
    note = " (a tighter limit, at which a long ARL is checked)"
    _require_agreement(tighter, process, float(zero_state_arl(tighter, process)), note)


def cross_check(
    chart: Chart, process: Process, zero_state_arl: ZeroStateArl, arl: Real | None = None
) -> Bool:
    """Return whether the exact method reads a user's update rightly. Concrete input must pass.

    Args:
        zero_state_arl: the exact method, which gives NaN where it has no answer.
        arl: its values for this chart and process, if they are at hand.
    """
    holds: Bool = True
    for part, own in _checked_parts(chart, process):
        known = arl if part is chart else None
        if is_traced((part, own, known)):
            part, own = lax.stop_gradient((part, own))
            values = zero_state_arl(part, own) if known is None else lax.stop_gradient(known)
            holds = holds & _holds_under_a_trace(part, own, values)
            continue
        shape = batch_shape((part, own))
        # A caller's `jit` must not turn a check of concrete numbers into a traced one.
        with jax.debug_nans(False), jax.ensure_compile_time_eval():
            for place in _picks(math.prod(shape), part, own):
                index = np.unravel_index(place, shape)
                one, data = element((part, own), index)
                value = zero_state_arl(one, data) if known is None else np.asarray(known)[index]
                _require_agreement(one, data, float(value))
                if value > LONG_ARL:
                    _check_at_tighter_limit(one, data, float(value), zero_state_arl)
    return holds
