"""Blobs, which may be any Python objects, as variables that netCDF can hold."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import NDArray

Named = Iterator[tuple[str, NDArray[Any]]]


def blob_variables(blobs: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """``(chain, draw, ...)`` blobs by name: each field of a structured dtype, or else ``blob``."""
    variables: dict[str, NDArray[Any]] = {}
    for wanted, array in _storable("", blobs):
        name = wanted.replace("/", "_")
        while name in variables or name in {"chain", "draw", "ensemble"}:
            name += "_"
        variables[name] = array
    return variables


def _storable(name: str, array: NDArray[Any]) -> Named:
    kind = array.dtype.kind
    if array.dtype.names:
        for field in array.dtype.names:
            yield from _storable(f"{name}_{field}" if name else field, array[field])
    elif kind == "O":
        yield from _objects(name, array)
    elif kind == "c":
        yield from _storable(f"{name or 'blob'}_real", array.real)
        yield from _storable(f"{name or 'blob'}_imag", array.imag)
    elif kind == "f" and array.dtype.itemsize not in (4, 8):
        yield name or "blob", array.astype(float)
    else:
        yield name or "blob", array if kind in "biufU" else _as_text(array)


def _objects(name: str, array: NDArray[Any]) -> Named:
    first = array.flat[0] if array.size else None
    if (numbers := _as_numbers(array)) is not None:
        yield from _storable(name, numbers)
    elif array.ndim > 2:
        # A log probability that returns several blobs of different types.
        for column in range(array.shape[2]):
            yield from _objects(f"{name or 'blob'}_{column}", array[:, :, column])
    elif (
        isinstance(first, Mapping)
        and first
        and all(isinstance(item, Mapping) and item.keys() == first.keys() for item in array.flat)
    ):
        for key in first:
            values = np.fromiter((item[key] for item in array.flat), object, array.size)
            yield from _objects(f"{name}_{key}" if name else str(key), values.reshape(array.shape))
    else:
        yield name or "blob", _as_text(array)


def _as_numbers(array: NDArray[Any]) -> NDArray[Any] | None:
    """`array` as numbers, with NaN for None, if its items are numbers or arrays of one shape."""
    plain = (Number, np.generic, np.ndarray, list, tuple, type(None))
    if not all(issubclass(kind, plain) for kind in set(map(type, array.flat))):
        return None
    try:
        items = np.array([np.nan if item is None else item for item in array.flat])
    except ValueError:
        return None
    return items.reshape(array.shape + items.shape[1:]) if items.dtype.kind in "biufc" else None


def _as_text(array: NDArray[Any]) -> NDArray[Any]:
    # Objects, since fixed-width strings would give every blob the room of the longest.
    texts = (
        item.decode(errors="backslashreplace") if isinstance(item, bytes) else str(item)
        for item in array.flat
    )
    return np.fromiter((t.replace("\0", "") for t in texts), object, array.size).reshape(
        array.shape
    )
