"""Checks that float32 resolves a chart's limits finely enough, given the level of the data."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.charts.dynamics import Dynamics, Recursion, span_of
from jaxspc.core import (
    Bool,
    ElementError,
    Real,
    absolute,
    array_module,
    batch_shape,
    first_of,
    is_double,
    is_traced,
)
from jaxspc.numerics.ties import SUM_TERMS, resolution, tie_slack
from jaxspc.processes import Process, Source

LARGEST_ERROR = 1e-3
# The change in the log ARL for a shift of one standard deviation, where the chart does not say.
USUAL_SENSITIVITY = 12.0
# A tie's slack must be a small part of one count.
COUNT_SLACK = 0.01


def _parts(dynamics: Dynamics) -> Iterator[Dynamics]:
    """Yield the innermost recursions, such as the two sides of a pair."""
    held: Iterable[object] = vars(dynamics).values() if dataclasses.is_dataclass(dynamics) else ()
    inner = [part for part in held if isinstance(part, Dynamics)]
    if not inner:
        yield dynamics
    for part in inner:
        yield from _parts(part)


def _error(part: Dynamics, process: Process, simulated: bool) -> Real:
    """Return a bound on the ARL's relative error, taking rounding as a small shift of the data."""
    mean, sd = process.moments()
    xp = array_module((mean, sd))
    level, slack, sensitivity = absolute(mean), tie_slack(level=mean), USUAL_SENSITIVITY
    if isinstance(part, Recursion) and part.affine and part.fades is None:
        (lower, upper), offset = part.limits(), part.update(0.0, 0.0)
        rest = part.start if part.barrier is None else part.barrier
        rest = rest if lower is None else (lower + upper) / 2
        gain = part.update(0.0, 1 + absolute(offset)) - offset
        gain = gain / (1 + absolute(offset))
        xp = array_module((mean, sd, upper, rest, gain))
        level = (absolute(rest) + absolute(offset)) / gain
        slack = (
            tie_slack(level=absolute(rest) + absolute(offset) * (SUM_TERMS if simulated else 1))
            / gain
        )
        sensitivity = xp.maximum(2 * (upper - rest) / (gain * sd), 2.0)
    elif isinstance(part, Recursion) and part.fades is None:
        # A user's statistic is rounded too, which counts where it rests far from 0.
        lower, upper = part.limits()
        span = span_of(lower, upper, part.start, part.barrier)
        rest = lower + span if upper is None else upper - span
        move = part.update(rest, part.sign * mean + sd) - part.update(rest, part.sign * mean)
        xp = array_module((mean, sd, span, move))
        drag = 2 * absolute(rest) * span / xp.maximum(move * move, 1e-30)
        level = level + drag * sd / sensitivity
    error = (resolution() * level * sensitivity + 3 * slack * simulated) / sd
    return xp.maximum(error, LARGEST_ERROR * slack / COUNT_SLACK) if process.discrete else error


def precise_enough(chart: Chart, source: Source, simulated: bool = False) -> Bool:
    """Return where the ARL is good to 1e-3 in the floating-point type in use.

    That is everywhere in float64. Concrete input for which it is not raises an `ElementError`.
    """
    if is_double():
        return True
    pair = chart, source
    if not is_traced(pair):
        chart, source = jax.tree.map(lambda field: np.asarray(field, float), pair)
    errors = [
        _error(part, process, simulated)
        for process in source.component_processes()
        if process.defines("moments")
        for part in _parts(chart.recursion())
    ]
    coarse: Bool = False
    for error in errors:
        coarse = coarse | (error > LARGEST_ERROR)
    if is_traced(coarse):
        return jnp.logical_not(coarse)
    if (coarse := np.asarray(coarse)).any():
        if is_traced(pair):
            return ~coarse
        coarse = np.broadcast_to(coarse, batch_shape(pair))
        chart, source = first_of(pair, coarse)
        cause = (
            ": the data's level is too far above their spread. Subtract the centre from the chart "
            "and the process, or use float64 (JAX_ENABLE_X64=1)"
        )
        problem = "float32 is too coarse"
        raise ElementError(f"{problem} for {chart!r} on {source!r}{cause}", problem + cause, coarse)
    return True
