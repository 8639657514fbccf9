"""A limit that allows for a baseline's error, whatever the shape of the data.

Rubin's (1981) Bayesian bootstrap draws distributions from which the baseline might have come, and
each needs a limit of its own. False alarms come from tails that a baseline has hardly seen, and
plain resamples never go beyond it. So each draw gets generalised Pareto tails.
"""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.exact.measures import Case, ZeroState
from jaxspc.exact.solvers import solver_for
from jaxspc.processes.finite import SHORTEST, Empirical
from jaxspc.runtime import solve_at

ChartT = TypeVar("ChartT", bound=Chart)

SEED, FEWEST_VALUES, FEWEST_DRAWS, SUREST = 0, 20, 400, 0.999
# The tails' shape is drawn from 0, which is exponential, up to this.
HEAVIEST = 0.2
# Where a standard exponential tail is cut into pieces.
TAIL_EDGES = np.array([0, 0.4, 0.8, 1.2, 1.6, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8.5, 10])
NODES, ROUNDS = 128, 3


def _tail(excesses: np.ndarray, random: np.random.Generator, draws: int) -> list[np.ndarray]:
    """For each draw, distances beyond a threshold and their weights."""
    beyond, count = np.exp(-TAIL_EDGES), len(excesses)
    shares = -np.diff(beyond, append=0)
    means = -np.diff((TAIL_EDGES + 1) * beyond, append=0) / shares
    shape = random.uniform(1e-9, HEAVIEST, (draws, 1))
    error = (count / random.gamma(count, size=(draws, 1))) ** np.sqrt(1 + 2 * shape)
    scale = excesses.mean() * (1 - shape) * error
    return [scale * np.expm1(shape * means) / shape, shares * random.gamma(count, size=(draws, 1))]


def plausible(values: np.ndarray, draws: int) -> Empirical:
    """A batch of distributions from which these values might have come."""
    random, values = np.random.default_rng(SEED), np.sort(values)
    outer = int(np.ceil(np.sqrt(len(values))))
    body, room = values[outer:-outer], SHORTEST - 2 * len(TAIL_EDGES)
    low, low_weights = _tail(body[0] - values[:outer], random, draws)
    high, high_weights = _tail(values[-outer:] - body[-1], random, draws)
    # Neighbours are merged until the list has the one length for which a program is compiled.
    cells = np.searchsorted(np.linspace(body[0], body[-1], room), body)
    counts = np.bincount(cells, minlength=room)
    middle = np.bincount(cells, body, room) / np.maximum(counts, 1)
    return Empirical(
        np.hstack([np.broadcast_to(middle, (draws, room)), body[0] - low, body[-1] + high]),
        np.hstack([random.gamma(counts, size=(draws, room)), low_weights, high_weights]),
    )


def bootstrapped(chart: ChartT, values: np.ndarray, arl0: float, probability: float) -> ChartT:
    """The chart with a limit that gives an ARL of `arl0` or more with this probability.

    `values` are the baseline's observations, and the chart's own limit is the first guess.
    """
    if len(values) < FEWEST_VALUES or probability > SUREST:
        raise ValueError(
            f"a guarantee by bootstrap needs at least {FEWEST_VALUES} samples and a probability of "
            f"at most {SUREST}, got {len(values)} and {probability:g}"
        )
    draws = max(FEWEST_DRAWS, round(8 / (1 - probability)))
    name, processes = chart.limit_field(), plausible(values, draws)
    solver = solver_for(ZeroState(), Case(chart, processes), NODES).specialise(
        Case(chart, processes)
    )
    if not solver.algorithm.small_steps:
        raise ValueError(
            "a guarantee by bootstrap needs a CUSUM or an EWMA: a limit on single values depends "
            "on tails that the baseline has not seen"
        )
    # Secant steps, since the log of the log ARL is nearly linear in the log of the limit.
    place = np.full(draws, np.log(float(getattr(chart.owner_of(name), name))))
    slope, last = np.ones(draws), None
    for _ in range(ROUNDS):
        case = Case(chart.with_fields(**{name: np.exp(place)}), processes)
        arls, converged = solve_at(solver.unchecked, case, NODES)
        # Only an ARL too long to be resolved fails, and such a draw needs no wider limit.
        miss = np.log(np.log(np.clip(np.where(converged, arls, np.inf), 1.01, 1e12)) / np.log(arl0))
        if last is not None:
            moved = place - last[0]
            slope = np.clip((miss - last[1]) / np.where(moved == 0, np.inf, moved), 0.3, 4)
        last, place = (place, miss), place - np.clip(miss / slope, -1, 1)
    limit = np.exp(np.quantile(place, probability, method="weibull"))
    return chart.replace(**{name: float(limit)})
