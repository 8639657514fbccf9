"""A user's `update` as a graph of operations, and the straight pieces of which it is made."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxspc.core import Value

MOST_PIECES = 16
_COPIES = ("convert_element_type", "broadcast_in_dim", "copy")


def is_literal(value: Value, *among: float) -> bool:
    """Whether a number is known without tracing, and is one of these if any are given."""
    return isinstance(value, int | float) and (not among or value in among)


class Piece(NamedTuple):
    """`memory * statistic + gain * observation + offset`. A term that is absent is a literal 0."""

    memory: Value
    gain: Value
    offset: Value

    @property
    def is_constant(self) -> bool:
        return is_literal(self.memory, 0) and is_literal(self.gain, 0)

    def times(self, factor: Value) -> Piece:
        return Piece(*(0.0 if is_literal(part, 0) else part * factor for part in self))

    def plus(self, other: Piece) -> Piece:
        return Piece(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def minus(self, other: Piece) -> Piece:
        return self.plus(other.times(-1.0))


def _paired(name: str, first: Piece, second: Piece) -> Piece | None:
    if name in ("add", "sub"):
        return first.plus(second) if name == "add" else first.minus(second)
    if second.is_constant and not (name == "div" and is_literal(second.offset, 0)):
        return first.times(second.offset if name == "mul" else 1 / second.offset)
    return second.times(first.offset) if name == "mul" and first.is_constant else None


@dataclass(frozen=True, eq=False)
class Node:
    """An operation's result; or, without inputs, the "statistic", "observation" or a "constant"."""

    name: str
    inputs: tuple[Node, ...] = ()
    equation: Any = None
    # A constant's value, or which of an operation's results this is.
    value: Any = 0

    @cached_property
    def reads(self) -> frozenset[str]:
        """Which of the statistic and the observation it depends on."""
        if self.name in ("statistic", "observation"):
            return frozenset([self.name])
        return frozenset().union(*(node.reads for node in self.inputs))

    def walk(self, seen: set[Node] | None = None) -> Iterator[Node]:
        """Every node that is not constant, once, each after its inputs."""
        seen = set() if seen is None else seen
        if self.reads and self not in seen:
            seen.add(self)
            for node in self.inputs:
                yield from node.walk(seen)
            yield self

    def evaluate(self, known: dict[Node, Value]) -> Value:
        if self.name == "constant":
            return self.value
        if self not in known:
            equation, values = self.equation, [node.evaluate(known) for node in self.inputs]
            typed = [
                np.asarray(value, name.aval.dtype) if is_literal(value) else value
                for value, name in zip(values, equation.invars, strict=True)
            ]
            settings = equation.primitive.get_bind_params(equation.params)
            found = equation.primitive.bind(*typed, **settings)
            known[self] = found[self.value] if equation.primitive.multiple_results else found
        return known[self]

    def function(self, statistic: Node | None = None) -> Callable[[Value, Value], Value]:
        """It as an elementwise function. The `statistic` may be fed in at a later node."""

        def of_numbers(y: Value, z: Value) -> Value:
            given = {"statistic": y, "observation": z}
            known = {node: given[node.name] for node in self.walk() if node.name in given}
            return self.evaluate(known if statistic is None else known | {statistic: y})

        return lambda y, z: jnp.vectorize(of_numbers)(jnp.asarray(y, float), jnp.asarray(z, float))

    @cached_property
    def pieces(self) -> tuple[Piece, ...] | None:
        """At every point it equals one of these. None if it is not piecewise affine."""
        if self.name in ("statistic", "observation"):
            return (Piece(float(self.name == "statistic"), float(self.name != "statistic"), 0.0),)
        if not self.reads:
            value = self.evaluate({})
            return None if np.ndim(value) else (Piece(0.0, 0.0, value),)
        if self.name == "sign":
            return Piece(0.0, 0.0, -1.0), Piece(0.0, 0.0, 1.0)
        parts: list[Any] = [node.pieces for node in self.inputs[self.name == "select_n" :]]
        if None in parts:
            return None
        found: list[Any] = [None]
        if self.name in ("neg", "abs"):
            found = [piece.times(-1.0) for piece in parts[0]] + [*parts[0]] * (self.name == "abs")
        elif self.name in ("max", "min", "clamp", "select_n"):
            found = list(itertools.chain(*parts))
        elif self.name in ("add", "sub", "mul", "div"):
            found = [_paired(self.name, *pair) for pair in itertools.product(*parts)]
        is_known = len(found) <= MOST_PIECES and all(piece is not None for piece in found)
        return tuple(found) if is_known else None


def _nodes(closed: Any, inputs: list[Node]) -> list[Node]:
    jaxpr = closed.jaxpr
    nodes = dict(zip(jaxpr.invars, inputs, strict=True))
    for name, value in zip(jaxpr.constvars, closed.consts, strict=True):
        nodes[name] = Node("constant", value=value)

    def read(name: Any) -> Node:
        if not isinstance(name, Literal):
            return nodes[name]
        kind: Any = name.aval
        is_number = not kind.shape and kind.dtype.kind in "fi"
        return Node("constant", value=float(name.val) if is_number else name.val)

    for equation in jaxpr.eqns:
        name, terms = equation.primitive.name, [read(name) for name in equation.invars]
        body = equation.params.get({"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}.get(name))
        # The branches inside a longer function with a derivative of its own are for accuracy.
        if body is not None and (name == "jit" or len(body.jaxpr.eqns) == 1):
            found = _nodes(body, terms)
        elif name in _COPIES and _keeps_value(equation, terms[0]):
            found = terms[:1]
        else:
            found = [Node(name, tuple(terms), equation, i) for i in range(len(equation.outvars))]
        nodes.update(zip(equation.outvars, found, strict=True))
    return [read(name) for name in jaxpr.outvars]


def _keeps_value(equation: Any, term: Node) -> bool:
    before, after = equation.invars[0].aval, equation.outvars[0].aval
    is_number = term.name == "constant" and is_literal(term.value) and after.dtype.kind == "f"
    return before.shape == after.shape and (is_number or before.dtype == after.dtype)


def graph_of(update: Callable[[Value, Value], Value]) -> Node:
    """The node of the next statistic."""
    closed = jax.make_jaxpr(lambda y, z: update(y, z))(0.0, 0.0)
    results = _nodes(closed, [Node("statistic"), Node("observation")])
    if len(results) != 1 or closed.out_avals[0].shape:
        raise ValueError(
            "a Recursion's update must give one number; for a longer state use VectorRecursion"
        )
    return results[0]
