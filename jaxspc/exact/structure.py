"""Reads from a user's `update` what kind of recursion it is, so that it gets the method for it."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, TypeGuard, TypeVar

import jax
import jax.numpy as jnp

from jaxspc.charts.dynamics import Dynamics, Pair, Recursion
from jaxspc.charts.one_run import OneRun
from jaxspc.charts.vector_recursion import VectorRecursion
from jaxspc.core import Bool, Real
from jaxspc.exact.expression import (
    INEQUALITIES,
    OBSERVATION,
    STATISTIC,
    ZERO,
    Graph,
    Node,
    Piece,
    graph_of,
    is_literal,
)
from jaxspc.numerics.ties import tie_slack

AnyDynamics = TypeVar("AnyDynamics", bound=Dynamics)
AnyRecursion = TypeVar("AnyRecursion", bound=Recursion)

# Operations that keep a function of the observation smooth, steep and unbounded.
_ONTO = (OBSERVATION, "add", "sub", "neg", "mul", "div", "asinh", "sinh")
# Those that choose among their inputs.
_CHOOSING = ("max", "min", "clamp", "select_n")
# Those that keep it monotone between its corners.
_MONOTONE = (
    *_ONTO, *_CHOOSING, "abs", "exp", "expm1", "log", "log1p", "sqrt", "cbrt", "rsqrt", "pow",
    "integer_pow", "square", "tanh", "atan", "erf", "logistic",
)  # fmt: skip
# A step of so many times the chart's own size carries the statistic past its limit for certain.
_FAR = 1e9


class Kink(NamedTuple):
    """A value of the statistic at which the update changes its formula.

    `side` is 1 if the formula for lower values still holds at `place`, -1 if that for higher
    values does, and 0 if the update is continuous there or neither is known.
    """

    place: Real
    side: Real = 0.0


@dataclass(frozen=True, kw_only=True)
class Analysed(Recursion):
    """A recursion together with what was read from its `update`.

    Attributes:
        may_fall: the update is not known to rise with the observation.
        bent: in the observation it has corners, turns or flattens out, or may do so.
        straight: it is affine in the observation between its corners.
        rounds: it rounds, and so has jumps without number.
        may_be_flat: a stretch of observations may lead to one value, which is then a point mass.
        has_step_score: it is a multiple of the statistic plus a step function of the observation.
        reads_steps_only: the observation enters it only through step functions of its own.
        turn: gives, from the statistic, the observation at which the update turns smoothly.
        switches: functions like `update`, whose changes of sign are corners yet to be found.
        may_turn: the update may also turn at observations that are yet to be found.
        declared: how many of its corners the user gave.
        kink_sides: the `Kink.side` of the first `kinks`.
        kink_switches: functions of the statistic, whose changes of sign are kinks yet to be found.
        statistic_turns: values of the statistic at which those functions may turn.
        first_step: the first statistic as a function of the observation, if the barrier may hide
            the user's start. Where it does `start` is NaN, unless a method takes `with_first_step`.
    """

    may_fall: bool = False
    bent: bool = False
    straight: bool = False
    rounds: bool = False
    may_be_flat: bool = False
    has_step_score: bool = False
    reads_steps_only: bool = False
    turn: Callable[[Real], Real] | None = None
    switches: tuple[Callable[[Real, Real], Real], ...] = ()
    may_turn: bool = False
    declared: int = 0
    kink_sides: tuple[Real, ...] = ()
    kink_switches: tuple[Callable[[Real, Real], Real], ...] = ()
    statistic_turns: tuple[Real, ...] = ()
    first_step: Callable[[Real], Real] | None = None

    hints_are_derived: ClassVar[bool] = True


def is_bent(chart: Recursion) -> TypeGuard[Analysed]:
    """Return whether the update may have corners, turns or flat stretches in the observation."""
    return isinstance(chart, Analysed) and chart.bent


def may_fall(chart: Recursion) -> bool:
    """Return whether the update may fall as the observation rises."""
    return isinstance(chart, Analysed) and chart.may_fall


def may_be_flat(chart: Recursion) -> bool:
    """Return whether the update may put a point mass anywhere but on its barrier."""
    return isinstance(chart, Analysed) and chart.may_be_flat


def may_hide_start(chart: Recursion) -> bool:
    """Return whether a barrier that was read from the update may lie above the user's start."""
    return isinstance(chart, Analysed) and chart.first_step is not None


