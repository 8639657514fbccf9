"""Compiler settings for programs that run outside any trace; XLA refuses them on inner ones."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any

import jax

from jaxspc.nouns import is_traced

# XLA stops at 256-bit vectors unless it is asked.
WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# In JAX 0.10 the older code generator vectorises more of the exact kernels' loops.
OLDER_GENERATOR = ("xla_cpu_use_fusion_emitters", False)
# For a single element this level compiles a quarter sooner, and runs as fast.
LIGHT_OPTIMISATION = ("xla_backend_optimization_level", 1)


@cache
def _probe() -> Callable[[], Any]:
    return jax.jit(lambda: 0)


def is_staging() -> bool:
    """Whether a caller's `jit` would trace even a computation on concrete values."""
    return isinstance(_probe()(), jax.core.Tracer)


@cache
def _is_known(setting: tuple[str, Any]) -> bool:
    with suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: (), compiler_options=dict([setting])).lower().compile()
        return jax.default_backend() == "cpu"
    return False


def compiled(function: Callable[..., Any], *settings: tuple[str, Any], **options: Any) -> Any:
    """`jit` with those of the settings that this XLA knows, on a CPU."""
    return jax.jit(function, compiler_options=dict(filter(_is_known, settings)), **options)


def jit_with_wide_vectors(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jit` for a function that may be called inside a trace as well as outside."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        plain = jax.jit(function, **options)
        tuned = cache(lambda: compiled(function, WIDE_VECTORS, **options))

        @wraps(function)
        def call(*arguments: Any) -> Any:
            return (plain if is_traced(arguments) or is_staging() else tuned())(*arguments)

        return call

    return decorate
