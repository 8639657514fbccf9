"""The chain of two charts of independent statistics is the product of their own chains."""

from __future__ import annotations

from functools import reduce
from typing import cast

import jax
import jax.numpy as jnp

from jaxspc.charts.joint import split
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Problem, Step, no_exact_method
from jaxspc.exact.structure import recognised
from jaxspc.numerics.absorbing import Dense, Operator
from jaxspc.numerics.independent import Independent
from jaxspc.processes import Process

# At the first size each chart has its usual resolution, and the others are multiples of that.
SIZES = (48, 96, 192, 384, 768)


def parts_of(problem: Problem) -> list[Problem]:
    """Return the problems of the mean's chart and of the spread's."""
    charts = problem.dynamics.mean, problem.dynamics.spread
    processes = zip(*map(split, problem.processes), strict=True)
    return [Problem(recognised(c), None, own) for c, own in zip(charts, processes, strict=True)]


def _own_size(algorithm: Algorithm, size: int) -> int:
    wanted = _usual(algorithm) * size / SIZES[0]
    return next((own for own in algorithm.sizes if own >= wanted), algorithm.sizes[-1])


def _usual(algorithm: Algorithm) -> int:
    return next(
        (own for own in algorithm.sizes if own >= max(algorithm.usual, 30)), algorithm.sizes[-1]
    )


def _own_step(chain: Chain, process: Process, sample: Real | None) -> Step:
    """Return one chart's step as a dense matrix whose rows, with the exit, sum to exactly 1."""
    step = chain.step(process, None)._replace(solve=None)
    if sample is not None and chain.settles is not None:
        early = chain.step(process, jnp.minimum(sample, chain.settles))._replace(solve=None)
        is_early = sample <= chain.settles
        step = jax.tree.map(lambda a, b: jnp.where(is_early, a, b), early, step)
    if not isinstance(step.matrix, Dense):
        raise no_exact_method("a Joint of a chart with two coordinates")
    entries = step.matrix.entries
    return step._replace(matrix=Dense(entries + jnp.diag(1 - step.exit - entries.sum(axis=1))))


def algorithm(mean: Algorithm, spread: Algorithm) -> Algorithm:
    algorithms = mean, spread

    def chain(problem: Problem, size: int, coarse: Bool) -> Chain:
        chains = [
            own.chain(part, _own_size(own, size), coarse and own.tolerance is not None)
            for own, part in zip(algorithms, parts_of(problem), strict=True)
        ]

        def step(process: Process, sample: Real | None) -> Step:
            a, b = (_own_step(*pair, sample) for pair in zip(chains, split(process), strict=True))
            exit = a.exit[:, None] + (1 - a.exit[:, None]) * b.exit
            assert isinstance(a.matrix, Dense)
            assert isinstance(b.matrix, Dense)
            matrix = cast(Operator, Independent(a.matrix, b.matrix))
            return Step(matrix, exit.ravel(), None, 0, a.resolved & b.resolved)

        settles = [own.settles for own in chains if own.settles is not None]
        last = reduce(jnp.maximum, settles) if settles else None
        return Chain(chains[0].states * chains[1].states, step, last)

    def required_nodes(problem: Problem) -> Real:
        pairs = zip(algorithms, parts_of(problem), strict=True)
        return jnp.maximum(
            *(own.required_nodes(part) * SIZES[0] / _usual(own) for own, part in pairs)
        )

    is_fixed = all(len(own.sizes) == 1 for own in algorithms)
    sizes = SIZES[:1] if is_fixed else SIZES
    fine = (size for size in sizes if all(_own_size(m, size) >= m.default for m in algorithms))
    tolerances = [own.tolerance for own in algorithms if own.tolerance is not None]
    return Algorithm(
        "product of the two parts' independent chains",
        chain,
        required_nodes,
        sizes,
        next(fine, sizes[-1]),
        lambda size: sum(own.memory_per_element(_own_size(own, size)) for own in algorithms),
        max(1e-6, *tolerances) if tolerances else None,
        "; ".join(dict.fromkeys(own.advice for own in algorithms if own.advice)),
        check="each part is checked as it is alone",
    )
