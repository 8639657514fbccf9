"""Randomised limits: the plain chart's chain, less the mass that signals on a limit."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxspc.charts.dynamics import Pair
from jaxspc.charts.randomised import RandomisedSignal, narrowed
from jaxspc.core import Value
from jaxspc.exact.chain import Algorithm, Chain, Problem, Step
from jaxspc.exact.counts.lattice import LATTICE
from jaxspc.exact.one_d import two_sided
from jaxspc.exact.one_d.line import MEMORYLESS
from jaxspc.exact.structure import recognised
from jaxspc.numerics.absorbing import Dense
from jaxspc.processes import Process


def _mixed(randomised: RandomisedSignal, problem: Problem, size: int, coarse: Value) -> Chain:
    """Without memory, each limit that a coin narrows takes its own share of the mass."""
    side = problem.dynamics
    chains = [
        MEMORYLESS.chain(problem._replace(dynamics=narrowed(side, *which)), size, coarse)
        for which in ((False, False), (True, False), (False, True))
    ]
    below, above = randomised.chances(side)

    def step(process: Process, sample: Value) -> Step:
        steps = [chain.step(process, sample) for chain in chains]
        matrix, exit, inside = jax.tree.map(
            lambda plain, low, high: plain + below * (low - plain) + above * (high - plain),
            *(one[:3] for one in steps),
        )
        return steps[0]._replace(matrix=matrix, exit=exit, inside=inside)

    return chains[0]._replace(step=step)


def _thinned(randomised: RandomisedSignal, problem: Problem, size: int, coarse: Value) -> Chain:
    """The lattice's states are the start, 0, and then its points up to the limit."""
    chain, side = LATTICE.chain(problem, size, coarse), problem.dynamics
    points = LATTICE.required_nodes(problem)
    is_on_limit = (
        LATTICE.required_nodes(problem._replace(dynamics=narrowed(side, False, True))) < points
    )
    lost = randomised.chances(side)[1] * (is_on_limit & (jnp.arange(chain.states) == 1 + points))

    def step(process: Process, sample: Value) -> Step:
        plain = chain.step(process, sample)
        matrix, inside = jax.tree.map(lambda x: x * (1 - lost), (plain.matrix, plain.inside))
        assert isinstance(matrix, Dense)
        return plain._replace(
            matrix=matrix, exit=plain.exit + plain.matrix.apply(lost), inside=inside
        )

    return chain._replace(step=step)


def plain_problem(problem: Problem) -> Problem:
    return problem._replace(dynamics=recognised(problem.dynamics.plain))


def method(side: Algorithm) -> Algorithm:
    """`side` is the method for one side of the plain chart: `MEMORYLESS` or `LATTICE`."""
    build = _mixed if side is MEMORYLESS else _thinned

    def whole(problem: Problem) -> Algorithm:
        randomised = problem.dynamics
        one = side._replace(chain=lambda *arguments: build(randomised, *arguments))
        return two_sided.algorithm(one, False) if isinstance(randomised.plain, Pair) else one

    return side._replace(
        chain=lambda problem, *rest: whole(problem).chain(plain_problem(problem), *rest),
        required_nodes=lambda problem: whole(problem).required_nodes(plain_problem(problem)),
    )
