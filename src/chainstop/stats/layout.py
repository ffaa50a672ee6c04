"""Moving between the public ``(chain, draw, ...)`` layout and the working one.

The kernels take ``(scalar, chain, draw)`` float64, so that each series is contiguous, and work
through the scalars in chunks that stay in cache.
"""

import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from chainstop.errors import InputError
from chainstop.stats.arrays import Floats

#: Values in a chunk: large enough to hide NumPy's call overhead, small enough for the cache.
CHUNK = 1 << 17
_TILE = 1 << 15

#: Dot products along the last axis. NumPy has its own from version 2.
vecdot: Callable[..., Any] = getattr(np, "vecdot", partial(np.einsum, "...i,...i->..."))


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def as_chains(x: ArrayLike) -> NDArray[Any]:
    """`x` as a real ``(chain, draw, ...)`` array. A 1-D array is a single chain."""
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise InputError("The chains differ in length or shape.") from error
    if array.dtype.kind not in "biuf" or array.ndim == 0:
        raise InputError(
            f"Expected real numbers of shape (chain, draw, ...), not {array.dtype} of shape "
            f"{array.shape}."
        )
    return array[None] if array.ndim == 1 else array


def copy_by_scalar(source: NDArray[Any], out: Floats) -> Floats:
    """Copy ``(chain, draw, scalar)`` into ``(scalar, chain, draw)``, in cache-sized tiles."""
    chains, draws, scalars = source.shape
    if source.size <= _TILE or scalars == 1:
        out[...] = source.transpose(2, 0, 1)
        return out
    step = max(64, _TILE // scalars)
    group = max(1, _TILE // (scalars * draws))
    for chain in range(0, chains, group):
        for start in range(0, draws, step):
            tile = np.s_[chain : chain + group, start : start + step]
            out[(slice(None), *tile)] = source[tile].transpose(2, 0, 1)
    return out


def map_chunks(
    work: Callable[[slice], Floats], scalars: int, each: int, workers: int, least: int = 1
) -> Floats:
    """Join ``work(columns)`` along its last axis, for scalars of `each` values."""
    step = max(least, CHUNK // max(each, 1))
    spans = [slice(start, min(start + step, scalars)) for start in range(0, max(scalars, 1), step)]

    def quietly(span: slice) -> Floats:
        with np.errstate(all="ignore"):
            return work(span)

    if workers == 1 or len(spans) == 1:
        return np.concatenate([quietly(span) for span in spans], axis=-1)
    # The pool lives only for this call: no thread of ours is alive when a sampler forks.
    with ThreadPoolExecutor(min(workers, len(spans))) as pool:
        return np.concatenate(list(pool.map(quietly, spans)), axis=-1)


def per_scalar(kernel: Callable[[Floats], Floats], x: ArrayLike, outputs: int = 0) -> Any:
    """Apply a kernel to ``(chain, draw, ...)``, on every core, giving the trailing shape.

    A kernel with several `outputs` returns them along its first axis. It may overwrite its block.
    """
    array = as_chains(x)
    chains, draws, *trailing = array.shape
    shape = (outputs, *trailing) if outputs else tuple(trailing)
    if array.size == 0:
        return np.full(shape, np.nan)[()]
    flat = array.reshape(chains, draws, math.prod(trailing))
    # Each thread keeps its room: new pages for every chunk cost more than the cheap kernels do.
    own = threading.local()

    def work(span: slice) -> Floats:
        scalars = span.stop - span.start
        if len(getattr(own, "room", ())) < scalars:
            own.room = np.empty((scalars, chains, draws))
        block = copy_by_scalar(flat[..., span], own.room[:scalars])
        return map_chunks(lambda part: kernel(block[part]), len(block), chains * draws, 1)

    workers = available_cores()
    # Eight neighbouring scalars share a cache line, so up to that many are gathered together, in
    # blocks that divide evenly among the workers.
    blocks = workers * math.ceil(flat.shape[2] / (8 * workers))
    least = math.ceil(flat.shape[2] / blocks)
    return map_chunks(work, flat.shape[2], chains * draws, workers, least).reshape(shape)[()]
