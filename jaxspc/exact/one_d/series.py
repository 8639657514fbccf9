"""Two cases of AR(1) data need no second coordinate: the Shewhart chart, and the residuals.

In both a sample's law depends on the process that the sample before came from. So each process
has a block of states, which a chain enters whenever that process gives a sample.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import Bool, Real
from jaxspc.exact.chain import MASS_IS_CONSERVED, Algorithm, Chain, Problem, Step, vector
from jaxspc.exact.one_d.nystrom import SIZES
from jaxspc.numerics.absorbing import Dense, Operator, Totals, precision
from jaxspc.numerics.quadrature import nodes_for_gaussian, spread_gauss_legendre
from jaxspc.numerics.special import normal_pdf, normal_sf
from jaxspc.processes import AR1, AR1Residuals, Process, change_in, drift_in

# Standard deviations below the mean at which a one-sided chart's range is cut.
DEPTH = 7.0

Series: TypeAlias = AR1 | AR1Residuals


def _blocks(problem: Problem) -> tuple[Series, ...]:
    """Return the processes, with the one in control first."""
    is_in_order = problem.source is not None and change_in(problem.source) is not None
    return cast(tuple[Series, ...], problem.processes[:: 1 if is_in_order else -1])


def _entering(problem: Problem, process: Process) -> tuple[Series, int, list[Series]]:
    """Return the series, the block that it leads into, and each block's process one sample ago."""
    blocks = list(_blocks(problem))
    for index, one in enumerate(blocks):
        if one is process:
            return one, index, blocks
    assert problem.source is not None
    drift, series = drift_in(problem.source), cast(Series, process)
    assert drift is not None
    return series, len(blocks) - 1, [*blocks[:-1], series.shifted(series.mean - drift.slope)]


def _standardised(problem: Problem, process: Series, levels: tuple[Real | None, ...]) -> Array:
    return (vector(levels) - problem.dynamics.sign * process.mean) / process.sd


def _ends(problem: Problem, process: Series) -> Array:
    """Return the ends of the standardised observations that pass, and any warning limits."""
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


def _shewhart_required_nodes(problem: Problem) -> Real:
    widest = [jnp.diff(_ends(problem, process)).max() for process in _blocks(problem)]
    phi = reduce(jnp.maximum, [jnp.abs(process.phi) for process in _blocks(problem)])
    return nodes_for_gaussian(reduce(jnp.maximum, widest) / jnp.sqrt(1 - phi**2))


def _shewhart_chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    """Apply Nystrom's method to the last observation's deviation, which is the process's state."""
    chart, (places, weights) = problem.dynamics, spread_gauss_legendre(size)

    def grid(process: Series) -> tuple[Array, Array, Array]:
        ends = _ends(problem, process)
        widths = jnp.diff(ends)[:, None]
        return ends, (ends[:-1, None] + widths * places).ravel(), (widths * weights).ravel()

    def step(given: Process, sample: Real | None) -> Step:
        process, block, earlier = _entering(problem, given)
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

    pieces = len(_ends(problem, _blocks(problem)[0])) - 1
    return Chain(1 + len(problem.processes) * pieces * size, step)


def shewhart(problem: Problem) -> Algorithm:
    """Return the algorithm for a chart without memory on `AR1`."""
    blocks = len(problem.processes) * (len(_ends(problem, _blocks(problem)[0])) - 1)
    return Algorithm(
        "Nyström's method on the last observation",
        _shewhart_chain,
        _shewhart_required_nodes,
        tuple(size for size in SIZES if size * blocks <= 4096),
        94 if problem.dynamics.lower is not None else 190,
        lambda size: (blocks * size + 1) ** 2,
        check=MASS_IS_CONSERVED,
        advice="phi is too near 1 or -1",
    )


class _TwoBlocks(NamedTuple):
    """A matrix that leads into the block that `into` marks: by `own` from there, else `other`."""

    own: Operator
    other: Operator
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

    def scaled(self, factor: Real) -> _TwoBlocks:
        return _TwoBlocks(self.own.scaled(factor), self.other.scaled(factor), self.into)

    def quasi_stationary(self, start: Array) -> Array:
        return self.joined(self.own.quasi_stationary(jnp.add(*self.parted(start))), jnp.zeros(()))


def _on_two_blocks(own: Step, other: Step, block: int) -> Step:
    into = jnp.arange(2) == block
    matrix, inside = _TwoBlocks(own.matrix, other.matrix, into), None
    if own.inside is not None and other.inside is not None:
        inside = cast(Operator, _TwoBlocks(own.inside, other.inside, into))

    def totals(reward: Array) -> Totals:
        mine, theirs = matrix.parted(reward)
        found = own.totals(mine)
        before = matrix.joined(found.before, theirs + other.matrix.apply(found.before))
        reaches = matrix.joined(found.reaches, other.matrix.apply(found.reaches))
        return Totals(before, reaches, found.at_regeneration)

    exit = matrix.joined(own.exit, other.exit)
    return Step(cast(Operator, matrix), exit, inside, 0, own.resolved & other.resolved, totals)


def independent(problem: Problem) -> Problem:
    """Return the problem on its residuals' normal laws, in the long run and just after a shift."""
    blocks = _blocks(problem)
    laws = [process.given(process.mean) for process in blocks[::-1]]
    onset = blocks[-1].given(blocks[0].mean if len(blocks) > 1 else 0.0)
    return Problem(problem.dynamics, problem.warning, (*laws, onset))


def on_residuals(method: Algorithm) -> Algorithm:
    """Turn an algorithm for normal data into one for `AR1Residuals`."""

    def chain(problem: Problem, size: int, coarse: Bool) -> Chain:
        inner = method.chain(independent(problem), size, coarse)

        def after(last_mean: Real, process: Series, sample: Real | None) -> Step:
            law = process.given(last_mean if sample is None else (sample > 1) * last_mean)
            if sample is None or inner.settles is None:
                return inner.step(law, None)
            steps = (inner.step(law, at)._replace(solve=None) for at in (sample, None))
            is_early = sample <= inner.settles
            return jax.tree.map(lambda *both: jnp.where(is_early, *both), *steps)

        def step(given: Process, sample: Real | None) -> Step:
            process, block, earlier = _entering(problem, given)
            steps = [after(last.mean, process, sample) for last in earlier]
            return (
                steps[0]
                if len(steps) == 1
                else _on_two_blocks(steps[block], steps[1 - block], block)
            )

        settles = 1 if inner.settles is None else jnp.maximum(inner.settles, 1)
        return Chain(len(problem.processes) * inner.states, step, settles)

    return method._replace(
        name=f"{method.name}, on independent residuals",
        chain=chain,
        required_nodes=lambda problem: method.required_nodes(independent(problem)),
        memory_per_element=lambda size: 2 * method.memory_per_element(size),
    )
