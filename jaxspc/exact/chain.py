"""The seam between charts and measures: a chart's statistic as a finite absorbing chain."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxspc.core import Value
from jaxspc.numerics.absorbing import Operator, Totals
from jaxspc.numerics.ties import tie_slack
from jaxspc.processes import Process


class Step(NamedTuple):
    """What one observation does.

    `exit` is each state's probability of a signal, from the tail and never as one minus the
    rest. `inside` is the part of `matrix` that lands inside the warning limit, if there is one.
    `regeneration` is a state to which the chain often returns.
    """

    matrix: Operator
    exit: Array
    inside: Operator | None = None
    regeneration: Value = 0
    resolved: Value = True
    # Replaces the matrix's own solve, for a chain that is no ordinary Markov chain.
    solve: Callable[[Array], Totals] | None = None

    def totals(self, reward: Array) -> Totals:
        """Expected sums of a reward that each state pays before its next observation."""
        if self.solve is not None:
            return self.solve(reward)
        return self.matrix.totals(self.exit, self.regeneration, reward)


class Chain(NamedTuple):
    """A chain that starts in state 0.

    `step(process, sample)` may differ for the first `settles` samples (None: for none), and
    `step(process, None)` holds after them.
    """

    states: int
    step: Callable[[Process, Value], Step]
    settles: Value = None

    def start(self) -> Array:
        return jnp.zeros(self.states).at[0].set(1.0)


class Problem(NamedTuple):
    """One chart, its warning limit or None, and every process that will drive its chain."""

    dynamics: Any
    warning: Value
    processes: tuple[Process, ...]
    # What the processes came from: one of them, a `Change` or a `Drift`.
    source: Any = None


class Algorithm(NamedTuple):
    """A way to turn a problem into a chain, at a resolution `size`.

    Where `tolerance` is not None the method has no error bound of its own, and a result stands
    only if the chain built with `coarse=True` agrees with it to that relative difference.
    """

    chain: Callable[[Problem, int, Value], Chain]
    required_nodes: Callable[[Problem], Value]
    sizes: tuple[int, ...]
    default: int
    memory_per_element: Callable[[int], int]
    tolerance: float | None = None
    advice: str = ""
    # A few elements take no coarser size than this.
    usual: int = 30
    # Whether a measure moves with a limit in steps so many and small that it is nearly continuous.
    # Otherwise it has plain steps on counts, and none on other data.
    small_steps: bool = False
    # Whether `coarse` may be traced, so that one program builds both chains.
    builds_either: bool = False
    # Whether it does so for derivatives too: slower to run, and quicker to compile.
    either_for_slopes: bool = False
    # See `Solver.leaps`.
    leaps: bool = False


BY_SIMULATION = (
    "use simulate(chart, process, key=0, runs=100_000), or calibrate(..., key=0) or "
    "design(..., key=0)"
)


def no_exact_method(what: str) -> ValueError:
    return ValueError(f"there is no exact method for {what}; {BY_SIMULATION}")


class Observed(NamedTuple):
    """The distribution of `sign * X`, with the strict inequalities that counts need.

    The sign may be traced where the method does not ask for the support.
    """

    process: Process
    sign: Value

    def _either(self, ask: Callable[[Observed], Any]) -> Any:
        plain, mirrored = (ask(Observed(self.process, sign)) for sign in (1, -1))
        return jax.tree.map(lambda a, b: jnp.where(self.sign > 0, a, b), plain, mirrored)

    def _tail(self, z: Value, upper: bool, strict: bool) -> Array:
        if isinstance(self.sign, Array):
            return self._either(lambda one: one._tail(z, upper, strict))
        x, upper = self.sign * z, upper == (self.sign > 0)
        if self.process.discrete:
            # A count that misses a threshold by rounding alone is on it.
            mean = self.process.moments()[0] if self.process.defines("moments") else 0.0
            slack = tie_slack(1.0, jnp.clip(abs(x), abs(mean), 1e30))
            x = jnp.floor(x + slack) if upper == strict else jnp.ceil(x - slack) - 1
        elif self.process.finite:
            slack = tie_slack(self.process.moments()[1], jnp.minimum(abs(x), 1e30))
            x = x + slack if upper == strict else x - slack
        return self.process.sf(x) if upper else self.process.cdf(x)

    def above(self, z: Value) -> Array:
        return self._tail(z, upper=True, strict=True)

    def at_least(self, z: Value) -> Array:
        return self._tail(z, upper=True, strict=False)

    def below(self, z: Value) -> Array:
        return self._tail(z, upper=False, strict=True)

    def at_most(self, z: Value) -> Array:
        return self._tail(z, upper=False, strict=False)

    def pdf(self, z: Value) -> Array:
        return self.process.pdf(self.sign * z)

    def moments(self) -> tuple[Value, Value]:
        mean, sd = self.process.moments()
        return self.sign * mean, sd

    def _mirrored(self, ends: tuple[Value, Value]) -> tuple[Value, Value]:
        if all(end is None for end in ends):
            return ends
        if isinstance(self.sign, Array):
            return self._either(lambda one: one._mirrored(ends))
        if self.sign > 0:
            return ends
        low, high = (None if end is None else -end for end in reversed(ends))
        return low, high

    def support(self) -> tuple[Value, Value]:
        return self._mirrored(self.process.support())

    def reach(self) -> tuple[Value, Value]:
        return self._mirrored(self.process.reach())


def vector(values: Any) -> Array:
    """Numbers as a float vector, leaving out any that is None."""
    return jnp.array([value for value in values if value is not None], dtype=float)
