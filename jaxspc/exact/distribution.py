"""The run length's distribution, written once against the chain.

The chain is walked forward as a shape of mass 1 and a log survival, so both tails keep their
relative accuracy. Once the shape stops changing the run length is geometric, and any later
sample costs nothing more.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxspc.core import Bool, Model, Real, RealArray, is_double, parameter
from jaxspc.exact.chain import Chain, Step
from jaxspc.exact.measures import Case, Measure, Measured, steady, to_come
from jaxspc.numerics.absorbing import Dense, precision
from jaxspc.numerics.ties import resolution, tie_slack
from jaxspc.processes import Process

SQUARINGS = 6
MOST_MOVES = 200_000
KINDS = ("log_sf", "cdf", "sf", "pmf", "quantile")


class Points(Model):
    """These are sample numbers or probabilities in rising order, all asked of one distribution.

    Negative values at the end are padding. `kind` is an index into `KINDS`.
    """

    values: RealArray = parameter(axes=1)
    kind: Real | None = parameter(optional=True)


class _WalkState(NamedTuple):
    """This is the state of the walk after `sample` samples.

    Attributes:
        shape: the distribution of the chain's state, given no signal so far.
        log_survival: the log probability of no signal so far.
        log_rate: the log probability of passing one more sample, once `mixed`.
        mixed: whether the shape has stopped changing.
        moves: how many steps, of one sample or of many, have been taken.
    """

    sample: Array
    shape: Array
    log_survival: Array
    log_rate: Array
    mixed: Array
    moves: Array
    resolved: Array


def _move(
    place: _WalkState, step: Step, samples: int, settled: bool, least_log_survival: float
) -> _WalkState:
    """Return the state after a step that spans `samples` samples."""
    pushed, hazard = step.matrix.push(place.shape), place.shape @ step.exit
    passing = pushed.sum()
    log_passing = jnp.where(hazard < 0.5, jnp.log1p(-hazard), jnp.log(jnp.maximum(passing, 0)))
    shape = jnp.where(passing > 0, pushed / passing, place.shape)
    log_rate, log_survival = log_passing / samples, place.log_survival + log_passing
    # Rounding noise grows with the chain's condition, as does the time that it takes to mix.
    tolerance = precision(1e-13, 1e-6) * jnp.minimum(1 + (place.moves / 200) ** 2, 1e4)
    mixed = (jnp.abs(shape - place.shape).sum() <= tolerance) & (
        jnp.abs(log_rate - place.log_rate) <= tolerance * jnp.abs(log_rate)
    )
    mixed = (mixed & settled) | ~(log_survival > least_log_survival)
    resolved = place.resolved & step.resolved & (place.moves < MOST_MOVES)
    return _WalkState(
        place.sample + samples, shape, log_survival, log_rate, mixed, place.moves + 1, resolved
    )


def _strides(step: Step) -> list[tuple[Step, int]]:
    """Return steps and the samples that they span: the 64th power if it is cheap, then the step."""
    if not isinstance(step.matrix, Dense) or len(step.exit) > 600:
        return [(step, 1)]

    def square(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, exit = pair
        return matrix @ matrix, exit + matrix @ exit

    matrix, exit = lax.fori_loop(0, SQUARINGS, square, (step.matrix.entries, step.exit))
    return [(step._replace(matrix=Dense(matrix), exit=exit), 2**SQUARINGS), (step, 1)]


class _Walk:
    """A walk follows a chain down to `least_log_survival`, which by default is past underflow."""

    def __init__(self, chain: Chain, process: Process, least_log_survival: float = -800.0) -> None:
        self.chain, self.process, self.least_log_survival = chain, process, least_log_survival
        self.settled = chain.step(process, None)
        self.strides = _strides(self.settled)

    def start(self) -> _WalkState:
        zero, resolved = jnp.zeros(()), jnp.asarray(self.settled.resolved)
        return _WalkState(
            zero, self.chain.start(), zero, zero + 1, jnp.array(False), zero, resolved
        )

    def onward(
        self, place: _WalkState, allowed: Callable[[_WalkState, Real, Array], Array]
    ) -> _WalkState:
        """Move while `allowed(place, samples, hazard)` holds and the shape still changes."""
        chain = self.chain

        def is_unfinished(place: _WalkState) -> Array:
            return ~place.mixed & place.resolved

        def past_lead_in(place: _WalkState) -> Bool:
            return True if chain.settles is None else place.sample >= chain.settles

        if chain.settles is not None:

            def early(carry: tuple[_WalkState, Array]) -> tuple[_WalkState, Array]:
                place, _ = carry
                step = chain.step(self.process, place.sample + 1)
                go = allowed(place, 1, place.shape @ step.exit)
                moved = _move(place, step, 1, False, self.least_log_survival)
                return jax.tree.map(lambda a, b: jnp.where(go, a, b), moved, place), go

            def is_early(carry: tuple[_WalkState, Array]) -> Array:
                place, has_moved = carry
                return has_moved & is_unfinished(place) & ~past_lead_in(place)

            place, _ = lax.while_loop(is_early, early, (place, jnp.array(True)))

        def repeat(place: _WalkState, step: Step, samples: int) -> _WalkState:
            def should_continue(place: _WalkState) -> Array:
                hazard = place.shape @ step.exit
                # A stride that almost nothing survives would underflow.
                is_representable = samples == 1 or step.matrix.push(place.shape).sum() > precision(
                    1e-100, 1e-10
                )
                return (
                    is_unfinished(place)
                    & past_lead_in(place)
                    & is_representable
                    & allowed(place, samples, hazard)
                )

            return lax.while_loop(
                should_continue,
                lambda place: _move(place, step, samples, True, self.least_log_survival),
                place,
            )

        for step, samples in self.strides:
            place = repeat(place, step, samples)
        return place

    def to_sample(self, place: _WalkState, sample: Real) -> _WalkState:
        """Move on to a sample, or until the shape stops changing."""
        return self.onward(place, lambda place, samples, _: place.sample + samples <= sample)

    def hazard(self, place: _WalkState) -> Array:
        """Return the probability of a signal at the next sample, given none so far."""
        exit = self.settled.exit
        if self.chain.settles is not None:
            early = self.chain.step(self.process, place.sample + 1).exit
            exit = jnp.where(place.sample < self.chain.settles, early, exit)
        return jnp.clip(place.shape @ exit, 0, 1)


def points_of(case: Case) -> Points:
    """Return the query of a case for `Distribution`."""
    return cast(Points, case.query)


@dataclass(frozen=True)
class Distribution(Measure):
    """This measures one of `KINDS` at each of the case's `Points`, all from one walk.

    With `kind` None the points say which, so that one program serves them all. A quantile is the
    least number of samples whose cdf is at least p.
    """

    kind: str | None = None
    is_padded: bool = False
    is_mean: ClassVar[bool] = False

    def shape(self, case: Case) -> tuple[int, ...]:
        return np.shape(points_of(case).values)[-1:]

    def _pick(self, case: Case, kind: str, chosen: Callable[[], Array], other: ArrayLike) -> Array:
        """Return `chosen()` if this `kind` is asked for, and otherwise `other`."""
        if self.kind is not None:
            return chosen() if self.kind == kind else cast(Array, other)
        return jnp.where(points_of(case).kind == KINDS.index(kind), chosen(), other)

    def _visit(
        self, case: Case, walk: _Walk, place: _WalkState, point: Array
    ) -> tuple[_WalkState, Array]:
        """Walk on to one point, and return the new state and the answer there."""
        pick = partial(self._pick, case)
        passed = pick("pmf", lambda: jnp.maximum(point - 1, 0), point)
        p = pick("quantile", lambda: point, 0.5)
        # A cdf that misses p by rounding alone, of the walk or of p itself, has reached it.
        level = jnp.log1p(-p)
        level = level + tie_slack(level) + resolution() / 2 * p / (1 - p)

        def allowed(place: _WalkState, samples: Real, hazard: Array) -> Array:
            is_short = lambda: place.log_survival + jnp.log1p(-hazard) > level  # noqa: E731
            return pick("quantile", is_short, place.sample + samples <= passed)

        def quantile() -> Array:
            further = jnp.ceil((place.log_survival - level) / jnp.abs(place.log_rate))
            further = jnp.where(place.mixed & (p > 0), jnp.maximum(further, 1), 1)
            return lax.stop_gradient(jnp.where(p == 1, jnp.inf, place.sample + further))

        place = walk.onward(place, allowed)
        gap = passed - place.sample
        log_sf = place.log_survival + jnp.where(gap > 0, gap * place.log_rate, 0.0)
        underflows = log_sf < -800
        value = jnp.exp(log_sf)
        value = pick("pmf", lambda: value * walk.hazard(place) * (point > 0), value)
        value = jnp.where(underflows, 0.0, value)
        value = pick("cdf", lambda: jnp.where(underflows, 1.0, 0 - jnp.expm1(log_sf)), value)
        return place, pick("quantile", quantile, pick("log_sf", lambda: log_sf, value))

    def __call__(self, chain: Chain, case: Case) -> Measured:
        walk, points = _Walk(chain, steady(case.source)), points_of(case).values

        def answer(index: Array, state: tuple[_WalkState, Array]) -> tuple[_WalkState, Array]:
            place, answers = state
            place, value = self._visit(case, walk, place, cast(Array, points)[index])
            return place, lax.dynamic_update_index_in_dim(answers, value, index, 0)

        count = jnp.sum(points >= 0) if self.is_padded else len(points)
        place, answers = lax.fori_loop(0, count, answer, (walk.start(), jnp.zeros(len(points))))
        return Measured(answers, place.resolved)


class _PartialSums(NamedTuple):
    """This holds the mass after `sample` samples, and the factorial moments summed so far."""

    sample: Array
    mass: Array
    sums: Array


@dataclass(frozen=True)
class CentralMoment(Measure):
    """This measures the variance (`order` 2) or the third central moment."""

    order: int
    is_mean: ClassVar[bool] = False

    def __call__(self, chain: Chain, case: Case) -> Measured:
        # sums[r] is E[choose(L - 1, r + 1)], the sum over n >= 1 of choose(n - 1, r) P(L > n).
        def choose(n: Array) -> Array:
            return jnp.array([jnp.ones_like(n), n, n * (n - 1) / 2])

        def early(state: _PartialSums) -> _PartialSums:
            sample, mass, sums = state
            mass = chain.step(steady(case.source), sample + 1).matrix.push(mass)
            return _PartialSums(sample + 1, mass, sums + choose(sample) * mass.sum())

        state = _PartialSums(jnp.zeros(()), chain.start(), jnp.zeros(3))
        if chain.settles is not None:
            state = lax.while_loop(
                lambda s: chain.is_early(s.sample) & (s.mass.sum() > precision(1e-200, 1e-30)),
                early,
                state,
            )
        sample, mass, sums = state
        step = chain.step(steady(case.source), None)

        def deepen(values: Array, _: None) -> tuple[Array, Array]:
            totals = step.totals(step.matrix.apply(values))
            return totals.by_state(), totals.under(mass)

        _, tails = lax.scan(deepen, jnp.ones(chain.states), length=3)
        mean = sums[0] + tails[0]
        pairs = sums[1] + tails[1] + sample * tails[0]
        triples = sums[2] + tails[2] + sample * tails[1] + choose(sample)[2] * tails[0]
        second, third = 2 * pairs + mean, 6 * triples + 6 * pairs + mean
        value = second - mean**2 if self.order == 2 else third - 3 * mean * second + 2 * mean**3
        overflows = mean**self.order * 6 == jnp.inf
        # The moment is a difference, of which float32 may keep too few digits.
        largest = second if self.order == 2 else third
        kept = is_double() or overflows | (jnp.abs(value) * 1e-3 >= 4 * resolution() * largest)
        return Measured(jnp.where(overflows, jnp.inf, value), step.resolved & (mean > -1) & kept)


@dataclass(frozen=True)
class Delay(Measure):
    """This measures E[L - q + 1 | L >= q] for a change just before sample q."""

    def __call__(self, chain: Chain, case: Case) -> Measured:
        # The delay is conditional, so the shape counts however unlikely it is to get this far.
        walk = _Walk(chain, steady(case.in_control), least_log_survival=-jnp.inf)
        place = walk.to_sample(walk.start(), cast(Real, case.query) - 1)
        found = to_come(chain, case, place.shape, place.sample, None)
        # A chart without memory has one shape. Any other's is lost if no mass is left.
        known = chain.states == 1 or place.log_survival > -jnp.inf
        return found._replace(resolved=found.resolved & place.resolved & known)
