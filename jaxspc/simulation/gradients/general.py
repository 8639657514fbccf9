"""Gradients are estimated here for any chart on any process with a known density.

With the observations held fixed, a field of the process changes only their likelihood, and a field
of the chart only the statistic. The first gives a likelihood-ratio term. The second moves the
observation at which the chart just signals, and gives the term of perturbation analysis.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.core import Integer, Real
from jaxspc.processes import Process, change_in
from jaxspc.simulation.feed import is_nan
from jaxspc.simulation.gradients import edges
from jaxspc.simulation.gradients.stepping import Path, Stepper, StepperAt, floats_of, path_jacobian
from jaxspc.simulation.gradients.walks import first_shifted_samples
from jaxspc.simulation.paths import Purpose, change_times
from jaxspc.simulation.pool import RunLoop, run_pool, select
from jaxspc.simulation.random import Seed


class Counts(NamedTuple):
    """This counts a run's samples, and those followed by the long interval if there is one."""

    samples: Array
    longs: Array | None


def _counts(path: Path) -> Counts:
    return jax.tree.map(lambda count: count.astype(float), Counts(path.sample, path.longs))


class _Lane(NamedTuple):
    # It stays before the sample that ends the run.
    path: Path
    tangent: list[Array]
    ended: Array
    # The sum of the samples' scores, and their sums weighted by the counts before each.
    score: Array | None
    weighted: Array | None


class _Continuation(NamedTuple):
    """Paths that go on from `start`, with the random numbers of this run and purpose."""

    start: Path
    needed: Array
    run: Array
    purpose: Array
    first: Array | None


