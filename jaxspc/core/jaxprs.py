"""The package's one interpreter of jaxprs, on which every reading of traced code is built."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

T = TypeVar("T")

# The primitives that only call a function, and the parameter that holds its jaxpr.
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def called_jaxpr(equation: JaxprEqn) -> ClosedJaxpr | None:
    """Return the function that an equation calls, or None if it is not a plain call."""
    parameter = _CALLS.get(equation.primitive.name)
    return None if parameter is None else equation.params[parameter]


def interpret(
    traced: ClosedJaxpr | Jaxpr,
    inputs: Sequence[T],
    constant: Callable[[ArrayLike, ShapedArray], T],
    apply: Callable[[JaxprEqn, list[T]], Sequence[T]],
    inlines: Callable[[JaxprEqn], bool] = lambda equation: True,
) -> list[T]:
    """Evaluate a jaxpr on values of any kind, and return its outputs.

    Args:
        inputs: one value for each argument. An open jaxpr takes its constants first.
        constant: makes a value from a literal or a closed-over array, and its type.
        apply: makes an equation's outputs from its inputs.
        inlines: says whether to step into a call, or to hand it to `apply` whole.
    """
    jaxpr = traced.jaxpr if isinstance(traced, ClosedJaxpr) else traced
    constants = traced.consts if isinstance(traced, ClosedJaxpr) else ()
    closed_over = [
        constant(value, cast(ShapedArray, variable.aval))
        for value, variable in zip(constants, jaxpr.constvars, strict=False)
    ]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed_over, *inputs], strict=True))

    def read(atom: Var | Literal) -> T:
        if isinstance(atom, Literal):
            return constant(atom.val, cast(ShapedArray, atom.aval))
        return values[atom]

    for equation in jaxpr.eqns:
        operands, called = [read(atom) for atom in equation.invars], called_jaxpr(equation)
        outputs: Sequence[T]
        if called is not None and inlines(equation):
            outputs = interpret(called, operands, constant, apply, inlines)
        else:
            outputs = apply(equation, operands)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
