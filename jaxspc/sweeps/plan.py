"""A plan says what a sweep computes at each point of its grid."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.charts.base import require_chart
from jaxspc.charts.units import stated_process
from jaxspc.core import (
    Model,
    Numbers,
    Real,
    as_value,
    batch_shape,
    is_double,
    one_of,
    suggestion,
    whole_number,
)
from jaxspc.processes import Normal, Process, as_source
from jaxspc.runtime.entry import entry_point, usual_settings
from jaxspc.sweeps.measures import BUILT_IN, NUMERIC_ARGUMENTS

MOST_POINTS = 10**8

# The name of a built-in function, or a user's function of one array for each axis.
Computation: TypeAlias = str | Callable[..., Real | Mapping[str, Real]]
# Keyword arguments of that function, whose types are its own affair.
Arguments: TypeAlias = dict[str, Any]


def _argument_and_field(name: str, arguments: Mapping[str, object]) -> tuple[str, str]:
    """Return the argument that an axis belongs to, and its field there or "" for all of it."""
    if name in NUMERIC_ARGUMENTS:
        return name, ""
    process = arguments.get("process")
    if name == "shift" and isinstance(process, Process):
        return "process", process.shift_field()
    prefix, _, field = name.rpartition(".")
    models = {key: value for key, value in arguments.items() if isinstance(value, Model)}
    owners = [
        key
        for key, model in models.items()
        if prefix in ("", key) and model.has_field(field) and field in model.owner_of(field).domains
    ]
    if not owners:
        known = sorted({field for model in models.values() for field in _numeric_fields(model)})
        hint = "" if field in known else suggestion(field, [*known, "shift", *NUMERIC_ARGUMENTS])
        raise ValueError(f"cannot sweep {name!r}{hint}: the fields here are {', '.join(known)}")
    if len(owners) > 1:
        raise ValueError(
            f"{name!r} is ambiguous: write {' or '.join(f'{o}.{name}' for o in owners)}"
        )
    return owners[0], field


def _numeric_fields(model: Model) -> list[str]:
    """Return the names of the numeric fields of a model and of those inside it."""
    inner = (getattr(model, name) for name in model.parts)
    return [*model.domains, *(f for n in inner if isinstance(n, Model) for f in _numeric_fields(n))]


@dataclass(frozen=True)
class SweepPlan:
    """A sweep's plan says what is computed, on which grid.

    Attributes:
        arguments: those that are the same at every point.
        axes: the grid's values by name.
        gradients: the names in which each result is differentiated.
        block: how many points are computed together.
        double: whether the caller computes in float64, as a worker then must.
    """

    what: Computation
    arguments: Arguments
    axes: dict[str, np.ndarray]
    gradients: tuple[str, ...]
    block: int
    double: bool

    @classmethod
    def of(
        cls,
        what: Computation,
        arguments: Arguments,
        over: Mapping[str, Numbers],
        gradients: Sequence[str],
        block: int | None,
    ) -> SweepPlan:
        """Check the arguments of `sweep`, and return its plan."""
        axes = _checked_axes(over)
        gradients = (gradients,) if isinstance(gradients, str) else tuple(gradients)
        if block is None:
            block = 2**10 if what == "design" else 2**14 if what == "calibrate" else 2**17
        block = whole_number(block, "block", 1, 2**22)
        if not callable(what):
            one_of(what, "what", tuple(BUILT_IN))
            require_chart(arguments.get("chart"))
            if "process" in arguments:
                arguments["process"] = as_source(arguments["process"])
            elif what not in ("calibrate", "design", "iraats"):
                arguments["process"] = stated_process(arguments["chart"]) or Normal()
            if batch_shape([value for value in arguments.values() if isinstance(value, Model)]):
                raise ValueError(
                    "the chart and the process must be single ones; list values in over="
                )
        plan = cls(what, arguments, axes, gradients, block, is_double())
        plan._check_names()
        return plan

    def _check_names(self) -> None:
        """Refuse axes and arguments that the function does not take."""
        first = {name: values[0] for name, values in self.axes.items()}
        given = self._filled(first | self._fixed_values())
        try:
            inspect.signature(self.what if callable(self.what) else BUILT_IN[self.what]).bind(
                **given
            )
        except TypeError as error:
            raise ValueError(
                f"cannot sweep {getattr(self.what, '__name__', self.what)}: {error}"
            ) from None

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the grid."""
        return tuple(map(len, self.axes.values()))

    @property
    def points(self) -> int:
        """Return the number of points in the grid."""
        return math.prod(self.shape)

    def span(self, index: int) -> range:
        """Return the points of one block, counted along the grid with its last axis fastest."""
        return range(index * self.block, min((index + 1) * self.block, self.points))

    def at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the value of each axis at these points."""
        places = np.unravel_index(points, self.shape)
        return {name: v[place] for (name, v), place in zip(self.axes.items(), places, strict=True)}

    def _place_of(self, name: str) -> tuple[str, str]:
        """Return the argument that a name belongs to, and its field there or "" for all of it."""
        # With a second target, `shift` is the argument of `calibrate` that says where it holds.
        is_argument = name == "shift" and "arl1" in (*self.arguments, *self.axes)
        return (
            (name, "")
            if callable(self.what) or is_argument
            else _argument_and_field(name, self.arguments)
        )

    def _fixed_values(self) -> dict[str, Real]:
        """Return the values of those names in `gradients` that are not axes."""
        values = {}
        for name in set(self.gradients) - set(self.axes):
            holder, field = self._place_of(name)
            value = self.arguments.get(holder)
            if field:
                value = getattr(self.arguments[holder].owner_of(field), field)
            if value is None:
                raise ValueError(
                    f"no gradient in {name!r}: it has no value, or is being solved for"
                )
            values[name] = value
        return values

    def _filled(self, values: Mapping[str, Real]) -> Arguments:
        """Return the function's arguments, with these values put in their places."""
        arguments = dict(self.arguments)
        for name, value in values.items():
            holder, field = self._place_of(name)
            arguments[holder] = arguments[holder].with_fields(**{field: value}) if field else value
        return arguments

    def _results(self, values: Mapping[str, Real]) -> dict[str, Real]:
        """Call the function, and return its results by name."""
        arguments = self._filled(values)
        if callable(self.what):
            given = self.what(**arguments)
            return dict(given) if isinstance(given, Mapping) else {"value": given}
        found = BUILT_IN[self.what](**arguments)
        if self.what not in ("calibrate", "design"):
            return {self.what: found}
        chart = found if self.what == "calibrate" else found.chart
        names = arguments["chart"].missing()
        names += ["head_start"] * ("head_start_share" in arguments and "head_start" not in names)
        names += ["gamma_lower"] * bool("gamma" in names and arguments.get("unbiased"))
        solved = {name: getattr(chart.owner_of(name), name) for name in names}
        if self.what == "calibrate":
            return solved
        return solved | {"objective": found.objective, "converged": found.converged}

    def compute(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return every column at these points, or raise if one of them fails."""
        if callable(self.what):
            # A user's function may edit its models between calls, so each call traces them anew.
            return self._columns(values)
        return entry_point(self._columns)(values)

    def _columns(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        count = len(next(iter(values.values())))
        columns = {
            name: np.broadcast_to(found, count).astype(float)
            for name, found in self._results(values).items()
        }
        if taken := [
            name for name in columns if name in (*self.axes, "error") or not name.isidentifier()
        ]:
            raise TypeError(f"a result must be named by an identifier of its own, got {taken[0]!r}")
        if not self.gradients:
            return columns
        with usual_settings():
            differentiable = [name for name in columns if name != "converged"]
            return columns | self._gradients(values, differentiable, count)

    def _gradients(
        self, values: dict[str, np.ndarray], names: list[str], count: int
    ) -> dict[str, np.ndarray]:
        """Return the columns of derivatives of the named results at `count` points."""
        known, columns = self._fixed_values() | values, {}
        variables = {
            name: jnp.broadcast_to(known[name], count).astype(float) for name in self.gradients
        }

        def stacked(variables: dict[str, jax.Array]) -> jax.Array:
            found = self._results({**values, **variables})
            return jnp.stack([jnp.broadcast_to(found[name], count) for name in names])

        _, pullback = jax.vjp(stacked, variables)
        for name, choice in zip(names, np.eye(len(names)), strict=True):
            (derivatives,) = pullback(jnp.broadcast_to(choice[:, None], (len(names), count)))
            for by in self.gradients:
                columns[f"d{name}_d{by.replace('.', '_')}"] = np.asarray(
                    derivatives[by], dtype=float
                )
        return columns


def _checked_axes(over: Mapping[str, Numbers]) -> dict[str, np.ndarray]:
    """Return the grid's axes as flat float arrays, or raise ValueError."""
    if not isinstance(over, Mapping) or not over:
        raise ValueError(
            f"over must map names to lists of values, as in {{'k': [0.5, 1]}}; got {over!r}"
        )
    axes = {}
    for name, values in over.items():
        if (
            not isinstance(name, str)
            or name == "error"
            or not name.replace(".", "_").isidentifier()
        ):
            raise ValueError(f"the names in over must be fields or arguments, got {name!r}")
        values = np.atleast_1d(np.asarray(as_value(values, f"over[{name!r}]"), dtype=float))
        if values.ndim != 1 or not values.size:
            raise ValueError(
                f"over[{name!r}] must be a flat, non-empty list, got shape {values.shape}"
            )
        axes[name] = values
    if (points := math.prod(map(len, axes.values()))) > MOST_POINTS:
        raise ValueError(f"the grid has {points:,} points; the limit is {MOST_POINTS:,}")
    return axes
