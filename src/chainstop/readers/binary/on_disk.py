"""Reading a box of an array that stays in its file."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws.lazy import Box, LazyArray, extent
from chainstop.readers import limits
from chainstop.readers.reader import naming


def in_slabs(
    read: Callable[[Box], NDArray[Any]], shape: Sequence[int], dtype: np.dtype[Any], box: Box
) -> NDArray[Any]:
    """Read `box` of a row-major array in parts that each span little of its file.

    A narrow box touches nearly every page of a mapped file, and touched pages count as resident.
    """
    out = np.empty(extent(box), dtype)
    strides = [dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    axis = next(axis for axis, stride in enumerate(strides) if stride <= limits.SLAB_BYTES)
    step, along = limits.SLAB_BYTES // strides[axis], box[axis]
    for outer in np.ndindex(out.shape[:axis]):
        lead = [slice(s.start + i, s.start + i + 1) for s, i in zip(box, outer, strict=False)]
        for start in range(along.start, along.stop, step):
            stop = min(start + step, along.stop)
            target = (*outer, slice(start - along.start, stop - along.start))
            out[target] = read((*lead, slice(start, stop), *box[axis + 1 :]))[(0,) * axis]
    return out


def contiguous(path: Path, offset: int, shape: Sequence[int], dtype: np.dtype[Any]) -> LazyArray:
    """Describe the row-major array that starts `offset` bytes into a file."""
    mapped = partial(_read_mapped, path.absolute(), offset, shape, dtype)
    return LazyArray(partial(in_slabs, mapped, shape, dtype), shape, dtype)


def _read_mapped(
    path: Path, offset: int, shape: Sequence[int], dtype: Any, box: Box
) -> NDArray[Any]:
    with naming(path):
        return np.array(np.memmap(path, dtype, "r", offset, tuple(shape))[box])
