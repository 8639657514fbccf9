"""Smoothed perturbation analysis: a gradient as the rates of jumps times the sizes of those jumps.

A path's totals jump where an observation passes a boundary, and where the time of the change
passes a sample. Each rate comes from the nominal path, and each size from a further path.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.core import Bool, Integer
from jaxspc.processes import Change
from jaxspc.simulation.gradients.nominal import Crossing, WalkerAt, follow, position_jacobian
from jaxspc.simulation.gradients.walks import (
    Departure,
    Position,
    Totals,
    Walker,
    finish,
    first_shifted_samples,
    totals_at,
)
from jaxspc.simulation.paths import Purpose
from jaxspc.simulation.random import Seed

SIDES = ("right", "left")
COUPLINGS = ("one-to-one", "cut-and-paste")


class Sensitivities(NamedTuple):
    """Each run's totals, and unbiased estimates of their means' derivatives, by parameter.

    Runs are the last axis. A run that was cut off, or met a NaN, is NaN.
    """

    totals: Totals
    derivatives: Totals


def _crossing_rates(model: WalkerAt, theta: Array, crossing: Crossing) -> Array:
    """Return the rate, in each parameter, at which signals turn into near misses."""

    def chance(walker: Walker, position: Position) -> Array:
        safe = walker.safe_range(position)
        above = walker.chance_above(safe.high, position, crossing.seen)
        below = walker.chance_below(safe.low, position, crossing.seen)
        return jnp.where(crossing.upper, above, below)

    rates = -position_jacobian(chance, model, theta, crossing.point)
    return jnp.where(crossing.weight == 0, 0.0, crossing.weight * rates)


def _change_at(model: WalkerAt, theta: Array) -> Change:
    change = model(theta).change
    assert change is not None
    return change


def _timing_rates(model: WalkerAt, theta: Array, first_shifted: Array, side: str) -> Array:
    """Return the rate at which the change moves to before a sample, given its own interval.

    That sample is the last before the change for the right-hand estimator, else the next.
    """
    sample = first_shifted - 1 if side == "right" else first_shifted

    def chance_before(theta: Array) -> Array:
        change = _change_at(model, theta)
        return change.time.cdf(jnp.maximum(sample, 1) * change.interval)

    change = _change_at(model, theta)
    time, end = change.time, first_shifted * change.interval
    start = jnp.maximum(first_shifted - 1, 1) * change.interval
    early = time.cdf(end) - jnp.where(first_shifted > 1, time.cdf(start), 0.0)
    late = jnp.where(first_shifted > 1, time.sf(start), 1.0) - time.sf(end)
    chance = jnp.where(time.cdf(end) < 0.5, early, late)
    return jnp.where((sample > 0) & (chance > 0), jax.jacfwd(chance_before)(theta).T / chance, 0.0)


def _timing_by_score(model: WalkerAt, theta: Array, first_shifted: Array, totals: Totals) -> Totals:
    """Estimate the effect of the change's timing on a whole cycle, by the likelihood ratio.

    A coupled path's noise would be weighted by the number of samples before the change. Here that
    weight falls on the count of those samples alone, which moves by exactly one.
    """
    right, left = (_timing_rates(model, theta, first_shifted, side) for side in SIDES)

    def by_score(total: Array) -> Array:
        return (left - right) * (total - total.mean()) * total.size / (total.size - 1)

    assert totals.false_alarms is not None
    return Totals(
        by_score(totals.samples - first_shifted) - right, by_score(totals.false_alarms), None
    )


def _mean_totals(
    walker: Walker, seed: Seed, groups: dict[str, list[Departure]], max_steps: Integer
) -> dict[str, Totals]:
    """Follow all paths in one pool, and average each run's totals within each group."""
    paths = [path for group in groups.values() for path in group]
    together = jax.tree.map(lambda *parts: jnp.concatenate(parts), *paths)
    totals = finish(walker, seed, together, max_steps)
    means, done = {}, 0
    for name, group in groups.items():
        rows = slice(done, done := done + len(group))
        means[name] = jax.tree.map(
            lambda total, rows=rows: total.reshape(len(paths), -1)[rows].mean(axis=0), totals
        )
    return means


def sensitivities(
    model: WalkerAt,
    theta: Array,
    seed: Seed,
    runs: int,
    side: str,
    max_steps: Integer,
    cut_and_paste: Bool = True,
    continuations: int = 1,
) -> Sensitivities:
    """Simulate `runs` runs of `model(theta)`; with `max_steps` 0, none.

    A walker that restarts needs `side="left"`, and couples no paths.
    """
    walker, run = model(theta), jnp.arange(runs, dtype=jnp.int32)
    change, no_splice = walker.change, None
    first: Array | None = None
    if change:
        first, no_splice = first_shifted_samples(change, seed, run), jnp.zeros_like(run)
    totals, crossing, wait_derivatives = follow(model, theta, seed, runs, side, first, max_steps)

    def from_boundary(signal: bool, number: int) -> Departure:
        safe = walker.safe_range(crossing.point.position)
        edge = jnp.where(crossing.weight > 0, jnp.where(crossing.upper, safe.high, safe.low), 0.0)
        position, ends = walker.step(
            crossing.point.position, crossing.seen._replace(x=edge), forced=signal
        )
        purpose = jnp.full_like(run, Purpose.CONTINUATION + number)
        return Departure(position, ~ends & (crossing.weight > 0), run, purpose, first, no_splice)

    paths = {"missed": [from_boundary(False, number) for number in range(continuations)]}
    if walker.restarts:
        paths["signalled"] = [from_boundary(True, number) for number in range(continuations)]
    move = -1 if side == "right" else 1
    random_time = change is not None and change.time_distribution() is not None
    if random_time and not walker.restarts:
        assert first is not None
        differs = (first + move > 0) & (totals.samples >= jnp.minimum(first, first + move))
        splice = jnp.full_like(run, -move * cut_and_paste)
        purpose = jnp.full_like(run, Purpose.OBSERVATIONS)
        origin = walker.origin(run.shape)
        paths["moved"] = [Departure(origin, differs, run, purpose, first + move, splice)]

    ends = _mean_totals(walker, seed, paths, max_steps)
    signalled = ends.get("signalled") or totals_at(paths["missed"][0].position)
    rates = _crossing_rates(model, theta, crossing)
    found = jax.tree.map(lambda missed, hit: rates * (missed - hit), ends["missed"], signalled)
    if "moved" in paths:
        assert first is not None
        timing = -move * _timing_rates(model, theta, first, side)
        found = jax.tree.map(
            lambda derivative, moved, total: (
                derivative + timing * jnp.where(differs, moved - total, 0.0)
            ),
            found,
            ends["moved"],
            totals,
        )
    elif random_time:
        assert first is not None
        found = jax.tree.map(jnp.add, found, _timing_by_score(model, theta, first, totals))
    if wait_derivatives is not None:
        found = found._replace(waited=found.waited + wait_derivatives)
    invalid = jnp.isnan(totals.samples)
    return Sensitivities(totals, jax.tree.map(lambda x: jnp.where(invalid, jnp.nan, x), found))
