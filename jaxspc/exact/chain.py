"""A chart's statistic as a finite absorbing chain, which algorithms build and measures read."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxspc.charts.base import Chart
from jaxspc.core import Bool, Integer, PyTree, Real, absolute
from jaxspc.numerics.absorbing import Operator, Totals
from jaxspc.numerics.ties import tie_slack
from jaxspc.processes import Process, Source
from jaxspc.runtime import Result, Solver, each
from jaxspc.runtime.interpolation import Smoothness

T = TypeVar("T")
D = TypeVar("D")


class Step(NamedTuple):
    """A step is the transition of a chain on one observation.

    `exit` is each state's probability of a signal, from the tail and never as one minus the
    rest. `inside` is the part of `matrix` that lands inside the warning limit, if there is one.
    `regeneration` is a state to which the chain often returns.
    """

    matrix: Operator
    exit: Array
    inside: Operator | None = None
    regeneration: Integer = 0
    resolved: Bool = True
    # Replaces the matrix's own solve, for a chain that is no ordinary Markov chain.
    solve: Callable[[Array], Totals] | None = None

    def totals(self, reward: Array) -> Totals:
        """Return the expected sums of a reward that each state pays before its next observation."""
        if self.solve is not None:
            return self.solve(reward)
        return self.matrix.totals(self.exit, self.regeneration, reward)


class Chain(NamedTuple):
    """A chain has a number of transient states, and starts in state 0.

    `step(process, sample)` may differ for the first `settles` samples (None: for none), and
    `step(process, None)` holds after them.
    """

    states: int
    step: Callable[[Process, Real | None], Step]
    settles: Real | None = None

    def is_early(self, sample: Real) -> Bool:
        """Return whether the limits may still differ from their last values after this sample."""
        return False if self.settles is None else sample < self.settles

    def start(self) -> Array:
        """Return the distribution of the state before the first sample."""
        return jnp.zeros(self.states).at[0].set(1.0)


class Problem(NamedTuple, Generic[D]):
    """A problem holds a chart's dynamics, its warning limit, and the processes that drive it.

    An algorithm that takes one kind of dynamics names it, as in `Problem[Recursion]`.
    """

    dynamics: D
    warning: Real | None
    processes: tuple[Process, ...]
    # What the processes came from: one of them, a `Change` or a `Drift`.
    source: Source | None = None


class Case(NamedTuple):
    """A case holds a measure's arguments. `query` is the measure's own, such as a sample number."""

    chart: Chart
    source: Source
    in_control: Process | None = None
    query: PyTree = None


class Measured(NamedTuple):
    """This holds a measure's value, and whether every step that it used was resolved."""

    value: Array
    resolved: Bool


class Measure:
    """A measure computes a property of the run length. A subclass is a frozen dataclass."""

    # Whether it counts time, so that a warning limit matters.
    timed: bool = False
    # Whether it is a positive mean, which the coarser chain can check by itself.
    is_mean: ClassVar[bool] = True

    def __call__(self, chain: Chain, case: Case) -> Measured:
        raise NotImplementedError

    def shape(self, case: Case) -> tuple[int, ...]:
        """Return the shape of one element's value, if that is not a mean."""
        return ()

    def is_plausible(self, value: Array) -> Bool:
        """Return whether a value is possible. Far beyond its resolution a chain gives anything."""
        return value.sum() > 0 if self.is_mean else ~jnp.isnan(value).any()


def each_case(of_one: Callable[[Case, Bool], Result], case: Case, coarse: Bool) -> Result:
    """Map a function of a case and of `coarse` over a batch. A plain bool stays static."""
    if isinstance(coarse, bool):
        return each(lambda one: of_one(one, coarse), case)
    return each(lambda pair: of_one(*pair), (case, coarse))


class Request(NamedTuple):
    """A request is a traced batch for an algorithm's own `solve`.

    Attributes:
        is_default_size: whether nobody chose the size, as under a caller's `jit`.
        order: how many times the values will be differentiated.
        coarse: whether the coarser result is wanted, for the check.
        by_chain: solves the batch through the algorithm's chain after all.
    """

    measure: Measure
    case: Case
    size: int
    is_default_size: bool
    order: int
    coarse: Bool
    by_chain: Callable[[], Result]

    def on_a_cpu(self, solve: Callable[[], Result]) -> Result:
        """Use a solve that takes a step for each state on a CPU only, and the chain elsewhere."""
        if self.is_default_size:
            return lax.platform_dependent(cpu=solve, default=self.by_chain)
        return solve() if jax.default_backend() == "cpu" else self.by_chain()


class StandardForm(NamedTuple):
    """A standard form reduces a problem to a few standardised numbers, and solves for those.

    Attributes:
        arguments: gives the numbers for one element.
        has_derivatives: whether the solver can be differentiated once.
    """

    arguments: Callable[[Problem], tuple[Real, ...]]
    solver: Solver
    smoothness: Smoothness
    has_derivatives: bool


