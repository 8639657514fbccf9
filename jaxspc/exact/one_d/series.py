"""Two cases of AR(1) data that need no second coordinate: the Shewhart chart, and the residuals.

In both a sample's law depends on the process that the sample before came from. So each process
has a block of states, which a chain enters whenever that process gives a sample.
"""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import Value
from jaxspc.exact.chain import Algorithm, Chain, Problem, Step, vector
from jaxspc.exact.one_d.nystrom import SIZES
from jaxspc.numerics.absorbing import Dense, Totals, precision
from jaxspc.numerics.quadrature import nodes_for_gaussian, spread_gauss_legendre
from jaxspc.numerics.special import normal_pdf, normal_sf
from jaxspc.processes import Change, Drift

# Standard deviations below the mean at which a one-sided chart's range is cut.
DEPTH = 7.0


def _blocks(problem: Problem) -> tuple[Any, ...]:
    """The processes, with the one in control first."""
    return problem.processes if isinstance(problem.source, Change) else problem.processes[::-1]


def _entering(problem: Problem, process: Any) -> tuple[int, list[Any]]:
    """The block that a process leads into, and the process of the last sample in each block."""
    blocks = list(_blocks(problem))
    for index, one in enumerate(blocks):
        if one is process:
            return index, blocks
    assert isinstance(problem.source, Drift)
    return len(blocks) - 1, [*blocks[:-1], process.shifted(process.mean - problem.source.slope)]


def _standardised(problem: Problem, process: Any, levels: Any) -> Array:
    return (vector(levels) - problem.dynamics.sign * process.mean) / process.sd


def _ends(problem: Problem, process: Any) -> Array:
    """The observations that pass, as deviations from the process, cut at the warning limits."""
    chart = problem.dynamics
    ends = _standardised(problem, process, chart.limits())
    if chart.lower is None:
        # With a negative phi, the way to the limit leads through its opposite.
        low = jnp.minimum(ends - 3, -DEPTH + jnp.minimum(process.phi, 0) * jnp.maximum(ends - 3, 0))
        ends = jnp.concatenate([jax.lax.stop_gradient(low), ends])
    if problem.warning is None:
        return ends
    inside = jnp.clip(_standardised(problem, process, chart.warning_range(problem.warning)), *ends)
    return jnp.sort(jnp.concatenate([ends, inside]))


def _shewhart_required_nodes(problem: Problem) -> Value:
    widest = [jnp.diff(_ends(problem, process)).max() for process in problem.processes]
    phi = reduce(jnp.maximum, [abs(process.phi) for process in _blocks(problem)])
    return nodes_for_gaussian(reduce(jnp.maximum, widest) / jnp.sqrt(1 - phi**2))


def _shewhart_chain(problem: Problem, size: int, coarse: Value) -> Chain:
    """Nystrom's method in the last observation's deviation, which is the process's own state."""
    chart, (places, weights) = problem.dynamics, spread_gauss_legendre(size)

    def grid(process: Any) -> tuple[Array, Array, Array]:
        ends = _ends(problem, process)
        widths = jnp.diff(ends)[:, None]
        return ends, (ends[:-1, None] + widths * places).ravel(), (widths * weights).ravel()

    def step(process: Any, sample: Value) -> Step:
        block, earlier = _entering(problem, process)
        ends, nodes, masses = grid(process)
        last = jnp.concatenate([jnp.zeros(1), *(grid(one)[1] for one in earlier)])
        mean = process.phi * last
        sd = jnp.where(np.arange(len(last)) == 0, 1.0, jnp.sqrt(1 - process.phi**2))
        inner = normal_pdf((nodes - mean[:, None]) / sd[:, None]) * (masses / sd[:, None])
        below, exit = normal_sf(jnp.stack([mean - ends[0], ends[-1] - mean]) / sd)
        if chart.lower is None:
            inner = inner + np.eye(1, len(nodes)) * below[:, None]
        else:
            exit = exit + below
        leak = jnp.abs(inner.sum(axis=1) + exit - 1).max()
        first = 1 + block * len(nodes)
        padding, inside = ((0, 0), (first, len(last) - first - len(nodes))), None
        if problem.warning is not None:
            z = chart.sign * process.mean + process.sd * nodes
            inside = Dense(jnp.pad(inner * chart.inside_warning_at(z, problem.warning), padding))
        widths = jnp.diff(ends).max() / sd[-1]
        resolved = (leak < precision(5e-9, 1e-4)) & (nodes_for_gaussian(widths) <= size)
        regeneration = first + jnp.argmin(jnp.where(masses > 0, jnp.abs(nodes), jnp.inf))
        return Step(Dense(jnp.pad(inner, padding)), exit, inside, regeneration, resolved)

    pieces = len(_ends(problem, problem.processes[0])) - 1
    return Chain(1 + len(problem.processes) * pieces * size, step)


