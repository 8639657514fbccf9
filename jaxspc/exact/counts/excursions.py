"""Excursions of a CUSUM on counts, from a start until the sum is 0 again or signals.

After j samples the sum is a whole number minus j k. So it takes one of about h values, however
fine the lattice of k is, and each sample does one of four things to their probabilities.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxspc.charts.dynamics import Recursion
from jaxspc.core import Bool, Real, is_double
from jaxspc.exact.chain import Observed
from jaxspc.numerics.fusion import stored
from jaxspc.numerics.ties import tie_slack
from jaxspc.processes import Process

# Late in an excursion the slack of ties stops growing, well short of a decimal's step.
WIDEST_SLACK = 0.02
# With more states than this, a count is added by Fourier transforms.
MOST_DENSE = 256
# One matrix power takes fewer than 2 ** DOUBLINGS samples.
DOUBLINGS = 22
MOST_MOVES = 300_000

State = TypeVar("State")
# Takes the mass by state, and whether the sample carries, to the mass after one more count.
Move = Callable[[Array, Real], Array]


def expected_samples(side: Recursion, process: Process) -> Real:
    """Return a measure of how long excursions last, from Brownian motion in a strip."""
    mean, sd = Observed(process, side.sign).moments()
    width = side.upper + jnp.maximum(sd, 0.5)
    return 1 / (((mean - side.reference) / sd) ** 2 + (np.pi * sd / width) ** 2)


def has_rare_events(side: Recursion, process: Process) -> Bool:
    """Return whether excursions are long, and most of their samples act alike."""
    pace = abs(side.reference - jnp.round(side.reference))
    return (expected_samples(side, process) > 40) & (pace < 0.05) & (side.upper < 60)


def rounding_per_sample(k: Real, process: Process) -> Real:
    """Return the rounding error of k, which may come from a centre near the mean."""
    return tie_slack(level=jnp.maximum(jnp.abs(k), jnp.abs(process.moments()[0]))) * (
        k > jnp.floor(k)
    )


def near_reference(process: Process, sign: int, k: Real, size: int) -> tuple[Array, Array]:
    """Return the chance of each count from floor(k) - size to floor(k) + size + 1, and of more."""
    observed, middle = Observed(process, sign), jnp.floor(k)
    return observed.pdf(middle + np.arange(-size, size + 2)), observed.above(middle + size + 1)


def tails_of(chances: Array, beyond: Array) -> Array:
    """Return the chance of exceeding each count of `near_reference`."""
    return lax.cumsum(jnp.concatenate([chances[1:], beyond[None]]), reverse=True)


def _offsets(chances: Array, size: int) -> Array:
    return jnp.arange(-size, size + 2.0).reshape((-1,) + (1,) * (chances.ndim - 1))


def level_tilt(chances: Array, fraction: Real, size: int) -> Array:
    """Return the exponential tilt that levels the sum's probabilities from 0 to the limit."""
    chances, moves = lax.stop_gradient((chances, _offsets(chances, size) - fraction))

    def halve(done: Array, tilt: Array) -> Array:
        more = tilt + 300 / size * 0.5**done
        return jnp.where((chances * jnp.exp(more * moves)).sum(axis=0) <= 1, more, tilt)

    return lax.fori_loop(0, 10, halve, jnp.zeros(chances.shape[1:]))


def uses_fft(size: int) -> bool:
    """Return whether a count is added to so many states by Fourier transforms."""
    return size > MOST_DENSE and is_double()


def move_for(chances: Array, size: int, tilt: Real = 0.0) -> Move:
    """Return the function that adds a count. With a carry, a move takes one count more.

    Batch axes come last. A transform's rounding is relative to its largest term, so only under a
    `tilt` does it keep the digits of a rare signal.
    """

    def by_slices(mass: Array, carries: Real) -> Array:
        by_move = stored(jnp.where(carries > 0, chances[2:-1], chances[1:-2]))
        terms = (mass[i] * by_move[size - 1 - i : 2 * size - 1 - i] for i in range(size))
        return reduce(jnp.add, terms)

    if size <= 16 and chances.ndim > 1:
        return by_slices
    if uses_fft(size):
        weights = jnp.exp(tilt * _offsets(chances, size))
        spectrum = jnp.fft.rfft((chances * weights)[1:-1], axis=0)

        def added(mass: Array) -> Array:
            tilted = jnp.fft.rfft(mass * weights[size:-2], 2 * size, axis=0)
            return jnp.fft.irfft(tilted * spectrum, axis=0)[size - 1 :] / weights[size:-1]
    else:
        moves = size + jnp.arange(size + 1) - jnp.arange(size)[:, None]
        matrix = jnp.moveaxis(chances, 0, -1)[..., moves]

        def added(mass: Array) -> Array:
            return jnp.einsum("i...,...ij->j...", mass, matrix)

    def by_product(mass: Array, carries: Real) -> Array:
        moved = added(mass)
        return jnp.where(carries > 0, moved[1:], moved[:-1])

    return by_product


