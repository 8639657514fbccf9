"""Calls each function in a chart's recursion, so that tracing shows what the chart computes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp

from jaxspc.charts.dynamics import Dynamics, Pair, Recursion, Track
from jaxspc.charts.vector_recursion import VectorRecursion
from jaxspc.core import PyTree
from jaxspc.core.model import Probe
from jaxspc.core.provenance import is_built_in
from jaxspc.processes.base import ObservationKind

Calls = Iterator[Callable[[], object]]


def _observation(kind: ObservationKind, probe: Probe) -> PyTree:
    if kind is ObservationKind.SCALAR:
        return probe.number()
    pair = probe.number(), probe.number()
    return jnp.stack(pair) if kind is ObservationKind.VECTOR else pair


def _functions_of(recursion: Recursion, probe: Probe) -> Calls:
    """Yield the calls for a plain `Recursion`, which are far fewer operations than its `step`."""
    y, x = probe.number(), probe.number()
    arguments = {"update": (y, x), "display": (Track("", y, x, probe.number(), recursion.sign),)}
    for name, function in vars(recursion).items():
        if callable(function) and name != "hinted_update":
            yield partial(function, *arguments.get(name, (y,)))


def _steps_of(dynamics: Dynamics, kind: ObservationKind, probe: Probe) -> Calls:
    """Yield the calls that simulation and monitoring make of any dynamics."""
    x, sample = _observation(kind, probe), probe.number()
    x = (x, probe.number()) if dynamics.takes_uniform else x
    yield dynamics.initial
    state = jax.tree.map(lambda first: jnp.full_like(first, probe.number()), dynamics.initial())
    state = dynamics.step(state, x, sample)
    yield lambda: (state, dynamics.tracks(state, sample))
    if isinstance(dynamics, VectorRecursion) and (corners := dynamics.corners) is not None:
        yield lambda: corners(state)


def recursion_calls(dynamics: Dynamics, kind: ObservationKind, probe: Probe) -> Calls:
    """Yield calls that give every number in a chart's dynamics, and run each of its functions."""
    yield lambda: type(dynamics).__qualname__
    for name, value in vars(dynamics).items():
        if isinstance(value, Dynamics):
            yield from recursion_calls(value, kind, probe)
        elif value is not None:
            yield partial(tuple, [name, callable(value) or value])
    if type(dynamics) is Recursion and is_built_in(Recursion) and kind is ObservationKind.SCALAR:
        yield from _functions_of(dynamics, probe)
    elif type(dynamics) is not Pair:
        yield from _steps_of(dynamics, kind, probe)
