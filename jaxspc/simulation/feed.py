"""The observations that any source feeds to the lanes, with the state that it keeps itself."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.charts.base import processes_in
from jaxspc.charts.one_run import SHAPE_ERRORS
from jaxspc.core import PyTree, Value, batch_shape, is_traced, is_user_defined, own_axes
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


def _given_by_lane(series: TimeSeries, memory: PyTree, shares_lists: bool) -> Process:
    """Maps `given` over the lanes. Constant fields, and lists if so asked, get no lane axis."""
    structures = []

    def fields(series: TimeSeries, memory: PyTree) -> tuple[list[PyTree], list[PyTree]]:
        distribution = series.given(memory)
        if batch_shape(distribution):
            raise ValueError("given() is written for a batch of runs")
        leaves, structure = jax.tree.flatten(distribution)
        structures.append(structure)
        shared, mapped = [], []
        for leaf, axes in zip(leaves, own_axes(structure), strict=True):
            is_shared = not is_traced(leaf) or (shares_lists and axes > 0)
            shared.append(leaf if is_shared else None)
            mapped.append(None if is_shared else leaf)
        return shared, mapped

    pairs = zip(*by_lane(fields, series, memory, out_axes=(None, 0)), strict=True)
    leaves = [mapped if shared is None else shared for shared, mapped in pairs]
    return jax.tree.unflatten(structures[0], leaves)


def law(process: Process, memory: Any) -> Process:
    if not isinstance(process, TimeSeries):
        return process
    if is_user_defined(process):
        for shares_lists in (True, False):
            with contextlib.suppress(*SHAPE_ERRORS):
                return _given_by_lane(process, memory, shares_lists)
    return process.given(memory)


def remembered(process: Process, memory: Any, x: Any) -> Any:
    if not isinstance(process, TimeSeries):
        return None
    if is_user_defined(process):
        with contextlib.suppress(*SHAPE_ERRORS):
            state = as_floats(by_lane(type(process).after, process, memory, x))
            if jax.tree.map(jnp.shape, state) == jax.tree.map(jnp.shape, memory):
                return state
    return as_floats(process.after(memory, x))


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
            return as_floats(by_lane(type(process).initial, process, keys))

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
                keys = streams.jax_keys(sample)
                return as_floats(by_lane(type(process).step, process, memory, keys))
            x = sampler(law(process, memory))(streams, sample)
            return remembered(process, memory, x), x

        return self.visit(one, memory, sample, shifted)


def is_nan(x: Any) -> Array:
    """For each lane, whether any part of its observation is NaN."""
    parts = [jnp.isnan(leaf) for leaf in jax.tree.leaves(x)]
    parts = [part.any(tuple(range(part.ndim - 1))) if part.ndim > 1 else part for part in parts]
    return functools.reduce(jnp.logical_or, parts)