def has_start(chart: Recursion) -> Bool:
    """Return whether the start can be stated. `reflect` would take any other for the barrier."""
    return ~jnp.isnan(chart.start)


def with_first_step(chart: AnyDynamics, needs_corners: bool = True) -> AnyDynamics:
    """Return the chart with a first step of its own, if its barrier may hide its start.

    The corners of that step are not known, so a method that `needs_corners` may get none.
    """
    if not isinstance(chart, Analysed) or chart.reference is not None:
        return chart
    if chart.bent and needs_corners:
        return chart
    if chart.first_step is None or chart.first is not None:
        return chart
    return replace(chart, start=chart.barrier, first=chart.first_step, first_step=None)


def turned(chart: AnyRecursion, direction: Real) -> AnyRecursion:
    """Return the same chart, fed with `direction` (1 or -1) times what it was."""
    first = chart.first
    return replace(
        chart,
        update=lambda y, z: chart.update(y, direction * z),
        hinted_update=None,
        first=None if first is None else lambda z: first(direction * z),
        sign=chart.sign * direction,  # type: ignore[arg-type]
    )


def upright(chart: AnyRecursion) -> AnyRecursion:
    """Mirror a chart that has only a lower limit, so that every chart has an upper one."""
    if chart.upper is not None:
        return chart
    if chart.barrier is not None:
        raise ValueError("a Recursion with a barrier from below needs an upper limit")
    first, lower = chart.first, chart.lower
    return replace(
        chart,
        update=lambda y, z: -chart.update(-y, -z),
        hinted_update=None,
        lower=None,
        upper=(lambda sample: -lower(sample)) if callable(lower) else -lower,
        start=-chart.start,
        corners=chart.corners and (lambda y: [-corner for corner in chart.corners_at(-y)]),
        kinks=tuple(-kink for kink in chart.kinks),
        first=None if first is None else lambda z: -first(-z),
        sign=-chart.sign,
        warning_limits=lambda warning: (None, -chart.warning_range(warning)[0]),
    )


def _constant_and_other(node: Node, name: str) -> tuple[Real, Node] | None:
    """Return both terms, if the node is the operation `name` on a constant and something else."""
    if node.name != name or all(term.reads for term in node.inputs):
        return None
    constant, other = sorted(node.inputs, key=lambda term: bool(term.reads))
    return constant.evaluate({}), other


def _with_inner_barrier(chart: Recursion, root: Node) -> Recursion | None:
    """Restate `f(max(y, c), x)` as `f(y, x)` with a barrier at c, if the update has that form."""
    readers = [node for node in root.walk() if any(x.name == STATISTIC for x in node.inputs)]
    if len(readers) != 1 or not (found := _constant_and_other(readers[0], "max")):
        return None
    return replace(chart, update=root.function(readers[0]), barrier=found[0])


def _with_outer_barrier(chart: Recursion, root: Node) -> Recursion | None:
    """Restate `max(f(y, x), c)` as `f(y, x)` with a barrier at c, if the update has that form."""
    sign, outer = (-1.0, root.inputs[0]) if root.name == "neg" else (1.0, root)
    if not (found := _constant_and_other(outer, "max" if sign > 0 else "min")):
        return None
    barrier, inner, start = sign * found[0], found[1].function(), chart.start
    if not (is_literal(start) and is_literal(barrier)):
        # A barrier would raise the start too.
        start = jnp.where(start < barrier, jnp.nan, start)
    elif start < barrier:
        return None

    def warning_limits(warning: Real) -> tuple[None, Real]:
        # This statistic, unlike one with a barrier, is never seen below it.
        high = chart.warning_range(warning)[1]
        return None, jnp.where(high > barrier, high, -1e30)

    return replace(
        chart,
        update=lambda y, z: sign * inner(y, z),
        barrier=barrier,
        start=start,
        warning_limits=warning_limits,
    )


def _with_barrier_applied(chart: Recursion) -> Recursion:
    """Move the barrier into the update, as a lower limit sees only the reflected statistic."""
    first, barrier = chart.first, chart.barrier
    return replace(
        chart,
        update=lambda y, z: jnp.maximum(chart.update(y, z), barrier),
        first=None if first is None else lambda z: jnp.maximum(first(z), barrier),
    )


