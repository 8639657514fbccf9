"""Reads from a user's `update` what kind of recursion it is, so that it gets the method for it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp

from jaxspc.charts.dynamics import Pair, Recursion
from jaxspc.charts.vector_recursion import VectorRecursion
from jaxspc.core import Value
from jaxspc.exact.expression import Node, Piece, graph_of, is_literal

# Operations that keep a function of the observation smooth, steep and unbounded.
_ONTO = ("observation", "add", "sub", "neg", "mul", "div", "asinh", "sinh")
# Those that keep it monotone between its corners.
_MONOTONE = (
    *_ONTO, "abs", "max", "min", "clamp", "select_n", "exp", "expm1", "log", "log1p", "sqrt",
    "cbrt", "rsqrt", "pow", "integer_pow", "square", "tanh", "atan", "erf", "logistic",
)  # fmt: skip
_ROUNDINGS = ("floor", "ceil", "round", "rem")
_ZERO = Node("constant", value=0.0)


@dataclass(frozen=True, kw_only=True)
class Analysed(Recursion):
    """A recursion with what was read from its `update`."""

    # It is not known to rise with the observation.
    may_fall: bool = False
    # In the observation it has corners, turns, flattens out or may do so.
    bent: bool = False
    # It is affine in the observation between its corners.
    straight: bool = False
    # It rounds, and so has jumps without number.
    rounds: bool = False
    # Where it turns smoothly, as a function of the statistic, if it does.
    turn: Callable[[Value], Value] | None = None
    # Functions like `update`, whose changes of sign are the corners and turns yet to be found.
    switches: tuple[Callable[[Value, Value], Value], ...] = ()
    may_turn: bool = False
    # How many of its corners the user gave.
    declared: int = 0


def is_bent(chart: Recursion) -> TypeGuard[Analysed]:
    return isinstance(chart, Analysed) and chart.bent


def may_fall(chart: Recursion) -> bool:
    return isinstance(chart, Analysed) and chart.may_fall


def turned(chart: Recursion, direction: Value) -> Recursion:
    """The same chart, fed with `direction` (1 or -1) times what it was."""
    first = chart.first
    return replace(
        chart,
        update=lambda y, z: chart.update(y, direction * z),
        first=None if first is None else lambda z: first(direction * z),
        sign=chart.sign * direction,
    )


def upright(chart: Recursion) -> Recursion:
    """Mirror a chart that has only a lower limit, so that every chart has an upper one."""
    if chart.upper is not None:
        return chart
    if chart.barrier is not None:
        raise ValueError("a Recursion with a barrier from below needs an upper limit")
    first, lower = chart.first, chart.lower
    return replace(
        chart,
        update=lambda y, z: -chart.update(-y, -z),
        lower=None,
        upper=(lambda sample: -lower(sample)) if callable(lower) else -lower,
        start=-chart.start,
        corners=chart.corners and (lambda y: [-corner for corner in chart.corners_at(-y)]),
        kinks=tuple(-kink for kink in chart.kinks),
        first=None if first is None else lambda z: -first(-z),
        sign=-chart.sign,
        warning_limits=lambda warning: (None, -chart.warning_range(warning)[0]),
    )


def _floor_of(node: Node, name: str = "max") -> tuple[Value, Node] | None:
    """The constant and the other term, if the node is the greater or the lesser of the two."""
    if node.name != name or all(term.reads for term in node.inputs):
        return None
    constant, other = sorted(node.inputs, key=lambda term: bool(term.reads))
    return constant.evaluate({}), other


def _with_barrier(chart: Recursion, root: Node) -> Recursion | None:
    """The chart with a `max` in its update stated as a barrier, if it has one."""
    if chart.barrier is not None or chart.lower is not None or chart.first is not None:
        return None
    readers = [n for n in root.walk() if any(term.name == "statistic" for term in n.inputs)]
    if len(readers) == 1 and (found := _floor_of(readers[0])):
        return replace(chart, update=root.function(readers[0]), barrier=found[0])
    sign, outer = (-1.0, root.inputs[0]) if root.name == "neg" else (1.0, root)
    if not (found := _floor_of(outer, "max" if sign > 0 else "min")):
        return None
    barrier, inner, start = sign * found[0], found[1].function(), chart.start
    if not (is_literal(start) and is_literal(barrier)):
        # A barrier would raise the start too.
        start = jnp.where(start < barrier, jnp.nan, start)
    elif start < barrier:
        return None

    def warning_limits(warning: Value) -> tuple[Value, Value]:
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


def _affine(chart: Analysed, form: Piece) -> Recursion:
    if is_literal(form.gain) and form.gain < 0 and chart.cut is None:
        chart, form = turned(chart, -1), form._replace(gain=-form.gain)  # type: ignore[assignment]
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
    # Without a floor, the range of an affine recursion is found from its resting point.
    is_bounded = chart.barrier is not None or chart.lower is not None
    return replace(
        chart, affine=is_bounded or not (is_literal(form.memory) and abs(form.memory) >= 1)
    )


def _turning(node: Node) -> Node | None:
    """The input at whose zero a power or a quotient may turn, or have a pole."""
    if node.name == "integer_pow":
        is_power = node.equation.params["y"] % 2 == 0 or node.equation.params["y"] < 0
    else:
        is_product = node.name == "mul" and node.inputs[0] is node.inputs[1]
        is_power = is_product or node.name in ("square", "pow", "div")
    term = node.inputs[node.name == "div"] if is_power else None
    return term if term is not None and "observation" in term.reads else None


def _comparisons(node: Node) -> Iterator[tuple[Node, Node]]:
    """The node changes its formula, or its direction, where such a pair is equal."""
    if node.name in ("abs", "sign") or _turning(node):
        yield _turning(node) or node.inputs[0], _ZERO
    elif node.name in ("max", "min", "lt", "le", "gt", "ge", "clamp"):
        yield from itertools.pairwise(node.inputs)


def _is_monotone(node: Node) -> bool:
    """In the observation and between corners, given that its inputs are."""
    if node.pieces is not None or node.name in ("lt", "le", "gt", "ge", "and", "or", "not"):
        return True
    moving = {term for term in node.inputs if "observation" in term.reads}
    return node.name in _MONOTONE and (
        len(moving) <= 1 or node.name in ("max", "min", "clamp", "select_n")
    )


def _difference(first: Node, second: Node) -> Callable[[Value, Value], Value]:
    return lambda y, z: first.function()(y, z) - second.function()(y, z)


def _root_in_z(piece: Piece) -> Callable[[Value], Value]:
    gain = jnp.where(piece.gain == 0, 1.0, piece.gain)
    return lambda y: -(piece.offset + piece.memory * y) / gain


def _analysed(chart: Analysed, root: Node) -> Recursion:
    nodes = list(root.walk())
    corners: list[Callable[[Value], Value]] = []
    turns: list[Callable[[Value], Value]] = []
    kinks, switches, seen, may_turn = [], [], set(), False
    for node, (first, second) in ((n, pair) for n in nodes for pair in _comparisons(n)):
        if (first, second) in seen:
            continue
        seen.add((first, second))
        if first.pieces is None or second.pieces is None:
            if "observation" in node.reads:
                switches.append(_difference(first, second))
                may_turn = may_turn or _turning(node) is not None
            continue
        for piece in itertools.starmap(Piece.minus, itertools.product(first.pieces, second.pieces)):
            if not is_literal(piece.gain, 0):
                (turns if _turning(node) else corners).append(_root_in_z(piece))
            elif not piece.is_constant:
                kinks.append(-piece.offset / piece.memory)
    moving = [node for node in nodes if "observation" in node.reads]
    may_turn = may_turn or not all(map(_is_monotone, moving))
    # A declaration may be short of a corner, so it only adds to what can be read.
    is_complete = not (switches or may_turn)
    declared = () if is_complete else chart.corners_at(0.0)

    def every_corner(y: Value) -> list[Value]:
        return [*(chart.corners_at(y) if declared else ()), *(one(y) for one in turns + corners)]

    has_corners = bool(declared or turns or corners)
    is_onto = all(node.name in _ONTO for node in moving)
    return replace(
        chart,
        kinks=chart.kinks or tuple(kinks),
        corners=every_corner if has_corners else None,
        may_fall=True,
        bent=has_corners or not (is_complete and is_onto),
        straight=is_complete and root.pieces is not None and chart.first is None,
        rounds=any(node.name in _ROUNDINGS for node in nodes) and not (declared or chart.kinks),
        turn=turns[0] if turns else None,
        switches=tuple(switches),
        may_turn=may_turn,
        declared=len(declared),
    )


def _recognised(chart: Recursion) -> Recursion:
    if chart.upper is None and chart.barrier is not None:
        return chart
    chart = upright(chart)
    try:
        root = graph_of(chart.update)
    except jax.errors.ConcretizationTypeError as error:
        raise ValueError(
            "a Recursion's update must work on arrays: write jnp.maximum and jnp.where in place "
            "of max and if"
        ) from error
    if (held := _with_barrier(chart, root)) is not None:
        chart, root = held, graph_of(held.update)
    form, *others = root.pieces or (None,)
    if form is None or others or is_literal(form.gain, 0) or chart.first is not None:
        return _analysed(Analysed(**vars(chart)), root)
    # Whatever was declared, as for a max that is now a barrier, it has no corner left.
    return _affine(Analysed(**vars(replace(chart, corners=None, kinks=())), straight=True), form)


def recognised(dynamics: Any) -> Any:
    """The same dynamics, with its barrier, corners, sums and affine updates marked as such."""
    if isinstance(dynamics, VectorRecursion) and len(dynamics.start) == 1:
        dynamics = dynamics.scalar()
    if isinstance(dynamics, Pair):
        return replace(dynamics, upper=recognised(dynamics.upper), lower=recognised(dynamics.lower))
    if type(dynamics) is Recursion and (not dynamics.affine or dynamics.corners is not None):
        return _recognised(replace(dynamics, affine=False))
    return dynamics
