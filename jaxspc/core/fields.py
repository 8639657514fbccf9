"""A model's fields are declared here: numbers, static options and inner models."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, Literal

from jaxspc.core.values import Domain, one_of

# Like `dataclasses.field`, these return `Any`, so that they can be assigned to a field of any type.


def parameter(
    *,
    default: object = None,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    integer: bool = False,
    optional: bool = False,
    axes: int = 0,
    kw_only: bool = False,
    units: Literal["level", "distance"] | None = None,
) -> Any:
    """Declare a numeric field of a chart or a process, and its valid range.

    The range gives validation, and tells the solvers where to search.

    Args:
        default: None means "to be solved for", or "switched off" in an `optional` field.
        above, at_least, below, at_most: the ends of the range.
        integer: allows whole numbers only.
        axes: so many last axes of a value belong to the field itself; the others are batch axes.
        kw_only: the field must be given by name.
        units: "level" for a chart's field that is a value of the observations, such as a centre,
            and "distance" for a difference between such values. The field is then converted
            wherever the data are standardised.

    Source:
        Python's `dataclasses.field`, which it extends.

    Example:
        >>> import jaxspc as spc
        >>> class Coin(spc.Process):
        ...     p: float = spc.parameter(default=0.5, above=0, below=1)
        >>> try:
        ...     Coin(1.5)
        ... except ValueError as error:
        ...     print(error)
        Coin.p must be a finite number above 0 and below 1, got 1.5
    """
    low = next((bound for bound in (above, at_least) if bound is not None), -math.inf)
    high = next((bound for bound in (below, at_most) if bound is not None), math.inf)
    domain = Domain(low, high, at_least is not None, at_most is not None, integer, optional, axes)
    one_of(units, "units", (None, "level", "distance"))
    metadata = {"domain": domain, "units": units}
    return dataclasses.field(default=default, kw_only=kw_only, metadata=metadata)


def option(*, default: object, choices: tuple[object, ...] = (), kw_only: bool = True) -> Any:
    """Declare a static field: part of the pytree's structure, never traced."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"choices": choices})


def part(*, default: object = None, kw_only: bool = False) -> Any:
    """Declare a field that holds another model."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"part": True})
