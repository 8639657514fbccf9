"""Finitely many real scores: a chain on an even grid, whose step is a convolution.

Each score's probability is split between its two neighbouring points (Knoth, Wittenberg and Gan,
2019). That blurs the steps which few or tied scores leave in the ARL. So the pitch is chosen to
put the likeliest scores on the grid, and the coarse chain also probes for a step at the limit.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.dynamics import Recursion
from jaxspc.charts.risk_adjusted import Scored
from jaxspc.core import Bool, Real
from jaxspc.exact.chain import Algorithm, Chain, Problem, Step
from jaxspc.exact.one_d.line import Line, no_required_nodes
from jaxspc.numerics.absorbing import Factored, Totals
from jaxspc.numerics.convolution import Moves, Split, Walk, product, spectrum_of
from jaxspc.processes import Process
from jaxspc.processes.finite import Finite

# Points beyond each limit, for the probe.
MARGIN = 9
LIKELIEST, PITCHES_TRIED = 16, 1024


def _scores(chart: Recursion, process: Process) -> tuple[Array, Array]:
    """Return what each observation adds to the statistic, and its probability."""
    assert isinstance(process, Finite)
    values, chances = process.atoms()
    values = chart.score(values) if isinstance(chart, Scored) else values
    return chart.sign * jnp.asarray(values), jnp.asarray(chances)


def _fitted_pitch(least: Array, amounts: Array, chances: Array, start: Real) -> Array:
    """Return the pitch, up to twice the `least`, at which splitting adds least variance.

    It divides a gap between the likeliest amounts, so amounts on a lattice are not split at all.
    """
    amounts, chances = amounts[:LIKELIEST], chances[:LIKELIEST]
    gaps = jnp.abs(amounts - amounts[0])
    gap = jnp.where((gaps >= 4 * least) & (chances > 0), gaps, jnp.inf).min()
    gap = jnp.where(gap < jnp.inf, gap, jnp.maximum(jnp.abs(amounts[0]), least))
    most = jnp.floor(gap / least)
    pitches = gap / jnp.maximum(most - jnp.arange(PITCHES_TRIED), jnp.ceil(most / 2))
    shares = jnp.append(amounts, start) / pitches[:, None]
    shares = shares - jnp.floor(shares)
    variance = shares * (1 - shares) @ jnp.append(chances, 0.01) + (1 - chances.sum()) / 6
    return pitches[jnp.argmin((variance + 1e-8) * pitches**2)]


def _least_pitch(span: Real, points: int) -> Array:
    """Return a pitch that covers the span, and stays put while a search changes that a little."""
    return jnp.exp2(jnp.ceil(8 * jnp.log2(span / (points - 2 * MARGIN))) / 8)


def _added_variance(
    step: Array, share: Array, chances: Array, points: Real, memory: Real | None
) -> Array:
    """Return the variance that splitting adds on a way to the limit, in pitches squared."""
    mean, square = chances @ step, chances @ step**2
    samples = 1 + jnp.asarray(points) / jnp.maximum(
        jnp.maximum(jnp.abs(mean), square / points), 1e-9
    )
    if memory is not None:
        return (jnp.minimum(samples, 1 / jnp.maximum(1 - memory**2, 1e-9)) + 1) / 6
    return (chances @ (share * (1 - share))) * samples


def _chain(problem: Problem, points: int, coarse: Bool) -> Chain:
    """Return the chain. The coarse one has twice the pitch, and `coarse` may be traced."""
    line = Line.of(problem)
    chart, (low, high) = line.chart, line.span()
    is_sum, has_floor = chart.reference is not None, line.floor is not None
    pitch = _least_pitch(lax.stop_gradient(high - low), points) * (1 + coarse)
    if is_sum:
        scores, chances = _scores(chart, problem.processes[0])
        fitting = pitch, scores - chart.reference, chances, chart.start
        pitch = _fitted_pitch(*lax.stop_gradient(fitting))
    bottom = low if has_floor else low - MARGIN * pitch
    index, slack = jnp.arange(points), jnp.minimum(chart.tie_slack() / pitch, 0.02)
    sources = jnp.append(chart.start, jnp.clip(bottom + pitch * index, low - pitch, high + pitch))
    if is_sum:
        places = jnp.append(chart.start / pitch, index)
        offset, gain, memory, fits = -chart.reference, 1.0, None, True
    else:
        zero = jnp.zeros(points + 1)
        moved, gains = jax.jvp(lambda z: chart.move(sources, z), (zero,), (zero + 1,))
        places, offset, gain = (moved - moved.min()) / pitch, moved.min() - bottom, gains[0]
        memory = lax.stop_gradient(places.max() * pitch / (high - low))
        fits = (places.max() <= points - 1) & (jnp.ptp(gains) <= 1e-9 * gain)
    origins = Split.of(places, 0, points - 1, slack)

    def step(process: Process, sample: Real | None) -> Step:
        scores, chances = _scores(chart, process)
        place = (offset + gain * scores) / pitch
        if chart.cut is not None:
            place = jnp.where(scores > chart.cut + slack * pitch / gain, jnp.inf, place)
        # The first and last amounts stand for all that leave the grid from anywhere.
        amounts = Split.of(place, -points - 1, points, slack)
        binned = amounts.binned(chances, 2 * points + 2)
        walk = jnp.clip(place, -points, points), amounts.share, chances, (high - low) / pitch
        variance = _added_variance(*lax.stop_gradient(walk), memory)
        variance = variance + lax.stop_gradient(4 * origins.share[0] * (1 - origins.share[0]))
        # A point stands for the places round it only as far as splitting has put them there.
        width = jnp.minimum(4 * variance, 1.0) + slack / 4
        tails = jnp.stack([jnp.cumsum(binned), jnp.cumsum(binned[::-1])[::-1]])

        def inside(limit: Real, sign: int, point: Real) -> Array:
            return jnp.clip(0.5 + (sign * (limit - point) + slack) / width, 0, 1)

        def beyond(limit: Real, sign: int) -> Array:
            """Return for each point the probability that an amount carries it past a place."""
            nearest = jnp.round(limit)
            first = nearest.astype(int) + points + 1
            tail = tails[int(sign > 0)]
            at, past = (
                lax.dynamic_slice_in_dim(tail, first + more - points + 1, points)[::-1]
                for more in (0, sign)
            )
            return past + (at - past) * (1 - inside(limit, sign, nearest))

        kept, exit, probe = jnp.ones(points), jnp.zeros(points), jnp.zeros(points)
        resolved, edges, excesses = fits, [], []
        for limit, sign in zip(chart.limits(sample), (-1, 1), strict=True):
            if limit is None:
                continue
            limit = (limit - bottom) / pitch
            resolved = (
                resolved & (limit > (MARGIN - 1) * (sign < 0)) & (limit < points - MARGIN + 1)
            )
            passing = jax.vmap(beyond, (0, None))(limit + sign * 1.5 * width * np.arange(4), sign)
            within = inside(limit, sign, index)
            # A third difference finds point masses just beyond the limit. What states of equal
            # weight would show is no such mass, but the shape of the smallest amounts.
            masses = np.array([1.0, -3, 3, -1]) @ passing
            usual = (within @ masses) / jnp.maximum(within @ passing[0], 1e-30)
            kept, exit = kept * within, exit + passing[0]
            probe = probe + coarse * (masses - usual * passing[0])
            # The start and the floor hold most of the mass, so their signals are counted exactly.
            passes = sign * (places[:2, None] + place - limit) > slack
            excesses.append(origins.read(passing[0])[:2] - jnp.where(passes, chances, 0.0).sum(1))
            edges.append(sign * jnp.floor(sign * limit - 0.5))
        to_first = tails[0, 1 : points + 1][::-1] if has_floor else jnp.zeros(points)
        probe = origins.read(probe) * (np.arange(points + 1) > 1)
        spared = jnp.pad(jnp.stack(excesses), ((0, 0), (0, points - 1)))
        exit = origins.read(exit) - spared.sum(axis=0) - probe
        further = jnp.vstack([origins.read(to_first) + probe, spared])
        targets = jnp.array([0, *edges]).astype(int)
        moves = Moves(origins, spectrum_of(binned[1:-1].at[0].set(0.0)), kept, targets, further)
        if is_sum:
            return Step(Walk(moves, product, depth=12, tolerance=1e-11), exit, None, 1, resolved)
        matrix = Factored(moves, product, tolerance=1e-8)

        def totals(reward: Array) -> Totals:
            # Where no state can signal there is nothing to solve.
            endless = abs(exit).max() == 0
            before = matrix.totals(exit, 1, jnp.where(endless, 0.0, reward)).before
            return Totals(before, endless + 0 * before, jnp.where(endless, jnp.inf, 0.0))

        return Step(matrix, exit, None, 1, resolved, totals)

    return Chain(points + 1, step, chart.settles)


SPLITTING = Algorithm(
    "Markov chain that splits each value between two grid points",
    _chain,
    no_required_nodes,
    (2**12, 2**14, 2**17),
    2**14,
    lambda size: 40 * size,
    tolerance=4e-4,
    small_steps=True,
    advice="on finitely many values the ARL must be below about 1e8, and it has steps: move a "
    "limit that lies on the edge of one a little",
)
