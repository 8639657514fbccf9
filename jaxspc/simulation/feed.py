"""Feeds the lanes with observations from any source, and keeps a time series' own state."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.charts.one_run import SHAPE_ERRORS
from jaxspc.core import Bool, PyTree, batch_shape, is_traced, is_user_defined, own_axes
from jaxspc.processes import Process, Source, TimeSeries, change_in, drift_in
from jaxspc.processes.series import SeriesState, series_in
from jaxspc.simulation.draws import Observation, as_floats, by_lane, sampler
from jaxspc.simulation.paths import Purpose, observer
from jaxspc.simulation.pool import select
from jaxspc.simulation.random import Seed, Streams

Result = TypeVar("Result")
# Takes a process and its state, and returns its next state and a result.
Visit = Callable[[Process, PyTree], tuple[PyTree, Result]]


def has_conditional(process: Process) -> bool:
    """Return whether the next observation's distribution is known, given the state."""
    series = series_in(process)
    return series is None or type(series).given is not TimeSeries.given


def _given_by_lane(series: TimeSeries, memory: PyTree, shares_lists: bool) -> Process:
    """Map `given` over the lanes. Constant fields, and lists if so asked, get no lane axis."""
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


def conditional(process: Process, memory: PyTree) -> Process:
    """Return the distribution of the next observation, given the process's state."""
    if (series := series_in(process)) is None:
        return process
    if is_user_defined(process):
        for shares_lists in (True, False):
            with contextlib.suppress(*SHAPE_ERRORS):
                return _given_by_lane(series, memory, shares_lists)
    return series.given(memory)


def next_memory(process: Process, memory: PyTree, x: Observation) -> PyTree:
    """Return the process's state after it has yielded `x`; None if it keeps none."""
    if (series := series_in(process)) is None:
        return None
    if is_user_defined(process):
        with contextlib.suppress(*SHAPE_ERRORS):
            state = as_floats(by_lane(type(series).after, series, memory, x))
            if jax.tree.map(jnp.shape, state) == jax.tree.map(jnp.shape, memory):
                return state
    return as_floats(series.after(memory, x))


class Feed:
    """A source that feeds all lanes. Its state, `memory`, is None for independent observations.

    An observation is an array or a tuple of them, with the lanes as the last axis.
    """

    def __init__(self, source: Source) -> None:
        self.source, self.processes = source, source.component_processes()
        # Across a change to another class of process, each keeps a state of its own.
        self.shared = len({type(process) for process in self.processes}) == 1
        is_series = not all(process.has_independent_observations() for process in self.processes)
        self._independent = None if is_series else observer(source)

    def start(self, seed: Seed, run: Array) -> PyTree:
        """Return the memory before the first sample of these runs."""

        def first(process: Process, number: int) -> PyTree:
            if (series := series_in(process)) is None:
                return None
            keys = seed.streams(run, Purpose.OBSERVATIONS).fork(-1).jax_keys(number)
            return as_floats(by_lane(type(series).initial, series, keys))

        if self.shared:
            return first(self.processes[0], 0)
        return tuple(first(process, number) for number, process in enumerate(self.processes))

    def visit(
        self, visit: Visit[Result], memory: SeriesState, sample: Array, shifted: Bool
    ) -> tuple[PyTree, Result]:
        """Apply `visit` to the process that is in force on each lane."""
        if drift := drift_in(self.source):
            valid = drift.at(sample).is_valid()
            # A rejection sampler need not end on invalid fields.
            memory, value = visit(drift.at(jnp.where(valid, sample, 0)), memory)
            return memory, jax.tree.map(lambda leaf: jnp.where(valid, leaf, jnp.nan), value)
        if not (change := change_in(self.source)):
            return visit(self.processes[0], memory)
        if self.shared:
            return select(shifted, visit(change.after, memory), visit(change.before, memory))
        (early, before), (late, after) = map(visit, self.processes, memory)
        return (early, select(shifted, late, memory[1])), select(shifted, after, before)

    def draw(
        self, memory: PyTree, streams: Streams, sample: Array, shifted: Bool
    ) -> tuple[PyTree, Observation]:
        """Return the next memory and the next observation."""
        if self._independent is not None:
            return memory, self._independent(streams, sample, shifted)

        def one(process: Process, memory: PyTree) -> tuple[PyTree, Observation]:
            if (series := series_in(process)) and not has_conditional(series):
                keys = streams.jax_keys(sample)
                return as_floats(by_lane(type(series).step, series, memory, keys))
            x = sampler(conditional(process, memory))(streams, sample)
            return next_memory(process, memory, x), x

        return self.visit(one, memory, sample, shifted)


def is_nan(x: PyTree) -> Array:
    """Return, for each lane, whether any part of its observation is NaN."""
    parts = [jnp.isnan(leaf) for leaf in jax.tree.leaves(x)]
    parts = [part.any(tuple(range(part.ndim - 1))) if part.ndim > 1 else part for part in parts]
    return functools.reduce(jnp.logical_or, parts)
