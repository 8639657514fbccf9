"""Follows the nominal path with its statistics' derivatives, and picks one crossing of a limit."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.core import Integer
from jaxspc.simulation.gradients.walks import (
    ChartedValue,
    Position,
    Totals,
    Walker,
    marked,
    totals_at,
    unmarked,
)
from jaxspc.simulation.paths import Purpose
from jaxspc.simulation.pool import RunLoop, run_pool, select
from jaxspc.simulation.random import Seed, Streams

Result = TypeVar("Result")
# Builds the walker from the vector of the parameters in which to differentiate.
WalkerAt: TypeAlias = Callable[[Array], Walker]


class Point(NamedTuple):
    """A position, and its statistics' derivatives with the parameters as their first axis."""

    position: Position
    tangent: tuple[Array, ...]


def position_jacobian(
    function: Callable[[Walker, Position], Result], model: WalkerAt, theta: Array, point: Point
) -> Result:
    """Return the derivatives of a function of the position, with past random numbers fixed."""

    def at(theta: Array, state: tuple[Array, ...]) -> Result:
        return function(model(theta), point.position._replace(state=state))

    def along(direction: Array, tangent: tuple[Array, ...]) -> Result:
        return jax.jvp(at, (theta, point.position.state), (direction, tangent))[1]

    return jax.vmap(along)(jnp.eye(theta.size), point.tangent)


class Crossing(NamedTuple):
    """A crossing is the sample after `point`, placed exactly on the upper or lower boundary.

    The rate at which the chance of passing that boundary changes, times `weight`, is unbiased for
    the sum of such rates over the samples and boundaries of a run.
    """

    point: Point
    seen: ChartedValue
    upper: Array
    weight: Array


class Nominal(NamedTuple):
    """This holds the nominal paths' totals, and the crossing that was picked in each."""

    totals: Totals
    crossing: Crossing
    # The derivatives of the sum of `Walker.expected_wait` along the path.
    wait_derivatives: Array | None


class _Choice(NamedTuple):
    """The boundary picked so far, and the sum of the densities at all boundaries so far."""

    point: Point
    # Positive for the upper boundary, negative for the lower.
    density: Array
    density_sum: Array


class _Lane(NamedTuple):
    # It stays before the sample that ends the path, and is then `marked`.
    point: Point
    choice: _Choice | None
    wait_derivatives: Array | None


def _choose(choice: _Choice, walker: Walker, point: Point, seen: ChartedValue, u: Array) -> _Choice:
    """Keep one boundary of one sample by reservoir sampling, in proportion to its density."""
    safe = walker.safe_range(point.position)
    low, high = (
        jnp.where(safe.is_empty(), 0.0, walker.density(end, point.position, seen)) for end in safe
    )
    total = choice.density_sum + low + high
    new = _Choice(point, jnp.where(u * total < high, high, -low), total)
    return select(u * total < high + low, new, choice._replace(density_sum=total))


def follow(
    model: WalkerAt,
    theta: Array,
    seed: Seed,
    runs: int,
    side: str,
    first_shifted: Array | None,
    max_steps: Integer,
) -> Nominal:
    """Simulate the runs. `first_shifted` gives each one's first sample after the change."""
    walker = model(theta)

    def observe(
        walker: Walker, position: Position, streams: Streams, first: Array | None
    ) -> ChartedValue:
        sample = position.sample + 1
        return walker.observe(streams, sample, None if first is None else sample >= first)

    def make_loop(run: Array, first: Array | None) -> RunLoop[_Lane, _Lane]:
        streams = seed.streams(run, Purpose.OBSERVATIONS)
        choices = seed.streams(run, Purpose.CHOICE)

        def next_state(walker: Walker, position: Position) -> tuple[Array, ...]:
            return walker.step(position, observe(walker, position, streams, first))[0].state

        def advance(lane: _Lane) -> tuple[_Lane, Array]:
            point, choice, wait_derivatives = lane
            seen = observe(walker, point.position, streams, first)
            position, ends = walker.step(point.position, seen)
            if choice is not None:
                choice = _choose(choice, walker, point, seen, choices.uniform(position.sample))
            if wait_derivatives is not None:
                wait_derivatives += position_jacobian(
                    lambda w, p: w.expected_wait(p, seen), model, theta, point
                )
            moved = Point(position, position_jacobian(next_state, model, theta, point))
            goes_on = ~ends & (position.sample < max_steps) & ~jnp.isnan(seen.x)
            stopped = point._replace(position=marked(point.position, ends))
            return _Lane(select(ends, stopped, moved), choice, wait_derivatives), goes_on

        origin = walker.origin(run.shape)
        tangent = jax.jacfwd(lambda theta: model(theta).origin(run.shape).state)(theta)
        point = Point(origin, tuple(leaf.T for leaf in tangent))
        zero = jnp.zeros(run.shape)
        choice = _Choice(point, zero, zero) if side == "left" else None
        wait_derivatives = jnp.zeros(theta.shape + run.shape) if walker.sampling else None
        return RunLoop(_Lane(point, choice, wait_derivatives), max_steps > 0, advance, record)

    def record(lane: _Lane) -> _Lane:
        if lane.choice is None:
            return lane
        return lane._replace(point=Point(lane.point.position._replace(state=()), ()))

    last = run_pool(make_loop, runs, first_shifted)
    position, signalled = unmarked(last.point.position)
    totals = totals_at(position)
    totals = totals._replace(samples=totals.samples + 1)
    totals = jax.tree.map(lambda total: jnp.where(signalled, total, jnp.nan), totals)

    point = Point(position, last.point.tangent) if last.choice is None else last.choice.point
    streams = seed.streams(jnp.arange(runs), Purpose.OBSERVATIONS)
    seen = observe(walker, point.position, streams, first_shifted)
    if last.choice is None:
        # The right-hand estimator conditions on the side to which the run signalled.
        safe = walker.safe_range(point.position)
        upper = seen.x > safe.high
        above = walker.chance_above(safe.high, point.position, seen)
        chance = jnp.where(upper, above, walker.chance_below(safe.low, point.position, seen))
        weight = jnp.where(safe.is_empty() | (chance == 0), 0.0, 1 / chance)
        weight = jnp.where(jnp.isnan(safe.high), jnp.nan, weight)
    else:
        upper, density = last.choice.density > 0, jnp.abs(last.choice.density)
        weight = last.choice.density_sum / jnp.where(density > 0, density, 1.0)
    crossing = Crossing(point, seen, upper, jnp.where(signalled, weight, 0.0))
    return Nominal(totals, crossing, last.wait_derivatives)
