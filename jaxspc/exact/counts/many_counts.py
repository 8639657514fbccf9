"""An EWMA on many different counts, which are split between grid points as finite data are."""

from __future__ import annotations

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Chain, Problem, Step
from jaxspc.exact.counts.splitting import SPLITTING
from jaxspc.processes import Empirical, Process

# How many different counts there is room for, by the number of grid points.
MOST_COUNTS = {2**12: 2**10, 2**14: 2**13, 2**17: 2**17}


def _required_nodes(problem: Problem) -> Real:
    """Return the least size with room for every count that occurs."""
    reaches = (process.reach() for process in problem.processes)
    width, size = reduce(jnp.maximum, (high - low for low, high in reaches)), jnp.array(jnp.inf)
    for points, most in reversed(MOST_COUNTS.items()):
        size = jnp.where(width < most, points, size)
    return size


def _chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    chain = SPLITTING.chain(problem, size, coarse)

    def step(process: Process, sample: Real | None) -> Step:
        low, high = lax.stop_gradient(process.reach())
        counts = jnp.floor(low) + jnp.arange(MOST_COUNTS.get(size, size))
        as_finite = Empirical(np.zeros(1)).with_fields(values=counts, weights=process.pdf(counts))
        found = chain.step(as_finite, sample)
        return found._replace(resolved=found.resolved & (high <= counts[-1]))

    return chain._replace(step=step)


SPLIT_COUNTS = SPLITTING._replace(
    name="Markov chain that splits each count between two grid points",
    chain=_chain,
    required_nodes=_required_nodes,
    sizes=tuple(MOST_COUNTS),
    tolerance=2e-4,
    traces_coarse=True,
    advice="on counts the ARL must be below about 1e8, with at most 131,072 different counts",
)
