"""A user's function as a graph of operations, from which its form can be read."""

from __future__ import annotations

import enum
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Var
from jax.typing import ArrayLike

from jaxspc.charts.one_run import OneRun
from jaxspc.core import PyTree, Real
from jaxspc.core.jaxprs import called_jaxpr, interpret

STATISTIC, OBSERVATION = "statistic", "observation"
MOST_PIECES = 16
# A reduction over this many numbers at most is written out, so that its corners can be read.
MOST_ELEMENTS = 16

INEQUALITIES = ("lt", "le", "gt", "ge")
_LOGICAL = (*INEQUALITIES, "eq", "ne", "and", "or", "not")
_COPIES = ("convert_element_type", "broadcast_in_dim", "copy")
_REARRANGING = ("broadcast_in_dim", "concatenate", "stack", "reshape", "squeeze", "slice")
_ROUNDING = ("floor", "ceil", "round", "rem")
_ELEMENTWISE = (
    *_LOGICAL, *_ROUNDING, "add", "sub", "neg", "mul", "div", "abs", "sign", "max", "min", "clamp",
    "select_n", "convert_element_type", "exp", "log", "log1p", "sqrt", "pow", "integer_pow",
    "square", "tanh",
)  # fmt: skip
# Each reduction, and the name and function of the operation that it repeats.
_REDUCTIONS: dict[str, tuple[str, Callable[[Real, Real], Real]]] = {
    "reduce_max": ("max", jnp.maximum),
    "reduce_min": ("min", jnp.minimum),
    "reduce_sum": ("add", jnp.add),
    "reduce_prod": ("mul", jnp.multiply),
    "reduce_and": ("and", jnp.logical_and),
    "reduce_or": ("or", jnp.logical_or),
}


def is_literal(value: object, *among: float) -> TypeGuard[float]:
    """Return whether a number is known without tracing, and is one of these if any are given."""
    return isinstance(value, int | float) and (not among or value in among)


class Dependence(enum.IntEnum):
    """How a value depends on a function's arguments, from the simplest way to the hardest."""

    CONSTANT = enum.auto()
    AFFINE = enum.auto()
    NONLINEAR = enum.auto()
    ROUNDED = enum.auto()


