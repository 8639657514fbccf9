"""Reads from a function's own operations where it has corners, and whether it is affine."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jaxspc.core import Value

_INNER = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_COMPARING = ("max", "min", "lt", "le", "gt", "ge")
_LINEAR = ("add", "sub", "neg", "broadcast_in_dim", "copy", "reshape", "squeeze", "slice")
_ROUNDING = ("floor", "ceil", "round", "rem")
# How a value depends on the arguments.
CONSTANT, AFFINE, CURVED, STEPPED = range(4)


def _dependence(equation: Any, kinds: list[int]) -> int:
    name, worst = equation.primitive.name, max(kinds, default=CONSTANT)
    if worst == CONSTANT:
        return CONSTANT
    if name == "convert_element_type":
        was, now = (v[0].aval.dtype.kind for v in (equation.invars, equation.outvars))
        return STEPPED if was == "f" and now in "iu" else worst
    is_scaling = name in ("mul", "dot_general") and CONSTANT in kinds
    is_scaling |= name == "div" and kinds[1] == CONSTANT
    if is_scaling or name in (*_LINEAR, "concatenate"):
        return worst
    return STEPPED if name in _ROUNDING else max(worst, CURVED)


def _follow(closed: Any, inputs: list[tuple[Any, int]], found: list[Any]) -> list[Any]:
    """Evaluates a jaxpr on pairs of a value and its dependence, and collects its switches."""
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {name: (x, CONSTANT) for name, x in zip(jaxpr.constvars, closed.consts, strict=True)}

    def read(name: Any) -> tuple[Any, int]:
        return (name.val, CONSTANT) if isinstance(name, Literal) else known[name]

    for equation in jaxpr.eqns:
        name, terms = equation.primitive.name, [read(x) for x in equation.invars]
        values, kinds = [value for value, _ in terms], [kind for _, kind in terms]
        if name in _INNER:
            results = _follow(equation.params[_INNER[name]], terms, found)
        else:
            made = equation.primitive.bind(*values, **equation.params)
            made = made if equation.primitive.multiple_results else [made]
            results = [(value, _dependence(equation, kinds)) for value in made]
        if any(kinds) and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
            if name in _COMPARING:
                found.append((name, values[0] - values[1]))
            elif name in ("abs", "sign"):
                found.append((name, values[0]))
            elif name == "clamp":
                found += [(name, values[1] - values[end]) for end in (0, 2)]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(name) for name in jaxpr.outvars]


def switches(function: Callable[[Array], Any], x: Array) -> list[Array]:
    """Values that change sign where an elementwise function has a corner or a jump in `x`."""
    found: list[tuple[str, Array]] = []
    _follow(jax.make_jaxpr(lambda x: function(x))(x), [(x, AFFINE)], found)
    return [gap for _, gap in found]


def _survey(function: Callable[..., Any], arguments: tuple) -> tuple[int, list[str]]:
    """The results' dependence on the arguments, and the operations that switch with them."""
    closed = jax.make_jaxpr(lambda *x: function(*x))(*arguments)
    kinds: list[int] = []
    found: list[tuple[str, Array]] = []

    def look(*values: Array) -> None:
        kinds.extend(kind for _, kind in _follow(closed, [(x, AFFINE) for x in values], found))

    jax.eval_shape(look, *arguments)
    return max(kinds), [name for name, _ in found]


def comparisons(function: Callable[..., Any], *arguments: Value) -> int:
    """How many of its operations could make a function jump with these arguments."""
    return sum(name in ("lt", "le", "gt", "ge", "sign") for name in _survey(function, arguments)[1])


def dependence(function: Callable[..., Any], *arguments: Value) -> int:
    """`CONSTANT`, `AFFINE`, `CURVED` or, for a function that rounds, `STEPPED`."""
    return _survey(function, arguments)[0]