class Algorithm(NamedTuple):
    """An algorithm turns a problem into a chain at a resolution, or solves it without one.

    Attributes:
        name: what `explain` calls it.
        chain: builds the chain of a problem at a size, or the coarser chain that checks it.
        required_nodes: gives the least size that is worth trying for a problem.
        sizes: the resolutions, coarsest first.
        default: the size under a trace.
        memory_per_element: gives the floats in the largest array at a size.
        tolerance: the relative difference by which the coarser chain must agree. It is None for
            an algorithm that bounds its own error, as `check` describes.
        advice: what a user can change when no size suffices.
        usual: the coarsest size that a small batch takes.
        accuracy: the relative difference between the results of two sizes that both suffice.
        small_steps: whether a measure moves with a limit in steps so many and small that it is
            nearly continuous. Otherwise it has plain steps on counts, and none on other data.
        traces_coarse: whether the chain takes a traced `coarse`, so that one program builds both.
        joins_derivatives: whether derivatives share that program: slower, but quicker to compile.
        retries_once: as in `Refinement`.
        suits: says whether a concrete element should try this algorithm; by default all do.
        solve: solves a traced batch without the chain.
        iterations: gives about how long an element's loops run, if that varies.
        standard_form: a simpler problem to which concrete input is reduced.
    """

    name: str
    chain: Callable[[Problem, int, Bool], Chain]
    required_nodes: Callable[[Problem], Real]
    sizes: tuple[int, ...]
    default: int
    memory_per_element: Callable[[int], int]
    tolerance: float | None = None
    advice: str = ""
    check: str = "none is needed, as the chain is exact"
    usual: int = 30
    accuracy: float = 1e-9
    small_steps: bool = False
    traces_coarse: bool = False
    joins_derivatives: bool = False
    retries_once: bool = False
    suits: Callable[[Problem], Bool] | None = None
    solve: Callable[[Request], Result] | None = None
    iterations: Callable[[Problem], Real | None] | None = None
    standard_form: StandardForm | None = None


# The check of a quadrature rule that has no coarser twin.
MASS_IS_CONSERVED = "the nodes resolve one step, and each row of the chain has its exact mass"
BY_SIMULATION = (
    "use simulate(chart, process, key=0, runs=100_000), or calibrate(..., key=0) or "
    "design(..., key=0)"
)


def no_exact_method(what: str) -> ValueError:
    """Return the error for a combination that can only be simulated."""
    return ValueError(f"there is no exact method for {what}; {BY_SIMULATION}")


class Observed(NamedTuple):
    """This is the distribution of `sign * X`, with the strict inequalities that counts need.

    The sign may be traced where the method does not ask for the support.
    """

    process: Process
    sign: Real

    def _either(self, ask: Callable[[Observed], T]) -> T:
        """Ask a question for both signs, and select the answer by the traced sign."""
        plain, mirrored = (ask(Observed(self.process, sign)) for sign in (1, -1))
        return jax.tree.map(lambda a, b: jnp.where(self.sign > 0, a, b), plain, mirrored)

    def _tail(self, z: Real, upper: bool, strict: bool) -> Array:
        if isinstance(self.sign, Array):
            return self._either(lambda one: one._tail(z, upper, strict))
        x, upper = self.sign * z, upper == (self.sign > 0)
        if self.process.discrete:
            # A count that misses a threshold by rounding alone is on it.
            mean = self.process.moments()[0] if self.process.defines("moments") else 0.0
            slack = tie_slack(1.0, jnp.clip(absolute(x), absolute(mean), 1e30))
            x = jnp.floor(x + slack) if upper == strict else jnp.ceil(x - slack) - 1
        elif self.process.finite:
            slack = tie_slack(self.process.moments()[1], jnp.minimum(absolute(x), 1e30))
            x = x + slack if upper == strict else x - slack
        return self.process.sf(x) if upper else self.process.cdf(x)

    def above(self, z: Real) -> Array:
        """Return P(sign * X > z)."""
        return self._tail(z, upper=True, strict=True)

    def at_least(self, z: Real) -> Array:
        """Return P(sign * X >= z)."""
        return self._tail(z, upper=True, strict=False)

    def below(self, z: Real) -> Array:
        """Return P(sign * X < z)."""
        return self._tail(z, upper=False, strict=True)

    def at_most(self, z: Real) -> Array:
        """Return P(sign * X <= z)."""
        return self._tail(z, upper=False, strict=False)

    def pdf(self, z: Real) -> Array:
        return self.process.pdf(self.sign * z)

    def moments(self) -> tuple[Real, Real]:
        mean, sd = self.process.moments()
        return self.sign * mean, sd

    def _mirrored(self, ends: tuple[T, T]) -> tuple[T, T]:
        if all(end is None for end in ends):
            return ends
        if isinstance(self.sign, Array):
            return self._either(lambda one: one._mirrored(ends))
        if self.sign > 0:
            return ends
        low, high = jax.tree.map(operator.neg, ends[::-1])
        return low, high

    def support(self) -> tuple[Real | None, Real | None]:
        return self._mirrored(self.process.support())

    def reach(self) -> tuple[Real, Real]:
        return self._mirrored(self.process.reach())


def vector(values: Iterable[Real | None]) -> Array:
    """Return numbers as a float vector, leaving out any that is None."""
    return jnp.array([value for value in values if value is not None], dtype=float)
