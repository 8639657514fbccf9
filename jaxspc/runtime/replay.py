"""Runs a few lines of JAX arithmetic in NumPy, where compiling them would take far longer.

A function of one element is traced once. Its operations are then replayed on arrays whose last
axes are the batch's. One that loops, or does anything else unusual, is compiled after all.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial, reduce
from importlib import import_module
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxspc.core import PyTree, compact, is_double, is_on_host, is_traced
from jaxspc.core.jaxprs import interpret
from jaxspc.runtime.batch import Batch, Layout, each, float_type
from jaxspc.runtime.programs import LIGHT_OPTIMISATION, OLDER_GENERATOR, program

R = TypeVar("R")
Operation = Callable[..., np.ndarray]
Static = tuple[Hashable, ...]

# Floats in an intermediate array, beyond which XLA's fusion is worth a compilation.
LARGEST = 2**22

_ARITHMETIC: dict[str, Operation] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("sqrt", "square", "exp", "expm1", "log", "log1p")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "sign", "tanh", "asinh", "pow")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "max": np.maximum,
    "min": np.minimum,
    "rem": np.fmod,
    "is_finite": np.isfinite,
    "lgamma": lambda x: import_module("scipy.special").gammaln(x),
}
_COPIES = ("stop_gradient", "copy", "convert_element_type")
_REDUCTIONS: dict[str, Operation] = {
    "reduce_sum": np.sum,
    "reduce_max": np.max,
    "reduce_min": np.min,
    "reduce_and": np.all,
    "reduce_or": np.any,
}


def _types(equation: JaxprEqn) -> tuple[list[ShapedArray], ShapedArray]:
    """Return the types of an equation's operands, and of its first result."""
    return [atom.aval for atom in equation.invars], equation.outvars[0].aval  # type: ignore[misc,return-value]


