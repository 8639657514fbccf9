"""What a sweep computes at each point of its grid."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.charts.base import require_chart
from jaxspc.charts.units import stated_process
from jaxspc.core import (
    Model,
    Value,
    as_value,
    batch_shape,
    is_double,
    one_of,
    suggestion,
    whole_number,
)
from jaxspc.design.calibration import calibrate
from jaxspc.design.criteria import iraats
from jaxspc.design.optimum import design
from jaxspc.exact import arl, ats, delay, run_length
from jaxspc.processes import Normal, Process, as_source

MOST_POINTS = 10**8
# Arguments of the verbs that take a number for each point.
NUMERIC_ARGUMENTS = (
    "arl0", "ats0", "median", "false_alarm", "horizon", "at", "samples", "probability",
    "arl1", "head_start_share",
)  # fmt: skip


def _asks(question: str, argument: str | None) -> Callable[..., Any]:
    def of_samples(chart: Any, process: Any, *, samples: Value, nodes: Any = None) -> Any:
        return getattr(run_length(chart, process, nodes=nodes), question)(samples)

    def of_probability(chart: Any, process: Any, *, probability: Value, nodes: Any = None) -> Any:
        return getattr(run_length(chart, process, nodes=nodes), question)(probability)

    def moment(chart: Any, process: Any, *, nodes: Any = None) -> Any:
        return getattr(run_length(chart, process, nodes=nodes), question)

    return {"samples": of_samples, "probability": of_probability, None: moment}[argument]  # type: ignore[return-value]


VERBS: dict[str, Callable[..., Any]] = {
    "arl": arl,
    "ats": ats,
    "delay": delay,
    **{name: _asks(name, "samples") for name in ("pmf", "cdf", "sf")},
    "quantile": _asks("quantile", "probability"),
    **{name: _asks(name, None) for name in ("var", "third_moment")},
    "iraats": iraats,
    "calibrate": calibrate,
    "design": design,
}


def _holders(name: str, arguments: Mapping[str, Any]) -> tuple[str, str]:
    """The argument that a grid's name belongs to, and its field there ("" for the whole of it)."""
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
    inner = (getattr(model, name) for name in model.parts)
    return [*model.domains, *(f for n in inner if isinstance(n, Model) for f in _numeric_fields(n))]


@dataclass(frozen=True)
class Plan:
    """A verb or a user's function, its fixed arguments, and the grid's axes by name."""

    what: Any
    arguments: dict[str, Any]
    axes: dict[str, np.ndarray]
    gradients: tuple[str, ...]
    block: int
    double: bool

    @classmethod
    def of(
        cls, what: Any, arguments: dict[str, Any], over: Any, gradients: Any, block: Any
    ) -> Plan:
        axes = _checked_axes(over)
        gradients = (gradients,) if isinstance(gradients, str) else tuple(gradients)
        if block is None:
            block = {"design": 2**10, "calibrate": 2**14}.get(what, 2**17)
        block = whole_number(block, "block", 1, 2**22)
        if not callable(what):
            one_of(what, "what", tuple(VERBS))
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
        first = {name: values[0] for name, values in self.axes.items()}
        given = self._filled(first | self._fixed_values())
        try:
            inspect.signature(self.what if callable(self.what) else VERBS[self.what]).bind(**given)
        except TypeError as error:
            raise ValueError(
                f"cannot sweep {getattr(self.what, '__name__', self.what)}: {error}"
            ) from None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    def span(self, index: int) -> range:
        """The points of one block, counted along the grid with its last axis fastest."""
        return range(index * self.block, min((index + 1) * self.block, self.points))

    def at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        places = np.unravel_index(points, self.shape)
        return {name: v[place] for (name, v), place in zip(self.axes.items(), places, strict=True)}

    def _place_of(self, name: str) -> tuple[str, str]:
        # With a second target, `shift` is the argument of `calibrate` that says where it holds.
        is_argument = name == "shift" and "arl1" in (*self.arguments, *self.axes)
        return (name, "") if callable(self.what) or is_argument else _holders(name, self.arguments)

    def _fixed_values(self) -> dict[str, Value]:
        """The values of those names in `gradients` that are not axes."""
        values = {}
        for name in set(self.gradients) - set(self.axes):
            holder, field = self._place_of(name)
            value = self.arguments.get(holder)
            values[name] = getattr(value.owner_of(field), field) if field else value  # type: ignore[union-attr]
            if values[name] is None:
                raise ValueError(
                    f"no gradient in {name!r}: it has no value, or is being solved for"
                )
        return values

    def _filled(self, values: Mapping[str, Value]) -> dict[str, Any]:
        arguments = dict(self.arguments)
        for name, value in values.items():
            holder, field = self._place_of(name)
            arguments[holder] = arguments[holder].with_fields(**{field: value}) if field else value
        return arguments

    def _results(self, values: Mapping[str, Value]) -> dict[str, Value]:
        arguments = self._filled(values)
        if callable(self.what):
            found = self.what(**arguments)
            return dict(found) if isinstance(found, Mapping) else {"value": found}
        found = VERBS[self.what](**arguments)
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
        """Every column at these points. Raises if one of them fails."""
        count = len(next(iter(values.values())))
        columns = {
            name: np.broadcast_to(found, count).astype(float)
            for name, found in self._results(values).items()
        }
        if taken := [
            name for name in columns if name in (*self.axes, "error") or not name.isidentifier()
        ]:
            raise TypeError(f"a result must be named by an identifier of its own, got {taken[0]!r}")
        known = self._fixed_values() | values
        moving = {
            name: jnp.broadcast_to(known[name], count).astype(float) for name in self.gradients
        }
        if not moving:
            return columns
        smooth = [name for name in columns if name != "converged"]

        def stacked(moving: dict[str, Value]) -> Value:
            found = self._results(values | moving)
            return jnp.stack([jnp.broadcast_to(found[name], count) for name in smooth])

        _, pull = jax.vjp(stacked, moving)
        for name, choice in zip(smooth, np.eye(len(smooth)), strict=True):
            (slopes,) = pull(jnp.broadcast_to(choice[:, None], (len(smooth), count)))
            for by in self.gradients:
                columns[f"d{name}_d{by.replace('.', '_')}"] = np.asarray(slopes[by], dtype=float)
        return columns


def _checked_axes(over: Any) -> dict[str, np.ndarray]:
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
