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
from typing import NamedTuple, ParamSpec, TypeVar, cast

import jax
from jax import Array
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxspc.core import PyTree, is_double, is_on_host
from jaxspc.runtime import cache as disk
from jaxspc.runtime.batch import Layout
from jaxspc.runtime.cache_keys import environment, portable_name
from jaxspc.runtime.devices import default_device, within_a_shard
from jaxspc.runtime.digest import digest_of
from jaxspc.runtime.entry import entry_point, traced_models, usual_settings
from jaxspc.runtime.progress import Activity

P = ParamSpec("P")
R = TypeVar("R")

# An option of XLA's, and its value.
Setting = tuple[str, str | int]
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
# The programs that a process keeps. Each edit to a user's code makes new ones.
MOST_PROGRAMS = 4096
_RANDOM_SETTINGS = ("jax_default_prng_impl", "jax_threefry_partitionable", "jax_random_seed_offset")

_by_name: dict[Hashable, PendingProgram] = {}
_by_key: dict[str, Compiled] = {}
_unknown_settings: set[str] = set()
_registering = threading.Lock()
_this_thread = threading.local()


def _compile(lowered: Lowered, settings: Sequence[Setting]) -> Compiled:
    """Compile with those of the settings that this version of XLA knows."""
    known = {name: value for name, value in settings if name not in _unknown_settings}
    try:
        return lowered.compile(known)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError as error:
        if not (refused := [name for name in known if name in str(error)]):
            raise
    _unknown_settings.update(refused)
    return _compile(lowered, settings)


def _load(key: str, device: jax.Device, out_tree: PyTreeDef | None = None) -> Compiled | None:
    # Whatever goes wrong with a stored program, compiling it anew is the cure.
    with suppress(Exception):
        if disk.is_on() and (stored := disk.read(key)) is not None:
            code, in_tree, stored_out_tree = pickle.loads(stored)
            return serialize_executable.deserialize_and_load(
                code, in_tree, out_tree or stored_out_tree, device.client, [device]
            )
    return None


@cache
def _listen_to_jax_cache() -> None:
    def note(event: str, **_: object) -> None:
        if "compilation_cache" in event:
            getattr(_this_thread, "events", []).append(event)

    jax.monitoring.register_event_listener(note)


def _compile_and_store(
    key: str, lowered: Lowered, settings: Sequence[Setting], with_out_tree: bool
) -> Compiled:
    has_jax_cache = bool(jax.config.values["jax_compilation_cache_dir"])
    events: list[str] = []
    if has_jax_cache:
        _listen_to_jax_cache()
        _this_thread.events = events
    compiled = _compile(lowered, settings)
    # What XLA read from the user's own JAX cache it writes out again without its machine code.
    is_whole = not has_jax_cache or (events and not any("hit" in event for event in events))
    if is_whole and disk.is_on():
        with suppress(Exception):
            code, in_tree, out_tree = serialize_executable.serialize(compiled)
            disk.write(key, pickle.dumps((code, in_tree, out_tree if with_out_tree else None)))
    return compiled


def _build(
    name: Hashable,
    function: Callable[..., PyTree],
    inputs: Sequence[jax.ShapeDtypeStruct],
    settings: Sequence[Setting],
    device: jax.Device,
) -> Compiled:
    """Find or compile a program. Ours is found by its name, and a user's by its traced code."""
    settings = (*settings, FEW_PIECES) if device.platform == "cpu" else ()

    def key_of(text: str) -> str:
        whole = text, list(map(str, inputs)), is_double(), settings, environment(device)
        return hashlib.sha256(repr(whole).encode()).hexdigest()

    portable = portable_name(name)
    if portable and (found := _load(key_of(portable), device)):
        return found
    # NVIDIA's default for float32 products has ten bits. A new function escapes `jit`'s own cache.
    with jax.default_matmul_precision("highest"):
        traced = jax.jit(partial(function)).trace(*inputs)
        lowered = traced.lower()
    if portable:
        return _compile_and_store(key_of(portable), lowered, settings, with_out_tree=True)
    # The lowered text may leave out large constants, which the digest holds.
    digest = digest_of(traced.jaxpr)
    if digest.opaque:
        return _compile(lowered, settings)
    key = key_of(digest.text + lowered.as_text() + str(lowered.out_tree))
    found = _by_key.get(key)
    if found is None or found.out_tree != lowered.out_tree:
        found = _load(key, device, lowered.out_tree)
    found = found or _compile_and_store(key, lowered, settings, with_out_tree=False)
    _by_key[key] = found
    return found


