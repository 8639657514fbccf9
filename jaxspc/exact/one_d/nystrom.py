"""Nystrom's method solves the integral equation at Gauss-Legendre nodes, for a smooth density."""

from __future__ import annotations

from functools import reduce

import jax.numpy as jnp
from jax import Array

from jaxspc.core import Bool, Real, is_user_defined
from jaxspc.exact.chain import MASS_IS_CONSERVED, Algorithm, Chain, Observed, Problem, Step
from jaxspc.exact.one_d.line import CORNER_ADVICE, Line, from_true_start, previous, squared
from jaxspc.exact.structure import has_start, may_fall, may_hide_start
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.fusion import stored
from jaxspc.numerics.quadrature import nodes_for_gaussian, spread_gauss_legendre
from jaxspc.processes import Process

# With the start and the floor, most of these fill whole vectors of eight.
SIZES = (10, 14, 18, 22, 30, 38, 46, 62, 94, 126, 190, 254, 382, 510, 1022, 2046)


def panel_ends(line: Line, sample: Real | None) -> Array:
    """Return the ends of the smooth pieces of the range."""
    low, high = line.span(sample)
    corners = jnp.clip(line.corners(), low, high)
    corners = jnp.sort(corners) if len(corners) > 1 else corners
    return jnp.concatenate([jnp.array([low], float), corners, jnp.array([high], float)])


def grid(line: Line, size: int, sample: Real | None = None) -> tuple[Array, Array]:
    """Return nodes and weights, with `size` of them on each smooth piece of the range."""
    edges, (nodes, weights) = panel_ends(line, sample), spread_gauss_legendre(size)
    widths = jnp.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


def _nodes_for(line: Line, process: Process, sample: Real | None = None) -> Real:
    width = line.kernel_width(process) / process.sharpness
    if line.chart.fades is not None:
        # The update itself bends over a distance of about 2.
        width = jnp.minimum(width, 1.7)
    # A width that is not positive means that the update falls as the observation rises.
    return jnp.where(
        width > 0, nodes_for_gaussian(jnp.diff(panel_ends(line, sample)).max() / width), jnp.nan
    )


def step_from(line: Line, size: int, sources: Array, process: Process, sample: Real | None) -> Step:
    """Return the transitions from any `sources` to the nodes."""
    nodes, weights = grid(line, size, sample)
    sources, nodes = stored(sources), stored(line.states(nodes, sample))
    weights = stored(jnp.pad(weights, (2, 0)))
    z, slope = line.needed(sources[:, None], nodes)
    inner = Observed(process, line.chart.sign).pdf(z) * (slope * weights)
    step = line.step(process, sources, inner, nodes, sample)
    leak = jnp.abs(step.matrix.entries.sum(axis=1) + step.exit - 1).max()  # type: ignore[union-attr]
    rises = jnp.all(slope >= 0) if may_fall(line.chart) else True
    return step._replace(
        resolved=(leak < precision(5e-9, 1e-4))
        & (_nodes_for(line, process, sample) <= size)
        & rises
        & (has_start(line.chart) if may_hide_start(line.chart) else True)
    )


def chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    line = Line.of(from_true_start(problem))
    nodes = size - size // 4 if coarse else size

    def step(process: Process, sample: Real | None) -> Step:
        sources = line.states(grid(line, nodes, previous(sample))[0], previous(sample))
        return step_from(line, nodes, sources, process, sample)

    return Chain(2 + nodes * (len(line.corners()) + 1), step, line.chart.settles)


def required_nodes(problem: Problem) -> Real:
    """Return the nodes that each smooth piece needs, under any of the processes."""
    line = Line.of(from_true_start(problem))
    return reduce(jnp.maximum, [_nodes_for(line, process) for process in problem.processes])


def algorithm(problem: Problem) -> Algorithm:
    """Return Nystrom's method, with the sizes and the error check that suit a problem."""
    line = Line.of(problem)
    panels = len(line.corners()) + 1
    bounded = line.chart.barrier is not None or line.floor is None
    # A user's subclass inherits the trait, but may have another density.
    known = line.chart.affine and all(
        process.analytic and not is_user_defined(process) for process in problem.processes
    )
    sharp = any(process.sharpness > 1 for process in problem.processes)
    # With several panels each step of the ladder costs more, so it takes smaller ones.
    sizes = SIZES if panels < 3 else sorted({8, 12, 16, *SIZES})
    default = 62 if bounded and known and not sharp else 94
    advice = [] if bounded else ["a reflecting barrier would bound the chart's range"]
    advice += [] if line.chart.affine else [CORNER_ADVICE]
    return Algorithm(
        "Nyström's method with Gauss-Legendre nodes",
        chain,
        required_nodes if known else lambda problem: required_nodes(problem) * 4 / 3 + 1,
        tuple(size for size in sizes if size * panels <= SIZES[-1]),
        default if panels < 3 else 38,
        squared(panels),
        None if known else 1e-6,
        "; ".join(advice),
        check=MASS_IS_CONSERVED,
        usual=30 if line.chart.reference is None or sharp else 18,
    )
