"""Runs a few lines of JAX arithmetic in NumPy, where compiling them would take far longer.

A function of one element is traced once. Its operations are then replayed on arrays whose last
axes are the batch's. One that loops, or does anything else unusual, is compiled after all.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from importlib import import_module
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxspc.core import compact, is_double, is_on_host, is_traced
from jaxspc.runtime.batch import Batch, Layout, each, float_type
from jaxspc.runtime.programs import LIGHT_OPTIMISATION, OLDER_GENERATOR, program

# Floats in an intermediate array, beyond which XLA's fusion is worth a compilation.
LARGEST = 2**22

_ARITHMETIC: dict[str, Callable[..., Any]] = {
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
# What Python's floats and truth values do as NumPy's.
_PYTHON_KNOWS = {operator.truediv} | {
    _ARITHMETIC[name]
    for name in ("add", "sub", "mul", "neg", "abs", "eq", "ne", "lt", "le", "gt", "ge", "and", "or")
}
_COPIES = ("stop_gradient", "copy", "convert_element_type")
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": np.sum,
    "max": np.max,
    "min": np.min,
    "and": np.all,
    "or": np.any,
}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


class _UnusualError(Exception):
    """The function does something that is not replayed here."""


def _selected(which: np.ndarray, no: np.ndarray, yes: np.ndarray) -> Any:
    return np.where(which, yes, no)[()]


def _converted(dtype: np.dtype, x: np.ndarray) -> Any:
    return x.astype(dtype, copy=False)


def _elementwise(equation: Any) -> Callable[..., Any] | None:
    name, settings, result = equation.primitive.name, equation.params, equation.outvars[0].aval
    if name == "div" and result.dtype.kind == "f":
        return operator.truediv
    if name == "select_n" and equation.invars[0].aval.dtype == bool:
        return _selected
    if name == "integer_pow":
        return lambda x: x ** settings["y"]
    if name == "convert_element_type":
        return partial(_converted, result.dtype)
    if name == "round" and settings["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    return _ARITHMETIC.get(name)


def _rearranging(equation: Any, rank: int) -> Callable[..., Any]:
    """An operation on an element's own axes, which come before `rank` batch axes."""
    name, settings, shape = equation.primitive.name, equation.params, equation.outvars[0].aval.shape
    own = equation.invars[0].aval.shape if equation.invars else ()

    def batch_of(x: Any) -> tuple[int, ...]:
        return (1,) * (rank + len(own) - x.ndim) + x.shape[len(own) :]

    def spread(x: Any) -> Any:
        kept = dict(zip(settings["broadcast_dimensions"], own, strict=True))
        placed = x.reshape(tuple(kept.get(axis, 1) for axis in range(len(shape))) + batch_of(x))
        return (
            placed
            if placed.shape[: len(shape)] == shape
            else placed + np.zeros(shape + (1,) * rank, x.dtype)
        )

    def joined(*parts: Any) -> Any:
        batch = reduce(np.broadcast_shapes, {part.shape[len(shape) :] for part in parts})
        whole = (
            [np.broadcast_to(x, x.shape[: len(shape)] + batch) for x in parts] if rank else parts
        )
        return np.concatenate(whole, settings["dimension"])

    if name == "broadcast_in_dim":
        return spread
    if name == "concatenate":
        return joined
    if name in ("reshape", "squeeze") and (name == "squeeze" or settings["dimensions"] is None):
        return lambda x: x.reshape(shape + batch_of(x))
    if name == "slice":
        steps = settings["strides"] or (1,) * len(shape)
        cut = tuple(map(slice, settings["start_indices"], settings["limit_indices"], steps))
        return lambda x: x[cut]
    if name.removeprefix("reduce_") in _REDUCTIONS and all(own):
        return partial(_REDUCTIONS[name.removeprefix("reduce_")], axis=tuple(settings["axes"]))
    if name == "sort" and len(equation.invars) == 1:
        return partial(np.sort, axis=settings["dimension"])
    if name == "iota" and len(shape) == 1:
        return lambda: np.arange(shape[0], dtype=settings["dtype"]).reshape(shape + (1,) * rank)
    raise _UnusualError


class _Script(NamedTuple):
    """Each step fills one slot from others, and empties those done with. Leaves come first."""

    slots: list[Any]
    steps: list[tuple[int, Callable[..., Any], list[int], list[int]]]
    results: list[int]
    structure: Any
    widest: int


@lru_cache(maxsize=512)
def _traced(function: Callable[..., Any], static: tuple, layout: Layout, double: bool) -> Any:
    def flat(*leaves: Any) -> Any:
        return function(*static, layout.arguments(leaves))

    return jax.make_jaxpr(flat, return_shape=True)(*layout.abstract())


def _without_idle_steps(equations: list, slots: list[Any], results: list[int]) -> list[int]:
    """Reroutes the inputs round copies, and round what was computed before. Gives the results."""
    same: dict[int, int] = {}
    known: dict[Any, int] = {}
    for equation, inputs, outputs in equations:
        inputs[:] = [same.get(index, index) for index in inputs]
        name, result = equation.primitive.name, equation.outvars[0].aval if outputs else None
        if name in _COPIES and result.dtype == equation.invars[0].aval.dtype:  # type: ignore[union-attr]
            same[outputs[0]] = inputs[0]
        elif name in _ARITHMETIC or name == "div":
            terms = (repr(slots[i]) if isinstance(slots[i], np.generic) else i for i in inputs)
            same[outputs[0]] = known.setdefault((name, *terms), outputs[0])
    return [same.get(index, index) for index in results]


