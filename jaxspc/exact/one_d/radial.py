"""A chart of a vector's length has one number for its state in control, or without memory."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.charts.radial import Radial
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Problem, Step
from jaxspc.numerics.absorbing import Dense, precision
from jaxspc.numerics.noncentral import chance_beyond, chi_densities, mixture, terms_needed
from jaxspc.numerics.quadrature import spread_gauss_legendre
from jaxspc.processes import Process

SIZES = (32, 52, 84, 112, 160)
# Under a trace: enough for a MEWMA of 20 variables with lam = 0.05.
DEFAULT = 84
# The fewest nodes that any method spends on each unit of the radius.
LEAST_DENSITY = 2.5


def radii(problem: Problem) -> list[Real]:
    """Return the length beyond which the chart signals, and that of any warning limit."""
    chart: Radial = problem.dynamics
    if problem.warning is None:
        return [chart.radius(chart.limit)]
    return [chart.radius(chart.limit), chart.radius(jnp.minimum(problem.warning, chart.limit))]


def terms_for(size: int) -> int:
    """Return enough terms of the noncentral series for any radius that this size resolves."""
    return 8 * math.ceil(terms_needed(max(size - 6, 1) / LEAST_DENSITY) / 8)


def is_conserved(moved: Array, exit: Array, tolerance: float) -> Array:
    """Return whether each row of the quadrature has the mass that the exact tail leaves for it."""
    return jnp.abs(moved + exit - 1).max() < precision(tolerance, 1e-3)


def _memoryless_chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    def step(process: Process, sample: Real | None) -> Step:
        dimension, shift = process.dimension, jnp.reshape(process.shift, 1)  # type: ignore[attr-defined]
        exit, *warned = (chance_beyond(dimension, r, size, shift) for r in radii(problem))
        inside = Dense(1 - warned[0][None]) if warned else None
        return Step(Dense(1 - exit[None]), exit, inside, 0, ~jnp.isnan(exit[0]))

    return Chain(1, step)


MEMORYLESS = Algorithm(
    "noncentral chi-squared series, as the chart has no memory",
    _memoryless_chain,
    lambda problem: terms_needed(radii(problem)[0]),
    (256, 1024, 4096),
    1024,
    lambda size: 4 * size,
    check="the series has enough terms for this limit",
)


def centred_chain(problem: Problem, size: int) -> Chain:
    """Apply Nystrom's method to the length. State 0 also holds all that is shortened to nothing."""
    chart, terms, ends = problem.dynamics, terms_for(size), radii(problem)
    least = 0.0 if chart.allowance is None else chart.allowance
    s, w = spread_gauss_legendre(size - 1)
    # A warning limit has nodes of its own, which only the part of a step inside it reaches.
    widths = jnp.maximum(jnp.stack(ends) - least, 1e-12)[:, None]
    lengths, weights = (least + widths * s).ravel(), (widths * w).ravel()
    means = chart.memory * jnp.append(0.0, lengths - least)

    def step(process: Process, sample: Real | None) -> Step:
        dimension = process.dimension  # type: ignore[attr-defined]
        table = mixture(means, terms) @ chi_densities(dimension, lengths, terms) * weights

        def within(index: int) -> Dense:
            reset = jnp.zeros_like(means)
            if chart.allowance is not None:
                reset = 1 - chance_beyond(dimension, jnp.minimum(least, ends[index]), terms, means)
            own = np.arange(len(lengths)) // len(s) == index
            return Dense(jnp.concatenate([reset[:, None], table * own], axis=1))

        matrix, exit = within(0), chance_beyond(dimension, ends[0], terms, means)
        moved = jnp.sqrt(means[1:size] ** 2 + dimension) - lengths[: size - 1]
        # The length that a usual step changes least, unless that is shortened to nothing.
        regeneration = jnp.where(dimension < least**2, 0, 1 + jnp.argmin(jnp.abs(moved)))
        resolved = is_conserved(matrix.entries.sum(axis=1), exit, 1e-7)
        return Step(matrix, exit, within(1) if len(ends) > 1 else None, regeneration, resolved)

    return Chain(len(means), step)