class _Runs(NamedTuple):
    """The runs of one estimate. `first` is each one's first sample after a change, or None."""

    model: StepperAt
    theta: Array
    seed: Seed
    run: Array
    first: Array | None
    max_steps: Integer

    def follow(self, scored: bool, stop: Array | None = None) -> _Lane:
        """Follow each run up to the sample that signals, or up to sample `stop`."""
        model, theta, seed, *_ = self
        stepper = model(theta)

        def make_loop(
            run: Array, inputs: tuple[Array | None, Array | None]
        ) -> RunLoop[_Lane, _Lane]:
            (first, stop), streams = inputs, seed.streams(run, Purpose.OBSERVATIONS)

            def advance(lane: _Lane) -> tuple[_Lane, Array]:
                x = stepper.draw(lane.path, streams, first)

                def effects(stepper: Stepper, path: Path) -> tuple[list[Array], Array | None]:
                    density = (
                        stepper.evaluate(lambda distribution: distribution.pdf(x), path, first)
                        if scored
                        else None
                    )
                    return floats_of(stepper.move(path, x, first)), jax.tree.map(jnp.log, density)

                tangent, score = path_jacobian(effects, model, theta, lane.path, lane.tangent)
                if scored:
                    weighted = jax.tree.map(
                        lambda total, count: total + score * count,
                        lane.weighted,
                        _counts(lane.path),
                    )
                    assert lane.score is not None and score is not None
                    lane = lane._replace(score=lane.score + score, weighted=weighted)
                path = stepper.move(lane.path, x, first)
                ends = ~is_nan(x) & (stepper.signals(path) if stop is None else path.sample >= stop)
                moved = lane._replace(path=path, tangent=tangent)
                goes_on = ~ends & (path.sample < self.max_steps) & ~is_nan(x)
                return select(ends, lane, moved)._replace(ended=ends), goes_on

            path = stepper.origin(seed, run)
            tangent = jax.jacfwd(lambda theta: floats_of(model(theta).origin(seed, run)))(theta)
            zero = jnp.zeros(theta.shape + run.shape) if scored else None
            weighted = jax.tree.map(lambda _: zero, _counts(path))
            start = _Lane(path, [jnp.moveaxis(x, -1, 0) for x in tangent], run < 0, zero, weighted)
            return RunLoop(start, self.max_steps > 0, advance, lambda lane: lane)

        return run_pool(make_loop, self.run.size, (self.first, stop))

    def finish(self, paths: list[Path], needed: list[Array]) -> Counts:
        """Return the final counts of these continuations, a row for each; NaN if cut off."""
        stepper = self.model(self.theta)

        def make_loop(_: Array, inputs: _Continuation) -> RunLoop[tuple[Path, Array], Counts]:
            start, needed, run, purpose, first = inputs
            streams = self.seed.streams(run, purpose)

            def advance(lane: tuple[Path, Array]) -> tuple[tuple[Path, Array], Array]:
                x = stepper.draw(lane[0], streams, first)
                path = stepper.move(lane[0], x, first)
                ends = stepper.signals(path)
                goes_on = ~ends & (path.sample - start.sample < self.max_steps) & ~is_nan(x)
                return (path._replace(longs=select(ends, lane[0].longs, path.longs)), ends), goes_on

            def record(lane: tuple[Path, Array]) -> Counts:
                return jax.tree.map(lambda x: jnp.where(lane[1], x, jnp.nan), _counts(lane[0]))

            return RunLoop((start, ~needed), needed, advance, record)

        rows = [
            _Continuation(
                path,
                wanted,
                self.run,
                jnp.full_like(self.run, Purpose.CONTINUATION + i),
                self.first,
            )
            for i, (path, wanted) in enumerate(zip(paths, needed, strict=True))
        ]
        inputs = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *rows)
        ends = run_pool(make_loop, len(rows) * self.run.size, inputs)
        return jax.tree.map(lambda count: count.reshape(len(rows), -1), ends)

    def inflow(self, margin: Callable[[Stepper, Path], Array], lane: _Lane, edge: Array) -> Array:
        """Return the rate at which probability crosses `edge` to where `margin` is negative."""
        stepper, exists = self.model(self.theta), jnp.isfinite(edge)
        x = jnp.where(exists, edge, 0.0)

        def after(stepper: Stepper, path: Path, x: Array = x) -> Array:
            return margin(stepper, stepper.move(path, x, self.first))

        rise = path_jacobian(after, self.model, self.theta, lane.path, lane.tangent)
        steepness = jax.jvp(lambda x: after(stepper, lane.path, x), (x,), (jnp.ones_like(x),))[1]
        density = stepper.evaluate(lambda distribution: distribution.pdf(x), lane.path, self.first)
        return jnp.where(exists & (rise != 0), -density * rise / jnp.abs(steepness), 0.0)


def _signal_margin(stepper: Stepper, path: Path) -> Array:
    return edges.signal_margin(stepper.dynamics, path.state, path.sample)


def _warning_margin(stepper: Stepper, path: Path) -> Array:
    assert stepper.sampling is not None
    return edges.warning_margin(stepper.dynamics, path.state, stepper.sampling.warning)


def _by_signal(runs: _Runs, last: _Lane, totals: Counts, continuations: int) -> Counts:
    """Return the rate at which the signal turns into a near miss, times the rest of the run."""
    stepper, path, first = runs.model(runs.theta), last.path, runs.first
    x = stepper.draw(path, runs.seed.streams(runs.run, Purpose.OBSERVATIONS), first)
    mean, sd = stepper.evaluate(lambda distribution: distribution.moments(), path, first)
    ends = edges.around_signal(
        lambda x: _signal_margin(stepper, stepper.move(path, x, first)), x, mean, sd
    )
    exists = jnp.isfinite(ends) & last.ended
    low, high = points = jnp.where(exists, ends, mean)

    def chance_of_stretch(distribution: Process) -> Array:
        upper = jnp.where(exists[0], distribution.sf(low), 1.0) - jnp.where(
            exists[1], distribution.sf(high), 0.0
        )
        lower = jnp.where(exists[1], distribution.cdf(high), 1.0) - jnp.where(
            exists[0], distribution.cdf(low), 0.0
        )
        return jnp.where(x > mean, upper, lower)

    chance = stepper.evaluate(chance_of_stretch, path, first)
    rates = jax.vmap(lambda end: runs.inflow(_signal_margin, last, end))(ends)
    rates = rates / jnp.where(chance > 0, chance, jnp.inf)
    missed = [stepper.move(path, point, first) for point in points]
    finished = runs.finish(missed * continuations, list(exists) * continuations)

    def term(later: Array, total: Array) -> Array:
        remains = later.reshape(continuations, 2, -1).mean(axis=0) - total
        return jnp.sum(rates * jnp.where(exists, remains, 0.0)[:, None], axis=0)

    return jax.tree.map(term, finished, totals)