class Piece(NamedTuple):
    """The function `memory * statistic + gain * observation + offset`.

    A term that is absent has a literal 0 for its coefficient.
    """

    memory: Real
    gain: Real
    offset: Real

    @property
    def is_constant(self) -> bool:
        return is_literal(self.memory, 0) and is_literal(self.gain, 0)

    def times(self, factor: Real) -> Piece:
        return Piece(*(0.0 if is_literal(part, 0) else part * factor for part in self))

    def plus(self, other: Piece) -> Piece:
        return Piece(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def minus(self, other: Piece) -> Piece:
        return self.plus(other.times(-1.0))


def _combine(name: str, first: Piece, second: Piece) -> Piece | None:
    """Return the result of an arithmetic operation on two pieces, or None if it is not affine."""
    if name in ("add", "sub"):
        return first.plus(second) if name == "add" else first.minus(second)
    if second.is_constant and not (name == "div" and is_literal(second.offset, 0)):
        return first.times(second.offset if name == "mul" else 1 / second.offset)
    return second.times(first.offset) if name == "mul" and first.is_constant else None


def _constants(*values: float) -> tuple[Piece, ...]:
    return tuple(Piece(0.0, 0.0, value) for value in values)


@dataclass(frozen=True, eq=False)
class Node:
    """The result of an operation, or without inputs an argument or a constant.

    Attributes:
        name: the name of a JAX primitive, `STATISTIC`, `OBSERVATION` or "constant".
        compute: gives the node's value from those of its inputs.
        params: the primitive's parameters.
    """

    name: str
    inputs: tuple[Node, ...] = ()
    compute: Callable[..., Real] | None = None
    params: Mapping[str, object] = field(default_factory=dict)
    shape: tuple[int, ...] = ()
    is_float: bool = True

    @cached_property
    def reads(self) -> frozenset[str]:
        """The set of those among `STATISTIC` and `OBSERVATION` on which the node depends."""
        if self.name in (STATISTIC, OBSERVATION):
            return frozenset([self.name])
        return frozenset().union(*(node.reads for node in self.inputs))

    def walk(self, seen: set[Node] | None = None) -> Iterator[Node]:
        """Yield every node that is not constant, once, each after its inputs."""
        seen = set() if seen is None else seen
        if self.reads and self not in seen:
            seen.add(self)
            for node in self.inputs:
                yield from node.walk(seen)
            yield self

    def evaluate(self, known: dict[Node, Real]) -> Real:
        """Return the node's value. `known` holds the arguments, and gains every other node."""
        if self not in known:
            assert self.compute is not None
            known[self] = self.compute(*(node.evaluate(known) for node in self.inputs))
        return known[self]

    def function(self, statistic: Node | None = None) -> Callable[[Real, Real], Array]:
        """Return the node as an elementwise function of the statistic and the observation.

        If `statistic` is given, the first argument takes the place of that node.
        """

        def of_numbers(y: Real, z: Real) -> Real:
            given = {STATISTIC: y, OBSERVATION: z}
            known = {node: given[node.name] for node in self.walk() if node.name in given}
            return self.evaluate(known if statistic is None else known | {statistic: y})

        return lambda y, z: jnp.vectorize(of_numbers)(jnp.asarray(y, float), jnp.asarray(z, float))

    @property
    def rounds(self) -> bool:
        is_cast = self.name == "convert_element_type" and self.inputs[0].is_float
        return self.name in _ROUNDING or (is_cast and not self.is_float)

    @cached_property
    def dependence(self) -> Dependence:
        """How the node depends on all the arguments together."""
        if not self.reads or not self.inputs:
            return Dependence.AFFINE if self.reads else Dependence.CONSTANT
        if self.rounds:
            return Dependence.ROUNDED
        kinds = [node.dependence for node in self.inputs]
        is_scaling = self.name in ("mul", "dot_general") and Dependence.CONSTANT in kinds
        is_scaling |= self.name == "div" and kinds[1] == Dependence.CONSTANT
        is_linear = is_scaling or self.name in ("add", "sub", "neg", *_COPIES, *_REARRANGING)
        return max(kinds) if is_linear else max(*kinds, Dependence.NONLINEAR)

    @cached_property
    def pieces(self) -> tuple[Piece, ...] | None:
        """Affine functions of which the node always equals one, or None if there are none such."""
        if self.name == STATISTIC:
            return (Piece(1.0, 0.0, 0.0),)
        if self.name == OBSERVATION:
            return (Piece(0.0, 1.0, 0.0),)
        if self.shape:
            return None
        if not self.reads:
            return (Piece(0.0, 0.0, self.evaluate({})),)
        if self.name == "sign":
            return _constants(-1.0, 1.0)
        if self.name in _LOGICAL:
            return _constants(0.0, 1.0)
        operands = self.inputs[1:] if self.name == "select_n" else self.inputs
        parts = [node.pieces for node in operands if node.pieces is not None]
        if len(parts) < len(operands) or self.rounds:
            return None
        found: list[Piece | None]
        if self.name in ("neg", "abs"):
            found = [piece.times(-1.0) for piece in parts[0]]
            found += parts[0] if self.name == "abs" else ()
        elif self.name in ("max", "min", "clamp", "select_n", "convert_element_type"):
            found = list(itertools.chain(*parts))
        elif self.name in ("add", "sub", "mul") or (self.name == "div" and self.is_float):
            found = [_combine(self.name, *pair) for pair in itertools.product(*parts)]
        else:
            return None
        affine = tuple(piece for piece in found if piece is not None)
        return affine if len(affine) == len(found) <= MOST_PIECES else None

    def compared(self) -> list[tuple[Node, Node]]:
        """Return the pairs of nodes at whose equality this one has a corner or a jump."""
        if not any(node.is_float for node in self.inputs):
            return []
        if self.name in ("abs", "sign"):
            return [(self.inputs[0], ZERO)]
        if self.name in ("max", "min", "clamp", *INEQUALITIES):
            return list(itertools.pairwise(self.inputs))
        return []


ZERO = Node("constant", compute=lambda: 0.0)


def _constant_node(value: ArrayLike, kind: ShapedArray) -> Node:
    is_float = jnp.issubdtype(kind.dtype, jnp.floating)
    number = value if isinstance(value, Array) else np.asarray(value, kind.dtype)
    if isinstance(number, np.ndarray) and not kind.shape and kind.dtype.kind in "fi":
        return Node("constant", compute=lambda: float(number), is_float=is_float)
    return Node("constant", compute=lambda: number, shape=kind.shape, is_float=is_float)


def _bind(equation: JaxprEqn, result: int, *values: Real) -> Real:
    typed = [
        np.asarray(value, variable.aval.dtype) if is_literal(value) else value  # type: ignore[attr-defined]
        for value, variable in zip(values, equation.invars, strict=True)
    ]
    found = equation.primitive.bind(*typed, **equation.primitive.get_bind_params(equation.params))
    return found[result] if equation.primitive.multiple_results else found


def _is_copy(node: Node) -> bool:
    """Return whether an operation passes its one input on unchanged."""
    if node.name not in _COPIES or node.shape != node.inputs[0].shape:
        return False
    source = node.inputs[0]
    if node.name != "convert_element_type" or node.params["old_dtype"] == node.params["new_dtype"]:
        return True
    return node.is_float and source.name == "constant" and is_literal(source.evaluate({}))


def _rearranged(node: Node, parts: list[np.ndarray]) -> np.ndarray:
    """Apply an operation that only moves numbers about to arrays of nodes."""
    params: dict = dict(node.params)
    if node.name == "concatenate":
        return np.concatenate(parts, params["dimension"])
    if node.name == "stack":
        return np.stack(parts, params["axis"])
    if node.name == "slice":
        strides = params["strides"] or [1] * parts[0].ndim
        return parts[0][
            tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
        ]
    if node.name == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], parts[0].shape, strict=True))
        aligned = parts[0].reshape([sizes.get(axis, 1) for axis in range(len(node.shape))])
        return np.broadcast_to(aligned, node.shape)
    if node.name == "reshape" and params["dimensions"] is not None:
        return parts[0].transpose(params["dimensions"]).reshape(node.shape)
    return parts[0].reshape(node.shape)


