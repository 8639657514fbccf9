"""Any chart on any source, one given observation at a time, with derivatives along the path."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.charts.base import Chart
from jaxspc.core import Value
from jaxspc.processes import Process, Source
from jaxspc.simulation.feed import Feed, law, remembered
from jaxspc.simulation.paths import Purpose, has_signalled, initial_state, step
from jaxspc.simulation.random import Seed, Streams


class Path(NamedTuple):
    """Where a run stands after `sample` samples."""

    state: Any
    memory: Any
    sample: Array
    # How many samples were followed by the long interval; None where that is not counted.
    longs: Any


class Stepper:
    """`first` is always the number of each lane's first sample after a `Change`, or None."""

    def __init__(self, chart: Chart, source: Source, counts_longs: bool) -> None:
        self.dynamics, self.feed = chart.recursion(), Feed(source)
        self.sampling = chart.sampling() if counts_longs else None

    def origin(self, seed: Seed, run: Array) -> Path:
        zero, memory = jnp.zeros_like(run), self.feed.start(seed, run)
        streams = seed.streams(run, Purpose.OBSERVATIONS)
        state = initial_state(
            self.dynamics, run, lambda: self.feed.draw(memory, streams, run, False)[1]
        )
        return Path(state, memory, zero, zero if self.sampling else None)

    def _next(self, path: Path, first: Any) -> tuple[Array, Value]:
        return path.sample + 1, first is not None and path.sample + 1 >= first

    def draw(self, path: Path, streams: Streams, first: Any) -> Any:
        return self.feed.draw(path.memory, streams, *self._next(path, first))[1]

    def ask(self, question: Callable[[Process], Any], path: Path, first: Any) -> Any:
        """Put a question to the distribution of the next observation."""

        def visit(process: Process, memory: Any) -> tuple[Any, Any]:
            answer = question(law(process, memory))
            return memory, jax.tree.map(lambda x: x + jnp.zeros(path.sample.shape), answer)

        return self.feed.visit(visit, path.memory, *self._next(path, first))[1]

    def move(self, path: Path, x: Any, first: Any) -> Path:
        """The path after `x`, as if that did not signal."""
        sample, shifted = self._next(path, first)
        memory, _ = self.feed.visit(
            lambda process, memory: (remembered(process, memory, x), None),
            path.memory,
            sample,
            shifted,
        )
        state, longs = step(self.dynamics, path.state, x, sample), path.longs
        if self.sampling:
            longs = longs + self.dynamics.inside_warning(state, self.sampling.warning)
        return Path(state, memory, sample, longs)

    def signals(self, path: Path) -> Array:
        return has_signalled(self.dynamics, path.state, path.sample)


Model = Callable[[Array], Stepper]


def floats_of(path: Path) -> list[Array]:
    """The parts of a path that have derivatives."""
    return [leaf for leaf in jax.tree.leaves(path) if jnp.issubdtype(leaf.dtype, jnp.floating)]


def slopes(
    function: Callable[[Stepper, Path], Any], model: Model, theta: Array, path: Path, tangent: Any
) -> Any:
    """The derivatives of a function of the path, by parameter, with its observations held fixed."""
    leaves, structure = jax.tree.flatten(path)

    def at(theta: Array, floats: list[Array]) -> Any:
        rest = iter(floats)
        moved = [next(rest) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in leaves]
        return function(model(theta), jax.tree.unflatten(structure, moved))

    def along(direction: Array, tangent: list[Array]) -> Any:
        return jax.jvp(at, (theta, floats_of(path)), (direction, tangent))[1]

    return jax.vmap(along)(jnp.eye(theta.size), tangent)
