"""Arrays that are read only when indexed, and the few operations that work on any array."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: One slice for every axis, each with a start, a greater stop and no step.
Box = tuple[slice, ...]


class LazyArray:
    """An array whose values in a box come from `read`. It can be pickled if `read` can."""

    def __init__(
        self, read: Callable[[Box], NDArray[Any]], shape: Sequence[int], dtype: np.dtype[Any]
    ) -> None:
        self.read, self.shape, self.dtype = read, tuple(shape), dtype

    def __getitem__(self, key: Any) -> NDArray[Any]:
        key = () if key is ... else key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (len(self.shape) - len(key))
        box, within = zip(*map(_bounded, key, self.shape), strict=True)
        shape = extent(box)
        return (self.read(box) if all(shape) else np.empty(shape, self.dtype))[within]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[...], dtype)


def _bounded(index: Any, size: int) -> tuple[slice, Any]:
    """Return the span that holds all of `index`, and `index` relative to that span."""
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
    """Return the bytes that `array` would take in memory."""
    return math.prod(array.shape) * array.dtype.itemsize


def is_dask(array: Any) -> bool:
    return getattr(array, "dask", None) is not None


def _slices_freely(array: Any) -> bool:
    return isinstance(array, np.ndarray) or is_dask(array)


def selected(array: Any, *index: Any) -> Any:
    """Select a slice, or rising positions, along each leading axis. Nothing is read."""
    if _slices_freely(array):
        for axis, along in enumerate(index):
            array = array[(*[slice(None)] * axis, along)]
        return array
    index += (slice(None),) * (len(array.shape) - len(index))
    positions = [
        range(size)[along] if isinstance(along, slice) else np.arange(size)[along]
        for along, size in zip(index, array.shape, strict=True)
    ]
    shape = [len(along) for along in positions]
    return LazyArray(partial(_read_selected, array, positions), shape, array.dtype)


def _read_selected(array: Any, positions: Sequence[Any], box: Box) -> NDArray[Any]:
    wanted = [along[side] for along, side in zip(positions, box, strict=True)]
    spans = tuple(slice(int(along[0]), int(along[-1]) + 1) for along in wanted)
    if extent(spans) == extent(box):
        return np.asarray(array[spans])
    within = [np.subtract(along, along[0]) for along in wanted[1:]]
    # A chain at a time, so that what is skipped takes little memory.
    chains = (np.asarray(array[(slice(at, at + 1), *spans[1:])])[0] for at in wanted[0])
    return np.stack([chain[np.ix_(*within)] for chain in chains])


def first_draws(array: Any, length: int) -> Any:
    """Take ``array[:, :length]`` without reading it."""
    return selected(array, slice(None), slice(length))


def arranged(array: Any, axes: Sequence[int | None]) -> Any:
    """Put the axes in the order of `axes`. One of length 1 may be left out, or added as None."""
    if list(axes) == list(range(len(array.shape))):
        return array
    shape = [1 if axis is None else array.shape[axis] for axis in axes]
    if not _slices_freely(array):
        return LazyArray(partial(_read_arranged, array, tuple(axes)), shape, array.dtype)
    kept = [axis for axis in axes if axis is not None]
    moved = array.transpose([*kept, *(axis for axis in range(array.ndim) if axis not in kept)])
    return moved.reshape(shape)


def _read_arranged(array: Any, axes: Sequence[int | None], box: Box) -> NDArray[Any]:
    stored = tuple(
        box[axes.index(at)] if at in axes else slice(1) for at in range(len(array.shape))
    )
    return arranged(np.asarray(array[stored]), axes)


def concatenated(arrays: Sequence[Any], axis: int = 0) -> Any:
    """Concatenate `arrays`. If any of them is on disk, nothing is read."""
    if all(map(_slices_freely, arrays)):
        return np.concatenate(arrays, axis)
    shape = list(arrays[0].shape)
    shape[axis] = sum(array.shape[axis] for array in arrays)
    dtype = np.result_type(*(array.dtype for array in arrays))
    return LazyArray(partial(_read_concatenated, tuple(arrays), axis, dtype), shape, dtype)


def _read_concatenated(
    arrays: Sequence[Any], axis: int, dtype: np.dtype[Any], box: Box
) -> NDArray[Any]:
    out = np.empty(extent(box), dtype)
    first = -box[axis].start
    for array in arrays:
        low, high = max(first, 0), min(first + array.shape[axis], out.shape[axis])
        if low < high:
            part = (*box[:axis], slice(low - first, high - first), *box[axis + 1 :])
            out[(*[slice(None)] * axis, slice(low, high))] = array[part]
        first += array.shape[axis]
    return out
