"""Randomised limits: the plain chart's chain, less the mass that signals on a limit."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxspc.charts.dynamics import Pair
from jaxspc.charts.randomised import Tossing, narrowed
from jaxspc.exact.chain import Chain, Method, Problem, Step
from jaxspc.exact.methods import two_sided
from jaxspc.exact.methods.lattice import LATTICE
from jaxspc.exact.methods.line import MEMORYLESS
from jaxspc.exact.structure import recognised
from jaxspc.nouns import Value
from jaxspc.numerics.absorbing import Dense
from jaxspc.processes import Process


def _mixed(tossing: Tossing, problem: Problem, size: int, rough: Value) -> Chain:
    """Without memory, each limit that a coin narrows takes its own share of the mass."""
    side = problem.dynamics
    chains = [
        MEMORYLESS.chain(problem._replace(dynamics=narrowed(side, *which)), size, rough)
        for which in ((False, False), (True, False), (False, True))
    ]
    below, above = tossing.chances(side)

    def step(process: Process, sample: Value) -> Step:
        steps = [chain.step(process, sample) for chain in chains]
        matrix, exit, calm = jax.tree.map(
            lambda plain, low, high: plain + below * (low - plain) + above * (high - plain),
            *(one[:3] for one in steps),
        )
        return steps[0]._replace(matrix=matrix, exit=exit, calm=calm)

    return chains[0]._replace(step=step)


def _thinned(tossing: Tossing, problem: Problem, size: int, rough: Value) -> Chain:
    """The lattice's states are the start, 0, and then its points up to the limit."""
    chain, side = LATTICE.chain(problem, size, rough), problem.dynamics
    points = LATTICE.demand(problem)
    is_on_limit = LATTICE.demand(problem._replace(dynamics=narrowed(side, False, True))) < points
    lost = tossing.chances(side)[1] * (is_on_limit & (jnp.arange(chain.states) == 1 + points))

    def step(process: Process, sample: Value) -> Step:
        plain = chain.step(process, sample)
        matrix, calm = jax.tree.map(lambda x: x * (1 - lost), (plain.matrix, plain.calm))
        assert isinstance(matrix, Dense)
        return plain._replace(matrix=matrix, exit=plain.exit + plain.matrix.apply(lost), calm=calm)

    return chain._replace(step=step)


def plain_problem(problem: Problem) -> Problem:
    return problem._replace(dynamics=recognised(problem.dynamics.plain))


def method(side: Method) -> Method:
    """`side` is the method for one side of the plain chart: `MEMORYLESS` or `LATTICE`."""
    build = _mixed if side is MEMORYLESS else _thinned

    def whole(problem: Problem) -> Method:
        tossing = problem.dynamics
        one = side._replace(chain=lambda *arguments: build(tossing, *arguments))
        return two_sided.method(one, False) if isinstance(tossing.plain, Pair) else one

    return side._replace(
        chain=lambda problem, *rest: whole(problem).chain(plain_problem(problem), *rest),
        demand=lambda problem: whole(problem).demand(plain_problem(problem)),
    )
