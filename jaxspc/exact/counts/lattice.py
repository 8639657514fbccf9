"""The exact chain of a CUSUM on counts, whose sum moves on multiples of 1/m (Brook and Evans)."""

from __future__ import annotations

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxspc.charts.dynamics import Recursion
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Observed, Problem, Step
from jaxspc.exact.one_d.line import Line, squared
from jaxspc.numerics.ties import tie_slack
from jaxspc.processes import Process

LARGEST_DENOMINATOR = 4096


def _denominator(chart: Recursion) -> Array:
    """Return the least m of which 1/m divides the reference value and the start, or inf."""
    trials = jnp.arange(1.0, LARGEST_DENOMINATOR + 1)

    def fits(value: Real) -> Array:
        # The span allows for a reference that is the difference of larger numbers.
        multiples = trials * value
        return jnp.abs(multiples - jnp.round(multiples)) <= tie_slack(16, 2 * multiples)

    return jnp.where(fits(chart.reference) & fits(chart.start), trials, jnp.inf).min()


def _required_nodes(problem: Problem) -> Real:
    m, h = _denominator(problem.dynamics), problem.dynamics.upper
    return jnp.where(jnp.isfinite(m), jnp.floor(h * m + tie_slack(1, h * m)), jnp.inf)


def _chain(problem: Problem, size: int, coarse: Bool) -> Chain:
    line, m = Line.of(problem), _denominator(problem.dynamics)
    # Half a step from the lattice no rounding can part the chance of a signal from the moves.
    chart = replace(line.chart, upper=(_required_nodes(problem) + 0.5) / m)
    line = line._replace(chart=chart)
    steps = jnp.arange(1, size + 1)
    used = steps <= _required_nodes(problem)
    # States beyond the limit are never entered; they repeat the floor's row.
    sources = line.states(jnp.where(used, steps / m, 0.0))

    def step(process: Process, sample: Real | None) -> Step:
        multiple = jnp.arange(-size, size + 1) + jnp.round(m * chart.reference)
        z, observed = jnp.round(multiple / m), Observed(process, chart.sign)
        possible = z * m == multiple
        if chart.cut is not None:
            possible = possible & (z <= chart.cut + tie_slack(1, chart.cut))
        by_move = jnp.where(possible, observed.pdf(z), 0.0)
        moves = steps - jnp.round(sources * m).astype(int)[:, None]
        inner = by_move[jnp.clip(moves + size, 0, 2 * size)] * used
        found = line.step(process, sources, jnp.pad(inner, ((0, 0), (2, 0))), sources, sample)
        return found._replace(resolved=_required_nodes(problem) <= size)

    return Chain(2 + size, step)


LATTICE = Algorithm(
    "Markov chain on the lattice of the sum (Brook and Evans)",
    _chain,
    _required_nodes,
    (16, 32, 64, 128, 256, 512, 1024, 2048, 4096),
    256,
    squared(),
    advice="on counts the chain needs h * m states, where k, center and head_start are multiples "
    "of 1/m: round them to fewer decimals",
)