class Strip(NamedTuple):
    """The values of one sum by the age of its excursion. State i is the i-th above 0."""

    fraction: Real
    h: Real
    start: Real
    rounding: Real

    @classmethod
    def of(cls, side: Recursion, process: Process, start: Real = 0.0) -> Strip:
        k = side.reference
        return lax.stop_gradient(
            cls(k - jnp.floor(k), side.upper, start, rounding_per_sample(k, process))
        )

    @property
    def highest(self) -> Array:
        """The last state within the limit, unless a sample has the extra state after it."""
        return jnp.floor(self.h + tie_slack(1, self.h))

    def ends(self, age: Real) -> tuple[Array, Array]:
        """Return the greatest totals of counts, less floor(k) each, with sums up to 0 and to h."""
        slack = tie_slack(1, self.h) + jnp.minimum(age * self.rounding, WIDEST_SLACK)
        total = age * self.fraction - self.start + slack
        return jnp.floor(total), jnp.floor(total + self.h)

    def kind(self, age: Real) -> tuple[Array, Array]:
        """Return whether the sample after this age carries, and whether it has the extra state."""
        (before, _), (low, high) = self.ends(age), self.ends(age + 1)
        return low > before, high - low > self.highest

    def begun(self, size: int) -> Array:
        """Return the mass by state at the start of an excursion."""
        return 1.0 * (jnp.arange(size) == -self.ends(0.0)[0])


# Takes the mass by state and a sample's kind to the mass that goes on and the chance of a signal.
Advance = Callable[[Array, Real, Real], tuple[Array, Array]]


def advance_for(side: Recursion, process: Process, size: int, tilted: bool = False) -> Advance:
    """Return the function that takes one sample of an excursion."""
    strip, states = Strip.of(side, process), jnp.arange(size)
    chances, beyond = near_reference(process, side.sign, side.reference, size)
    chances = stored(chances)
    tilt = level_tilt(chances, strip.fraction, size) if tilted and uses_fft(size) else 0.0
    move, tails = move_for(chances, size, tilt), tails_of(chances, beyond)
    places = size + strip.highest.astype(int) - states + np.arange(3)[:, None]
    exits = stored(jnp.take(tails, places, mode="clip"))

    def advance(mass: Array, carries: Real, extra: Real) -> tuple[Array, Array]:
        inside = (states > 0) & (states <= strip.highest + extra)
        return move(mass, carries) * inside, exits[1 * carries + extra] @ mass

    return advance


def follow(
    strip: Strip,
    update: Callable[[State, Real, Real], State],
    state: State,
    going: Callable[[State, Array], Array],
    by_powers: bool,
) -> State:
    """Repeat a linear `update(state, *kind)` while `going(state, age)`; NaN if that never ends.

    With `by_powers`, samples of one kind are taken many at once, by powers of the update's matrix.
    """
    flat, unflatten = ravel_pytree(state)

    def step(age: Array, flat: Array) -> tuple[Array, Array]:
        return age + 1, ravel_pytree(update(unflatten(flat), *strip.kind(age)))[0]

    if by_powers:

        def matrix(kind: Array) -> Array:
            def row(unit: Array) -> Array:
                return ravel_pytree(update(unflatten(unit), kind >= 2, kind % 2 > 0))[0]

            return jax.vmap(row)(jnp.eye(len(flat)))

        first, spans = jax.vmap(matrix)(jnp.arange(4)), 2.0 ** np.arange(DOUBLINGS)
        powers = lax.scan(lambda power, _: (power @ power, power), first, length=DOUBLINGS)[1]

        def step(age: Array, flat: Array) -> tuple[Array, Array]:
            carries, extra = strip.kind(age)
            low, high = strip.ends(age + spans)
            gained = carries * (spans - 1)
            level = jnp.sum((low == low[0] + gained) & (high == high[0] + gained)) - 1
            return age + 2.0**level, flat @ powers[level, 2 * carries + extra]

    def onward(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        age, flat = step(*carry[:2])
        return age, flat, carry[2] + 1

    *_, flat, moves = lax.while_loop(
        lambda carry: going(unflatten(carry[1]), carry[0]) & (carry[2] < MOST_MOVES),
        onward,
        (jnp.zeros(()), flat, 0),
    )
    return unflatten(flat * jnp.where(moves < MOST_MOVES, 1.0, jnp.nan))


def is_open(mass: Array, age: Array, signal: Array) -> Array:
    """Return whether what is left of an excursion still matters."""
    left = jnp.abs(mass).sum()
    return (left * (1 + age) > jnp.maximum(1e-12 * signal, 1e-300)) & (left < 1e30)


def generating_functions(
    strip: Strip, advance: Advance, size: int, by_powers: bool, z: Real = 1.0
) -> Array:
    """Return the generating functions at z of the chances that an excursion lasts and signals."""

    def update(state: tuple[Array, Array], *kind: Real) -> tuple[Array, Array]:
        mass, totals = state
        moved, signal = advance(mass, *kind)
        return moved * z, totals + jnp.stack([mass.sum(), z * signal])

    state = strip.begun(size) * (strip.highest + 1 < size), jnp.zeros(2)
    mass, totals = follow(
        strip, update, state, lambda s, age: is_open(s[0], age, s[1][1]), by_powers
    )
    return totals * jnp.where(mass.sum() < 1, 1.0, jnp.nan)
