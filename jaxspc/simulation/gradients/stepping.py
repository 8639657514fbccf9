"""Steps any chart on any source by given observations, with derivatives along the path."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.charts.base import Chart
from jaxspc.core import Bool, PyTree
from jaxspc.processes import Process, Source
from jaxspc.simulation.draws import Observation
from jaxspc.simulation.feed import Feed, conditional, next_memory
from jaxspc.simulation.paths import Purpose, has_signalled, initial_state, step
from jaxspc.simulation.random import Seed, Streams

Result = TypeVar("Result")


class Path(NamedTuple):
    """This holds the state of a run after `sample` samples."""

    state: PyTree
    memory: PyTree
    sample: Array
    # How many samples were followed by the long interval; None where that is not counted.
    longs: Array | None


class Stepper:
    """This is a chart on a source, stepped one observation at a time.

    In every method `first` is the number of each lane's first sample after a `Change`, or None.
    """

    def __init__(self, chart: Chart, source: Source, counts_longs: bool) -> None:
        self.dynamics, self.feed = chart.recursion(), Feed(source)
        self.sampling = chart.sampling() if counts_longs else None

    def origin(self, seed: Seed, run: Array) -> Path:
        """Return the path before the first sample."""
        zero, memory = jnp.zeros_like(run), self.feed.start(seed, run)
        streams = seed.streams(run, Purpose.OBSERVATIONS)
        state = initial_state(
            self.dynamics, run, lambda: self.feed.draw(memory, streams, run, False)[1]
        )
        return Path(state, memory, zero, zero if self.sampling else None)

    def _next(self, path: Path, first: Array | None) -> tuple[Array, Bool]:
        """Return the number of the next sample, and whether it comes after the change."""
        return path.sample + 1, first is not None and path.sample + 1 >= first

    def draw(self, path: Path, streams: Streams, first: Array | None) -> Observation:
        """Draw the next observation."""
        return self.feed.draw(path.memory, streams, *self._next(path, first))[1]

    def evaluate(
        self, function: Callable[[Process], Result], path: Path, first: Array | None
    ) -> Result:
        """Apply a function to the distribution of each lane's next observation."""

        def visit(process: Process, memory: PyTree) -> tuple[PyTree, Result]:
            result = function(conditional(process, memory))
            return memory, jax.tree.map(lambda x: x + jnp.zeros(path.sample.shape), result)

        return self.feed.visit(visit, path.memory, *self._next(path, first))[1]

    def move(self, path: Path, x: Observation, first: Array | None) -> Path:
        """Return the path after `x`, as if that did not signal."""
        sample, shifted = self._next(path, first)
        memory, _ = self.feed.visit(
            lambda process, memory: (next_memory(process, memory, x), None),
            path.memory,
            sample,
            shifted,
        )
        state, longs = step(self.dynamics, path.state, x, sample), path.longs
        if self.sampling and longs is not None:
            longs = longs + self.dynamics.inside_warning(state, self.sampling.warning)
        return Path(state, memory, sample, longs)

    def signals(self, path: Path) -> Array:
        return has_signalled(self.dynamics, path.state, path.sample)


# Builds the stepper from the vector of the parameters in which to differentiate.
StepperAt = Callable[[Array], Stepper]


def floats_of(path: Path) -> list[Array]:
    """Return the leaves of a path that have derivatives."""
    return [leaf for leaf in jax.tree.leaves(path) if jnp.issubdtype(leaf.dtype, jnp.floating)]


def path_jacobian(
    function: Callable[[Stepper, Path], Result],
    model: StepperAt,
    theta: Array,
    path: Path,
    tangent: list[Array],
) -> Result:
    """Return the derivatives of a function of the path, with its observations held fixed.

    The parameters are the first axis of the result and of `tangent`, the path's own derivatives.
    """
    leaves, structure = jax.tree.flatten(path)

    def at(theta: Array, floats: list[Array]) -> Result:
        rest = iter(floats)
        moved = [next(rest) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in leaves]
        return function(model(theta), jax.tree.unflatten(structure, moved))

    def along(direction: Array, tangent: list[Array]) -> Result:
        return jax.jvp(at, (theta, floats_of(path)), (direction, tangent))[1]

    return jax.vmap(along)(jnp.eye(theta.size), tangent)
