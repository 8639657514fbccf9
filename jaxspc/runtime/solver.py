"""The runtime's one concept: a computation on each element of a batch, at a resolution."""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Generic, NamedTuple, Self, TypeVar, dataclass_transform

import numpy as np

from jaxspc.core import Bool, Real, RealArray, array_module

A = TypeVar("A")


class Result(NamedTuple):
    """What a solver found. `converged` has the batch's axes; `values` has those, then its own."""

    values: RealArray
    converged: Bool

    def or_nan(self) -> RealArray:
        """Return the values, with NaN where they did not converge."""
        xp = array_module(self)
        converged = xp.asarray(self.converged)
        spread = converged.reshape(converged.shape + (1,) * (self.values.ndim - converged.ndim))
        return xp.where(spread, self.values, np.nan)


@dataclass_transform(frozen_default=True)
class Solver(Generic[A]):
    """A computation on a batch of arguments of type `A`, at one of several resolutions.

    A subclass defines `solve`, and may refine three other methods and declare three attributes.
    It becomes a frozen dataclass, whose fields are static and name its compiled programs.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False)(cls)

    def solve(self, arguments: A, size: int | None, order: int) -> Result:
        """Return the results for a batch at this resolution.

        Under a caller's trace `size` is None, which asks for a default. The results will be
        differentiated `order` times, in forward mode only, so loops of unknown length are allowed.
        """
        raise NotImplementedError

    def required_nodes(self, arguments: A) -> Real:
        """Return the least size that is worth trying for one element, or NaN if none is."""
        return 0.0

    def memory_per_element(self, size: int | None, order: int) -> int:
        """Return the floats in one element's largest array, which also measure its work."""
        return 16

    def specialise(self, arguments: A) -> Self:
        """Return a solver that exploits what is known of the arguments' concrete leaves."""
        return self

    @property
    def sizes(self) -> tuple[int, ...]:
        """The resolutions to choose from, coarsest first."""
        return (1,)

    @property
    def usual_size(self) -> int:
        """The coarsest size that a small batch takes, so that few programs serve most calls."""
        return self.sizes[0]

    @property
    def is_compiled(self) -> bool:
        """Whether `solve` is compiled. If not, it gets NumPy arrays and drives other solvers."""
        return True

    @cached_property
    def _identity(self) -> tuple[int, tuple[object, ...]]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        values = (type(self), *(getattr(self, field.name) for field in fields))
        return hash(values), values

    def __hash__(self) -> int:
        return self._identity[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and self._identity == other._identity
