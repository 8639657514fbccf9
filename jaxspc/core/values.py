"""Numbers that users give are converted and checked here."""

from __future__ import annotations

import dataclasses
import math
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.core.spelling import suggestion
from jaxspc.core.types import Bool, PyTree, Real

T = TypeVar("T")

_PLAIN = (float, np.ndarray, np.float64)
# At most this many numbers are fetched from an accelerator, unless the user has placed them there.
MOST_FETCHED = 128


@dataclasses.dataclass(frozen=True)
class Domain:
    """A domain is the set of values that a numeric field may take.

    Attributes:
        optional: whether None switches the field off, and does not mean "to be solved for".
        axes: how many last axes of a value belong to the field itself, and not to a batch.
    """

    low: float = -math.inf
    high: float = math.inf
    low_included: bool = False
    high_included: bool = False
    integer: bool = False
    optional: bool = False
    axes: int = 0

    def contains(self, value: Real) -> Bool:
        """Return where a value lies in the domain."""
        inside = (value >= self.low if self.low_included else value > self.low) & (
            value <= self.high if self.high_included else value < self.high
        )
        return inside & (value % 1 == 0) if self.integer else inside

    def __str__(self) -> str:
        bounds = []
        if self.low > -math.inf:
            bounds.append(f"{'at least' if self.low_included else 'above'} {self.low:g}")
        if self.high < math.inf:
            bounds.append(f"{'at most' if self.high_included else 'below'} {self.high:g}")
        kind = "a whole number" if self.integer else "a finite number"
        return f"{kind} {' and '.join(bounds)}".strip()


class ElementError(ValueError):
    """Some elements of a batch were refused. The message names the first; `failed` marks all."""

    def __init__(self, message: str, reason: str = "", failed: Bool = True) -> None:
        super().__init__(message)
        self.reason, self.failed = reason or message, np.asarray(failed)


class Rule(NamedTuple):
    """A rule ties fields together: `field` must be `allowed`, and is so where `holds`."""

    field: str
    allowed: str
    holds: Bool


def is_traced(tree: PyTree) -> bool:
    """Return whether any leaf's value is hidden by a JAX transformation."""
    for leaf in (tree,) if type(tree) in _PLAIN else jax.tree_util.tree_leaves(tree):
        if type(leaf) not in _PLAIN and isinstance(leaf, jax.core.Tracer):
            return True
    return False


def _is_resident(array: jax.Array) -> bool:
    """Return whether an array should stay on its device, and not be fetched to the host."""
    # A type checker cannot see JAX's `Device`.
    devices: list[Any] = list(array.sharding.device_set)
    if devices[0].platform == "cpu":
        return len(devices) > 1 or devices[0].id > 0
    return array.committed or array.size > MOST_FETCHED


def is_on_host(tree: PyTree) -> bool:
    """Return whether no leaf is traced, or lives on a device where the work on it should stay."""
    for leaf in (tree,) if type(tree) in _PLAIN else jax.tree_util.tree_leaves(tree):
        if type(leaf) not in _PLAIN and isinstance(leaf, jax.Array):  # noqa: SIM102
            if isinstance(leaf, jax.core.Tracer) or _is_resident(leaf):
                return False
    return True


def array_module(tree: PyTree) -> ModuleType:
    """Return NumPy for values on the host, where it is quicker than eager JAX, and else `jnp`."""
    return np if is_on_host(tree) else jnp


def is_double() -> bool:
    """Return whether JAX computes in float64."""
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


@overload
def as_value(value: None, name: str) -> None: ...  # type: ignore[overload-overlap]
@overload
def as_value(value: object, name: str) -> Real: ...
def as_value(value: object, name: str) -> Real | None:
    """Take user input as a float or a float array, leaving host data on the host."""
    if value is None or type(value) is float:
        return value
    if isinstance(value, jax.Array):
        if jnp.issubdtype(value.dtype, jnp.floating):
            return value
        if not jnp.issubdtype(value.dtype, jnp.complexfloating):
            return value.astype(float)
    elif isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value, dtype=float)
    else:
        try:
            array = np.asarray(value)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind in "iuf" or type(value) is int:
            return array.astype(float, copy=False) if array.ndim else float(array)
    raise ValueError(f"{name} must be a real number or an array of them, got {value!r}")


def require(holds: Bool, name: str, allowed: Domain | str, value: Real) -> None:
    """Raise for the first element of a concrete `value` at which `holds` is false."""
    if (
        holds is True
        or isinstance(holds, jax.core.Tracer)
        or array_module(holds).asarray(holds).all()
    ):
        return
    shape = np.broadcast_shapes(np.shape(holds), np.shape(value))
    index = np.unravel_index(np.argmin(np.broadcast_to(holds, shape)), shape)
    place = f" at index {', '.join(map(str, index))}" if shape else ""
    reason, found = f"{name} must be {allowed}", np.broadcast_to(value, shape)[index]
    raise ElementError(f"{reason}, got {found:.10g}{place}", reason, ~np.broadcast_to(holds, shape))


def checked(given: object, name: str, domain: Domain) -> Real:
    """Convert a numeric argument, and refuse it if it is concrete and out of range."""
    if given is None:
        raise ValueError(f"{name} must be {domain}, got None")
    value = as_value(given, name)
    if type(value) is float:
        require(domain.contains(value), name, domain, value)
    elif not is_traced(value):
        require(domain.contains(array_module(value).asarray(value)), name, domain, value)
    return value


def whole_number(value: object, name: str, least: int, most: int) -> int:
    """Refuse a setting that is anything but a concrete whole number in range."""
    if type(value) is int and least <= value <= most:
        return value
    if isinstance(value, jax.core.Tracer):
        raise ValueError(f"{name} must be a plain whole number, not traced: make it static")
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in "iuf" or not least <= number <= most or number % 1:
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}, got {value!r}")
    return int(number)


def one_of(value: object, name: str, choices: tuple[object, ...]) -> None:
    """Refuse a value that is not among the choices."""
    if not isinstance(value, str | int | None) or value not in choices:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}"
            + suggestion(value, choices)
        )


def compact(value: T) -> T:
    """Undo NumPy broadcasting: repeated axes shrink to length 1."""
    if isinstance(value, np.ndarray) and 0 in value.strides and value.size:
        index = tuple(slice(None) if stride else slice(1) for stride in value.strides)
        return cast(T, value[index])
    return value


def common_shape(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    """Return the shape to which these shapes broadcast, or raise ValueError."""
    distinct = [shape for shape in dict.fromkeys(shapes) if shape]
    try:
        return np.broadcast_shapes(*distinct) if len(distinct) > 1 else (*distinct, ())[0]
    except ValueError:
        listed = " and ".join(map(str, distinct))
        raise ValueError(f"fields of shapes {listed} do not broadcast together") from None
