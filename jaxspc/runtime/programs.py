"""Compiles a program once: for this process, and through the disk cache for later ones."""

from __future__ import annotations

import hashlib
import inspect
import pickle
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, partial, wraps
from typing import Any

import jax
from jax.experimental import serialize_executable

from jaxspc.core import is_double, is_on_host
from jaxspc.runtime import cache as disk
from jaxspc.runtime.devices import within_a_shard
from jaxspc.runtime.identity import edition, spelled_out, surroundings
from jaxspc.runtime.progress import Activity

Setting = tuple[str, Any]
# XLA stops at 256-bit vectors unless it is asked.
WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# In JAX 0.10 the older code generator compiles sooner, and vectorises more of the solvers' loops.
OLDER_GENERATOR = ("xla_cpu_use_fusion_emitters", False)
# Where nothing runs across a batch this level compiles a third sooner, and is nearly as fast.
LIGHT_OPTIMISATION = ("xla_backend_optimization_level", 1)
# For programs that run side by side, each of which has a core already.
ONE_CORE = ("xla_disable_hlo_passes", "cpu-parallel-task-assigner")
# XLA's 32 pieces cost a small program more than they save.
FEW_PIECES = ("xla_cpu_parallel_codegen_split_count", 4)
# JAX's settings that change what a program computes.
_MEANINGFUL = ("jax_default_prng_impl", "jax_threefry_partitionable", "jax_random_seed_offset")

_programs: dict[Hashable, Future] = {}
_unknown: set[str] = set()
_registering = threading.Lock()
_this_thread = threading.local()


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return _first_device(chosen)
    return chosen


@cache
def _first_device(backend: str | None) -> Any:
    return jax.local_devices(backend=backend)[0]


def _compile(lowered: Any, settings: Sequence[Setting]) -> Any:
    """With those of the settings that this version of XLA knows."""
    known = {name: value for name, value in settings if name not in _unknown}
    try:
        return lowered.compile(known)
    except jax.errors.JaxRuntimeError as error:
        if not (refused := [name for name in known if name in str(error)]):
            raise
    _unknown.update(refused)
    return _compile(lowered, settings)


def _load(key: str, device: Any, out_tree: Any = None) -> Any:
    # Whatever goes wrong with a stored program, compiling it anew is the cure.
    with suppress(Exception):
        if (stored := disk.read(key)) is not None:
            code, in_tree, stored_out_tree = pickle.loads(stored)
            return serialize_executable.deserialize_and_load(
                code, in_tree, out_tree or stored_out_tree, device.client, [device]
            )
    return None


@cache
def _listen() -> None:
    def note(event: str, **_: Any) -> None:
        if "compilation_cache" in event:
            getattr(_this_thread, "events", []).append(event)

    jax.monitoring.register_event_listener(note)


def _watch_jax_cache() -> list[str]:
    """A list that will hold what JAX's own cache does for this thread."""
    _listen()
    _this_thread.events = []
    return _this_thread.events


def _build(
    name: Hashable,
    function: Callable[..., Any],
    inputs: Sequence[Any],
    settings: Sequence[Setting],
    device: Any,
) -> Any:
    """Ours is found by its name, with no tracing; a user's code by what it lowers to."""
    settings = (*settings, FEW_PIECES) if device.platform == "cpu" else ()

    def key_of(text: str) -> str:
        whole = text, list(map(str, inputs)), is_double(), settings, surroundings(device)
        return hashlib.sha256(repr(whole).encode()).hexdigest()

    spelled = spelled_out(name) if disk.is_on() else None
    if spelled and (found := _load(key_of(spelled), device)):
        return found
    # NVIDIA's default for float32 products has ten bits.
    with jax.default_matmul_precision("highest"):
        lowered = jax.jit(function).lower(*inputs)
    if not disk.is_on():
        return _compile(lowered, settings)
    key = key_of(spelled or lowered.as_text())
    if not spelled and (found := _load(key, device, lowered.out_tree)):
        return found
    has_jax_cache = bool(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
    events = _watch_jax_cache() if has_jax_cache else []
    program = _compile(lowered, settings)
    # What XLA read from the user's own JAX cache it writes out again without its machine code.
    if not has_jax_cache or (events and not any("hit" in event for event in events)):
        with suppress(Exception):
            code, in_tree, out_tree = serialize_executable.serialize(program)
            disk.write(key, pickle.dumps((code, in_tree, out_tree if spelled else None)))
    return program


def start_compiling(
    name: Hashable,
    function: Callable[..., Any],
    inputs: Callable[[], Sequence[Any]],
    settings: Sequence[Setting],
    device: Any,
) -> Future:
    """The compiled function of flat `inputs()`, to come. `name` must fix all that it computes.

    A new thread does the work, so that none of the caller's traces, meshes or checks reach it.
    """
    double = is_double()
    key = name, double, device
    if (future := _programs.get(key)) is not None:
        return future

    def work(future: Future) -> None:
        try:
            with jax.enable_x64(double), jax.default_device(device), jax.debug_nans(False):
                future.set_result(_build(name, function, inputs(), settings, device))
        except BaseException as error:
            del _programs[key]
            future.set_exception(error)

    with _registering:
        if (future := _programs.get(key)) is None:
            future = _programs[key] = Future()
            threading.Thread(target=work, args=(future,), name="jaxspc-compile").start()
    return future


def finished(future: Future) -> Callable[..., Any]:
    """Wait for a program. In its results NaN is a signal to us, and no fault of the user's."""
    if (done := getattr(future, "program", None)) is None:
        with Activity("compiling"):
            done = future.program = future.result()  # type: ignore[attr-defined]
    if jax.config.jax_debug_nans or jax.config.jax_debug_infs:  # type: ignore[attr-defined]
        return jax.debug_nans(False)(jax.debug_infs(False)(done))
    return done


def program(
    *static: str, settings: Sequence[Setting] = (WIDE_VECTORS,)
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jit` whose result is kept between processes. `static` names the static arguments.

    Decorate a function at the top of a module. It may be called inside a trace too.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        signature, names = inspect.signature(function), list(inspect.signature(function).parameters)

        @wraps(function)
        def of_leaves(about: tuple, *leaves: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(**dict(about[0]), **jax.tree.unflatten(about[1], leaves))

        @partial(jax.jit, static_argnums=0)
        def traced(about: tuple, *leaves: Any) -> Any:
            return within_a_shard(partial(of_leaves, about), *leaves)

        @wraps(function)
        def call(*positional: Any, **named: Any) -> Any:
            if named or len(positional) != len(names):
                bound = signature.bind(*positional, **named)
                bound.apply_defaults()
                given = dict(bound.arguments)
            else:
                given = dict(zip(names, positional, strict=True))
            fixed = tuple((name, given.pop(name)) for name in static)
            leaves, structure = jax.tree.flatten(given)
            about = fixed, structure, edition(structure)
            if not is_on_host(leaves):
                return traced(about, *leaves)
            device = default_device()
            if any(getattr(x, "committed", False) and x.devices() != {device} for x in leaves):
                return traced(about, *leaves)
            types = [jax.typeof(leaf) for leaf in leaves]
            shapes = tuple((t.shape, str(t.dtype), t.weak_type) for t in types)
            options = tuple(getattr(jax.config, option) for option in _MEANINGFUL)
            future = start_compiling(
                (function, about, shapes, options),
                partial(of_leaves, about),
                lambda: [
                    jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types
                ],
                settings,
                device,
            )
            return finished(future)(*leaves)

        del of_leaves.__wrapped__
        return call

    return decorate
