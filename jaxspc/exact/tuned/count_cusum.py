"""A fast path: the zero-state ARL of a CUSUM on counts, exact for any reference value.

After j samples of an excursion the sum is a whole number minus j k. So it takes one of about h
values, however fine the lattice of k is, and excursions can be followed until they have ended.
Where j k is whole the steps repeat, and what is left soon falls off as a geometric series.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.charts.cusum import cumulative_sum
from jaxspc.charts.dynamics import Recursion
from jaxspc.exact.chain import Method, Observed, Problem
from jaxspc.exact.measures import Case, Measure
from jaxspc.exact.methods.lattice import LATTICE
from jaxspc.exact.solvers import ChainSolver, fast_path, problem_of
from jaxspc.exact.tuned.structures import is_plain_arl, is_sum, sides_of
from jaxspc.nouns import Value, batch_shape, is_double
from jaxspc.numerics.absorbing import precision
from jaxspc.numerics.fusion import stored
from jaxspc.numerics.ties import can_follow, tie_slack
from jaxspc.processes import Process
from jaxspc.runtime import Result, each

SIZES = (8, 12, 16, 32, 64, 128, 256, 512, 1024, 2048)
# Late in an excursion the slack of ties stops growing, well short of a decimal's step.
WIDEST_SLACK = 0.02
# Samples between two looks at what is left.
STRIDE = 10


class Excursion(NamedTuple):
    """The mass that goes on, by state; the expected length and the chance of a signal so far."""

    mass: Array
    length: Array
    signal: Array

    def completed(self, earlier: Excursion, repeats: Array) -> tuple[Excursion, Array]:
        """With the series that `earlier` starts summed up, and the mass that this leaves out."""
        left, before = self.mass.sum(axis=0), earlier.mass.sum(axis=0)
        falls = repeats & (left < before) & (left > 1e-30)
        ratio = jnp.where(falls, left / jnp.where(falls, before, 1.0), 0.0)
        rest = jnp.abs(self.mass - ratio * earlier.mass).sum(axis=0) / (1 - ratio)
        totals = (
            now + (now - then) * ratio / (1 - ratio)
            for now, then in zip(self[1:], earlier[1:], strict=True)
        )
        return Excursion(self.mass, *totals), rest


def expected_samples(drift: Value, sd: Value, h: Value) -> Value:
    """In proportion to how long excursions are followed, from Brownian motion in a strip."""
    return 1 / ((drift / sd) ** 2 + (np.pi * sd / (h + sd)) ** 2)


def _tables(process: Process, sign: int, k: Array, size: int) -> tuple[Array, Array]:
    """The chance of each count within `size` of floor(k), and of one above it; batch axes last."""

    def table(one: tuple[Process, Array]) -> tuple[Array, Array]:
        observed, middle = Observed(one[0], sign), jnp.floor(one[1])
        return observed.pdf(middle + np.arange(-size, size + 2)), observed.above(middle + size + 1)

    chances, beyond = each(table, (process, k))
    chances = stored(jnp.moveaxis(chances, -1, 0))
    return chances, lax.cumsum(jnp.concatenate([chances[1:], beyond[None]]), reverse=True)


def _mover(chances: Array, size: int) -> Callable[[Array, Array], Array]:
    """Adds a count to each state's mass. With a carry, a move takes one count more."""

    def by_slices(mass: Array, carries: Array) -> Value:
        by_move = stored(jnp.where(carries > 0, chances[2:-1], chances[1:-2]))
        return sum(mass[i] * by_move[size - 1 - i : 2 * size - 1 - i] for i in range(size))

    if size <= 16:
        return by_slices
    moves = size + jnp.arange(size + 1) - jnp.arange(size)[:, None]
    matrix = jnp.moveaxis(chances, 0, -1)[..., moves]

    def by_product(mass: Array, carries: Array) -> Array:
        moved = jnp.einsum("i...,...ij->j...", mass, matrix)
        return jnp.where(carries > 0, moved[1:], moved[:-1])

    return by_product


