"""The observations that any source feeds to the lanes, with the state that it keeps itself."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.charts.base import processes_in
from jaxspc.core import Value
from jaxspc.processes import Change, Drift, Process, Source, TimeSeries
from jaxspc.simulation.draws import as_floats, by_lane, sampler
from jaxspc.simulation.paths import Purpose, observer
from jaxspc.simulation.pool import select
from jaxspc.simulation.random import Seed, Streams

# Takes a process and its state, and returns its next state and any value.
Visit = Callable[[Any, Any], tuple[Any, Any]]


def has_law(process: Process) -> bool:
    """Whether the distribution of the next observation is known, given the process's state."""
    return not isinstance(process, TimeSeries) or type(process).given is not TimeSeries.given


def law(process: Process, memory: Any) -> Process:
    return process.given(memory) if isinstance(process, TimeSeries) else process


def remembered(process: Process, memory: Any, x: Any) -> Any:
    return as_floats(process.after(memory, x)) if isinstance(process, TimeSeries) else None


class Feed:
    """A source on the lanes. Its `memory` is None where the observations are independent.

    An observation is an array or a tuple of them, with the lanes as the last axis.
    """

    def __init__(self, source: Source) -> None:
        self.source, self.processes = source, processes_in(source)
        # Across a change to another class of process, each keeps a state of its own.
        self.shared = len({type(process) for process in self.processes}) == 1
        is_series = any(isinstance(process, TimeSeries) for process in self.processes)
        self._independent = None if is_series else observer(source)

    def start(self, seed: Seed, run: Array) -> Any:
        def first(process: Process, number: int) -> Any:
            if not isinstance(process, TimeSeries):
                return None
            keys = seed.streams(run, Purpose.OBSERVATIONS).fork(-1).jax_keys(number)
            return by_lane(type(process).initial, process, keys)

        if self.shared:
            return first(self.processes[0], 0)
        return tuple(first(process, number) for number, process in enumerate(self.processes))

    def visit(self, visit: Visit, memory: Any, sample: Array, shifted: Value) -> tuple[Any, Any]:
        """Apply `visit` to the process that is in force on each lane."""
        source: Any = self.source
        if isinstance(source, Drift):
            valid = source.at(sample).is_valid()
            # A rejection sampler need not end on invalid fields.
            memory, value = visit(source.at(jnp.where(valid, sample, 0)), memory)
            return memory, jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), value)
        if not isinstance(source, Change):
            return visit(source, memory)
        if self.shared:
            return select(shifted, visit(source.after, memory), visit(source.before, memory))
        (early, before), (late, after) = map(visit, self.processes, memory)
        return (early, select(shifted, late, memory[1])), select(shifted, after, before)

    def draw(self, memory: Any, streams: Streams, sample: Array, shifted: Value) -> tuple[Any, Any]:
        """The next memory, and the observation."""
        if self._independent is not None:
            return memory, self._independent(streams, sample, shifted)

        def one(process: Any, memory: Any) -> tuple[Any, Any]:
            if not has_law(process):
                return by_lane(type(process).step, process, memory, streams.jax_keys(sample))
            x = sampler(law(process, memory))(streams, sample)
            return remembered(process, memory, x), x

        return self.visit(one, memory, sample, shifted)


def is_nan(x: Any) -> Array:
    """For each lane, whether any part of its observation is NaN."""
    parts = [jnp.isnan(leaf) for leaf in jax.tree.leaves(x)]
    parts = [part.any(tuple(range(part.ndim - 1))) if part.ndim > 1 else part for part in parts]
    return functools.reduce(jnp.logical_or, parts)
