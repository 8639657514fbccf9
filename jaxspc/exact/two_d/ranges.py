"""Pilot paths find the range of a state that its limits do not bound.

A fixed set of pilot paths is driven by observations that are more spread out than the real ones.
A path that would signal is drawn back towards the start, so the range is continuous in the fields.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Real, is_double, is_user_defined
from jaxspc.processes import Process

State = tuple[Real, ...]
Limits = tuple[Real | None, ...]
PATHS = 192
SCORES = np.linspace(-7, 7, 57)


def is_plain_normal(process: Process) -> bool:
    """Return whether a process is the built-in normal, whose density a method may write out."""
    return process.is_gaussian and not is_user_defined(process)


def spread_at(size: int) -> float:
    """Return the spread of the pilot observations, in real ones. Finer chains reach further."""
    return 1.32 + 0.11 * max(np.log2(size / 480), 0)


@cache
def _scores(samples: int) -> np.ndarray:
    # The legacy generator's stream is frozen, so results do not change with NumPy's version.
    scores = np.random.RandomState(0).standard_normal((samples, PATHS // 2))
    # Quiet paths find the low end of a statistic such as a variance.
    scores[:, ::6] *= 0.3
    return np.concatenate([scores, -scores], axis=1)


def normal_scores(size: int) -> np.ndarray:
    """Return the pilot paths' standard normal noise, by sample and path."""
    return spread_at(size) * _scores(int(6 * size**0.5))


def by_turns(values: Sequence[Real], size: int) -> Real:
    """Mix one value for each process: a path has the first for a while, and then the other."""
    if len(values) == 1:
        return values[0]
    samples = len(normal_scores(size))
    is_early = np.arange(samples)[:, None] < (np.arange(PATHS) * 7 % 9 - 1) * samples // 6
    return jnp.where(is_early ^ (np.arange(PATHS) % 4 == 0), values[-1], values[0])


def draws(processes: Sequence[Process], size: int) -> Array:
    """Return the pilot paths' observations."""
    scores = normal_scores(size)

    def from_process(process: Process) -> Real:
        if is_plain_normal(process):
            mean, sd = process.moments()
            return mean + sd * scores
        kept = SCORES if is_double() else SCORES.clip(-4.5, 4.5)
        levels = np.array([math.erfc(-score / 2**0.5) / 2 for score in kept])
        return process.quantile(levels)[np.searchsorted(SCORES[:-1] + 0.125, scores)]

    by_process = [from_process(lax.stop_gradient(process)) for process in processes]
    return jnp.asarray(by_turns(by_process, size))


def visited(
    move: Callable[[State, Array], State], start: State, lower: Limits, upper: Limits, noise: Array
) -> Array:
    """Return the pilot paths' states, by coordinate and without derivatives."""
    # Half of the paths start again now and then, as the first samples are unlike the rest.
    sample, path = np.ogrid[: len(noise), :PATHS]
    kept = 1.0 * (((sample + 1) % (8 + path // 4) > 0) | (path % 2 == 0))

    def advance(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        moved, share = move(tuple(state), inputs[0]), jnp.ones(PATHS)
        for value, origin, low, high in zip(moved, start, lower, upper, strict=True):
            for limit, side in ((low, -1), (high, 1)):
                if limit is not None:
                    room = jnp.clip((limit - origin) / (value - origin), 0, share)
                    share = jnp.where(side * (value - limit) > 0, room, share)
        state = lax.stop_gradient(origins + share * (jnp.stack(moved) - origins))
        return origins + inputs[1] * (state - origins), state

    origins = lax.stop_gradient(jnp.array(start, float))[:, None] + jnp.zeros(PATHS)
    states = lax.scan(advance, origins, (noise, kept))[1]
    return lax.stop_gradient(jnp.moveaxis(states, 1, 0))


def extent(values: Array) -> Array:
    """Return the least and the greatest value, a little apart if they are equal."""
    low, high = values.min(), values.max()
    return jnp.stack([low, jnp.maximum(high, low + 1e-4 * abs(low) + 1e-15)])


def share_outside(*places: Array) -> Array:
    """Return the share of a landing that a coarse chain loses, as its places leave [0, 1].

    A fine chain puts it on the edge of the range. So the two agree only if the range is enough.
    """
    return jnp.minimum(4 * sum(jnp.maximum(abs(place - 0.5) - 0.5, 0) for place in places), 1)
