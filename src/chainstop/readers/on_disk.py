"""Arrays that stay in their file, and the few operations that readers need on any array."""

from __future__ import annotations

import math
import mmap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.readers import limits
from chainstop.readers.reader import naming

#: One slice for every axis, each with a start, a greater stop and no step.
Box = tuple[slice, ...]


@dataclass(frozen=True)
class OnDisk:
    """An array that opens, reads and closes its file at every access. It can be pickled.

    Attributes:
        read: Returns the values in a box.
        chunks: The shape of the pieces that the file stores, if it has any.
    """

    read: Callable[[Box], NDArray[Any]]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...] | None = None

    def __getitem__(self, key: Any) -> NDArray[Any]:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (len(self.shape) - len(key))
        box, within = zip(*map(_bounded, key, self.shape), strict=True)
        shape = extent(box)
        return (self.read(box) if all(shape) else np.empty(shape, self.dtype))[within]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[()], dtype)


def _bounded(index: Any, size: int) -> tuple[slice, Any]:
    """The span that holds all of `index`, and `index` relative to that span."""
    if isinstance(index, slice):
        at = range(size)[index]
        span = slice(min(at[0], at[-1]), max(at[0], at[-1]) + 1) if at else slice(0, 0)
        return span, slice(None, None, at.step)
    positions = np.arange(size)[index]
    low, high = (int(positions.min()), int(positions.max()) + 1) if positions.size else (0, 0)
    return slice(low, high), positions - low


def extent(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def size_of(array: Any) -> int:
    """Bytes."""
    return math.prod(array.shape) * array.dtype.itemsize


def arranged(array: Any, axes: Sequence[int | None]) -> Any:
    """`array` with its axes in the order of `axes`, where None is a new axis of length one."""
    if isinstance(array, np.ndarray):
        moved = array.transpose([axis for axis in axes if axis is not None])
        return moved[tuple(None if axis is None else slice(None) for axis in axes)]
    if list(axes) == list(range(len(array.shape))):
        return array

    def ordered(sizes: Sequence[int]) -> tuple[int, ...]:
        return tuple(1 if axis is None else sizes[axis] for axis in axes)

    chunks = array.chunks and ordered(array.chunks)
    return OnDisk(_Arranged(array, tuple(axes)), ordered(array.shape), array.dtype, chunks)


@dataclass(frozen=True)
class _Arranged:
    array: OnDisk
    axes: tuple[int | None, ...]

    def __call__(self, box: Box) -> NDArray[Any]:
        stored = tuple(box[self.axes.index(axis)] for axis in range(len(self.array.shape)))
        return arranged(self.array.read(stored), self.axes)


def element(array: Any, index: int) -> Any:
    """``array[..., index]``."""
    if isinstance(array, np.ndarray):
        return array[..., index]
    chunks = array.chunks and array.chunks[:-1]
    return OnDisk(_Element(array, index), array.shape[:-1], array.dtype, chunks)


@dataclass(frozen=True)
class _Element:
    array: OnDisk
    index: int

    def __call__(self, box: Box) -> NDArray[Any]:
        return self.array.read((*box, slice(self.index, self.index + 1)))[..., 0]


def first_draws(array: Any, length: int) -> Any:
    """``array[:, :length]``."""
    if isinstance(array, OnDisk):
        return replace(array, shape=(array.shape[0], min(length, array.shape[1]), *array.shape[2:]))
    return array[:, :length]


def with_last_draws(array: Any, last: NDArray[Any]) -> Any:
    """`array` with `last` in place of ``array[:, -1]``."""
    if isinstance(array, OnDisk):
        return replace(array, read=_WithLast(array, last))
    return np.concatenate([array[:, :-1], last[:, None]], axis=1)


@dataclass(frozen=True)
class _WithLast:
    array: OnDisk
    last: NDArray[Any]

    def __call__(self, box: Box) -> NDArray[Any]:
        values = self.array.read(box)
        if box[1].stop == self.array.shape[1]:
            values = np.require(values, requirements="W")
            values[:, -1] = self.last[(box[0], *box[2:])]
        return values


def concatenated(arrays: Sequence[Any]) -> Any:
    """The chains of all of `arrays`, which stay on disk if any is there."""
    on_disk = [array for array in arrays if isinstance(array, OnDisk)]
    if not on_disk:
        return np.concatenate(arrays)
    shape = (sum(array.shape[0] for array in arrays), *arrays[0].shape[1:])
    dtype = np.result_type(*(array.dtype for array in arrays))
    return OnDisk(_Concatenated(tuple(arrays), dtype), shape, dtype, on_disk[0].chunks)


@dataclass(frozen=True)
class _Concatenated:
    arrays: tuple[Any, ...]
    dtype: np.dtype[Any]

    def __call__(self, box: Box) -> NDArray[Any]:
        out = np.empty(extent(box), self.dtype)
        first = -box[0].start
        for array in self.arrays:
            low, high = max(first, 0), min(first + array.shape[0], len(out))
            if low < high:
                out[low:high] = array[(slice(low - first, high - first), *box[1:])]
            first += array.shape[0]
        return out


def in_slabs(
    read: Callable[[Box], NDArray[Any]], box: Box, shape: Sequence[int], dtype: np.dtype[Any]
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


@dataclass(frozen=True)
class Contiguous:
    """Reads a row-major array that starts `offset` bytes into a file."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __call__(self, box: Box) -> NDArray[Any]:
        with naming(self.path), self.path.open("rb") as file:

            def read(part: Box) -> NDArray[Any]:
                with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
                    return np.ndarray(self.shape, self.dtype, mapped, self.offset)[part].copy()

            return in_slabs(read, box, self.shape, self.dtype)