def shewhart(problem: Problem) -> Algorithm:
    """For a chart without memory on `AR1`."""
    blocks = len(problem.processes) * (len(_ends(problem, problem.processes[0])) - 1)
    return Algorithm(
        _shewhart_chain,
        _shewhart_required_nodes,
        tuple(size for size in SIZES if size * blocks <= 4096),
        94 if problem.dynamics.lower is not None else 190,
        lambda size: (blocks * size + 1) ** 2,
        advice="phi is too near 1 or -1",
    )


class _Relay(NamedTuple):
    """Moves two blocks of states into the one that `into` marks: it by `own`, the other not."""

    own: Any
    other: Any
    into: Array

    def joined(self, own: Array, other: Array) -> Array:
        return jnp.where(self.into[:, None], own, other).ravel()

    def parted(self, values: Array) -> tuple[Array, Array]:
        first, second = values.reshape(2, -1)
        return jnp.where(self.into[0], first, second), jnp.where(self.into[0], second, first)

    def apply(self, values: Array) -> Array:
        reached = self.parted(values)[0]
        return self.joined(self.own.apply(reached), self.other.apply(reached))

    def push(self, mass: Array) -> Array:
        own, other = self.parted(mass)
        return self.joined(self.own.push(own) + self.other.push(other), jnp.zeros(()))

    def scaled(self, factor: Value) -> _Relay:
        return _Relay(self.own.scaled(factor), self.other.scaled(factor), self.into)

    def quasi_stationary(self, start: Array) -> Array:
        return self.joined(self.own.quasi_stationary(sum(self.parted(start))), jnp.zeros(()))


def _relayed(own: Step, other: Step, block: int) -> Step:
    into = jnp.arange(2) == block
    matrix: Any = _Relay(own.matrix, other.matrix, into)
    inside: Any = None if own.inside is None else _Relay(own.inside, other.inside, into)

    def totals(reward: Array) -> Totals:
        mine, theirs = matrix.parted(reward)
        found = own.totals(mine)
        before = matrix.joined(found.before, theirs + other.matrix.apply(found.before))
        reaches = matrix.joined(found.reaches, other.matrix.apply(found.reaches))
        return Totals(before, reaches, found.at_regeneration)

    exit = matrix.joined(own.exit, other.exit)
    return Step(matrix, exit, inside, 0, own.resolved & other.resolved, totals)


def independent(problem: Problem) -> Problem:
    """The problem on the normal laws that its residuals take: for good, and after a shift."""
    blocks = _blocks(problem)
    laws = [process.given(process.mean) for process in blocks[::-1]]
    onset = blocks[-1].given(blocks[0].mean if len(blocks) > 1 else 0.0)
    return Problem(problem.dynamics, problem.warning, (*laws, onset))


def on_residuals(method: Algorithm) -> Algorithm:
    """A method for normal data, as one for `AR1Residuals`."""

    def chain(problem: Problem, size: int, coarse: Value) -> Chain:
        inner = method.chain(independent(problem), size, coarse)

        def after(last_mean: Value, process: Any, sample: Value) -> Step:
            law = process.given(last_mean if sample is None else (sample > 1) * last_mean)
            if sample is None or inner.settles is None:
                return inner.step(law, None)
            steps = (inner.step(law, at)._replace(solve=None) for at in (sample, None))
            return jax.tree.map(lambda *both: jnp.where(sample <= inner.settles, *both), *steps)

        def step(process: Any, sample: Value) -> Step:
            block, earlier = _entering(problem, process)
            steps = [after(last.mean, process, sample) for last in earlier]
            return steps[0] if len(steps) == 1 else _relayed(steps[block], steps[1 - block], block)

        settles = 1 if inner.settles is None else jnp.maximum(inner.settles, 1)
        return Chain(len(problem.processes) * inner.states, step, settles)

    return method._replace(
        chain=chain,
        required_nodes=lambda problem: method.required_nodes(independent(problem)),
        memory_per_element=lambda size: 2 * method.memory_per_element(size),
    )
