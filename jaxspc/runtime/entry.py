"""What holds for the length of one public call: JAX's usual settings, and a record of user code."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

from jaxspc.runtime.digest import Digest

P = ParamSpec("P")
R = TypeVar("R")

# The users' models that the call in progress has traced. It is None between calls.
traced_models: ContextVar[dict[Hashable, Digest] | None] = ContextVar("traced", default=None)


@contextmanager
def usual_settings() -> Iterator[None]:
    """Run with `jit` on, and with NumPy's rules of promotion, which the solvers are written for."""
    with (
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def _has_usual_settings() -> bool:
    return (
        not jax.config.jax_disable_jit  # type: ignore[attr-defined]
        and jax.numpy_rank_promotion.value == "allow"
        and jax.numpy_dtype_promotion.value == "standard"
    )


def entry_point(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a public function that computes with a user's charts or processes.

    Within it each such model is traced once, and JAX's debugging settings are set aside. The
    wrapper adds one frame, which the `stacklevel` of a warning must count.
    """

    @wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> R:
        if traced_models.get() is not None:
            return function(*arguments, **named)
        token = traced_models.set({})
        try:
            if _has_usual_settings():
                return function(*arguments, **named)
            with usual_settings():
                return function(*arguments, **named)
        finally:
            traced_models.reset(token)

    return call
