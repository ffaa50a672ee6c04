"""Groups read through xarray, which knows every convention but is slow to import."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws.lazy import Box, LazyArray, size_of
from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.binary.groups import Group
from chainstop.readers.binary.on_disk import in_slabs
from chainstop.readers.reader import naming

#: Opens one group of a file as a Dataset. It must be possible to pickle it.
Opener = Callable[[Path, str | None], AbstractContextManager[Any]]


@contextmanager
def dataset(source: Any, **options: Any) -> Iterator[Any]:
    """A Dataset that reads only what is asked of it, and is closed afterwards."""
    import xarray as xr

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # advice on encodings, meant for the file's writer
        opened = xr.open_dataset(source, chunks=None, cache=False, **options)
    with opened:
        yield opened


def group_of(path: Path, name: str | None, opener: Opener, budget: int) -> Group:
    """One group, loaded if it fits `budget` bytes."""
    with opener(path, name) as held:
        sampled = {str(k): v.variable for k, v in held.data_vars.items() if "draw" in v.dims}
        load = sum(map(size_of, sampled.values())) <= budget
        variables: dict[str, Any] = {}
        for key, array in held.data_vars.items():
            values: Any = None
            if key in sampled and load:
                values = np.array(array.values)
            elif key in sampled:
                values = _on_disk(path.absolute(), name, key, opener, array.variable)
            variables[str(key)] = (tuple(map(str, array.dims)), values)
        labels = {str(key): c for key, c in held.coords.items() if c.ndim == 1}
        limits.check_memory(sum(map(size_of, labels.values())), "The coordinates take")
        coords = {key: np.array(coord.values) for key, coord in labels.items()}
        return Group(variables, coords, dict(held.attrs))


def _on_disk(path: Path, group: str | None, name: str, opener: Opener, variable: Any) -> LazyArray:
    read = partial(_read_in_file, path, group, name, opener)
    if path.is_dir():
        read = partial(_read_in_folder, path, variable)
    elif not (variable.encoding.get("chunks") or variable.encoding.get("chunksizes")):
        read = partial(in_slabs, read, shape=variable.shape, dtype=variable.dtype)
    return LazyArray(read, variable.shape, variable.dtype)


def _read_in_folder(path: Path, variable: Any, box: Box) -> NDArray[Any]:
    """A Zarr array holds nothing open between reads."""
    with naming(path):
        if not path.is_dir():  # Zarr would answer with fill values
            raise InputError("The folder has gone.")
        return variable[box].values


def _read_in_file(path: Path, group: str | None, name: str, opener: Opener, box: Box) -> Any:
    with naming(path), opener(path, group) as held:
        return np.require(held[name].variable[box].values, requirements="W")