def _elements(node: Node) -> np.ndarray | None:
    """Return a small array as a NumPy array of scalar nodes, or None if it cannot be split."""
    if not node.shape:
        return np.array(node)
    if math.prod(node.shape) > MOST_ELEMENTS:
        return None
    parts = [part for part in map(_elements, node.inputs) if part is not None]
    if len(parts) == len(node.inputs) and node.name in _REARRANGING:
        return _rearranged(node, parts)
    if len(parts) == len(node.inputs) and node.name in _ELEMENTWISE:
        operands = zip(*(np.broadcast_to(part, node.shape).flat for part in parts), strict=True)
        entries = [_simplify(replace(node, inputs=inputs, shape=())) for inputs in operands]
    elif not node.reads:
        entries = [
            Node("index", (node,), operator.itemgetter(index), is_float=node.is_float)
            for index in np.ndindex(node.shape)
        ]
    else:
        return None
    return np.array(entries).reshape(node.shape)


def _simplify(node: Node) -> Node:
    """Drop a copy, and write a number that is taken from a small array in scalar operations."""
    if _is_copy(node):
        return node.inputs[0]
    is_reduction = node.name in _REDUCTIONS or node.name == "dot_general"
    if node.shape or not node.reads or not (is_reduction or node.name in _REARRANGING):
        return node
    parts = [part for part in map(_elements, node.inputs) if part is not None]
    if len(parts) < len(node.inputs) or any(part.size == 0 for part in parts):
        return node
    if not is_reduction:
        return _rearranged(node, parts).item()
    if node.name != "dot_general":
        (name, compute), terms = _REDUCTIONS[node.name], list(parts[0].flat)
    elif parts[0].ndim == 1:
        name, compute = _REDUCTIONS["reduce_sum"]
        terms = [Node("mul", pair, jnp.multiply) for pair in zip(*parts, strict=True)]
    else:
        return node
    return reduce(lambda *pair: Node(name, pair, compute, is_float=node.is_float), terms)


def _selection(index: Real, *cases: Real) -> Real:
    return lax.select_n(jnp.asarray(index, np.int32), *(jnp.asarray(x, float) for x in cases))