def _by_warning(runs: _Runs, samples: Array) -> Array:
    """Return the rate at which short intervals turn long.

    It is the rate at one sample that is drawn at random, times the number of samples.
    """
    stepper, first = runs.model(runs.theta), runs.first
    u = runs.seed.streams(runs.run, Purpose.CHOICE).uniform(1)
    lane = runs.follow(False, jnp.ceil(u * jnp.nan_to_num(samples)).astype(jnp.int32))

    def margins(x: Array) -> tuple[Array, Array]:
        path = stepper.move(lane.path, x, first)
        return _warning_margin(stepper, path), _signal_margin(stepper, path)

    def rate(end: Array) -> Array:
        inside, signal = margins(end)
        # An end at the control limit belongs to the signal's own term.
        return runs.inflow(_warning_margin, lane, jnp.where(inside > signal, end, jnp.inf))

    mean, sd = stepper.evaluate(lambda distribution: distribution.moments(), lane.path, first)
    ends = edges.ends_of_interval(lambda x: jnp.maximum(*margins(x)), mean, sd)
    return samples * jax.vmap(rate)(ends).sum(axis=0)


def _others_ratio(top: Array, bottom: Array) -> Array:
    """Return a ratio of sums over the other runs, which is independent of a run's own score."""
    return (top.sum() - top) / (bottom.sum() - bottom)


def _by_likelihood(runs: _Runs, last: _Lane, totals: Counts) -> Counts:
    """Return each sample's score times the run's count from there on, less a baseline."""
    samples, source = totals.samples, runs.model(runs.theta).feed.source
    timing: Real = 0.0
    if (change := change_in(source)) and change.time_distribution():
        intervals = change_times(change, runs.seed, runs.run) / change.interval

        def log_density(theta: Array) -> Array:
            moved = change_in(runs.model(theta).feed.source)
            assert moved is not None
            return jnp.log(moved.interval * moved.time.pdf(intervals * moved.interval))

        timing = jax.jacfwd(log_density)(runs.theta).T

    def term(total: Array, weighted: Array) -> Array:
        assert last.score is not None
        baseline = _others_ratio(total * (samples + 1) / 2, samples)
        mean = _others_ratio(total, jnp.ones_like(total))
        return (total - baseline) * last.score - weighted + (total - mean) * timing

    return jax.tree.map(term, totals, last.weighted)


def sensitivities(
    model: StepperAt,
    theta: Array,
    seed: Seed,
    runs: int,
    max_steps: Integer,
    *,
    of_chart: bool,
    of_process: bool,
    continuations: int,
) -> tuple[Counts, Counts]:
    """Return each run's counts, and unbiased estimates of their means' derivatives."""
    run, source = jnp.arange(runs, dtype=jnp.int32), model(theta).feed.source
    first = first_shifted_samples(change, seed, run) if (change := change_in(source)) else None
    setting = _Runs(model, theta, seed, run, first, max_steps)
    last = setting.follow(of_process)
    totals = _counts(last.path._replace(sample=last.path.sample + 1))
    terms = [_by_likelihood(setting, last, totals)] if of_process else []
    if of_chart:
        terms.append(found := _by_signal(setting, last, totals, continuations))
        if found.longs is not None:
            terms[-1] = found._replace(longs=found.longs + _by_warning(setting, totals.samples))
    found = jax.tree.map(lambda *parts: sum(parts), *terms)
    return jax.tree.map(lambda x: jnp.where(last.ended, x, jnp.nan), (totals, found))
