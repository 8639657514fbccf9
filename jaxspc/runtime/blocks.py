"""Runs a solver at one resolution on concrete elements: in blocks, on all cores or devices.

A solver has two programs for each size, whatever the batch's shape and whichever fields vary. The
narrow one takes elements one by one, and the wide one a block of them across the vector units.
"""

from __future__ import annotations

import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import is_double, is_traced
from jaxspc.numerics.fusion import stored
from jaxspc.runtime import programs
from jaxspc.runtime.batch import Batch, Layout, float_type
from jaxspc.runtime.progress import Activity
from jaxspc.runtime.solver import Jacobian, Result, Solver

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# Batches of up to this many elements take the narrow program.
NARROW = 128
# A call has room for this many blocks, and skips the unused ones.
BLOCKS_PER_CALL = 64
# Elements in a block, if their footprint is small. LLVM unrolls a shorter loop, and then fails to
# vectorise it, which costs more than the cache that a smaller block would gain.
LANES, SMALL = 64, 2**12
# Floats in any other block's largest array: for a core's cache, and for a GPU.
CPU_BLOCK = 2**15
ACCELERATOR_BLOCK = 2**24
# Work, in floats of footprint, that is done sooner than another thread could start on it.
SLIGHT = 2**16
# Seconds for which a result is watched, since going to sleep would take longer than most do.
WATCH = 3e-4
_devices: ContextVar[tuple[Any, ...]] = ContextVar("devices", default=())


@contextmanager
def on_all_devices() -> Iterator[None]:
    """Within this, concrete batches are shared out among all local devices."""
    token = _devices.set(tuple(jax.local_devices()))
    try:
        yield
    finally:
        _devices.reset(token)


@cache
def _workers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="jaxspc")


