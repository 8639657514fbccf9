"""The zero-state ARL of a CUSUM on counts, exact for any reference value.

After j samples of an excursion the sum is a whole number minus j k. So it takes one of about h
values, however fine the lattice of k is, and excursions can be followed until they have ended.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxspc.charts.dynamics import Recursion
from jaxspc.exact.chain import Observed
from jaxspc.nouns import Value
from jaxspc.numerics.absorbing import precision
from jaxspc.processes import Process

SIZES = (16, 32, 64, 128, 256, 512, 1024, 2048)
SLACK = 1e-10


def _one_side(side: Recursion, process: Process, size: int, head_start: bool) -> tuple[Array, ...]:
    """The ARL from 0, and the ARL from the start as a multiple of it."""
    observed, k, h = Observed(process, side.sign), side.reference, side.upper
    # Counts are tabled from `base` up; state i holds the i-th positive value of the sum.
    base = jnp.floor(k) - size - 1
    mass_of = observed.pdf(base + jnp.arange(2 * size + 4))
    beyond = lax.cumsum(mass_of, reverse=True) + observed.above(base + 2 * size + 3)
    states = jnp.arange(size + 1)
    spread = mass_of[size + 1 + states - states[:size, None]]

    def excursion(start: Value, needed: Value) -> tuple[Array, Array]:
        def whole_part(samples: Value) -> Array:
            return jnp.ceil(start - samples * k - SLACK) - 1

        def advance(state: tuple) -> tuple:
            samples, mass, length, signal = state
            # The least count that keeps the state's index: floor(k), or one more.
            carry = whole_part(samples) - whole_part(samples + 1) > jnp.floor(k)
            lowest = start - (samples + 1) * k - whole_part(samples + 1)
            top = jnp.floor(h - lowest + SLACK).astype(int)
            moved = mass @ spread
            moved = jnp.where(states[:size] <= top, jnp.where(carry, moved[1:], moved[:-1]), 0.0)
            tail = beyond[size + 2 + top + carry - states[:size]]
            return samples + 1, moved, length + moved.sum(), signal + jnp.sum(mass * tail)

        def going(state: tuple) -> Array:
            samples, mass, _, signal = state
            left = mass.sum() * (1 + samples)
            return (
                needed
                & (left > precision(1e-12, 1e-6) * signal)
                & (left > precision(1e-300, 1e-30))
            )

        # The start may be 0, just below the first state, so its step is taken apart.
        lowest = start - k - whole_part(1.0)
        top = jnp.floor(h - lowest + SLACK)
        first = jnp.round(lowest + k - start)
        mass = jnp.where(states[:size] <= top, observed.pdf(first + states[:size]), 0.0)
        begun = jnp.ones(()), mass, 1 + mass.sum(), observed.above(first + top)
        return lax.while_loop(going, advance, begun)[2:]

    length, signal = excursion(0.0, h < size - 1)
    arl = length / signal
    if not head_start:
        return arl, jnp.ones(())
    length, signal = excursion(side.start, (h < size - 1) & (side.start > 0))
    return arl, jnp.where(side.start > 0, length / arl + 1 - signal, 1.0)


def zero_state_arl(
    sides: tuple[Recursion, ...], process: Process, size: int, head_start: bool
) -> tuple[Array, Array]:
    """The ARL of one side or two, and whether it holds."""
    arls, ratios = zip(*(_one_side(s, process, size, head_start) for s in sides), strict=True)
    fits = sides[0].upper < size - 1
    if len(sides) == 1:
        return arls[0] * ratios[0], fits
    separable = (
        2 * sides[0].start <= sides[0].upper + sides[0].reference + sides[1].reference + SLACK
    )
    return (ratios[0] + ratios[1] - 1) / (1 / arls[0] + 1 / arls[1]), fits & separable