def _elementwise(equation: JaxprEqn) -> Operation | None:
    """Return NumPy's version of an operation that treats each number alone, if it is one."""
    name, settings, (operands, result) = equation.primitive.name, equation.params, _types(equation)
    if name == "div" and result.dtype.kind == "f":
        return operator.truediv
    if name == "select_n" and operands[0].dtype == bool:
        return lambda which, no, yes: np.asarray(np.where(which, yes, no))[()]
    if name == "integer_pow":
        return lambda x: x ** settings["y"]
    if name == "convert_element_type":
        return lambda x: x.astype(result.dtype, copy=False)
    if name == "round" and settings["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    return _ARITHMETIC.get(name)


def _rearranging(equation: JaxprEqn, rank: int) -> Operation | None:
    """Return NumPy's version of an operation on own axes, which precede `rank` batch axes."""
    name, settings, (operands, result) = equation.primitive.name, equation.params, _types(equation)
    shape, own = result.shape, operands[0].shape if operands else ()

    def batch_of(x: np.ndarray) -> tuple[int, ...]:
        return (1,) * (rank + len(own) - x.ndim) + x.shape[len(own) :]

    def broadcast(x: np.ndarray) -> np.ndarray:
        kept = dict(zip(settings["broadcast_dimensions"], own, strict=True))
        placed = x.reshape(tuple(kept.get(axis, 1) for axis in range(len(shape))) + batch_of(x))
        if placed.shape[: len(shape)] == shape:
            return placed
        return placed + np.zeros(shape + (1,) * rank, x.dtype)

    def concatenate(*parts: np.ndarray) -> np.ndarray:
        if rank:
            batch = reduce(np.broadcast_shapes, {part.shape[len(shape) :] for part in parts})
            parts = tuple(np.broadcast_to(x, x.shape[: len(shape)] + batch) for x in parts)
        return np.concatenate(parts, settings["dimension"])

    if name == "broadcast_in_dim":
        return broadcast
    if name == "concatenate":
        return concatenate
    if name == "squeeze" or (name == "reshape" and settings["dimensions"] is None):
        return lambda x: x.reshape(shape + batch_of(x))
    if name == "slice":
        steps = settings["strides"] or (1,) * len(shape)
        cut = tuple(map(slice, settings["start_indices"], settings["limit_indices"], steps))
        return lambda x: x[cut]
    if name in _REDUCTIONS and all(own):
        return partial(_REDUCTIONS[name], axis=tuple(settings["axes"]))
    if name == "sort" and len(operands) == 1:
        return partial(np.sort, axis=settings["dimension"])
    if name == "iota" and len(shape) == 1:
        return lambda: np.arange(shape[0], dtype=settings["dtype"]).reshape(shape + (1,) * rank)
    return None


class _Instruction(NamedTuple):
    """An operation that fills one register from others, after which the `dead` ones are free."""

    output: int
    operation: Operation
    inputs: list[int]
    dead: list[int]


class _Tape(NamedTuple):
    """A function as a list of NumPy operations.

    Attributes:
        registers: the constants in their places. The element's leaves go first.
        widest: the most numbers that any register holds for one element.
    """

    registers: list[np.ndarray | None]
    instructions: list[_Instruction]
    results: list[int]
    structure: PyTreeDef
    widest: int

    @np.errstate(all="ignore")
    def replay(
        self, leaves: Sequence[np.ndarray | np.floating], is_batch: bool
    ) -> list[np.ndarray]:
        registers: list = [*leaves, *self.registers[len(leaves) :]]
        for output, operation, inputs, dead in self.instructions:
            if len(inputs) == 2:
                registers[output] = operation(registers[inputs[0]], registers[inputs[1]])
            else:
                registers[output] = operation(*[registers[index] for index in inputs])
            # Fresh memory costs more than the arithmetic.
            for index in dead if is_batch else ():
                registers[index] = None
        return [registers[index] for index in self.results]


@lru_cache(maxsize=512)
def _traced(
    function: Callable[..., PyTree], static: Static, layout: Layout, double: bool
) -> tuple[ClosedJaxpr, PyTree]:
    def of_leaves(*leaves: jax.Array) -> PyTree:
        return function(*static, layout.arguments(leaves))

    return jax.make_jaxpr(of_leaves, return_shape=True)(*layout.abstract())


@lru_cache(maxsize=1024)
def _tape(
    function: Callable[..., PyTree], static: Static, layout: Layout, double: bool, rank: int
) -> _Tape | None:
    """Record a function for a batch with `rank` axes. Return None if NumPy cannot replay it."""
    traced, shapes = _traced(function, static, layout, double)
    registers: list[np.ndarray | None] = [None] * len(layout.own_shapes)
    recorded: list[tuple[JaxprEqn, list[int], list[int]]] = []
    # Scalars and arithmetic that occur twice share one register.
    seen: dict[Hashable, int] = {}

    def allocate(value: np.ndarray | None = None) -> int:
        registers.append(value)
        return len(registers) - 1

    def constant(value: ArrayLike, kind: ShapedArray) -> int:
        if jax.dtypes.issubdtype(kind.dtype, jax.dtypes.extended):
            return allocate()
        array = np.asarray(value, kind.dtype)
        if array.ndim:
            return allocate(array.reshape(array.shape + (1,) * rank))
        return seen.setdefault(repr(array[()]), allocate(array[()]))

    def apply(equation: JaxprEqn, inputs: list[int]) -> list[int]:
        name = equation.primitive.name
        if name in _COPIES and (types := _types(equation))[0][0].dtype == types[1].dtype:
            return inputs
        outputs = [allocate() for _ in equation.outvars]
        recorded.append((equation, inputs, outputs))
        if name in _ARITHMETIC or name == "div":
            return [seen.setdefault((name, *inputs), outputs[0])]
        return outputs

    results = interpret(traced, list(range(len(registers))), constant, apply)
    needed, instructions, widest = set(results), [], 1
    for equation, inputs, outputs in reversed(recorded):
        if needed.intersection(outputs):
            if (operation := _elementwise(equation) or _rearranging(equation, rank)) is None:
                return None
            instructions.append(_Instruction(outputs[0], operation, inputs, [*{*inputs} - needed]))
            needed.update(inputs)
            widest = max(widest, math.prod(_types(equation)[1].shape))
    return _Tape(registers, instructions[::-1], results, jax.tree.structure(shapes), widest)


def can_replay(
    function: Callable[..., PyTree], static: Static, layout: Layout, double: bool
) -> bool:
    """Return whether `elementwise` needs no compilation for this function."""
    return _tape(function, static, layout, double, 0) is not None


def on_scalars(
    function: Callable[..., PyTree], layout: Layout, *static: Hashable
) -> Callable[[Sequence[float]], list[np.ndarray]] | None:
    """Return a function from one element's floats to the result's leaves, if NumPy can do it."""
    tape, dtype = _tape(function, static, layout, is_double(), 0), float_type()
    if tape is None:
        return None
    return lambda leaves: tape.replay(list(map(dtype, leaves)), False)


@program("function", "static", settings=(OLDER_GENERATOR, LIGHT_OPTIMISATION))
def _mapped(function: Callable[..., R], static: Static, arguments: PyTree) -> R:
    return each(partial(function, *static), arguments)


def _compiled(function: Callable[..., R], static: Static, arguments: PyTree) -> R:
    """Map a function over a concrete batch in blocks of one of two lengths."""
    batch, shape = Batch.of(arguments)
    if not batch.size:
        one = _traced(function, static, batch.layout, is_double())[1]
        return jax.tree.map(lambda x: np.zeros(shape, x.dtype), one)
    lanes = 16 if batch.size <= 128 else 1024
    parts = []
    for start in range(0, batch.size, lanes):
        some = batch.take(np.minimum(np.arange(start, start + lanes), batch.size - 1))
        pairs = zip(some.leaves, some.layout.own_shapes, strict=True)
        leaves = [leaf if own else np.broadcast_to(leaf, lanes) for leaf, own in pairs]
        parts.append(_mapped(function, static, batch.layout.arguments(leaves)))
    return jax.tree.map(lambda *x: np.concatenate(x)[: batch.size].reshape(shape), *parts)


def elementwise(function: Callable[..., R], arguments: PyTree, *static: Hashable) -> R:
    """Map `function(*static, element)`, a pytree of scalars, over a traced or concrete batch.

    The function must be defined at the top of a module. Concrete results are NumPy values that
    broadcast to the batch's shape.
    """
    leaves, structure = jax.tree.flatten(arguments)
    is_scalar = all(isinstance(leaf, float) for leaf in leaves)
    if not is_scalar and is_traced(leaves):
        return each(partial(function, *static), arguments)
    if not is_scalar and not is_on_host(leaves):
        return _mapped(function, static, arguments)
    layout, dtype = Layout.of(leaves, structure), float_type()
    shape: tuple[int, ...] = ()
    if is_scalar:
        leaves = list(map(dtype, leaves))
    else:
        leaves = [np.asarray(leaf, dtype) for leaf in leaves]
        shape = layout.batch_shape(leaves)
        for index, own in enumerate(layout.own_shapes):
            if own:
                leaf = np.array(leaves[index], ndmin=len(shape) + len(own), copy=None)
                leaves[index] = np.moveaxis(leaf, range(-len(own), 0), range(len(own)))
            else:
                leaves[index] = compact(leaves[index])
    tape = _tape(function, static, layout, dtype is np.float64, len(shape))
    if tape is None or (tape.widest > 16 and tape.widest * math.prod(shape) > LARGEST):
        return _compiled(function, static, arguments)
    return tape.structure.unflatten(tape.replay(leaves, bool(shape)))
