"""The base of charts, processes and priors: immutable pytrees that know their valid values."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxspc.core.display import Table, Tabulated, as_text
from jaxspc.core.provenance import built_in, is_in_package, overrides, patch_detector
from jaxspc.core.spelling import suggestion
from jaxspc.core.types import Bool, PyTree, PyTreeDef
from jaxspc.core.values import (
    Domain,
    Rule,
    array_module,
    as_value,
    common_shape,
    compact,
    is_traced,
    one_of,
    require,
)

_Keyed = tuple[jax.tree_util.GetAttrKey, object]


def _is_keyword_only(field: dataclasses.Field) -> bool:
    return field.kw_only is True


def _naming_typos(build: Callable[..., None]) -> Callable[..., None]:
    """Wrap a constructor so that a mistyped field gets an error with a suggestion."""

    @functools.wraps(build)
    def __init__(self: Model, /, *values: object, **named: object) -> None:
        try:
            build(self, *values, **named)
        except TypeError as error:
            unknown = [name for name in named if f"keyword argument {name!r}" in str(error)]
            if not unknown:
                raise
            raise TypeError(
                f"{type(self).__name__} has no field {unknown[0]!r}"
                f"{suggestion(unknown[0], self.defaults)}; it takes {', '.join(self.defaults)}"
            ) from None

    return __init__


class Probe(NamedTuple):
    """A probe makes traced arguments on which a user's code is called, to see what it computes.

    Attributes:
        number: returns a traced scalar that differs from all earlier ones.
    """

    number: Callable[[], jax.Array]

    def key(self) -> jax.Array:
        """Return a traced random key."""
        return jax.random.key(self.number().astype(jnp.int32))


@built_in
@dataclass_transform(frozen_default=True)
class Model(Tabulated):
    """Subclasses become frozen dataclasses and pytrees, validated when a user builds them."""

    # Set on a complete model of plain numbers once it has been validated: it cannot change.
    __slots__ = ("__dict__", "__weakref__", "_is_settled")

    domains: ClassVar[dict[str, Domain]]
    parts: ClassVar[tuple[str, ...]]
    options: ClassVar[dict[str, tuple[object, ...]]]
    defaults: ClassVar[dict[str, Any]]
    # The `units` of each field that has any. A subclass that declares a field anew keeps them.
    _declared_units: ClassVar[dict[str, str]] = {}
    # Other built-in classes whose code decides what this one computes.
    helper_classes: ClassVar[tuple[type, ...]] = ()
    _layout: ClassVar[tuple[tuple[str, ...], tuple[str, ...]]]

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls))  # type: ignore[arg-type]
        cls.__init__ = _naming_typos(cls.__init__)  # type: ignore[method-assign]
        cls.domains, cls.options, cls.parts = {}, {}, ()
        cls.defaults = {field.name: field.default for field in sorted(fields, key=_is_keyword_only)}
        for field in fields:
            if "part" in field.metadata:
                cls.parts += (field.name,)
            elif "choices" in field.metadata or isinstance(field.default, str | bool):
                cls.options[field.name] = field.metadata.get("choices", ())
            else:
                cls.domains[field.name] = field.metadata.get("domain", Domain())
        units = {field.name: unit for field in fields if (unit := field.metadata.get("units"))}
        cls._declared_units = cls._declared_units | units
        # Read from the class when needed: a class that is unpickled, as on a Dask worker, is
        # created empty and gets its fields afterwards.
        cls._layout = (*cls.parts, *cls.domains), tuple(cls.options)

        def flatten(model: Model) -> tuple[list[object], tuple[object, ...]]:
            held, (children, options) = model.__dict__, cls._layout
            return [held[name] for name in children], tuple([held[name] for name in options])

        def flatten_with_keys(model: Model) -> tuple[list[_Keyed], tuple[object, ...]]:
            values, static = flatten(model)
            keys = map(jax.tree_util.GetAttrKey, cls._layout[0])
            return list(zip(keys, values, strict=True)), static

        def unflatten(static: tuple[object, ...], values: Iterable[object]) -> Model:
            # Bypasses validation: a gradient is a chart with negative fields.
            model, (children, options) = object.__new__(cls), cls._layout
            model.__dict__.update(zip(children + options, (*values, *static), strict=True))
            return model

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        built_in(cls)

    def __post_init__(self) -> None:
        held = self.__dict__
        for name, choices in self.options.items():
            if choices and not (type(held[name]) is str and held[name] in choices):
                one_of(held[name], f"{type(self).__name__}.{name}", choices)
        batched, is_complete = bool(self.parts), True
        for name, domain in self.domains.items():
            if held[name] is None:
                is_complete = is_complete and domain.optional
            elif type(held[name]) is not float:
                held[name] = as_value(held[name], f"{type(self).__name__}.{name}")
                batched = batched or type(held[name]) is not float
        if batched:
            self._spread_defaults()
        self.check()
        object.__setattr__(self, "_is_settled", is_complete and not batched)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__

    def _spread_defaults(self) -> None:
        # Omitted fields take the batch's shape, so that vmap finds its axis on every leaf.
        if shape := batch_shape(self):
            for name in self.domains:
                if (
                    type(self.defaults[name]) is float
                    and getattr(self, name) is self.defaults[name]
                ):
                    self.__dict__[name] = np.broadcast_to(self.defaults[name], shape)

    def interface_calls(self, probe: Probe) -> Iterator[Callable[[], object]]:
        """Yield a call of each method through which compiled programs read this model.

        Their jaxprs identify the code of a user's subclass. A base class that offers users more
        methods to define must extend this.
        """
        kind: type = type(self)
        yield lambda: [getattr(self, name) for name in _traits_of(kind)]
        if any(overrides(type(self), Model, name) for name in ("rules", "is_valid")):
            yield self.is_valid

    def rules(self) -> Iterator[Rule]:
        """Yield the conditions that tie fields together, but none on a field that is None."""
        return iter(())

    def check(self) -> None:
        """Raise ValueError for the first concrete field that is invalid."""
        held, owner = self.__dict__, type(self).__name__
        for name in self.parts:
            if isinstance(held[name], Model):
                held[name].check()
        for name, domain in self.domains.items():
            value = held[name]
            if type(value) is not float:
                if value is None or isinstance(value, jax.core.Tracer):
                    continue
                value = array_module(value).asarray(value)
                if value.ndim < domain.axes or (domain.axes and not value.shape[-1]):
                    raise ValueError(f"{owner}.{name} must be a non-empty sequence, got {value}")
            if (holds := domain.contains(compact(value))) is not True:
                require(holds, f"{owner}.{name}", domain, value)
        for rule in self.rules():
            if rule.holds is not True:
                require(rule.holds, f"{owner}.{rule.field}", rule.allowed, held[rule.field])

    def is_valid(self) -> Bool:
        """Return where the fields are valid. This is the counterpart of `check` under a trace."""
        valid: Bool = True
        for name in self.parts:
            if isinstance(inner := getattr(self, name), Model):
                valid = valid & inner.is_valid()
        for name, domain in self.domains.items():
            if (value := getattr(self, name)) is not None:
                inside = domain.contains(value)
                valid = valid & (jnp.all(inside, axis=-1) if domain.axes else inside)
        for rule in self.rules():
            valid = valid & rule.holds
        return valid

    def missing(self) -> list[str]:
        """Return the names of the fields still to be solved for, those of inner models first."""
        held = self.__dict__
        names = [
            name
            for holder in self.parts
            if isinstance(held[holder], Model)
            for name in held[holder].missing()
        ]
        return names + [
            name
            for name, domain in self.domains.items()
            if held[name] is None and not domain.optional
        ]

    def owner_of(self, name: str) -> Model:
        """Return the model, this one or an inner one, that has a field of this name."""
        if name in self.defaults:
            return self
        for holder in self.parts:
            inner = getattr(self, holder)
            if isinstance(inner, Model) and inner.has_field(name):
                return inner.owner_of(name)
        raise ValueError(
            f"{type(self).__name__} has no field {name!r}{suggestion(name, self._field_names())}"
        )

    def _field_names(self) -> list[str]:
        """Return the names of the fields of this model and of those inside it."""
        inner = (getattr(self, holder) for holder in self.parts)
        held = (
            name for model in inner if isinstance(model, Model) for name in model._field_names()
        )
        return [*self.defaults, *held]

    def has_field(self, name: str) -> bool:
        """Return whether this model, or one inside it, has a field of this name."""
        inner = (getattr(self, holder) for holder in self.parts)
        return name in self.defaults or any(
            isinstance(model, Model) and model.has_field(name) for model in inner
        )

    def with_fields(self, **changes: object) -> Self:
        """Return a copy with fields changed, here or in an inner model, and nothing validated."""
        copy = object.__new__(type(self))
        copy.__dict__.update(self.__dict__)
        for name, value in changes.items():
            if self.owner_of(name) is self:
                copy.__dict__[name] = value
                continue
            for holder in self.parts:
                inner = getattr(copy, holder)
                if isinstance(inner, Model) and inner.has_field(name):
                    copy.__dict__[holder] = inner.with_fields(**{name: value})
                    break
        return copy

    def replace(self, **changes: object) -> Self:
        """Return a validated copy with fields changed, here or in an inner model."""
        fields = dict(self.with_fields(**changes).__dict__)
        for name, value in fields.items():
            if isinstance(value, Model):
                fields[name] = value.replace()
            elif self._is_spread_default(name, value):
                fields[name] = self.defaults[name]
        return type(self)(**fields)

    def _is_spread_default(self, name: str, value: object) -> bool:
        """Return whether a value is the field's default, broadcast to the shape of a batch."""
        return (
            isinstance(value, np.ndarray)
            and value.size > 0
            and not any(value.strides)
            and value.flat[0] == self.defaults[name]
        )

    def _stated(self) -> Iterator[tuple[str, object]]:
        """Yield the fields that differ from their defaults."""
        for name, default in self.defaults.items():
            value = getattr(self, name)
            if isinstance(value, jax.Array | np.ndarray) and not (is_traced(value) or value.ndim):
                value = value.item()
            plain = isinstance(value, str | float | bool | tuple | None)
            if not ((plain and value == default) or self._is_spread_default(name, value)):
                yield name, value

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in self._stated())
        return f"{type(self).__name__}({', '.join(shown)})"

    def _table(self) -> Table:
        unsolved = dict.fromkeys(self.missing(), "to be solved for")
        return Table(type(self).__name__, _shown_fields(self) | unsolved, batch_shape(self))

    def __eq__(self, other: object) -> bool:
        mine, structure = jax.tree.flatten(self)
        theirs, other_structure = jax.tree.flatten(other)
        return structure == other_structure and all(map(np.array_equal, mine, theirs))  # type: ignore[operator]

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))


