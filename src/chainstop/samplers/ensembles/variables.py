"""A walker's parameter vector and its blobs, as named variables that netCDF can hold."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Number
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.errors import SettingError
from chainstop.wording import listing

#: Each variable's column, or its columns if it is a vector.
Columns = dict[str, int | list[int]]
Names = Sequence[str] | Mapping[str, int | Sequence[int]] | None
Named = Iterator[tuple[str, NDArray[Any]]]

_COORDINATES = ("chain", "draw", "ensemble")


def name_columns(names: Any, ndim: int) -> Columns:
    """Read ``parameter_names`` in either of emcee's forms. None gives ArviZ's var_0, var_1, ..."""
    if names is None:
        return {f"var_{column}": column for column in range(ndim)}
    if isinstance(names, Mapping):
        pairs = [(name, _positions(name, where)) for name, where in names.items()]
    elif isinstance(names, Iterable) and not isinstance(names, str | set | frozenset):
        pairs = [(name, column) for column, name in enumerate(names)]
    else:
        raise SettingError(
            f"parameter_names must be a list of names, or a dict of their columns, not {names!r}."
        )
    columns: Columns = {}
    used: set[int] = set()
    for name, where in pairs:
        if not isinstance(name, str) or not name:
            raise SettingError(f"parameter_names must be strings, not {name!r}.")
        if name in columns:
            raise SettingError(f"parameter_names holds {name!r} twice.")
        columns[str(name)] = where
        used.update(where if isinstance(where, list) else [where])
    if used != set(range(ndim)):
        raise SettingError(
            f"parameter_names must name the sampler's {ndim} parameters, columns 0 to {ndim - 1}, "
            f"but names {listing(sorted(used), 12) or 'none'}."
        )
    taken = {*_COORDINATES, *(f"{n}_dim_0" for n, at in columns.items() if isinstance(at, list))}
    for name in columns:
        if name in taken or "/" in name:
            why = "netCDF reserves '/'" if "/" in name else "a coordinate has that name"
            raise SettingError(
                f"A parameter cannot be saved as {name!r}, because {why}. Pass parameter_names= "
                "to give the result other names; the sampler keeps its own."
            )
    return columns


def _positions(name: Any, where: Any) -> int | list[int]:
    if isinstance(where, Integral):
        return int(where)
    listed = list(where) if isinstance(where, Iterable) else []
    if not listed or not all(isinstance(column, Integral) for column in listed):
        raise SettingError(
            f"parameter_names: {name!r} needs a column or a list of columns, not {where!r}."
        )
    return [int(column) for column in listed]


def blob_variables(blobs: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """``(chain, draw, ...)`` blobs by name: each field of a structured dtype, or else ``blob``."""
    variables: dict[str, NDArray[Any]] = {}
    for wanted, array in _storable("", blobs):
        name = wanted.replace("/", "_")
        while name in variables or name in _COORDINATES:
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
    def text(item: Any) -> str:
        decoded = item.decode(errors="backslashreplace") if isinstance(item, bytes) else str(item)
        return decoded.replace("\0", "")

    # Objects, since fixed-width strings would give every blob the room of the longest.
    return np.fromiter(map(text, array.flat), object, array.size).reshape(array.shape)
