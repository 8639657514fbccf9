"""The runtime's one concept: a computation on each element of a batch, at a resolution."""

from __future__ import annotations

import dataclasses
from functools import cached_property, partial
from typing import Any, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxspc.core import Value, array_module
from jaxspc.runtime.batch import Layout

# The default resolution for a few traced elements, whose program should be small rather than fast.
FEW = 0


class Result(NamedTuple):
    """`values` has the batch's axes, then its own. `converged` has the batch's alone."""

    values: Value
    converged: Value

    def or_nan(self) -> Value:
        xp = array_module(self)
        converged = xp.asarray(self.converged)
        spread = converged.reshape(converged.shape + (1,) * (self.values.ndim - converged.ndim))
        return xp.where(spread, self.values, np.nan)


@dataclass_transform(frozen_default=True)
class Solver:
    """Subclasses become frozen dataclasses. Their fields are static, and name their programs."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)

    def solve(self, arguments: Any, size: int | None, order: int) -> Result:
        """The results for a batch at this resolution.

        Under a trace `size` is None, which asks for the default, or `FEW`. The results will be
        differentiated `order` times, in forward mode only, so loops of unknown length are allowed.
        """
        raise NotImplementedError

    @property
    def is_compiled(self) -> bool:
        """If not, `block` gets concrete input as NumPy arrays, and drives other solvers."""
        return True

    @property
    def sizes(self) -> tuple[int, ...]:
        """The resolutions to choose from, coarsest first."""
        return (1,)

    @property
    def usual_size(self) -> int:
        """Small batches use no coarser size than this, which saves compilations."""
        return self.sizes[0]

    @property
    def leaps(self) -> bool:
        """Whether a small batch that fails gets just one more try, two sizes up.

        That suits a solver which is slow to compile, and is often asked what no size can answer.
        """
        return False

    def required_nodes(self, arguments: Any) -> Value:
        """For one element, the least size worth trying; NaN where none is."""
        return 0.0

    @property
    def foresees(self) -> bool:
        """Whether `required_nodes` is worth asking before a few elements try the usual size."""
        return True

    def effort(self, arguments: Any) -> Value:
        """For one element, how long its loops run, if that varies. A block waits for the last."""
        return None

    def memory_per_element(self, size: int | None, order: int) -> int:
        """Floats in the largest array that one element needs."""
        return 16

    @property
    def solves(self) -> int:
        """About how many solves of that footprint an element takes."""
        return 1

    def specialise(self, arguments: Any) -> Solver:
        """A solver that exploits what is known of the arguments' concrete leaves."""
        return self

    @property
    def simpler(self) -> Solver | None:
        """A solver of the same question in fewer numbers, for valid and concrete arguments."""
        return None

    @property
    def has_simple_slopes(self) -> bool:
        """Whether the `simpler` solver gives first derivatives too."""
        return False

    def simplify(self, arguments: Any) -> tuple[Any, Value]:
        """For one element, the `simpler` solver's arguments, and whether that one serves it."""
        raise NotImplementedError

    def smooth_to(self, arguments: Any) -> float | None:
        """The relative accuracy of values that are smooth in the arguments; None if they step."""
        return None

    def to_curves(self, values: np.ndarray, like: np.ndarray) -> np.ndarray:
        """Rows of values as numbers to be interpolated, whose absolute error is what matters.

        `like` is shaped as one element: the least first value seen, and the greatest of the rest.
        """
        return np.log(values).reshape(len(values), -1)

    def from_curves(self, curves: list[np.ndarray], like: np.ndarray) -> np.ndarray:
        """The inverse, for curves of any shape."""
        return np.exp(np.stack(curves, axis=-1) if like.ndim else curves[0])

    def step_like(self, arguments: Any) -> tuple[int, ...]:
        """Indices of the leaves in which the result has no meaningful derivative."""
        return ()

    @cached_property
    def _identity(self) -> tuple[int, tuple]:
        fields = (type(self), *(getattr(self, f.name) for f in dataclasses.fields(self)))  # type: ignore[arg-type]
        return hash(fields), fields

    def __hash__(self) -> int:
        return self._identity[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and self._identity == other._identity


class Jacobian(Solver):
    """Adds a last axis to a solver's values: each value, then its derivatives in some leaves."""

    inner: Solver
    indices: tuple[int, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.inner.sizes

    @property
    def usual_size(self) -> int:
        return self.inner.usual_size

    def required_nodes(self, arguments: Any) -> Value:
        return self.inner.required_nodes(arguments)

    def effort(self, arguments: Any) -> Value:
        return self.inner.effort(arguments)

    def memory_per_element(self, size: int | None, order: int) -> int:
        return self.inner.memory_per_element(size, order + 1)

    @property
    def solves(self) -> int:
        return 2 * self.inner.solves

    def specialise(self, arguments: Any) -> Solver:
        inner = self.inner.specialise(arguments)
        return self if inner is self.inner else Jacobian(inner, self.indices)

    def step_like(self, arguments: Any) -> tuple[int, ...]:
        return self.inner.step_like(arguments)

    def smooth_to(self, arguments: Any) -> float | None:
        accuracy = None if isinstance(self.inner, Jacobian) else self.inner.smooth_to(arguments)
        return accuracy if type(self.inner).to_curves is Solver.to_curves else None

    def to_curves(self, values: np.ndarray, like: np.ndarray) -> np.ndarray:
        return np.concatenate([np.log(values[..., :1]), values[..., 1:] / values[..., :1]], -1)

    def from_curves(self, curves: list[np.ndarray], like: np.ndarray) -> np.ndarray:
        value = np.exp(curves[0])
        return np.stack([value, *(value * curve for curve in curves[1:])], axis=-1)

    def solve(self, arguments: Any, size: int | None, order: int) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        layout = Layout.of(leaves, structure)
        ends = np.cumsum(layout.widths(self.indices))
        primals = [jnp.asarray(leaves[index], dtype=float) for index in self.indices]

        def of_moving(*moving: Array) -> tuple[Array, Array]:
            changed = dict(zip(self.indices, moving, strict=True))
            moved = layout.arguments([changed.get(*pair) for pair in enumerate(leaves)])
            values, converged = self.inner.solve(moved, size, order + 1)
            return values, jnp.asarray(converged)

        @partial(jax.vmap, out_axes=(None, -1, None))
        def along(direction: Array) -> tuple[Array, Array, Array]:
            pieces = zip(self.indices, primals, jnp.split(direction, ends[:-1]), strict=True)
            tangents = [
                jnp.broadcast_to(piece.reshape(layout.own_shapes[index]), primal.shape)
                for index, primal, piece in pieces
            ]
            return jax.jvp(of_moving, primals, tangents, has_aux=True)

        values, slopes, converged = along(jnp.asarray(np.eye(ends[-1])))
        return Result(jnp.concatenate([values[..., None], slopes], axis=-1), converged)
