"""Piecewise collocation, for a kernel with an edge: exponential data, or a Shewhart limit on top.

The ARL as a function of the statistic has a kink wherever the edge can carry the statistic
exactly to a limit, or to another kink. Panels end at those points, and each row is integrated
over just the part of a panel that the density covers.
"""

from __future__ import annotations

from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.exact.chain import Chain, Method, Observed, Problem, Step, vector
from jaxspc.exact.methods.line import Line, clamp, previous
from jaxspc.nouns import Value
from jaxspc.numerics.quadrature import chebyshev, gauss_legendre, panel_edges, to_nodal
from jaxspc.processes import Process

ORDER, ROUGH_ORDER = 12, 10


def _rough_side(line: Line, process: Process) -> int:
    """1 if the density's lower edge may be a half-integer power, -1 for its upper, else 0."""
    low, high = Observed(process, line.chart.sign).support()
    if not process.rough_edge or (low is None and high is None):
        return 0
    return 1 if low is not None else -1


def _kinks(line: Line, processes: tuple[Process, ...], sample: Value, generations: int) -> Array:
    """The statistic's values from which a run of extreme observations ends on a corner."""
    ends = vector([end for process in processes for end in line.passing(process)])

    def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        y, targets = state
        moved, slope = jax.jvp(
            lambda y: line.chart.update(y, ends[:, None]), (y,), (jnp.ones_like(y),)
        )
        return y - (moved - targets) / slope, targets

    def back(steps: Array) -> Array:
        later = None if sample is None else sample + steps
        seeds = jnp.concatenate([vector(line.span(later)), line.corners()])

        def one_back(done: Array, y: Array) -> Array:
            return jnp.where(done < steps, lax.fori_loop(0, 4, newton, (y, y))[0], y)

        return lax.fori_loop(
            0, generations, one_back, jnp.broadcast_to(seeds, (len(ends), len(seeds)))
        )

    return jax.vmap(back)(jnp.arange(1, generations + 1)).ravel()


def _stretch(s: Value, side: int) -> Value:
    """Crowd [0, 1] towards the end where the solution may behave like a square root."""
    return s if side == 0 else 1 - (1 - s) ** 2 if side > 0 else s**2


def _unstretch(t: Array, side: int) -> Array:
    if side == 0:
        return t
    root = jnp.sqrt(jnp.maximum(1 - t if side > 0 else t, 1e-30))
    return 1 - root if side > 0 else root


def _quadrature(low: Array, high: Array, edge: Value, side: int, count: int) -> tuple[Array, Array]:
    """Points on [low, high] that absorb a square root at the density's edge and the panel's end."""
    s, weights = gauss_legendre(count)
    if side == 0:
        return low + (high - low) * s, (high - low) * weights
    near, far = (low, high) if side > 0 else (high, low)
    u_near, u_far = (
        jnp.where(gap > 0, jnp.sqrt(jnp.where(gap > 0, gap, 1.0)), 0.0)
        for gap in (side * (near - edge), side * (far - edge))
    )
    u = u_far - (u_far - u_near) * s**2
    return edge + side * u**2, 4 * u * (u_far - u_near) * s * weights


def _chain(problem: Problem, size: int, rough: bool) -> Chain:
    line, order = Line.of(problem), ROUGH_ORDER if rough else ORDER
    panels = max(size // ORDER, len(line.corners()) + 1)
    side = max((_rough_side(line, process) for process in problem.processes), key=abs)

    def grid(sample: Value) -> tuple[Array, Array]:
        wanted = jnp.concatenate([line.corners(), _kinks(line, problem.processes, sample, panels)])
        most = max(panels - 1 - panels // 4, len(line.corners()))
        edges = panel_edges(*line.span(sample), wanted, panels, most)
        nodes = edges[:-1, None] + jnp.diff(edges)[:, None] * _stretch(
            gauss_legendre(order)[0], side
        )
        return edges, nodes.ravel()

    def step(process: Process, sample: Value) -> Step:
        edges, nodes = grid(sample)
        before = nodes if sample is None else grid(previous(sample))[1]
        sources = line.states(before, previous(sample))
        observed, (least, most) = Observed(process, line.chart.sign), line.passing(process)
        bounds = line.needed(sources[:, None], edges)[0]
        bounds = clamp(bounds, least, most, process)[..., None]
        z, weights = _quadrature(
            bounds[:, :-1],
            bounds[:, 1:],
            least if side > 0 else most,
            side,
            order + 4 + 8 * abs(side),
        )
        is_first = (jnp.arange(len(sources)) == 0)[:, None, None]
        landing = line.chart.move(sources[:, None, None], z, is_first)
        place = jnp.clip((landing - edges[:-1, None]) / jnp.diff(edges)[:, None], 0, 1)
        mass = jnp.where(weights > 0, weights * observed.pdf(z), 0.0)
        moments = jnp.sum(mass[..., None] * chebyshev(_unstretch(place, side), order), axis=-2)
        inner = (moments @ to_nodal(gauss_legendre(order)[0])).reshape(len(sources), -1)
        step = line.step(
            process, sources, jnp.pad(inner, ((0, 0), (2, 0))), line.states(nodes, sample), sample
        )
        leak = jnp.abs(step.matrix.entries.sum(axis=1) + step.exit - 1).max()
        return step._replace(resolved=leak < 1e-4)

    return Chain(2 + panels * order, step, line.chart.settles)


def _demand(problem: Problem) -> Value:
    line = Line.of(problem)
    low, high = line.span()
    width = reduce(jnp.minimum, map(line.kernel_width, problem.processes))
    kinks = _kinks(line, problem.processes, None, 6)
    inside = jnp.sum((kinks > low) & (kinks < high)) / len(problem.processes) + len(line.corners())
    return ORDER * jnp.where(
        width > 0, jnp.maximum((high - low) / (3 * width), inside + 1), jnp.nan
    )


COLLOCATION = Method(
    _chain,
    _demand,
    tuple(ORDER * panels for panels in (4, 8, 16, 32, 64, 128)),
    16 * ORDER,
    lambda size: 24 * size * size,
    tolerance=3e-8,
)
