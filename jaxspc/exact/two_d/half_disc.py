"""Charts of a vector's length under a shift, where the state is two numbers.

They are u, the part along the shift, and v, the length of the rest. The kernel is a normal density
in u times a noncentral chi density in v. The chart lives on a half disc, but the ARL is smooth on
the whole rectangle round it, so the states are a tensor grid there and a step is a few small
matrix products. The first node on each axis is 0, which makes state 0 the start.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, reduce
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxspc.charts.radial import Radial
from jaxspc.core import Bool, Real, RealArray
from jaxspc.exact.chain import MASS_IS_CONSERVED, Algorithm, Chain, Problem, Step
from jaxspc.exact.one_d.radial import (
    DEFAULT,
    LEAST_DENSITY,
    SIZES,
    is_conserved,
    radii,
    terms_for,
)
from jaxspc.numerics import special
from jaxspc.numerics.absorbing import Factored
from jaxspc.numerics.noncentral import chance_beyond, chi_densities, mixture
from jaxspc.numerics.quadrature import (
    chebyshev,
    gauss_legendre,
    spread_gauss_legendre,
    spread_strength,
    to_nodal,
)
from jaxspc.processes import Process
from jaxspc.processes.vectors import MultivariateNormal

# Builds a matrix from the process, an index (0 for the whole step, 1 for its part inside the
# warning limit), and the chance of a reset in that part.
Within = Callable[[MultivariateNormal, int, Real], Factored]
Places = TypeVar("Places", np.ndarray, Array)


def _spread(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = spread_gauss_legendre(count)
    return 2 * nodes - 1, 2 * weights


def _unspread(x: Places, count: int) -> Places:
    """Return the place on the plain Gauss rule's [-1, 1] that the spread rule moves to `x`."""
    strength = spread_strength(count)
    return (np if isinstance(x, np.ndarray) else jnp).sin(x * np.arcsin(strength)) / strength


def _across(dimension: Real, means: Array, lengths: Array, terms: int) -> Array:
    """Return the density of the next v at `lengths`, a row for each length of its mean."""
    return mixture(means, terms) @ chi_densities(dimension - 1, lengths, terms)


def _chain_of(
    problem: Problem, size: int, u: RealArray, v: RealArray, within: Within, tolerance: float
) -> Chain:
    """Return the chain whose next state has the mean (u + shift, v), for each pair of these."""
    ends, k = radii(problem), problem.dynamics.allowance
    bounds = jnp.stack([ends[0], *([] if k is None else [jnp.minimum(k, end) for end in ends])])

    def step(process: Process, sample: Real | None) -> Step:
        assert isinstance(process, MultivariateNormal)
        means = jnp.asarray(u + process.shift), jnp.where(process.dimension > 1, v, 0.0)
        beyond = lax.map(
            lambda bound: chance_beyond(process.dimension, bound, terms_for(size), *means), bounds
        )
        exit = beyond[0].ravel()
        matrix, *inside = (
            within(process, i, 0.0 if k is None else 1 - beyond[1 + i]) for i in range(len(ends))
        )
        is_fine = _required_nodes(problem) <= size
        resolved = is_conserved(matrix.apply(jnp.ones_like(exit)), exit, tolerance) & is_fine
        return Step(matrix, exit, inside[0] if inside else None, 0, resolved)

    return Chain(len(u) * len(v), step)


