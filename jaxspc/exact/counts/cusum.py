"""The zero-state ARL of a CUSUM on counts, exact for any reference value.

Excursions are followed until they have ended, a whole batch at once. Where j k is whole after j
samples the steps repeat, and what is left soon falls off as a geometric series.
"""

from __future__ import annotations

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.cusum import cumulative_sum
from jaxspc.charts.dynamics import Recursion
from jaxspc.core import Real, batch_shape, is_double
from jaxspc.exact.chain import Algorithm, Case, Problem, Request
from jaxspc.exact.counts.excursions import (
    WIDEST_SLACK,
    Move,
    Strip,
    advance_for,
    expected_samples,
    generating_functions,
    has_rare_events,
    level_tilt,
    move_for,
    near_reference,
    rounding_per_sample,
    tails_of,
    uses_fft,
)
from jaxspc.exact.counts.lattice import LATTICE
from jaxspc.exact.measures import steady
from jaxspc.exact.one_d import two_sided
from jaxspc.exact.question import Question, problem_of, sides_of
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.fusion import stored
from jaxspc.numerics.ties import can_follow, tie_slack
from jaxspc.processes import Process
from jaxspc.runtime import Result, each

SIZES = (8, 12, 16, 32, 64, 128, 256, 512, 1024, 2048)
# These need float64: wider sums, and matrix powers.
WIDE = (4096, 8192, 16384, 65536)
SIZES_FOR_POWERS = (16, 64, 256)
# Samples between two looks at what is left.
STRIDE = 10


class SideArl(NamedTuple):
    """The ARL of one sum from 0, and its ARL from the start as a multiple of that."""

    from_zero: Array
    start_ratio: Array


class Excursion(NamedTuple):
    """An excursion's remaining mass by state, and its mean length and chance of a signal so far."""

    mass: Array
    length: Array
    signal: Array

    def completed(self, earlier: Excursion, repeats: Array) -> tuple[Excursion, Array]:
        """Return it with the geometric series since `earlier` summed, and the mass left out."""
        left, before = self.mass.sum(axis=0), earlier.mass.sum(axis=0)
        falls = repeats & (left < before) & (left > 1e-30)
        ratio = jnp.where(falls, left / jnp.where(falls, before, 1.0), 0.0)
        rest = jnp.abs(self.mass - ratio * earlier.mass).sum(axis=0) / (1 - ratio)
        totals = (
            now + (now - then) * ratio / (1 - ratio)
            for now, then in zip(self[1:], earlier[1:], strict=True)
        )
        return Excursion(self.mass, *totals), rest


def _tables(process: Process, sign: int, k: Array, size: int) -> tuple[Array, Array]:
    """Return the chance of each count near floor(k), and of a greater one; batch axes last."""
    chances, beyond = each(lambda one: near_reference(one[0], sign, one[1], size), (process, k))
    chances = stored(jnp.moveaxis(chances, -1, 0))
    return chances, tails_of(chances, beyond)


def _by_powers(side: Recursion, process: Process, size: int, head_start: bool) -> SideArl:
    """Return the ARL of one sum of one element, whose excursions are long."""
    advance, starts = (
        advance_for(side, process, size),
        jnp.array([0.0, side.start][: 1 + head_start]),
    )
    totals = lax.map(
        lambda x: generating_functions(Strip.of(side, process, x), advance, size, True), starts
    )
    arl = totals[0, 0] / totals[0, 1]
    return SideArl(arl, jnp.where(side.start > 0, totals[-1, 0] / arl + 1 - totals[-1, 1], 1.0))


