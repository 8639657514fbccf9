"""Runs a solver at one resolution on concrete elements: in blocks, on all cores or devices.

A solver has two programs for each size, whatever the batch's shape and whichever fields vary. The
narrow one takes elements one by one, and the wide one a block of them across the vector units.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Bool, Real, is_double, is_traced
from jaxspc.numerics.fusion import stored
from jaxspc.runtime import programs
from jaxspc.runtime.batch import Batch, Layout, float_type
from jaxspc.runtime.devices import CORES, default_device, devices_in_use, on_all_cores
from jaxspc.runtime.jacobian import Jacobian
from jaxspc.runtime.solver import Result, Solver

A = TypeVar("A")

# Batches of up to this many elements take the narrow program.
NARROW = 128
# A call has room for this many blocks, and skips the unused ones.
BLOCKS_PER_CALL = 64
# Elements in a block, if each needs at most `SMALL` floats. LLVM unrolls a shorter loop, and then
# fails to vectorise it, which costs more than the cache that a smaller block would gain.
LANES, SMALL = 64, 2**12
# Floats in any other block's largest array: for a core's cache, and for a GPU.
CPU_BLOCK = 2**15
ACCELERATOR_BLOCK = 2**26
# Work, in floats of `memory_per_element`, that is done before another thread could start on it.
SLIGHT_WORK = 2**16


def lanes_for(solver: Solver, layout: Layout, size: int | None, on_cpu: bool) -> int:
    """Return the number of elements in a wide block, which is a power of two."""
    floats = solver.memory_per_element(size, 0)
    if on_cpu:
        return LANES if floats <= SMALL else 2 ** max(int(math.log2(CPU_BLOCK / floats)), 0)
    while isinstance(solver, Jacobian):
        floats, solver = floats * (1 + sum(layout.widths(solver.indices))), solver.inner
    return 2 ** max(int(math.log2(ACCELERATOR_BLOCK / floats)), 0)


class _BlockProgram(NamedTuple):
    """The specification of one compiled program.

    Each argument of a compiled call costs microseconds, so the elements' numbers are packed into
    one matrix, with a column for each element. Its first row holds the number of elements.

    Attributes:
        shared: the leaves that are the same array for all elements, and are passed whole.
        lanes: the elements in a block, which are solved together.
        capacity: the most elements in one call.
    """

    solver: Solver
    layout: Layout
    size: int
    shared: tuple[int, ...]
    lanes: int
    capacity: int

    def packed(self) -> list[int]:
        """Return the indices of the leaves that go into the matrix."""
        return [i for i in range(len(self.layout.own_shapes)) if i not in self.shared]

    def matrix_shape(self) -> tuple[int, int]:
        return 1 + sum(self.layout.widths(self.packed())), self.capacity

    def run(self, matrix: Array, *shared: Array) -> tuple[Array, Array]:
        """Return the first element's values or NaN, and each element's values and `converged`."""
        layout, lanes, packed = self.layout, self.lanes, self.packed()
        batch, numbers = (lanes,) if lanes > 1 else (), matrix[1:]

        @jax.jit
        def block(columns: Array, shared: tuple[Array, ...]) -> Result:
            ends = np.cumsum(layout.widths(packed))
            pieces = jnp.split(stored(columns) if batch else columns, ends)
            leaves = dict(zip(self.shared, shared, strict=True)) | {
                index: piece.T.reshape(batch + layout.own_shapes[index])
                for index, piece in zip(packed, pieces, strict=False)
            }
            arguments = layout.arguments([leaves[index] for index in sorted(leaves)])
            values, converged = self.solver.solve(arguments, self.size, 0)
            return Result(values, jnp.broadcast_to(converged, batch))

        def fill(index: Array, table: Array) -> Array:
            columns = lax.dynamic_slice_in_dim(numbers, index * lanes, lanes, 1)
            values, converged = block(columns, shared)
            rows = jnp.concatenate([values.reshape(lanes, -1), converged.reshape(lanes, 1)], axis=1)
            return lax.dynamic_update_slice_in_dim(table, rows, index * lanes, 0)

        own = jax.eval_shape(block, numbers[:, :lanes], shared).values.shape[len(batch) :]
        table = jnp.zeros((self.capacity, math.prod(own) + 1))
        if self.capacity == lanes:
            table = fill(jnp.zeros((), int), table)
        else:
            table = lax.fori_loop(0, jnp.ceil(matrix[0, 0] / lanes).astype(int), fill, table)
        return jnp.where(table[0, -1] > 0, table[0, :-1], jnp.nan).reshape(own), table

    def start_compiling(self, device: jax.Device) -> programs.PendingProgram:
        def inputs() -> list[jax.ShapeDtypeStruct]:
            shapes = [self.matrix_shape(), *(self.layout.own_shapes[i] for i in self.shared)]
            return [jax.ShapeDtypeStruct(shape, float_type()) for shape in shapes]

        settings: list[programs.Setting] = [programs.WIDE_VECTORS, programs.OLDER_GENERATOR]
        if self.lanes in (1, LANES):
            settings.append(programs.LIGHT_OPTIMISATION if self.lanes == 1 else programs.ONE_CORE)
        return programs.start_compiling(self, self.run, inputs, settings, device)


@lru_cache(maxsize=4096)
def _block_program(
    solver: Solver, layout: Layout, size: int, shared: tuple[int, ...], most: int, on_cpu: bool
) -> _BlockProgram:
    """Choose the blocks. `most` is 1 for a narrow batch, and otherwise a bound on its size."""
    lanes, blocks = min(lanes_for(solver, layout, size, on_cpu), most), 1
    if on_cpu and solver.memory_per_element(size, 0) <= SLIGHT_WORK:
        # A call's buffers must stay small beside its work, even where it holds one element.
        width = sum(map(math.prod, layout.own_shapes))
        blocks = min(max(2**12 // width, 1), BLOCKS_PER_CALL)
    return _BlockProgram(solver, layout, size, shared, lanes, lanes * blocks)


@lru_cache(maxsize=4096)
def scalar_program(
    solver: Solver, layout: Layout, size: int, double: bool, device: jax.Device
) -> Callable[[Sequence[Real]], tuple[Array, ...]]:
    """Return the narrow program as a function of one element's leaves, which are plain floats."""
    specification = _block_program(solver, layout, size, (), 1, device.platform == "cpu")
    pending, dtype = specification.start_compiling(device), float_type()
    shape = specification.matrix_shape()
    pending.wait()

    def call(leaves: Sequence[Real]) -> tuple[Array, ...]:
        matrix = np.empty(shape, dtype)
        matrix[:, 0] = (1, *leaves)
        return pending.wait()(matrix)

    return call


