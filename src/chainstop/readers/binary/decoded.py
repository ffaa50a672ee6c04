"""Groups read through xarray, which knows every convention but is slow to import."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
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
    chunks = variable.encoding.get("chunks") or variable.encoding.get("chunksizes")
    read: Callable[[Box], NDArray[Any]] = (
        _InFolder(path, variable)
        if path.is_dir()
        else _InFile(path, group, name, opener, variable.shape, variable.dtype, bool(chunks))
    )
    return LazyArray(read, variable.shape, variable.dtype)


@dataclass(frozen=True)
class _InFolder:
    """A Zarr array, which holds nothing open between reads."""

    path: Path
    variable: Any

    def __call__(self, box: Box) -> NDArray[Any]:
        with naming(self.path):
            if not self.path.is_dir():  # Zarr would answer with fill values
                raise InputError("The folder has gone.")
            return self.variable[box].values


@dataclass(frozen=True)
class _InFile:
    path: Path
    group: str | None
    name: str
    opener: Opener
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunked: bool

    def __call__(self, box: Box) -> NDArray[Any]:
        with naming(self.path):
            if self.chunked:
                return self._read(box)
            return in_slabs(self._read, box, self.shape, self.dtype)

    def _read(self, box: Box) -> NDArray[Any]:
        with self.opener(self.path, self.group) as held:
            return np.require(held[self.name].variable[box].values, requirements="W")