class PendingProgram:
    """A program that another thread is compiling, or has compiled."""

    def __init__(self) -> None:
        self.future: Future[Compiled] = Future()
        self._compiled: Compiled | None = None

    def wait(self) -> Callable[..., tuple[Array, ...]]:
        """Return the program. A NaN in its results is ours, and no fault of the user's."""
        if self._compiled is None:
            with Activity("compiling"):
                self._compiled = self.future.result()
        if jax.debug_nans.value or jax.debug_infs.value:
            return jax.debug_nans(False)(jax.debug_infs(False)(self._compiled))
        return self._compiled


def start_compiling(
    name: Hashable,
    function: Callable[..., PyTree],
    inputs: Callable[[], Sequence[jax.ShapeDtypeStruct]],
    settings: Sequence[Setting],
    device: jax.Device,
) -> PendingProgram:
    """Begin to compile a function of the flat `inputs()`. `name` must fix all that it computes.

    A new thread does the work, so that none of the caller's traces, meshes or checks reach it.
    """
    double = is_double()
    key = name, double, device
    if (pending := _by_name.get(key)) is not None:
        return pending
    models = traced_models.get()

    def work(future: Future[Compiled]) -> None:
        traced_models.set({} if models is None else models)
        try:
            with (
                usual_settings(),
                jax.enable_x64(double),
                jax.default_device(device),
                jax.debug_nans(False),
            ):
                future.set_result(_build(name, function, inputs(), settings, device))
        except BaseException as error:
            _by_name.pop(key, None)
            future.set_exception(error)

    with _registering:
        if (pending := _by_name.get(key)) is None:
            if len(_by_name) >= MOST_PROGRAMS:
                _by_name.clear()
                _by_key.clear()
            pending = _by_name[key] = PendingProgram()
            threading.Thread(target=work, args=(pending.future,), name="jaxspc-compile").start()
    return pending


class _StaticArguments(NamedTuple):
    """The arguments of a `program` that are not traced, and the layout of those that are."""

    values: tuple[tuple[str, Hashable], ...]
    layout: Layout


def program(
    *static: str, settings: Sequence[Setting] = (WIDE_VECTORS,)
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Compile a function like `jit`, and keep the result between processes.

    Decorate a function at the top of a module. It may be called inside a trace too.

    Args:
        static: the names of the static arguments.
        settings: options for XLA on a CPU.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)
        names = list(signature.parameters)

        def of_leaves(fixed: _StaticArguments, *leaves: Array) -> R:
            arguments = dict(fixed.values) | fixed.layout.arguments(leaves)
            with jax.default_matmul_precision("highest"):
                return cast(Callable[..., R], function)(**arguments)

        @partial(jax.jit, static_argnums=0)
        def traced(fixed: _StaticArguments, *leaves: Array) -> R:
            return within_a_shard(partial(of_leaves, fixed), *leaves)

        @entry_point
        @wraps(function)
        def call(*positional: P.args, **named: P.kwargs) -> R:
            if named or len(positional) != len(names):
                bound = signature.bind(*positional, **named)
                bound.apply_defaults()
                given = dict(bound.arguments)
            else:
                given = dict(zip(names, positional, strict=True))
            values = tuple((name, given.pop(name)) for name in static)
            leaves, structure = jax.tree.flatten(given)
            fixed, device = _StaticArguments(values, Layout.of(leaves, structure)), default_device()
            if not is_on_host(leaves) or any(
                getattr(leaf, "committed", False) and leaf.devices() != {device} for leaf in leaves
            ):
                return traced(fixed, *leaves)
            types = [jax.typeof(leaf) for leaf in leaves]
            shapes = tuple((t.shape, str(t.dtype), t.weak_type) for t in types)
            random = tuple(getattr(jax.config, setting) for setting in _RANDOM_SETTINGS)

            def inputs() -> list[jax.ShapeDtypeStruct]:
                return [
                    jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types
                ]

            name = function, fixed, shapes, random
            pending = start_compiling(name, partial(of_leaves, fixed), inputs, settings, device)
            return cast(R, pending.wait()(*leaves))

        return call

    return decorate
