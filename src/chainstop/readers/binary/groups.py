"""Turning the groups of InferenceData, from whichever kind of file, into `Draws`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.draws.convert import Dimensioned, from_variables
from chainstop.draws.lazy import Box, LazyArray, size_of
from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.binary.on_disk import in_slabs
from chainstop.readers.non_mcmc import as_sampled
from chainstop.readers.reader import naming
from chainstop.wording import listing

#: Opens one group of a file as a Dataset. It must be possible to pickle it.
Opener = Callable[[Path, str | None], AbstractContextManager[Any]]


@dataclass(frozen=True)
class Group:
    """One group, with its variables in the file's own order of axes."""

    variables: Mapping[str, Dimensioned] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)


def no_posterior(groups: Collection[str]) -> InputError:
    held = f" Its groups are {listing(list(groups), 8)}." if groups else ""
    return InputError(f"There is no posterior group, so no draws to judge.{held}")


def draws_of(posterior: Group, sample_stats: Group, groups: Collection[str], budget: int) -> Draws:
    """Build the run in these two of a file's `groups`, and load it if it fits `budget` bytes."""
    draws = from_variables(
        posterior.variables, sample_stats.variables, posterior.coords, posterior.attrs
    )
    limits.check_declared(array.shape for array in draws.posterior.values())
    if sum(map(size_of, (*draws.posterior.values(), *draws.sample_stats.values()))) <= budget:
        draws = replace(
            draws, posterior=_loaded(draws.posterior), sample_stats=_loaded(draws.sample_stats)
        )
    return as_sampled(draws, posterior.attrs, groups, sample_stats.variables)


def _loaded(arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(a) if isinstance(a, LazyArray) else a for name, a in arrays.items()}


@contextmanager
def open_dataset(source: Any, **options: Any) -> Iterator[Any]:
    """Open a Dataset that reads only what is asked of it, and close it afterwards."""
    import xarray as xr

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # advice on encodings, meant for the file's writer
        opened = xr.open_dataset(source, chunks=None, cache=False, **options)
    with opened:
        yield opened


def decoded_group(path: Path, name: str | None, opener: Opener, budget: int) -> Group:
    """Read a group through xarray, which knows every encoding. Load it if it fits `budget`."""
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
