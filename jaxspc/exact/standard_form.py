"""Solves concrete cases through a few standardised numbers, on which alone their measure depends.

Charts of every side, centre and unit then share one program, and a batch has fewer axes to
interpolate over.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.core import Bool, Real, batch_shape, own_axes
from jaxspc.exact.chain import Case, StandardForm
from jaxspc.runtime import Jacobian, Solver, elementwise
from jaxspc.runtime.blocks import NARROW
from jaxspc.runtime.interpolation import interpolate_or_refine

# From a solver and one element to its standardised numbers, and whether the standard form holds.
Standardise = Callable[[Solver[Case], Case], tuple[tuple[Real, ...], Bool]]


def _inner_derivatives(
    standardise: Standardise, solver: Jacobian[Case], case: Case
) -> list[list[Real]]:
    """Return the derivatives of the standardised numbers, in each leaf that the solver moves."""
    leaves, structure = jax.tree.flatten(case)

    def along(index: int) -> list[Real]:
        def standardised(leaf: Real) -> list[Real]:
            moved = jax.tree.unflatten(structure, [*leaves[:index], leaf, *leaves[index + 1 :]])
            return [jnp.asarray(x, float) for x in standardise(solver, moved)[0]]

        return jax.jvp(standardised, (leaves[index],), (jnp.ones_like(leaves[index]),))[1]

    return [along(index) for index in solver.indices]


def _with_derivatives(
    solver: Jacobian[Case],
    case: Case,
    form: StandardForm,
    standardise: Standardise,
    numbers: tuple[Real, ...],
) -> np.ndarray | None:
    """Return a `Jacobian`'s table by the chain rule."""
    inner = elementwise(_inner_derivatives, case, standardise, solver)
    columns = enumerate(zip(*inner, strict=True))
    if not (moving := tuple(index for index, column in columns if any(map(np.any, column)))):
        return None
    outer = Jacobian(form.solver.specialise(numbers), moving)
    table = interpolate_or_refine(outer, numbers, form.smoothness)
    values = np.zeros((*batch_shape(case), 1 + len(inner)), table.dtype)
    values[..., 0] = table[..., 0]
    for column, derivatives in enumerate(inner, start=1):
        for place, index in enumerate(moving, start=1):
            if np.any(derivatives[index]):
                values[..., column] += table[..., place] * derivatives[index]
    return values


def solve(
    solver: Solver[Case], case: Case, form: StandardForm, standardise: Standardise
) -> np.ndarray | None:
    """Return a valid batch's values, or None unless the standard form holds for all of it."""
    if isinstance(solver, Jacobian):
        moves_a_list = any(own_axes(case)[index] for index in solver.indices)
        if isinstance(solver.inner, Jacobian) or not form.has_derivatives or moves_a_list:
            return None
    numbers, holds = elementwise(standardise, case, solver)
    if not np.all(holds):
        return None
    if isinstance(solver, Jacobian):
        return _with_derivatives(solver, case, form, standardise, numbers)
    is_narrow = math.prod(batch_shape(numbers)) <= NARROW
    standard = form.solver if is_narrow else form.solver.specialise(numbers)
    values, shape = interpolate_or_refine(standard, numbers, form.smoothness), batch_shape(case)
    return values if values.shape == shape else np.broadcast_to(values, shape).copy()