def _call(
    program: _BlockProgram, run: Callable[..., tuple[Array, ...]], batch: Batch, members: slice
) -> Result:
    """Pack some elements, run the compiled program on them, and unpack its results."""
    count, row = members.stop - members.start, 1
    matrix = np.empty(program.matrix_shape(), float_type())
    matrix[0, 0] = count
    for index in program.packed():
        leaf, own = batch.leaves[index], program.layout.own_shapes[index]
        rows = leaf[members].reshape(count, -1).T if leaf.ndim > len(own) else leaf.reshape(-1, 1)
        matrix[row : row + len(rows), :count] = rows
        row += len(rows)
    # The last block is filled up with copies of the first element.
    matrix[1:, count : -(-count // program.lanes) * program.lanes] = matrix[1:, :1]
    first, table = run(matrix, *(batch.leaves[index] for index in program.shared))
    rows = np.asarray(table)[:count]
    return Result(rows[:, :-1].reshape(count, *first.shape), rows[:, -1] > 0)


class Job(NamedTuple):
    """Elements to be solved at one size.

    Attributes:
        whole: the size of the batch that they came from, which decides on narrow or wide.
    """

    solver: Solver
    batch: Batch
    size: int
    whole: int

    def work(self) -> int:
        return self.batch.size * self.solver.memory_per_element(self.size, 0)


def _calls(job: Job, share: float) -> list[tuple[programs.PendingProgram, Callable[..., Result]]]:
    """Cut a job, which is this share of the work in hand, into calls of compiled programs."""
    solver, batch, size, whole = job
    devices, varying = devices_in_use(), batch.varying()
    on_cpu = devices[0].platform == "cpu"
    shapes = enumerate(batch.layout.own_shapes)
    shared = tuple(index for index, own in shapes if own and index not in varying)
    if whole <= (NARROW if on_cpu else 1):
        most = 1
    else:
        most = 2**30 if on_cpu else 16 ** math.ceil(math.log(whole, 16))
    program = _block_program(solver, batch.layout, size, shared, most, on_cpu)
    # Long work gets two turns a core, so that the cores finish together.
    turns = 1 + (job.work() > 32 * SLIGHT_WORK * share)
    pieces = math.ceil(turns * CORES * share) if on_cpu else len(devices)
    pieces = 1 if job.work() < SLIGHT_WORK else pieces
    stride = min(program.capacity, -(-batch.size // (pieces * program.lanes)) * program.lanes)
    parts = [
        slice(start, min(start + stride, batch.size)) for start in range(0, batch.size, stride)
    ]
    return [
        (
            program.start_compiling(devices[turn % len(devices)]),
            partial(_call, program, batch=batch, members=members),
        )
        for turn, members in enumerate(parts)
    ]


def _run_uncompiled(job: Job) -> Result:
    batch = job.batch
    with np.errstate(all="ignore"):
        values, converged = job.solver.solve(batch.arguments(), job.size, 0)
    own = np.shape(values)[1 if batch.varying() else 0 :]
    return Result(
        np.broadcast_to(values, (batch.size, *own)), np.broadcast_to(converged, batch.size)
    )


def run(jobs: Sequence[Job]) -> list[Result]:
    """Run jobs. Missing programs compile side by side, and then the cores share the calls."""
    if not all(job.solver.is_compiled for job in jobs):
        return [run([job])[0] if job.solver.is_compiled else _run_uncompiled(job) for job in jobs]
    work = [job.work() for job in jobs]
    calls = [_calls(job, own / sum(work)) for job, own in zip(jobs, work, strict=True)]
    # The heaviest go first, so that the cores finish together.
    heaviest = sorted(range(len(jobs)), key=work.__getitem__, reverse=True)
    owners = [index for index in heaviest for _ in calls[index]]
    tasks = [partial(call, pending.wait()) for index in heaviest for pending, call in calls[index]]
    results = [task() for task in tasks] if sum(work) < SLIGHT_WORK else on_all_cores(tasks)
    parts: list[list[Result]] = [[] for _ in jobs]
    for index, result in zip(owners, results, strict=True):
        parts[index].append(result)
    return [
        own[0] if len(own) == 1 else Result(*map(np.concatenate, zip(*own, strict=True)))
        for own in parts
    ]


def _solve_scalars(solver: Solver[A], arguments: A, size: int) -> Result | None:
    """Solve one element in the least time. Return None if any leaf is an array."""
    leaves, structure = jax.tree.flatten(arguments)
    if not solver.is_compiled or any(not isinstance(leaf, float) and leaf.ndim for leaf in leaves):
        return None
    layout = Layout.of(leaves, structure)
    first, table = scalar_program(solver, layout, size, is_double(), default_device())(leaves)
    row = np.asarray(table)[0]
    return Result(row[:-1].reshape(first.shape), row[-1] > 0)


def solve_together(
    problems: Sequence[tuple[Solver[A], A]],
    size: int | None,
    order: int = 0,
    where: Bool | None = None,
) -> list[Result]:
    """Apply `solve_at` to several solvers, each with its arguments, side by side."""
    if is_traced([arguments for _, arguments in problems]):
        return [solver.solve(arguments, size, order) for solver, arguments in problems]
    jobs, places = [], []
    for solver, arguments in problems:
        own_size = size or solver.usual_size
        if len(problems) == 1 and (found := _solve_scalars(solver, arguments, own_size)):
            return [found]
        batch, shape = Batch.of(arguments)
        members = None if where is None else np.flatnonzero(np.broadcast_to(where, shape))
        if members is not None and not 0 < len(members) < batch.size:
            members = None
        some = batch if members is None else batch.take(members)
        jobs.append(Job(solver, some, own_size, batch.size))
        places.append((shape, members))
    results = []
    for (values, converged), (shape, members) in zip(run(jobs), places, strict=True):
        if members is not None:
            whole = np.full((math.prod(shape), *values.shape[1:]), np.nan, values.dtype)
            known = np.zeros(len(whole), bool)
            whole[members], known[members] = values, converged
            values, converged = whole, known
        results.append(
            Result(values.reshape(shape + values.shape[1:]), np.reshape(converged, shape))
        )
    return results


def solve_at(
    solver: Solver[A], arguments: A, size: int | None, order: int = 0, where: Bool | None = None
) -> Result:
    """Run a solver at one resolution from within another, which may be traced or concrete.

    Elements at which `where` is false need not be solved.
    """
    return solve_together([(solver, arguments)], size, order, where)[0]
