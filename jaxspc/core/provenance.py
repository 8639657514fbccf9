"""This module tells the package's own classes from those that a user has written or patched.

A class is built in only while its module offers it under its own name, and its attributes are the
ones that it was created with.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterable
from functools import cache, reduce
from operator import attrgetter
from types import FunctionType
from typing import TypeVar

C = TypeVar("C", bound=type)

# Python adds these to a class when it is first pickled, or asked for its annotations.
_BOOKKEEPING = ("__slotnames__", "__annotations__", "__annotations_cache__", "__annotate_func__")
_originals: dict[type, dict[str, object]] = {}
_original_code: dict[FunctionType, object] = {}
_code_of = attrgetter("__code__")


def _functions_in(attributes: Iterable[object]) -> list[FunctionType]:
    unwrapped = (getattr(x, "__func__", None) or getattr(x, "fget", None) or x for x in attributes)
    return [x for x in unwrapped if isinstance(x, FunctionType)]


def built_in(kind: C) -> C:
    """Record a class of the package as it is now, so that a later patch can be noticed."""
    if kind.__module__.startswith("jaxspc."):
        _originals[kind] = dict(vars(kind))
        _original_code.update((f, f.__code__) for f in _functions_in(vars(kind).values()))
    return kind


def is_in_package(thing: Callable[..., object]) -> bool:
    """Return whether a module of the package offers this class or function under its own name."""
    if not (module := getattr(thing, "__module__", None) or "").startswith("jaxspc."):
        return False
    try:
        found = reduce(getattr, thing.__qualname__.split("."), sys.modules.get(module))
    except AttributeError:
        return False
    # A function may stand behind decorators.
    return callable(found) and thing is inspect.unwrap(found, stop=lambda inner: inner is thing)


def _is_unchanged(kind: type) -> bool:
    now, original = dict(vars(kind)), _originals[kind]
    original.update((name, now[name]) for name in _BOOKKEEPING if name in now)
    return (
        now.keys() == original.keys()
        and all(now[name] is value for name, value in original.items())
        and all(f.__code__ is _original_code.get(f) for f in _functions_in(now.values()))
    )


@cache
def patch_detector(kinds: tuple[type, ...]) -> Callable[[], bool]:
    """Return a function that says, in microseconds, whether any of these classes is not ours."""
    if not all(map(is_in_package, kinds)):
        return lambda: True
    recorded = list({base: None for kind in kinds for base in kind.__mro__ if base in _originals})
    live, originals = [vars(kind) for kind in recorded], [_originals[kind] for kind in recorded]
    functions = _functions_in(value for original in originals for value in original.values())
    code = [_original_code.get(function) for function in functions]

    def is_patched() -> bool:
        try:
            if live == originals and list(map(_code_of, functions)) == code:
                return False
        except ValueError:
            # An attribute has become an array, which cannot be compared so.
            return True
        return not all(map(_is_unchanged, recorded))

    return is_patched


def is_built_in(kind: type) -> bool:
    """Return whether all the code of a class is the package's own."""
    return is_in_package(kind) and not patch_detector((kind,))()


def overrides(kind: type, base: type, name: str) -> bool:
    """Return whether a class has replaced the method that a built-in base was created with."""
    method = next(vars(owner)[name] for owner in kind.__mro__ if name in vars(owner))
    return method is not _originals[base][name] or not is_built_in(base)
