"""Randomised limits: the plain chart's chain, less the mass that signals on a limit."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxspc.charts.dynamics import Pair
from jaxspc.charts.randomised import RandomisedSignal, narrowed
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Problem, Step
from jaxspc.exact.counts.lattice import LATTICE
from jaxspc.exact.one_d import two_sided
from jaxspc.exact.one_d.line import MEMORYLESS
from jaxspc.exact.structure import recognised
from jaxspc.numerics.absorbing import Dense
from jaxspc.processes import Process


def _mixed(randomised: RandomisedSignal, problem: Problem, size: int, coarse: Bool) -> Chain:
    """Return a Shewhart chart's chain, as a mixture of those with either limit narrowed."""
    side = problem.dynamics
    chains = [
        MEMORYLESS.chain(problem._replace(dynamics=narrowed(side, *which)), size, coarse)
        for which in ((False, False), (True, False), (False, True))
    ]
    below, above = randomised.chances(side)

    def step(process: Process, sample: Real | None) -> Step:
        steps = [chain.step(process, sample) for chain in chains]
        matrix, exit, inside = jax.tree.map(
            lambda plain, low, high: plain + below * (low - plain) + above * (high - plain),
            *(one[:3] for one in steps),
        )
        return steps[0]._replace(matrix=matrix, exit=exit, inside=inside)

    return chains[0]._replace(step=step)


def _thinned(randomised: RandomisedSignal, problem: Problem, size: int, coarse: Bool) -> Chain:
    """Return a CUSUM's lattice chain, in which the state on the limit may signal."""
    chain, side = LATTICE.chain(problem, size, coarse), problem.dynamics
    points = LATTICE.required_nodes(problem)
    is_on_limit = (
        LATTICE.required_nodes(problem._replace(dynamics=narrowed(side, False, True))) < points
    )
    lost = randomised.chances(side)[1] * (is_on_limit & (jnp.arange(chain.states) == 1 + points))

    def step(process: Process, sample: Real | None) -> Step:
        plain = chain.step(process, sample)
        matrix, inside = jax.tree.map(lambda x: x * (1 - lost), (plain.matrix, plain.inside))
        assert isinstance(matrix, Dense)
        return plain._replace(
            matrix=matrix, exit=plain.exit + plain.matrix.apply(jnp.asarray(lost)), inside=inside
        )

    return chain._replace(step=step)


def plain_problem(problem: Problem) -> Problem:
    """Return the problem of the chart without randomisation."""
    return problem._replace(dynamics=recognised(problem.dynamics.plain))


def algorithm(side: Algorithm) -> Algorithm:
    """Return the algorithm, from that of one plain side: `MEMORYLESS` or `LATTICE`."""
    build = _mixed if side is MEMORYLESS else _thinned

    def whole(problem: Problem) -> Algorithm:
        randomised = problem.dynamics
        one = side._replace(chain=lambda *arguments: build(randomised, *arguments))
        return two_sided.algorithm(one, False) if isinstance(randomised.plain, Pair) else one

    return side._replace(
        chain=lambda problem, *rest: whole(problem).chain(plain_problem(problem), *rest),
        required_nodes=lambda problem: whole(problem).required_nodes(plain_problem(problem)),
    )
