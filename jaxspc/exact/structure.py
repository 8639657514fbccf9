"""Reads from a user's `update` what kind of recursion it is, so that it gets the method for it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxspc.charts.dynamics import Pair, Recursion

_UNCHANGED = ("convert_element_type", "broadcast_in_dim", "copy")


class _Affine(NamedTuple):
    """Coefficients of the statistic and the observation. NaN stands for one that is not literal."""

    memory: float
    gain: float
    # The value of a constant.
    value: float = np.nan

    @property
    def is_constant(self) -> bool:
        return self.memory == 0 and self.gain == 0

    def times(self, factor: float) -> _Affine:
        return _Affine(*(0.0 if part == 0 else part * factor for part in self))


_UNKNOWN_CONSTANT = _Affine(0.0, 0.0)


def _combined(equation: Any, terms: list[_Affine]) -> _Affine | None:
    name, first, last = equation.primitive.name, terms[0], terms[-1]
    if name in _UNCHANGED and equation.outvars[0].aval.dtype.kind == "f":
        return first
    if name == "neg":
        return first.times(-1.0)
    if all(term.is_constant for term in terms):
        return _UNKNOWN_CONSTANT
    if name in ("add", "sub"):
        last = last if name == "add" else last.times(-1.0)
        return _Affine(first.memory + last.memory, first.gain + last.gain)
    if name == "mul" and (first.is_constant or last.is_constant):
        return last.times(first.value) if first.is_constant else first.times(last.value)
    if name == "div" and last.is_constant and last.value != 0:
        return first.times(1 / last.value)
    return None


def _follow(jaxpr: Any, inputs: list[_Affine | None]) -> list[_Affine | None]:
    """Each output's affine form; None where it has none."""
    forms = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(name: Any) -> _Affine | None:
        if isinstance(name, Literal):
            return _Affine(0.0, 0.0, np.nan if np.ndim(name.val) else float(name.val))
        return forms.get(name, _UNKNOWN_CONSTANT)

    for equation in jaxpr.eqns:
        terms: list[Any] = [read(name) for name in equation.invars]
        if equation.primitive.name == "jit":
            found = _follow(equation.params["jaxpr"].jaxpr, terms)
        else:
            form = None if not all(terms) else _combined(equation, terms or [_UNKNOWN_CONSTANT])
            found = [form] * len(equation.outvars)
        forms.update(zip(equation.outvars, found, strict=True))
    return [read(name) for name in jaxpr.outvars]


def _recognised(chart: Recursion) -> Recursion:
    update = chart.update
    jaxpr = jax.make_jaxpr(lambda y, z: update(y, z))(0.0, 0.0).jaxpr
    form, *others = _follow(jaxpr, [_Affine(1.0, 0.0), _Affine(0.0, 1.0)])
    if form is None or others or form.gain == 0 or chart.first is not None or chart.kinks:
        return chart
    if form.gain < 0 and chart.cut is None:
        chart = replace(chart, update=lambda y, z: update(y, -z), sign=-chart.sign)
    is_reflected = isinstance(chart.barrier, int | float) and chart.barrier == 0
    is_fixed = chart.lower is None and chart.settles is None
    if form.memory == 1 and abs(form.gain) == 1 and is_reflected and is_fixed:
        start = chart.start
        start = (
            max(start, 0.0) if isinstance(start, int | float) else jnp.where(start < 0, 0, start)
        )
        return replace(chart, affine=True, reference=-update(0.0, 0.0), start=start)
    # Without a floor, the range of an affine recursion is found from its resting point.
    is_bounded = chart.barrier is not None or not (chart.lower is None or chart.upper is None)
    return replace(chart, affine=True) if is_bounded or not abs(form.memory) >= 1 else chart


def recognised(dynamics: Any) -> Any:
    """The same dynamics, with every sum and every affine update marked as such."""
    if isinstance(dynamics, Pair):
        return Pair(recognised(dynamics.upper), recognised(dynamics.lower))
    if type(dynamics) is Recursion and not dynamics.affine:
        return _recognised(dynamics)
    return dynamics
