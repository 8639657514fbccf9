"""This module runs a sweep's blocks on Dask Distributed."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from typing import TYPE_CHECKING

from jaxspc.runtime.cache_keys import source_digest
from jaxspc.sweeps.blocks import Block
from jaxspc.sweeps.plan import SweepPlan

if TYPE_CHECKING:
    from distributed import Client, Future


def installed() -> tuple[str, str | None]:
    """Return the version of jaxspc in this process, and a hash of its source."""
    return sys.modules["jaxspc"].__version__, source_digest()


def _task() -> Callable[[bytes, int], Block]:
    """Return a function that computes a block of a pickled plan, if the worker has our jaxspc.

    It is a local function that uses no global of this module, so Dask sends its code and not its
    name. A worker with another jaxspc, or with none, can therefore run it and say what is wrong.
    """
    version, source = installed()

    def compute_sweep_block(pickled_plan: bytes, index: int) -> Block:
        import pickle

        def refusal(found: str) -> ValueError:
            return ValueError(
                f"a Dask worker {found}, and the client has jaxspc {version}: "
                "install the same on both"
            )

        try:
            jaxspc = importlib.import_module("jaxspc")
        except ImportError as error:
            raise refusal(f"cannot import jaxspc ({error})") from None
        if jaxspc.__version__ != version:
            raise refusal(f"has jaxspc {jaxspc.__version__}")
        try:
            from jaxspc.sweeps.blocks import compute_block

            installed_on_worker = importlib.import_module("jaxspc.sweeps.cluster").installed
        except (ImportError, AttributeError):
            raise refusal(f"has another build of jaxspc {version}") from None
        _, workers_source = installed_on_worker()
        if source and workers_source and source != workers_source:
            raise refusal(f"has another build of jaxspc {version}")
        return compute_block(pickle.loads(pickled_plan), index)

    return compute_sweep_block


def on_cluster(
    plan: SweepPlan, indices: list[int], client: Client | str
) -> Iterator[tuple[int, Block]]:
    """Yield blocks as they finish. Dask computes those of a lost worker again."""
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise ImportError(
            "a sweep on a cluster needs the dask extra: pip install '.[dask]'"
        ) from None
    if not isinstance(client, str | distributed.Client):
        raise ValueError(f"client must be a Dask Client or a scheduler's address, got {client!r}")
    task, pickled_plan = _task(), cloudpickle.dumps(plan)
    connection: AbstractContextManager = nullcontext(client)
    if isinstance(client, str):
        connection = distributed.Client(client, set_as_default=False)
    with connection as scheduler:
        running: dict[Future, int] = {}
        waiting, finished = iter(indices), distributed.as_completed(loop=scheduler.loop)

        def top_up() -> None:
            # Only a few blocks are under way for each thread, so memory stays bounded.
            room = 2 * max(sum(scheduler.nthreads().values()), 1) - len(running)
            for index in islice(waiting, max(room, 0)):
                future = scheduler.submit(task, pickled_plan, index, pure=False)
                running[future] = index
                finished.add(future)

        try:
            top_up()
            for future in finished:
                block = future.result()
                yield running.pop(future), block
                top_up()
        finally:
            if running and scheduler.status == "running":
                scheduler.cancel(list(running))