def _by_samples(
    side: Recursion, process: Process, shape: tuple[int, ...], size: int, head_start: bool
) -> SideArl:
    """Return the ARL of one sum for a whole batch, whose axes come last."""
    k, h = (jnp.broadcast_to(x, shape) for x in (side.reference, side.upper))
    chances, tails = _tables(process, side.sign, k, size)
    # State i holds the i-th value of the sum that is not negative.
    states = np.arange(size).reshape((-1,) + (1,) * len(shape))
    ahead = np.arange(STRIDE + 1.0).reshape((-1,) + (1,) * len(shape))
    # Each state's chance to pass h. The count that it takes varies by one either way.
    fraction, at_rest = k - jnp.floor(k), tie_slack(1, h)
    highest = jnp.floor(h + at_rest)
    rounding = rounding_per_sample(k, process)
    places = (size - 1 + jnp.clip(highest, 0, size - 1) - states).astype(int)
    exits = [jnp.take_along_axis(tails, places + i, axis=0, mode="clip") for i in range(3)]
    exits = [stored(chance) for chance in exits]

    def advance(move: Move, mass: Array, sample: tuple[Array, ...]) -> tuple[Array, Array]:
        carries, bottom, top = sample
        return move(mass, carries) * ((states >= bottom) & (states <= top)), mass

    def stride(move: Move, now: Excursion, start: Real, samples: Array) -> Excursion:
        drifted = start - samples * fraction
        slack = at_rest + jnp.minimum(samples * rounding, WIDEST_SLACK)
        whole = jnp.floor(drifted + slack)
        # Whether the least count that keeps a state's index is floor(k) + 1.
        carries, lowest, slack = whole[:-1] - whole[1:], (drifted - whole)[1:], slack[1:]
        top = jnp.floor(h - lowest + slack)
        mass, masses = lax.scan(
            partial(advance, move), now.mass, (carries, (lowest < slack) * 1.0, top)
        )
        last = stored(top + carries - highest)
        # Sums of slices, since XLA hands a reduction of this size to a slower library.
        signals = sum(
            masses[i] * jnp.where(last[i] < 0, exits[0], jnp.where(last[i] > 0, exits[2], exits[1]))
            for i in range(STRIDE)
        )
        length, signal = (jnp.sum(x, axis=0) for x in (sum(masses), signals))
        return Excursion(mass, now.length + length, now.signal + signal)

    def excursion(start: Real, needed: Real, tilt: Real = 0.0) -> tuple[Array, Array]:
        move = move_for(chances, size, tilt)

        def onward(state: tuple) -> tuple:
            samples, now, earlier, found, going = state
            now, samples = stride(move, now, start, samples + ahead), samples + STRIDE
            repeats = (
                jnp.abs(samples * fraction - jnp.round(samples * fraction)) <= samples * rounding
            )
            whole, rest = now.completed(earlier, repeats)
            earlier = jax.tree.map(partial(jnp.where, repeats), now, earlier)
            found = jax.tree.map(partial(jnp.where, going), whole[1:], found)
            enough = jnp.maximum(precision(1e-12, 1e-6) * whole.signal, precision(1e-300, 1e-30))
            return samples, now, earlier, found, going & (rest * (1 + samples) > enough)

        nothing, needed = jnp.zeros(shape), jnp.broadcast_to(needed, shape)
        begun = Excursion((states == jnp.floor(start + at_rest)) + nothing, nothing, nothing)
        state = 0.0, begun, begun, begun[1:], needed
        return lax.while_loop(lambda state: state[-1].any(), onward, state)[3]

    tilt = level_tilt(chances, fraction, size) if uses_fft(size) else 0.0
    length, signal = excursion(0.0, highest < size, tilt)
    arl = length / signal
    if uses_fft(size):
        # Beyond an ARL of about 1e130 even the greatest tilt leaves the signal to rounding.
        arl = jnp.where((signal == 0) | (signal * jnp.exp(tilt * h) > 1e-8), arl, jnp.nan)
    if not head_start:
        return SideArl(arl, jnp.ones(()))
    length, signal = excursion(side.start, (highest < size) & (side.start > 0))
    return SideArl(arl, jnp.where(side.start > 0, length / arl + 1 - signal, 1.0))


def _largest_limit(problem: Problem) -> Real:
    h = reduce(jnp.maximum, [side.upper for side in sides_of(problem)])
    return h + 2 * tie_slack(1, h)