@functools.lru_cache(maxsize=256)
def _traits_of(kind: type) -> list[str]:
    """Return the names of the class attributes that a model's built-in bases declare."""
    bases = [base for base in kind.__mro__ if base is not Model and is_in_package(base)]
    annotations = (item for base in bases for item in inspect.get_annotations(base).items())
    return [name for name, annotation in annotations if str(annotation).startswith("ClassVar")]


def models_in(tree: object) -> Iterator[Model]:
    """Yield every model in a pytree, each before the models that it holds."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Model)):
        if isinstance(node, Model):
            yield node
            yield from models_in([getattr(node, name) for name in node.parts])


def is_user_defined(model: Model) -> bool:
    """Return whether the model's class is a user's, which may override any built-in method."""
    return patch_detector((type(model), *model.helper_classes))()


def _shown_fields(model: Model, prefix: str = "") -> dict[str, object]:
    """Return the stated fields of a model and of those inside it, as the values of a `Table`."""
    fields: dict[str, object] = {}
    for name, value in model._stated():
        if isinstance(value, Model):
            fields[prefix + name] = type(value).__name__
            is_alone = len(model.parts) == 1 and value.defaults.keys().isdisjoint(model.domains)
            fields |= _shown_fields(value, prefix if is_alone else f"{prefix}{name}.")
        elif value is None:
            continue
        elif name not in model.domains:
            items = value if isinstance(value, tuple | list) else [value]
            fields[prefix + name] = ", ".join(map(as_text, items))
        elif model.domains[name].axes:
            entries = np.asarray(value)
            is_short = entries.ndim == 1 and entries.size <= 8
            text = ", ".join(map(as_text, entries)) if is_short else f"{entries.shape[-1]:,} values"
            fields[prefix + name] = text
        else:
            fields[prefix + name] = value
    return fields


def shown_models(**models: Model) -> dict[str, object]:
    """Return each model's type and fields for a `Table`. Later models get their role as prefix."""
    fields: dict[str, object] = {}
    for role, model in models.items():
        fields |= {role: type(model).__name__} | _shown_fields(model, f"{role}." if fields else "")
    return fields