def _one_side(
    side: Recursion, process: Process, shape: tuple[int, ...], size: int, head_start: bool
) -> tuple[Array, Array]:
    """The ARL from 0, and the ARL from the start as a multiple of it."""
    k, h = (jnp.broadcast_to(x, shape) for x in (side.reference, side.upper))
    chances, tails = _tables(process, side.sign, k, size)
    # State i holds the i-th value of the sum that is not negative.
    states = np.arange(size).reshape((-1,) + (1,) * len(shape))
    ahead = np.arange(STRIDE + 1.0).reshape((-1,) + (1,) * len(shape))
    move = _mover(chances, size)
    # Each state's chance to pass h. The count that it takes varies by one either way.
    fraction, at_rest = k - jnp.floor(k), tie_slack(1, h)
    highest = jnp.floor(h + at_rest)
    # Each sample adds the rounding error of k, which may come from a centre near the mean.
    blur = tie_slack(level=jnp.maximum(abs(k), abs(process.moments()[0]))) * (fraction > 0)
    places = (size - 1 + jnp.clip(highest, 0, size - 1) - states).astype(int)
    exits = [jnp.take_along_axis(tails, places + i, axis=0, mode="clip") for i in range(3)]
    exits = [stored(chance) for chance in exits]

    def advance(mass: Array, sample: tuple) -> tuple[Array, Array]:
        carries, bottom, top = sample
        return move(mass, carries) * ((states >= bottom) & (states <= top)), mass

    def stride(now: Excursion, start: Value, samples: Array) -> Excursion:
        drifted = start - samples * fraction
        slack = at_rest + jnp.minimum(samples * blur, WIDEST_SLACK)
        whole = jnp.floor(drifted + slack)
        # Whether the least count that keeps a state's index is floor(k) + 1.
        carries, lowest, slack = whole[:-1] - whole[1:], (drifted - whole)[1:], slack[1:]
        top = jnp.floor(h - lowest + slack)
        mass, masses = lax.scan(advance, now.mass, (carries, (lowest < slack) * 1.0, top))
        last = stored(top + carries - highest)
        # Sums of slices, since XLA hands a reduction of this size to a slower library.
        signals = sum(
            masses[i] * jnp.where(last[i] < 0, exits[0], jnp.where(last[i] > 0, exits[2], exits[1]))
            for i in range(STRIDE)
        )
        length, signal = (jnp.sum(x, axis=0) for x in (sum(masses), signals))
        return Excursion(mass, now.length + length, now.signal + signal)

    def excursion(start: Value, needed: Value) -> tuple[Array, Array]:
        def onward(state: tuple) -> tuple:
            samples, now, earlier, found, going = state
            now, samples = stride(now, start, samples + ahead), samples + STRIDE
            repeats = jnp.abs(samples * fraction - jnp.round(samples * fraction)) <= samples * blur
            whole, rest = now.completed(earlier, repeats)
            earlier = jax.tree.map(partial(jnp.where, repeats), now, earlier)
            found = jax.tree.map(partial(jnp.where, going), whole[1:], found)
            enough = jnp.maximum(precision(1e-12, 1e-6) * whole.signal, precision(1e-300, 1e-30))
            return samples, now, earlier, found, going & (rest * (1 + samples) > enough)

        nothing, needed = jnp.zeros(shape), jnp.broadcast_to(needed, shape)
        begun = Excursion((states == jnp.floor(start + at_rest)) + nothing, nothing, nothing)
        state = 0.0, begun, begun, begun[1:], needed
        return lax.while_loop(lambda state: state[-1].any(), onward, state)[3]

    length, signal = excursion(0.0, highest < size)
    arl = length / signal
    if not head_start:
        return arl, jnp.ones(())
    length, signal = excursion(side.start, (highest < size) & (side.start > 0))
    return arl, jnp.where(side.start > 0, length / arl + 1 - signal, 1.0)


def _numbers(case: Case) -> list[tuple[Value, Value, Value]]:
    return [(side.reference, side.upper, side.start) for side in sides_of(problem_of(case))]


@fast_path
class CountCusum(ChainSolver):
    """Its size is the number of whole values that a sum can take."""

    @classmethod
    def fits(cls, measure: Measure, case: Case, problem: Problem, method: Method) -> bool:
        return is_plain_arl(measure, case, problem) and case.source.discrete and is_sum(problem)

    @cached_property
    def method(self) -> Method:
        advice = "on counts a two-sided chart needs head_start <= h / 2 + k"
        return LATTICE._replace(sizes=SIZES, default=64, usual=32, advice=advice)

    def demand(self, case: Case) -> Value:
        h = _numbers(case)[0][1]
        return h + 2 * tie_slack(1, h)

    def effort(self, case: Case) -> Value:
        mean, sd = case.source.moments()
        sides = sides_of(problem_of(case))
        return sum(expected_samples(s.sign * mean - s.reference, sd, s.upper) for s in sides)

    def estimate(self, case: Case, size: int | None, order: int) -> Result:
        size, shape, signs = self.size_or_default(size), batch_shape(case), []

        def numbers(one: Case) -> list[tuple[Value, Value, Value]]:
            signs.extend(side.sign for side in sides_of(problem_of(one)))
            return _numbers(one)

        sides = [
            cumulative_sum(k, h, sign, start)
            for (k, h, start), sign in zip(each(numbers, case), signs, strict=True)
        ]
        arls, ratios = zip(
            *(_one_side(s, case.source, shape, size, self.head_start) for s in sides), strict=True
        )
        h, start = sides[0].upper, sides[0].start
        fits = (h + tie_slack(1, h) < size) & (start <= h)
        if not is_double():
            mean, sd = case.source.moments()
            for side in sides:
                usual = expected_samples(side.sign * mean - side.reference, sd, side.upper)
                # The excursions that signal are several times as long.
                fits = fits & can_follow(4 * usual)
        if len(sides) == 1:
            return Result(arls[0] * ratios[0], fits)
        room = h + sides[0].reference + sides[1].reference
        arl = (ratios[0] + ratios[1] - 1) / (1 / arls[0] + 1 / arls[1])
        return Result(arl, fits & (2 * start <= room + sides[0].tie_slack()))