def _with_barrier_below_limit(chart: Analysed, limit_sees_barrier: bool) -> Analysed:
    """Return an equivalent chart whose barrier is below its upper limit, as the methods need.

    With a barrier on the limit or above it, every step sets out from the barrier. If the limit
    also sees the reflected statistic, a barrier above it signals at the first sample.
    """
    barrier, upper = chart.barrier, chart.upper
    if barrier is None or callable(upper):
        return chart
    if is_literal(barrier) and is_literal(upper) and barrier < upper:
        return chart
    is_pinned, size = barrier >= upper, 1e-3 + abs(barrier) + abs(upper)
    always_signals = limit_sees_barrier & (barrier > upper + tie_slack(level=size))
    push = jax.lax.stop_gradient(jnp.where(always_signals, _FAR * size, 0.0))
    if chart.reference is not None:
        # A sum keeps its form: a limit below 0 is one at 0 for a sum that rises faster.
        rise = push + jnp.where(upper < 0, -upper, 0.0)
        return replace(
            chart,
            update=lambda y, z: chart.update(y, z) + rise,
            reference=chart.reference - rise,
            upper=jnp.where(upper < 0, 0.0, upper),
        )
    first = chart.first
    first_step = chart.first_step or partial(chart.move, chart.start)
    starts_on_barrier = is_literal(chart.start) and is_literal(barrier) and chart.start <= barrier
    # The new update ignores the statistic, and so a start above the barrier.
    hides_start = is_pinned & ~jnp.asarray(always_signals) & (chart.start > barrier)

    def source(y: Real) -> Real:
        return jnp.where(is_pinned & ~jnp.isnan(y), barrier, y)

    return replace(
        chart,
        update=lambda y, z: chart.update(source(y), z) + push,
        first=None if first is None else lambda z: first(z) + push,
        corners=chart.corners and (lambda y: chart.corners_at(source(y))),
        barrier=jnp.where(is_pinned, upper - 1e-3 * size, barrier),
        start=jnp.where(hides_start, jnp.nan, chart.start),
        first_step=None if starts_on_barrier else lambda z: first_step(z) + push,
    )


def _analyse_affine(chart: Analysed, form: Piece) -> Analysed:
    """Return the chart with the hints that follow from an update of this one affine `form`."""
    if is_literal(form.gain) and form.gain < 0 and chart.cut is None:
        chart, form = turned(chart, -1), form._replace(gain=-form.gain)
    chart = replace(chart, may_fall=not is_literal(form.gain) or form.gain < 0)
    is_fixed = chart.settles is None and is_literal(form.gain, 1)
    if is_fixed and is_literal(form.memory, 1) and is_literal(chart.barrier, 0):
        start = chart.start
        start = max(start, 0.0) if is_literal(start) else jnp.where(start < 0, 0, start)
        if chart.lower is None:
            return replace(chart, affine=True, reference=-form.offset, start=start)
    is_the_observation = is_literal(form.memory, 0) and is_literal(form.offset, 0)
    if is_fixed and is_the_observation and chart.barrier is None and chart.cut is None:
        return replace(chart, affine=True, memoryless=True)
    # Without a floor, the range of an affine recursion is found from its fixed point.
    is_bounded = chart.barrier is not None or chart.lower is not None
    has_fixed_point = not (is_literal(form.memory) and form.memory >= 1)
    return replace(chart, affine=is_bounded or has_fixed_point)


def _turning_input(node: Node) -> Node | None:
    """Return the input at whose zero a power or a quotient may turn, or have a pole."""
    if node.name == "integer_pow":
        exponent = node.params["y"]
        is_power = is_literal(exponent) and (exponent % 2 == 0 or exponent < 0)
    else:
        is_product = node.name == "mul" and node.inputs[0] is node.inputs[1]
        is_power = is_product or node.name in ("square", "pow", "div")
    term = node.inputs[node.name == "div"] if is_power else None
    return term if term is not None and term.reads else None


def _is_monotone(node: Node) -> bool:
    """Return whether a node is monotone in the observation between corners, if its inputs are."""
    if node.pieces is not None:
        return True
    moving = {term for term in node.inputs if OBSERVATION in term.reads}
    return node.name in _MONOTONE and (len(moving) <= 1 or node.name in _CHOOSING)


