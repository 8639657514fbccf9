"""A limit that allows for a baseline's error, whatever the shape of the data.

Rubin's (1981) Bayesian bootstrap draws distributions from which the baseline might have come, and
each needs a limit of its own. False alarms come from tails that a baseline has hardly seen, and
plain resamples never go beyond it. So each draw gets generalised Pareto tails.
"""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from jaxspc.charts.base import Chart
from jaxspc.core import RealArray
from jaxspc.design.problem import value_of
from jaxspc.exact.chain import Case
from jaxspc.exact.measures import ZeroState
from jaxspc.exact.solvers import solver_for
from jaxspc.numerics.roots import illinois
from jaxspc.processes.finite import SHORTEST, Empirical
from jaxspc.runtime import solve_at

ChartT = TypeVar("ChartT", bound=Chart)

SEED = 0
FEWEST_VALUES = 20
FEWEST_DRAWS = 400
GREATEST_PROBABILITY = 0.999
# The tails' shape is drawn from 0, which is exponential, up to this.
HEAVIEST_SHAPE = 0.2
# Where a standard exponential tail is cut into pieces.
TAIL_EDGES = np.array([0, 0.4, 0.8, 1.2, 1.6, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8.5, 10])
# The resolution of each draw's ARL, and how often it is computed.
NODES = 128
ROUNDS = 3


def _tail(excesses: np.ndarray, random: np.random.Generator, draws: int) -> list[np.ndarray]:
    """Return for each draw some distances beyond a threshold and their weights."""
    beyond, count = np.exp(-TAIL_EDGES), len(excesses)
    shares = -np.diff(beyond, append=0)
    means = -np.diff((TAIL_EDGES + 1) * beyond, append=0) / shares
    shape = random.uniform(1e-9, HEAVIEST_SHAPE, (draws, 1))
    error = (count / random.gamma(count, size=(draws, 1))) ** np.sqrt(1 + 2 * shape)
    scale = excesses.mean() * (1 - shape) * error
    return [scale * np.expm1(shape * means) / shape, shares * random.gamma(count, size=(draws, 1))]


def plausible(values: np.ndarray, draws: int) -> Empirical:
    """Return a batch of distributions from which these values might have come."""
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
    """Return the chart with a limit that gives an ARL of at least `arl0` with this probability.

    `values` are the baseline's observations, and the chart's own limit is the first guess.
    """
    if len(values) < FEWEST_VALUES or probability > GREATEST_PROBABILITY:
        raise ValueError(
            f"a guarantee by bootstrap needs at least {FEWEST_VALUES} samples and a probability of "
            f"at most {GREATEST_PROBABILITY}, got {len(values)} and {probability:g}"
        )
    draws = max(FEWEST_DRAWS, round(8 / (1 - probability)))
    name, case = chart.limit_field(), Case(chart, plausible(values, draws))
    solver = solver_for(ZeroState(), case, NODES).specialise(case)
    if not solver.algorithm.small_steps:
        raise ValueError(
            "a guarantee by bootstrap needs a CUSUM or an EWMA: a limit on single values depends "
            "on tails that the baseline has not seen"
        )

    def miss(log_limits: RealArray, _: None) -> tuple[RealArray, None]:
        # The log of the log ARL is nearly linear in the log of the limit, with a slope near 1.
        trial = case._replace(chart=chart.with_fields(**{name: np.exp(log_limits)}))
        arls, converged = solve_at(solver.unchecked, trial, NODES)
        # Only an ARL too long to be resolved fails, and such a draw needs no wider limit.
        arls = np.clip(np.where(converged, arls, np.inf), 1.01, 1e12)
        return np.log(np.log(arls) / np.log(arl0)), None

    start = np.full(draws, np.log(float(value_of(chart, name))))
    root = illinois(miss, start, 1.0, max_evaluations=ROUNDS, slope=1.0, nearly_linear=True)
    limit = np.exp(np.quantile(root.x, probability, method="weibull"))
    return chart.replace(**{name: float(limit)})
