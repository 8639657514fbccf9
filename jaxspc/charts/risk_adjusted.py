"""This module defines the risk-adjusted CUSUM."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from jaxspc.charts.base import Chart, Search
from jaxspc.charts.cusum import cumulative_sum
from jaxspc.charts.dynamics import Point, Recursion
from jaxspc.core import Real, Rule, array_module, is_traced, parameter
from jaxspc.processes import ObservationKind, Process
from jaxspc.processes.finite import RiskMix


@dataclass(frozen=True, kw_only=True)
class Scored(Recursion):
    """This recursion is fed `score(x)`, where an observation `x` may have several parts."""

    score: Callable[[tuple[Real, Real]], Real]

    def step(self, state: Point, x: tuple[Real, Real], sample: Real) -> Point:
        return super().step(state, self.score(x), sample)


class RiskAdjustedCusum(Chart):
    """This is a CUSUM for outcomes of unequal risk.

    Definition:
        W_n = y_n ln(odds_ratio) - ln(1 + (odds_ratio - 1) p_n)
        S_n = max(0, S_(n-1) + W_n),  S_0 = head_start
        signal if S_n > h

    p is a case's predicted risk, and y its outcome, 0 or 1. A ratio below 1 looks for improvement.
    The chart's process is a `RiskMix`.

    Source:
        Steiner, Cook, Farewell and Treasure (2000).

    Example:
        >>> import jaxspc as spc
        >>> patients = spc.RiskMix([0.02, 0.1, 0.4], weights=[70, 25, 5])
        >>> chart = spc.calibrate(spc.RiskAdjustedCusum(2), 1000, process=patients)
        >>> round(float(chart.h), 2)
        2.59
    """

    odds_ratio: Real = parameter(above=0)
    h: Real = parameter(above=0)
    head_start: Real = parameter(default=0.0, at_least=0, kw_only=True)

    observation_kind: ClassVar[ObservationKind] = ObservationKind.RISK_AND_OUTCOME
    name_in_titles: ClassVar[str] = "Risk-adjusted CUSUM"

    def rules(self) -> Iterator[Rule]:
        if self.odds_ratio is not None:
            yield Rule("odds_ratio", "other than 1", self.odds_ratio != 1)
        if self.h is not None and self.head_start is not None:
            yield Rule("head_start", "at most h", self.head_start <= self.h)

    def score(self, x: tuple[Real, Real]) -> Real:
        """Return the log likelihood ratio of a pair of a risk and its outcome."""
        xp, (risk, outcome) = array_module((self.odds_ratio, x)), x
        return outcome * xp.log(self.odds_ratio) - xp.log1p((self.odds_ratio - 1) * risk)

    def recursion(self) -> Scored:
        total = cumulative_sum(0.0, self.h, 1, self.head_start)
        total = replace(total, display=lambda track: track._replace(name="sum"))
        return Scored(**vars(total), score=self.score)

    def side(self) -> str:
        if self.odds_ratio is None or is_traced(self.odds_ratio):
            return "two"
        rises = np.asarray(self.odds_ratio) > 1
        return "upper" if rises.all() else "two" if rises.any() else "lower"

    def check_process(self, process: Process) -> None:
        if not isinstance(process, RiskMix):
            raise ValueError(
                f"RiskAdjustedCusum needs a RiskMix as its process, got {type(process).__name__}"
            )

    def centred_on(self, process: Process) -> Self:
        self.check_process(process)
        return self

    def search(self, name: str, arl0: Real, process: Process) -> Search:
        self.check_process(process)
        if name == "odds_ratio":
            return Search(2.0, 1.01, 1e3)
        if name == "head_start":
            return Search(0.5, 0.0, jnp.inf if self.h is None else self.h)
        # Wald's approximation, less a typical overshoot.
        jump = jnp.abs(jnp.log(2.0 if self.odds_ratio is None else self.odds_ratio))
        information = arl0 * (process.moments()[1] * jump) ** 2 / 2
        guess = jnp.log1p(information + jnp.log1p(information)) - jump / 3
        start = 0.0 if self.head_start is None else self.head_start
        return Search(jnp.maximum(guess, jump / 4), jnp.maximum(start, 1e-9), jnp.inf)
