"""Traces the code of a user's charts and processes, so that no edit is served a stale program.

The code may read anything: a global, a property, a data frame. Whatever it read is in its jaxpr.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import PyTreeDef

from jaxspc.core import Model, PyTree, is_user_defined
from jaxspc.core.model import Probe, models_in
from jaxspc.core.provenance import patch_detector
from jaxspc.runtime.digest import Digest, Hasher
from jaxspc.runtime.entry import traced_models

Shape = tuple[int, ...]
Calls = Iterable[Callable[[], object]]


def _model_classes(structure: PyTreeDef) -> Iterator[type]:
    node = structure.node_data()
    if node is not None and issubclass(node[0], Model):
        yield from (node[0], *node[0].helper_classes)
    for child in structure.children():
        yield from _model_classes(child)


@lru_cache(maxsize=1024)
def _detector_for(structure: PyTreeDef) -> Callable[[], bool]:
    return patch_detector(tuple(_model_classes(structure)))


def _users_models(tree: PyTree) -> Iterator[Model]:
    return filter(is_user_defined, models_in(tree))


def _traced_results(calls: Calls, probe: Probe, hasher: Hasher) -> list[Array]:
    """Make each call. Return the traced numbers that it gives, and hash the rest of its result."""
    traced: list[Array] = []
    try:
        for call in calls:
            leaves, structure = jax.tree.flatten(result := call())
            hasher.add(str(structure))
            for leaf in leaves:
                is_traced = isinstance(leaf, jax.core.Tracer)
                traced += [leaf] if is_traced else []
                hasher.add("traced" if is_traced else leaf)
            # A time series, for one, returns the distribution of its next value.
            for model in _users_models(result):
                traced += _traced_results(model.interface_calls(probe), probe, hasher)
    except Exception:
        # Either the real call will raise this too, or it passes arguments of other shapes.
        hasher.add_unknown()
    return traced


def _derivative_of(traced: ClosedJaxpr) -> ClosedJaxpr:
    function = jaxpr_as_fun(traced)
    inputs = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in traced.in_avals]
    return jax.make_jaxpr(lambda *x: jax.jvp(function, x, x)[1])(*inputs)


def digest_of_calls(
    calls: Callable[[list[Array], Probe], Calls], shapes: Sequence[Shape] = ()
) -> Digest:
    """Trace the calls that are made from float arrays of these shapes, and return their digest."""
    hasher = Hasher()

    def make_calls(origin: Array, *arrays: Array) -> list[Array]:
        offsets = itertools.count()
        probe = Probe(lambda: lax.add(origin, np.asarray(next(offsets), origin.dtype)))
        return _traced_results(calls(list(arrays), probe), probe, hasher)

    dtype = jnp.result_type(float)
    traced = jax.make_jaxpr(make_calls)(*(jax.ShapeDtypeStruct(x, dtype) for x in ((), *shapes)))
    hasher.add_jaxpr(traced)
    if hasher.digest().has_custom_rule:
        try:
            hasher.add_jaxpr(_derivative_of(traced))
        except (TypeError, ValueError, NotImplementedError):
            hasher.add("no derivative in forward mode")
    return hasher.digest()


def _digest_of_model(model: Model) -> Digest:
    """Return the digest of a model whose leaves are `ShapeDtypeStruct`s."""
    blank = jax.ShapeDtypeStruct((), float)
    leaves, structure = jax.tree.flatten(model.with_fields(**dict.fromkeys(model.missing(), blank)))
    key, known = (structure, tuple(leaf.shape for leaf in leaves)), traced_models.get()
    if known is not None and key in known:
        return known[key]
    digest = digest_of_calls(
        lambda arrays, probe: jax.tree.unflatten(structure, arrays).interface_calls(probe), key[1]
    )
    if known is not None:
        known[key] = digest
    return digest


def digest_of_user_code(structure: PyTreeDef, own_shapes: Sequence[Shape]) -> Digest | None:
    """Return what the users' models in a pytree compute now, or None if all are built in.

    `own_shapes` holds the shape of each leaf in one element of a batch.
    """
    if not _detector_for(structure)():
        return None
    hasher = Hasher()
    tree = jax.tree.unflatten(
        structure, [jax.ShapeDtypeStruct(shape, float) for shape in own_shapes]
    )
    for model in _users_models(tree):
        hasher.add(_digest_of_model(model))
    return hasher.digest()