def _has_rare_events(problem: Problem) -> Array:
    sides, process = sides_of(problem), problem.processes[0]
    return jnp.logical_or(has_rare_events(sides[0], process), has_rare_events(sides[-1], process))


def _starts_beyond_limit(problem: Problem) -> Array:
    """Return whether a sum, which can only be a user's, starts where no excursion has a state."""
    return jnp.array([side.start > side.upper for side in sides_of(problem)]).any()


def _iterations(problem: Problem) -> Real:
    return sum(expected_samples(side, problem.processes[0]) for side in sides_of(problem))


def _batched_sides(case: Case) -> list[Recursion]:
    """Return the chart's sums, with fields that have the batch's axes."""
    signs: list[int] = []

    def numbers(one: Case) -> list[tuple[Real, Real, Real]]:
        sides = sides_of(problem_of(one))
        signs.extend(side.sign for side in sides)
        return [(side.reference, side.upper, side.start) for side in sides]

    return [
        cumulative_sum(k, h, sign, start)
        for (k, h, start), sign in zip(each(numbers, case), signs, strict=True)
    ]


def _combined(case: Case, sides: list[Recursion], found: list[SideArl], states: int) -> Result:
    """Return the chart's ARL from those of its sums, which had room for so many states."""
    arls, ratios = zip(*found, strict=True)
    fits = ~jnp.isnan(sum(arls))
    for side in sides:
        h = side.upper
        fits = fits & (h + tie_slack(1, h) < states) & (side.start <= h)
        if not is_double():
            # The excursions that signal are several times as long.
            fits = fits & can_follow(4 * expected_samples(side, steady(case.source)))
    if len(sides) == 1:
        return Result(arls[0] * ratios[0], fits)
    arl = (ratios[0] + ratios[1] - 1) / (1 / arls[0] + 1 / arls[1])
    return Result(arl, fits & each(lambda one: two_sided.splits(problem_of(one)), case))


def _solve_by_samples(head_start: bool, request: Request) -> Result:
    case, size, sides = request.case, request.size, _batched_sides(request.case)
    process, shape = steady(case.source), batch_shape(case)
    found = [_by_samples(side, process, shape, size, head_start) for side in sides]
    return _combined(case, sides, found, size)


def _solve_by_powers(head_start: bool, request: Request) -> Result:
    def of_one(case: Case) -> list[SideArl]:
        sides, process = sides_of(problem_of(case)), steady(case.source)
        return [_by_powers(side, process, request.size, head_start) for side in sides]

    case = request.case
    return _combined(case, _batched_sides(case), each(of_one, case), request.size - 1)


def algorithms(question: Question, chain: Algorithm) -> tuple[Algorithm, ...]:
    """Return the algorithms, whose size is the number of whole values that a sum can take."""
    sizes = (*SIZES, *WIDE) if is_double() else SIZES
    needs = two_sided.needs(getattr(question.dynamics, "alike", True))
    by_samples = LATTICE._replace(
        name="the sum's excursions from 0, followed sample by sample",
        check="excursions are followed until a relative 1e-12 of them is left",
        sizes=sizes,
        default=64,
        usual=32,
        advice=f"on counts h must be below {sizes[-1]:,}, and {needs}",
        required_nodes=_largest_limit,
        solve=partial(_solve_by_samples, question.head_start),
        iterations=_iterations,
    )
    if not is_double():
        return (by_samples,)
    by_powers = by_samples._replace(
        name="the sum's excursions from 0, with like samples taken at once by matrix powers",
        sizes=SIZES_FOR_POWERS,
        usual=SIZES_FOR_POWERS[0],
        required_nodes=lambda problem: _largest_limit(problem) + 1,
        solve=partial(_solve_by_powers, question.head_start),
        suits=_has_rare_events,
    )
    return (
        by_samples._replace(suits=lambda problem: ~_has_rare_events(problem)),
        by_powers,
        chain._replace(suits=_starts_beyond_limit),
    )
