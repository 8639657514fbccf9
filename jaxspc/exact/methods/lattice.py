"""The exact chain of a CUSUM on counts, whose sum moves on multiples of 1/m (Brook and Evans)."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxspc.charts.dynamics import Recursion
from jaxspc.exact.chain import Chain, Method, Observed, Problem, Step
from jaxspc.exact.methods.line import Line, squared
from jaxspc.nouns import Value
from jaxspc.numerics.absorbing import precision
from jaxspc.processes import Process

LARGEST_DENOMINATOR = 1000


def _is_whole(value: Array) -> Array:
    return jnp.abs(value - jnp.round(value)) < precision(1e-8, 1e-3)


def _denominator(chart: Recursion) -> Array:
    """The least m that makes the reference value and the start multiples of 1/m, or infinity."""
    trials = jnp.arange(1.0, LARGEST_DENOMINATOR + 1)
    fits = _is_whole(trials * chart.reference) & _is_whole(trials * chart.start)
    return jnp.where(fits, trials, jnp.inf).min()


def _demand(problem: Problem) -> Value:
    m = _denominator(problem.dynamics)
    return jnp.where(jnp.isfinite(m), jnp.floor((problem.dynamics.upper + 1e-10) * m), jnp.inf)


def _chain(problem: Problem, size: int, rough: bool) -> Chain:
    line = Line.of(problem)
    chart, m = line.chart, _denominator(line.chart)
    steps = jnp.arange(1, size + 1)
    used = steps <= _demand(problem)
    # States beyond the limit are never entered; they repeat the floor's row.
    sources = line.states(jnp.where(used, steps / m, 0.0))

    def step(process: Process, sample: Value) -> Step:
        z = jnp.arange(-size, size + 1) / m + chart.reference
        possible = _is_whole(z) & (True if chart.cut is None else z <= chart.cut + 1e-10)
        by_move = jnp.where(possible, Observed(process, chart.sign).pdf(jnp.round(z)), 0.0)
        moves = steps - jnp.round(sources * m).astype(int)[:, None]
        inner = by_move[jnp.clip(moves + size, 0, 2 * size)] * used
        found = line.step(process, sources, jnp.pad(inner, ((0, 0), (2, 0))), sources, sample)
        return found._replace(resolved=_demand(problem) <= size)

    return Chain(2 + size, step)


LATTICE = Method(
    _chain,
    _demand,
    (16, 32, 64, 128, 256, 512, 1024, 2048, 4096),
    256,
    squared(),
    advice="on counts the chain needs h * m states, where k, center and head_start are multiples "
    "of 1/m: round them to fewer decimals",
)