def _branch_nodes(equation: JaxprEqn, inputs: list[Node]) -> list[Node]:
    """Return the results of `lax.cond` or `lax.switch` as selections among all the branches."""
    index, *operands = inputs
    branches = [
        interpret(branch, operands, _constant_node, _operation_nodes, _is_worth_inlining)
        for branch in equation.params["branches"]
    ]
    return [Node("select_n", (index, *cases), _selection) for cases in zip(*branches, strict=True)]


def _is_number(variable: Var) -> bool:
    kind = variable.aval
    return isinstance(kind, ShapedArray) and not kind.shape and kind.dtype.kind == "f"


def _operation_nodes(equation: JaxprEqn, inputs: list[Node]) -> list[Node]:
    name, params = equation.primitive.name, dict(equation.params)
    if name == "cond" and inputs[0].reads and all(map(_is_number, equation.outvars)):
        return _branch_nodes(equation, inputs)
    if name == "convert_element_type":
        params["old_dtype"] = equation.invars[0].aval.dtype  # type: ignore[attr-defined]
    nodes = []
    for index, variable in enumerate(equation.outvars):
        kind = variable.aval
        assert isinstance(kind, ShapedArray)
        compute, is_float = (
            partial(_bind, equation, index),
            jnp.issubdtype(kind.dtype, jnp.floating),
        )
        nodes.append(_simplify(Node(name, tuple(inputs), compute, params, kind.shape, is_float)))
    return nodes


def _is_worth_inlining(equation: JaxprEqn) -> bool:
    """Return whether to step into a call. A longer one with its own derivative stays whole."""
    called = called_jaxpr(equation)
    if called is None or equation.primitive.name != "custom_jvp_call":
        return True
    names = [inner.primitive.name for inner in called.jaxpr.eqns]
    return len(names) == 1 or set(names) <= {"max", "min"}


class Graph(NamedTuple):
    """The nodes of a function's arguments and of its results."""

    arguments: list[Node]
    results: list[Node]

    @classmethod
    def of(cls, function: Callable[..., PyTree], *arguments: Real) -> Graph:
        """Trace a function. Its last argument is the observation, and any others the statistic."""
        # A new function each time, since JAX would remember the trace of an old one.
        traced = jax.make_jaxpr(lambda *values: function(*values))(*arguments)
        names = [STATISTIC] * (len(arguments) - 1) + [OBSERVATION]
        nodes = [Node(name, shape=np.shape(x)) for name, x in zip(names, arguments, strict=True)]
        results = interpret(traced, nodes, _constant_node, _operation_nodes, _is_worth_inlining)
        return cls(nodes, results)

    def walk(self) -> list[Node]:
        """Return every node that is not constant, each after its inputs."""
        seen: set[Node] = set()
        return [node for result in self.results for node in result.walk(seen)]

    def evaluate(self, nodes: Sequence[Node], *arguments: Real) -> list[Real]:
        known = dict(zip(self.arguments, arguments, strict=True))
        return [node.evaluate(known) for node in nodes]


def graph_of(update: Callable[[Real, Real], Real]) -> Node:
    """Return the node of the next statistic."""
    results = Graph.of(update, 0.0, 0.0).results
    if len(results) != 1 or results[0].shape:
        raise ValueError(
            "a Recursion's update must give one number; for a longer state use VectorRecursion"
        )
    return results[0]


def dependence(function: Callable[..., PyTree], *arguments: Real) -> Dependence:
    """Return how a function's results depend on all its arguments together."""
    return max(result.dependence for result in Graph.of(function, *arguments).results)


def switches(function: Callable[..., PyTree], *arguments: Real) -> list[Array]:
    """Return values that change sign where a function has a corner or a jump in its last argument.

    The function is one of single numbers. The arguments broadcast, and so do the values.
    """
    graph = Graph.of(function, *[0.0] * len(arguments))
    pairs = [pair for node in graph.walk() if OBSERVATION in node.reads for pair in node.compared()]

    def of_numbers(*numbers: Real) -> list[Array]:
        return [jnp.subtract(*graph.evaluate(pair, *numbers)) for pair in pairs]

    return OneRun(of_numbers)(*arguments) if pairs else []