def own_axes(tree: PyTree) -> tuple[int, ...]:
    """Return how many last axes of each leaf of a tree or structure are not batch axes."""
    return _own_axes(
        tree if isinstance(tree, jax.tree_util.PyTreeDef) else jax.tree.structure(tree)
    )


def leaf_domains(tree: PyTree) -> Iterator[Domain | None]:
    """Yield each leaf's domain, or None for a leaf that is not a field of a model."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Model)):
        if not isinstance(node, Model):
            yield None
            continue
        yield from leaf_domains([getattr(node, name) for name in node.parts])
        yield from (d for name, d in node.domains.items() if getattr(node, name) is not None)


@functools.lru_cache(maxsize=1024)
def _own_axes(structure: PyTreeDef) -> tuple[int, ...]:
    domains = leaf_domains(jax.tree.unflatten(structure, range(structure.num_leaves)))
    return tuple(domain.axes if domain else 0 for domain in domains)


def batch_shape(tree: PyTree) -> tuple[int, ...]:
    """Return the shape to which the numeric fields of models, and any plain arrays, broadcast."""
    leaves, structure = jax.tree.flatten(tree)
    return common_shape(
        [
            np.shape(leaf)[: max(np.ndim(leaf) - axes, 0)]
            for leaf, axes in zip(leaves, _own_axes(structure), strict=True)
            if type(leaf) is not float
        ]
    )


def require_complete(model: Model) -> None:
    """Refuse a model that is invalid or has a field left as None."""
    if getattr(model, "_is_settled", False):
        return
    if names := model.missing():
        raise ValueError(
            f"{type(model).__name__} needs a value for {' and '.join(names)}, got None"
            + getattr(model, "how_to_complete", "")
        )
    model.check()