def _is_linear_in_statistic(node: Node) -> bool:
    """Return whether a node is a fixed multiple of the statistic plus a term without it."""
    if STATISTIC not in node.reads or node.name == STATISTIC:
        return True
    is_scaling = node.name == "mul" and not all(term.reads for term in node.inputs)
    is_scaling |= node.name == "div" and not node.inputs[1].reads
    is_linear = is_scaling or node.name in ("add", "sub", "neg")
    return is_linear and all(map(_is_linear_in_statistic, node.inputs))


def _is_flat_in_observation(node: Node) -> bool:
    return node.pieces is not None and all(is_literal(piece.gain, 0) for piece in node.pieces)


def _reads_steps_only(root: Node) -> bool:
    """Return whether the update is flat in the observation, between jumps that stand still."""
    pairs = [pair for node in root.walk() if STATISTIC in node.reads for pair in node.compared()]
    moving = [term for pair in pairs for term in pair if OBSERVATION in term.reads]
    return OBSERVATION in root.reads and all(map(_is_flat_in_observation, [root, *moving]))


def _has_step_score(root: Node) -> bool:
    pieces = root.pieces
    if pieces is None or not _is_flat_in_observation(root):
        return False
    if any(node.compared() and STATISTIC in node.reads for node in root.walk()):
        return False
    memory = pieces[0].memory
    is_shared = is_literal(memory) and all(is_literal(piece.memory, memory) for piece in pieces)
    return is_shared or _is_linear_in_statistic(root)


def _difference(first: Node, second: Node) -> Callable[[Real, Real], Real]:
    return lambda y, z: first.function()(y, z) - second.function()(y, z)


def _root_in_observation(piece: Piece) -> Callable[[Real], Real]:
    gain = jnp.where(piece.gain == 0, 1.0, piece.gain)
    return lambda y: -(piece.offset + piece.memory * y) / gain


class _Breaks(NamedTuple):
    """Where an update is not smooth or not monotone. The fields are as in `Analysed`."""

    corners: list[Callable[[Real], Real]]
    turns: list[Callable[[Real], Real]]
    switches: list[Callable[[Real, Real], Real]]
    kinks: list[Kink]
    kink_switches: list[Callable[[Real, Real], Real]]
    statistic_turns: list[Real]

    def add(self, node: Node, first: Node, second: Node, is_turn: bool) -> None:
        """Record the places at which two inputs of a node are equal."""
        reads_observation = OBSERVATION in first.reads | second.reads
        if first.pieces is None or second.pieces is None:
            if reads_observation:
                self.switches.append(_difference(first, second))
            elif not is_turn:
                self.kink_switches.append(_difference(first, second))
            return
        for gap in itertools.starmap(Piece.minus, itertools.product(first.pieces, second.pieces)):
            if not is_literal(gap.gain, 0):
                (self.turns if is_turn else self.corners).append(_root_in_observation(gap))
            elif gap.is_constant:
                continue
            elif is_turn and not reads_observation:
                self.statistic_turns.append(-gap.offset / gap.memory)
            else:
                ties_go = {"gt": 1.0, "le": 1.0, "lt": -1.0, "ge": -1.0}.get(node.name)
                side = 0.0 if ties_go is None else ties_go * jnp.sign(gap.memory)
                self.kinks.append(Kink(-gap.offset / gap.memory, side))


def _breaks_of(nodes: list[Node]) -> _Breaks:
    breaks, seen = _Breaks([], [], [], [], [], []), set()
    for node in nodes:
        turning = _turning_input(node)
        for pair in node.compared() if turning is None else [(turning, ZERO)]:
            if pair not in seen:
                seen.add(pair)
                breaks.add(node, *pair, is_turn=turning is not None)
    return breaks


def _may_be_flat(root: Node, moving: list[Node]) -> bool:
    if root.pieces is not None:
        return any(is_literal(piece.gain, 0) for piece in root.pieces)
    return any(node.name in (*_CHOOSING, *INEQUALITIES, "sign") or node.rounds for node in moving)