def on_all_cores(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    """The tasks' results. This thread works too, so it never waits for another to wake."""
    if len(tasks) == 1:
        return [tasks[0]()]
    double, results, waiting = is_double(), [None] * len(tasks), deque(enumerate(tasks))

    def work() -> None:
        with jax.enable_x64(double):
            while True:
                try:
                    index, task = waiting.popleft()
                except IndexError:
                    return
                results[index] = task()
                activity.done += 1

    others = max(CORES, len(_devices.get())) - 1
    with Activity("solving", len(tasks)) as activity:
        helpers = [_workers(others).submit(work) for _ in range(min(others, len(tasks) - 1))]
        try:
            work()
        finally:
            waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results


def lanes_for(solver: Solver, layout: Layout, size: int | None, on_cpu: bool) -> int:
    """Elements in a wide block: a power of two."""
    floats = solver.memory_per_element(size, 0)
    if on_cpu:
        return LANES if floats <= SMALL else 2 ** max(int(math.log2(CPU_BLOCK / floats)), 0)
    while isinstance(solver, Jacobian):
        floats, solver = floats * (1 + sum(layout.widths(solver.indices))), solver.inner
    return 2 ** max(int(math.log2(ACCELERATOR_BLOCK / floats)), 0)


class _Form(NamedTuple):
    """What fixes a program. `shared` leaves go in whole, the others as a column an element."""

    solver: Solver
    layout: Layout
    size: int
    shared: tuple[int, ...]
    lanes: int
    capacity: int

    def packed(self) -> tuple[int, ...]:
        return tuple(i for i in range(len(self.layout.own_shapes)) if i not in self.shared)

    def run(self, columns: Array, *shared: Array) -> tuple[Array, Array]:
        """The first element's values or NaN, and a row an element: its values, then `converged`.

        The first row of `columns` holds the number of elements, which saves an argument.
        """
        layout, lanes, packed = self.layout, self.lanes, self.packed()
        batch = (lanes,) if lanes > 1 else ()

        @jax.jit
        def block(columns: Array, shared: tuple[Array, ...]) -> Result:
            pieces = jnp.split(
                stored(columns) if batch else columns, np.cumsum(layout.widths(packed))
            )
            leaves = dict(zip(self.shared, shared, strict=True)) | {
                index: piece.T.reshape(batch + layout.own_shapes[index])
                for index, piece in zip(packed, pieces, strict=False)
            }
            arguments = layout.arguments([leaves[index] for index in sorted(leaves)])
            values, converged = self.solver.solve(arguments, self.size, 0)
            return Result(values, jnp.broadcast_to(converged, batch))

        def fill(index: Array, table: Array) -> Array:
            values, converged = block(
                lax.dynamic_slice_in_dim(rows, index * lanes, lanes, 1), shared
            )
            found = jnp.concatenate(
                [values.reshape(lanes, -1), converged.reshape(lanes, 1)], axis=1
            )
            return lax.dynamic_update_slice_in_dim(table, found, index * lanes, 0)

        rows = columns[1:]
        own = jax.eval_shape(block, rows[:, :lanes], shared).values.shape[len(batch) :]
        table = jnp.zeros((self.capacity, math.prod(own) + 1))
        if self.capacity == lanes:
            table = fill(jnp.zeros((), int), table)
        else:
            table = lax.fori_loop(0, jnp.ceil(columns[0, 0] / lanes).astype(int), fill, table)
        return jnp.where(table[0, -1] > 0, table[0, :-1], jnp.nan).reshape(own), table


@lru_cache(maxsize=4096)
def _form(
    solver: Solver, layout: Layout, size: int, shared: tuple[int, ...], count: int, on_cpu: bool
) -> _Form:
    """`count` is 1 for a narrow batch, and otherwise a bound on its size."""
    lanes = min(lanes_for(solver, layout, size, on_cpu), count)
    form = _Form(solver, layout, size, shared, lanes, lanes)
    if not on_cpu:
        return form
    # A call's buffers must stay small beside its work, even where it holds one element.
    width = sum(map(math.prod, layout.own_shapes))
    blocks = (
        1
        if solver.memory_per_element(size, 0) > SLIGHT
        else min(max(2**12 // width, 1), BLOCKS_PER_CALL)
    )
    return form._replace(capacity=lanes * blocks)


def _program(form: _Form, device: Any) -> Future:
    def inputs() -> list[jax.ShapeDtypeStruct]:
        columns = 1 + sum(form.layout.widths(form.packed())), form.capacity
        shapes = [columns, *(form.layout.own_shapes[index] for index in form.shared)]
        return [jax.ShapeDtypeStruct(shape, float_type()) for shape in shapes]

    settings: list[programs.Setting] = [programs.WIDE_VECTORS, programs.OLDER_GENERATOR]
    if form.lanes in (1, LANES):
        settings.append(programs.LIGHT_OPTIMISATION if form.lanes == 1 else programs.ONE_CORE)
    return programs.start_compiling(form, form.run, inputs, settings, device)


def _watched(results: tuple[Any, Array]) -> tuple[Array, Array]:
    if CORES > 1:
        is_ready, until = results[0].is_ready, time.perf_counter() + WATCH
        while not is_ready() and time.perf_counter() < until:
            pass
    return results


@lru_cache(maxsize=4096)
def one_by_one(
    solver: Solver, layout: Layout, size: int, double: bool, device: Any
) -> Callable[[Any], tuple[Array, Array]]:
    """`_Form.run` for the plain leaves of one element, where overhead is most of the cost."""
    form = _form(solver, layout, size, (), 1, device.platform == "cpu")
    future, dtype = _program(form, device), float_type()
    programs.finished(future)
    shape = 1 + len(layout.own_shapes), form.capacity

    def call(leaves: Any) -> tuple[Array, Array]:
        columns = np.empty(shape, dtype)
        columns[:, 0] = (1, *leaves)
        return _watched(programs.finished(future)(columns))

    return call


def _call(form: _Form, run: Callable[..., Any], batch: Batch, members: slice) -> Result:
    count, row = members.stop - members.start, 1
    used = -(-count // form.lanes) * form.lanes
    columns = np.empty((1 + sum(form.layout.widths(form.packed())), form.capacity), float_type())
    columns[0, 0] = count
    for index in form.packed():
        leaf, own = batch.leaves[index], form.layout.own_shapes[index]
        rows = leaf[members].reshape(count, -1).T if leaf.ndim > len(own) else leaf.reshape(-1, 1)
        columns[row : row + len(rows), :count] = rows
        row += len(rows)
    columns[1:, count:used] = columns[1:, :1]
    first, table = run(columns, *(batch.leaves[index] for index in form.shared))
    if form.lanes == 1 and count * form.solver.memory_per_element(form.size, 0) < SLIGHT // 4:
        _watched((first, table))
    table = np.asarray(table)[:count]
    return Result(table[:, :-1].reshape(count, *first.shape), table[:, -1] > 0)


class Order(NamedTuple):
    """Elements to be solved at one size. They came from a batch of `among`."""

    solver: Solver
    batch: Batch
    size: int
    among: int


def _work(order: Order) -> int:
    return order.batch.size * order.solver.memory_per_element(order.size, 0) * order.solver.solves


def _calls(order: Order, share: float) -> list[tuple[Future, Callable[..., Result]]]:
    """The order cut into calls. It is this share of the work in hand."""
    solver, batch, size, among = order
    devices = _devices.get() or (programs.default_device(),)
    on_cpu, varying = devices[0].platform == "cpu", batch.varying()
    shapes = enumerate(batch.layout.own_shapes)
    shared = tuple(index for index, own in shapes if own and index not in varying)
    narrow = among <= (NARROW if on_cpu else 1)
    bound = 1 if narrow else 2**30 if on_cpu else 16 ** math.ceil(math.log(among, 16))
    form = _form(solver, batch.layout, size, shared, bound, on_cpu)
    # Long work gets two turns a core, so that the cores finish together.
    turns = 1 + (_work(order) > 32 * SLIGHT * share)
    pieces = math.ceil(turns * CORES * share) if on_cpu else len(devices)
    pieces = 1 if _work(order) < SLIGHT else pieces
    stride = min(form.capacity, -(-batch.size // (pieces * form.lanes)) * form.lanes)
    return [
        (
            _program(form, devices[turn % len(devices)]),
            partial(
                _call, form, batch=batch, members=slice(start, min(start + stride, batch.size))
            ),
        )
        for turn, start in enumerate(range(0, batch.size, stride))
    ]


def _driven(order: Order) -> Result:
    batch = order.batch
    with np.errstate(all="ignore"):
        values, converged = order.solver.solve(batch.arguments(), order.size, 0)
    own = np.shape(values)[1 if batch.varying() else 0 :]
    return Result(
        np.broadcast_to(values, (batch.size, *own)), np.broadcast_to(converged, batch.size)
    )


def run(orders: Sequence[Order]) -> list[Result]:
    """Programs that are missing compile side by side, and then the cores share the calls."""
    if not all(order.solver.is_compiled for order in orders):
        return [run([order])[0] if order.solver.is_compiled else _driven(order) for order in orders]
    work = list(map(_work, orders))
    calls = [_calls(order, own / sum(work)) for order, own in zip(orders, work, strict=True)]
    # The heaviest go first, so that the cores finish together.
    heaviest = sorted(range(len(orders)), key=work.__getitem__, reverse=True)
    ready = [(i, partial(call, programs.finished(f))) for i in heaviest for f, call in calls[i]]
    parts: list[list[Result]] = [[] for _ in orders]
    tasks = [call for _, call in ready]
    results = [call() for call in tasks] if sum(work) < SLIGHT else on_all_cores(tasks)
    for (index, _), result in zip(ready, results, strict=True):
        parts[index].append(result)
    return [
        p[0] if len(p) == 1 else Result(*map(np.concatenate, zip(*p, strict=True))) for p in parts
    ]


def _alone(solver: Solver, arguments: Any, size: int | None) -> Result | None:
    leaves, structure = jax.tree.flatten(arguments)
    if not solver.is_compiled or any(not isinstance(leaf, float) and leaf.ndim for leaf in leaves):
        return None
    layout = Layout.of(leaves, structure)
    first, table = one_by_one(
        solver, layout, size or solver.usual_size, is_double(), programs.default_device()
    )(leaves)
    row = np.asarray(table)[0]
    return Result(row[:-1].reshape(first.shape), row[-1] > 0)


def solve_together(
    questions: Sequence[tuple[Solver, Any]], size: int | None, order: int = 0, where: Any = None
) -> list[Result]:
    """`solve_at` for several solvers, each with its arguments."""
    if is_traced([arguments for _, arguments in questions]):
        return [solver.solve(arguments, size, order) for solver, arguments in questions]
    orders, places = [], []
    for solver, arguments in questions:
        if len(questions) == 1 and (alone := _alone(solver, arguments, size)) is not None:
            return [alone]
        batch, shape = Batch.of(arguments)
        members = None if where is None else np.flatnonzero(np.broadcast_to(where, shape))
        if members is not None and not 0 < len(members) < batch.size:
            members = None
        some = batch if members is None else batch.take(members)
        orders.append(Order(solver, some, size or solver.usual_size, batch.size))
        places.append((shape, members))
    results = []
    for (values, converged), (shape, members) in zip(run(orders), places, strict=True):
        if members is not None:
            whole = np.full((math.prod(shape), *values.shape[1:]), np.nan, values.dtype)
            known = np.zeros(len(whole), bool)
            whole[members], known[members] = values, converged
            values, converged = whole, known
        results.append(Result(values.reshape(shape + values.shape[1:]), converged.reshape(shape)))
    return results


def solve_at(
    solver: Solver, arguments: Any, size: int | None, order: int = 0, where: Any = None
) -> Result:
    """A solver at one resolution, from within another: traced into it, or run for the host.

    Elements at which `where` is false need not be solved.
    """
    return solve_together([(solver, arguments)], size, order, where)[0]