@lru_cache(maxsize=1024)
def _script(
    function: Callable[..., Any], static: tuple, layout: Layout, double: bool, rank: int
) -> _Script | None:
    closed, shapes = _traced(function, static, layout, double)
    slots: list[Any] = [None] * len(layout.own_shapes)
    equations: list[tuple[Any, list[int], list[int]]] = []

    def slot(value: Any = None, aval: Any = None) -> int:
        if aval is not None:
            value = np.asarray(value, aval.dtype)
            value = value.reshape(value.shape + (1,) * rank) if value.ndim else value[()]
        slots.append(value)
        return len(slots) - 1

    def inline(closed: Any, inputs: list[int]) -> list[int]:
        jaxpr, places = closed.jaxpr, dict(zip(closed.jaxpr.invars, inputs, strict=True))
        for name, value in zip(jaxpr.constvars, closed.consts, strict=True):
            places[name] = slot(value, name.aval)

        def read(names: list[Any]) -> list[int]:
            return [slot(x.val, x.aval) if isinstance(x, Literal) else places[x] for x in names]

        for equation in jaxpr.eqns:
            if (body := _CALLS.get(equation.primitive.name)) is not None:
                outputs = inline(equation.params[body], read(equation.invars))
            else:
                outputs = [slot() for _ in equation.outvars]
                equations.append((equation, read(equation.invars), outputs))
            places.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)

    results = inline(closed, list(range(len(slots))))
    results = _without_idle_steps(equations, slots, results)
    needed, steps, widest = set(results), [], 1
    for equation, inputs, outputs in reversed(equations):
        if needed.intersection(outputs):
            try:
                operation = _elementwise(equation) or _rearranging(equation, rank)
            except _UnusualError:
                return None
            steps.append((outputs[0], operation, inputs, list(set(inputs) - needed)))
            needed.update(inputs)
            widest = max(widest, math.prod(equation.outvars[0].aval.shape))
    return _Script(slots, steps[::-1], results, jax.tree.structure(shapes), widest)


@np.errstate(all="ignore")
def _replay(script: _Script, leaves: list[Any], is_batch: bool = False) -> list[Any]:
    slots = leaves + script.slots[len(leaves) :]
    for output, operation, inputs, spent in script.steps:
        if len(inputs) == 2:
            slots[output] = operation(slots[inputs[0]], slots[inputs[1]])
        else:
            slots[output] = operation(*[slots[index] for index in inputs])
        # Fresh memory costs more than the arithmetic.
        for index in spent if is_batch else ():
            slots[index] = None
    return [slots[index] for index in script.results]


def _in_python(script: _Script) -> _Script | None:
    """The script on Python's own floats, which are three times as quick, if it is that simple."""
    slots = [x.item() if isinstance(x, np.generic) else x for x in script.slots]
    steps = []
    for output, operation, inputs, spent in script.steps:
        if getattr(operation, "func", None) is _converted and operation.args == (np.float64,):  # type: ignore[attr-defined]
            operation = float
        elif operation not in _PYTHON_KNOWS:
            return None
        steps.append((output, operation, inputs, spent))
    return script._replace(slots=slots, steps=steps) if script.widest == 1 else None


def on_numbers(
    function: Callable[..., Any], layout: Layout, *static: Any
) -> Callable[[list[float]], list[Any]] | None:
    """From one element's plain leaves to the result's, if that takes no compilation."""
    script, dtype = _script(function, static, layout, is_double(), 0), float_type()
    if script is None:
        return None
    simple = _in_python(script) if is_double() else None

    def replay(leaves: list[float]) -> list[Any]:
        try:
            if simple:
                return _replay.__wrapped__(simple, leaves)  # type: ignore[attr-defined]
        except ZeroDivisionError:
            pass
        return _replay(script, list(map(dtype, leaves)))

    return replay


@program("function", "static", settings=(OLDER_GENERATOR, LIGHT_OPTIMISATION))
def _mapped(function: Callable[..., Any], static: tuple, arguments: Any) -> Any:
    return each(partial(function, *static), arguments)


def _compiled(function: Callable[..., Any], static: tuple, arguments: Any) -> Any:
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


def elementwise(function: Callable[..., Any], arguments: Any, *static: Any) -> Any:
    """`function(*static, element)`, a pytree of numbers, over a batch that is traced or concrete.

    Concrete results are NumPy values that broadcast to the batch's shape.
    """
    leaves, structure = jax.tree.flatten(arguments)
    layout, dtype = Layout.of(leaves, structure), float_type()
    shape: tuple[int, ...] = ()
    if all(isinstance(leaf, float) for leaf in leaves):
        leaves = list(map(dtype, leaves))
    elif is_traced(leaves):
        return each(partial(function, *static), arguments)
    elif not is_on_host(leaves):
        return _mapped(function, static, arguments)
    else:
        leaves = [np.asarray(leaf, dtype) for leaf in leaves]
        shape = layout.batch_shape(leaves)
        for index, own in enumerate(layout.own_shapes):
            if not own:
                leaves[index] = compact(leaves[index])
            else:
                leaf = np.array(leaves[index], ndmin=len(shape) + len(own), copy=None)
                leaves[index] = np.moveaxis(leaf, range(-len(own), 0), range(len(own)))
    script = _script(function, static, layout, dtype is np.float64, len(shape))
    if script is None or (script.widest > 16 and script.widest * math.prod(shape) > LARGEST):
        return _compiled(function, static, arguments)
    return script.structure.unflatten(_replay(script, leaves, bool(shape)))