def _analyse_general(chart: Analysed, root: Node) -> Analysed:
    """Return the chart with the corners, turns and kinks that can be read from its update."""
    nodes = list(root.walk())
    moving = [node for node in nodes if OBSERVATION in node.reads]
    breaks = _breaks_of(nodes)
    turning = [term for term in map(_turning_input, moving) if term is not None]
    may_turn = any(term.pieces is None and OBSERVATION in term.reads for term in turning)
    may_turn = may_turn or not all(map(_is_monotone, moving))
    # A declaration may be short of a corner or a kink, so it only adds to what can be read.
    is_complete = not (breaks.switches or may_turn)
    declared = () if is_complete else chart.corners_at(0.0)
    declared_kinks = () if root.pieces is not None and not breaks.kink_switches else chart.kinks

    def every_corner(y: Real) -> list[Real]:
        read = [corner(y) for corner in breaks.turns + breaks.corners]
        return [*(chart.corners_at(y) if declared else ()), *read]

    has_corners = bool(declared or breaks.turns or breaks.corners)
    is_onto = bool(moving) and all(node.name in _ONTO for node in moving)
    return replace(
        chart,
        kinks=(*(kink.place for kink in breaks.kinks), *declared_kinks),
        kink_sides=tuple(kink.side for kink in breaks.kinks),
        kink_switches=tuple(breaks.kink_switches),
        statistic_turns=tuple(breaks.statistic_turns),
        corners=every_corner if has_corners else None,
        may_fall=True,
        bent=has_corners or not (is_complete and is_onto),
        straight=is_complete and root.pieces is not None and chart.first is None,
        rounds=any(node.rounds for node in nodes) and not (declared or chart.kinks),
        may_be_flat=_may_be_flat(root, moving),
        has_step_score=chart.first is None and _has_step_score(root),
        reads_steps_only=chart.first is None and _reads_steps_only(root),
        turn=breaks.turns[0] if breaks.turns else None,
        switches=tuple(breaks.switches),
        may_turn=may_turn,
        declared=len(declared),
    )


def _analyse(chart: Recursion) -> Recursion:
    if chart.upper is None and chart.barrier is not None:
        return chart
    chart = upright(chart)
    if chart.barrier is not None and chart.lower is not None:
        chart = _with_barrier_applied(chart)
    try:
        root = graph_of(chart.update)
    except jax.errors.ConcretizationTypeError as error:
        raise ValueError(
            "a Recursion's update must work on arrays: write jnp.maximum and jnp.where in place "
            "of max and if"
        ) from error
    limit_sees_barrier, start = True, chart.start
    if chart.barrier is None and chart.lower is None and chart.first is None:
        inner = _with_inner_barrier(chart, root)
        limit_sees_barrier = inner is None
        if (held := inner or _with_outer_barrier(chart, root)) is not None:
            chart, root = held, graph_of(held.update)
    form, *others = root.pieces or (None,)
    if form is None or others or is_literal(form.gain, 0) or chart.first is not None:
        analysed = _analyse_general(Analysed(**vars(chart)), root)
    else:
        # Whatever was declared, as for a max that is now a barrier, it has no corner left.
        smooth = replace(chart, corners=None, kinks=())
        analysed = _analyse_affine(Analysed(**vars(smooth), straight=True), form)
    if chart.start is not start:
        analysed = replace(analysed, first_step=partial(analysed.update, start))
    return _with_barrier_below_limit(analysed, limit_sees_barrier)


def with_reductions_written_out(chart: VectorRecursion) -> VectorRecursion:
    """Return the same chart with `jnp.max` of a short array as `jnp.maximum`, and so on."""

    def update(state: tuple[Real, ...], x: Real) -> list[Real]:
        graph = Graph.of(lambda *values: chart.update(values[:-1], values[-1]), *state, x)
        return graph.evaluate(graph.results, *state, x)

    return replace(chart, update=OneRun(update))


def recognised(dynamics: Dynamics) -> Dynamics:
    """Return the same dynamics, with its barrier, corners, sums and affine updates marked."""
    if isinstance(dynamics, VectorRecursion) and len(dynamics.start) == 1:
        dynamics = dynamics.scalar()
    if isinstance(dynamics, Pair):
        upper, lower = dynamics.upper, dynamics.lower
        alike = dynamics.alike
        if isinstance(upper, Recursion) and isinstance(lower, Recursion):
            # `dataclasses.replace` may have changed one side.
            alike = alike and upper.upper is lower.upper and upper.start is lower.start
        return replace(dynamics, upper=recognised(upper), lower=recognised(lower), alike=alike)
    if type(dynamics) is Recursion and (not dynamics.affine or dynamics.corners is not None):
        return _analyse(replace(dynamics, affine=False))
    return dynamics