@cache
def _chords(size: int) -> tuple[np.ndarray, ...]:
    """Return nodes in u and v, weights for the unit half disc, and weights for its diameter.

    With v = sin(angle) the chords' lengths are smooth. Each row of nodes spans the whole diameter,
    and its weights integrate its interpolant over the chord.
    """
    count, rows = size - 1, max(size // 2 - 1, 1)
    # The integrand is even about the top of the disc, so half of a symmetric rule serves.
    angle, by_angle = (np.pi * x[:rows] for x in spread_gauss_legendre(2 * rows))
    (u, by_u), (s, by_s) = _spread(count), gauss_legendre(count)
    integrals = legendre.legint(np.linalg.inv(legendre.legvander(2 * s - 1, count - 1)))
    ends = _unspread(np.cos(angle), count)
    weights = legendre.legval(ends, integrals) - legendre.legval(-ends, integrals)
    return u, np.sin(angle), weights * np.outer(by_u / by_s / 2, by_angle * np.cos(angle)), by_u


def _over_chords(factors: tuple[Array, Array, Array], values: Array) -> Array:
    along, weights, across = factors
    return (along @ (weights * values.reshape(weights.shape)) @ across).ravel()


def _linear_chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    """Return the MEWMA's chain. What lands inside a warning limit has a grid of its own."""
    memory, ends = problem.dynamics.memory, jnp.maximum(jnp.stack(radii(problem)), 1e-6)
    along, across, on_disc, on_line = (x.copy() for x in _chords(size))
    u, v = ((ends[:, None] * np.append(0.0, x)).ravel() for x in (along, across))

    def within(process: MultivariateNormal, index: int, reset: Real) -> Factored:
        is_line, radius = process.dimension == 1, ends[index]
        # In one dimension there is no rest, and all mass stays where v is 0.
        disc = np.pad(on_disc, (1, 0))
        line = np.outer(np.append(0.0, on_line), np.eye(1, disc.shape[1]))
        own = np.diag(np.arange(len(ends)) == index)
        weights = jnp.where(is_line, radius * np.kron(own, line), radius**2 * np.kron(own, disc))
        density = _across(process.dimension, memory * v, jnp.where(v > 0, v, 1.0), terms_for(size))
        normal = special.normal_pdf(u - (memory * u + process.shift)[:, None])
        factors = normal, weights, jnp.where(is_line, 1.0, density).T
        return Factored(factors, _over_chords, depth=min(size - 9, 79) if size > 16 else 8)

    return _chain_of(problem, size, memory * u, memory * v, within, 1e-6)


def _over_rings(factors: tuple[Array, ...], values: Array) -> Array:
    read_u, read_v, along, across, reset = factors
    table = values.reshape(reset.shape)[1:, 1:]
    landed = jnp.sum((read_u @ table) * read_v, axis=1)
    return ((along * landed) @ across + reset * values[0]).ravel()


def _shortened_chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    """Return the MCUSUM's chain. Its sum shrinks to 0, so the integral is in polar coordinates.

    The grid is interpolated at the points where the quadrature's nodes land. All that is shortened
    to nothing lands on state 0.
    """
    chart: Radial = problem.dynamics
    ends, k, memory, terms = radii(problem), chart.allowance, chart.memory, terms_for(size)
    assert k is not None
    assert memory is not None
    # The interpolation's error adds up over a run, so the coarse chain checks that part.
    grid = size - size // 8 if coarse else size
    reach, count, rows = ends[0] - k, grid - 1, max(grid // 2 - 1, 1)
    u = reach * np.append(0.0, _spread(count)[0])
    v = reach * np.append(0.0, _spread(2 * rows)[0][rows:])
    # The ARL is even in v, so it is a polynomial in the square.
    to_u = to_nodal(gauss_legendre(count)[0])
    to_v = to_nodal((2 * gauss_legendre(2 * rows)[0][rows:] - 1) ** 2)
    ring, by_ring = spread_gauss_legendre(size // 2)
    angle, by_angle = (np.pi * x for x in spread_gauss_legendre(size + size // 4))

    def within(process: MultivariateNormal, index: int, reset: Real) -> Factored:
        dimension, is_line = process.dimension, process.dimension == 1
        width = jnp.maximum(ends[index] - k, 0.0)
        # In one dimension the sum points one way or the other.
        cosine = jnp.where(is_line, np.where(angle < np.pi / 2, 1.0, -1.0), np.cos(angle))
        sine = jnp.where(is_line, 0.0, np.sin(angle))
        before, after = k + width * ring + 1e-12, width * ring / reach
        arcs = jnp.where(is_line, 2 / len(angle), jnp.outer(before, by_angle))
        weights = (width * by_ring[:, None] * arcs).reshape(-1, 1)
        read_u = chebyshev((_unspread(jnp.outer(after, cosine).ravel(), count) + 1) / 2, count)
        read_v = chebyshev(_unspread(jnp.outer(after, sine).ravel(), 2 * rows) ** 2, rows)
        means = memory * u + process.shift, jnp.where(is_line, 0.0, memory * v)
        along = special.normal_pdf(jnp.outer(before, cosine).ravel() - means[0][:, None])
        across = _across(dimension, means[1], jnp.outer(before, np.sin(angle)).ravel(), terms)
        across = weights * jnp.where(is_line, 1.0, across).T
        factors = read_u @ to_u, read_v @ to_v, along, across, reset
        return Factored(factors, _over_rings, depth=2 * min(size, 64) - 1)

    return _chain_of(problem, size, memory * u, memory * v, within, 1e-4)


def _required_nodes(problem: Problem) -> Real:
    """Fitted to the errors over dimensions 1 to 50. A chi density narrows as its degrees grow."""
    dimension = reduce(jnp.maximum, [process.dimension for process in problem.processes])  # type: ignore[attr-defined]
    density = 3.0 if problem.dynamics.allowance is None else LEAST_DENSITY
    return density * radii(problem)[0] + 6 + jnp.minimum(dimension, 32) / 4


_ADVICE = "the chart's range is too many steps wide, or its ARL is above about 1e9"
LINEAR = Algorithm(
    "Nyström's method on a half disc",
    _linear_chain,
    _required_nodes,
    SIZES,
    DEFAULT,
    lambda size: size**3 // 2 + 1,
    None,
    _ADVICE,
    check=MASS_IS_CONSERVED,
    accuracy=2e-7,
)
SHORTENED = Algorithm(
    "collocation on a half disc",
    _shortened_chain,
    _required_nodes,
    SIZES,
    DEFAULT,
    lambda size: size**2 * terms_for(size),
    2e-4,
    _ADVICE,
)
