"""Runs a sweep's blocks on Dask Distributed."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import islice
from typing import Any

from jaxspc.runtime.cache_keys import source_digest
from jaxspc.sweeps.blocks import Block, compute_block
from jaxspc.sweeps.plan import Plan


def _installed() -> tuple[str, str | None]:
    """Return the version of jaxspc in this process, and a hash of its source."""
    return sys.modules["jaxspc"].__version__, source_digest()


def _compute_if_same(client: tuple[str, str | None], plan: Plan, index: int) -> Block:
    """Compute a block on a worker, unless its jaxspc differs from the client's."""
    (ours, our_source), (theirs, their_source) = _installed(), client
    if ours != theirs or (our_source and their_source and our_source != their_source):
        found = f"jaxspc {ours}" if ours != theirs else f"another build of jaxspc {ours}"
        raise ValueError(
            f"a Dask worker has {found}, and the client has {theirs}: install the same on both"
        )
    return compute_block(plan, index)


def on_cluster(plan: Plan, indices: list[int], client: Any) -> Iterator[tuple[int, Block]]:
    """Yield blocks as they finish. Dask computes those of a lost worker again."""
    try:
        import distributed
    except ImportError:
        raise ImportError(
            "a sweep on a cluster needs the dask extra: pip install '.[dask]'"
        ) from None
    if not isinstance(client, str | distributed.Client):
        raise ValueError(f"client must be a Dask Client or a scheduler's address, got {client!r}")
    connection: Any = nullcontext(client)
    if isinstance(client, str):
        connection = distributed.Client(client, set_as_default=False)
    with connection as scheduler:
        running: dict[Any, int] = {}
        waiting, finished = iter(indices), distributed.as_completed(loop=scheduler.loop)

        def top_up() -> None:
            # Only a few blocks are under way for each thread, so memory stays bounded.
            room = 2 * max(sum(scheduler.nthreads().values()), 1) - len(running)
            for index in islice(waiting, max(room, 0)):
                future = scheduler.submit(_compute_if_same, _installed(), plan, index, pure=False)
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
