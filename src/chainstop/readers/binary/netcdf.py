"""InferenceData as netCDF. It is read with h5py, which starts several times sooner than xarray."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.draws.hdf5 import datasets, members
from chainstop.draws.lazy import Box, LazyArray
from chainstop.errors import InputError
from chainstop.readers.binary import hdf5
from chainstop.readers.binary.groups import VARIABLE_ATTRS, Group, Stored, draws_of
from chainstop.readers.binary.on_disk import in_slabs
from chainstop.readers.non_mcmc import ATTRS
from chainstop.readers.reader import NoDrawsYet, first_bytes, naming

_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
#: How netCDF marks a dimension without labels, and a variable named like a dimension.
_BARE_DIMENSION, _CLASHING = "This is a netCDF dimension but not", "_nc4_non_coord_"


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(_CLASSIC) or (hdf5.is_hdf5(head) and hdf5.reading(path, _is_netcdf))


def _is_netcdf(file: Any) -> bool:
    if not len(file):
        raise NoDrawsYet("The HDF5 file is empty: there is no posterior, and no draws.")
    return "_NCProperties" in file.attrs or any(
        "DIMENSION_LIST" in dataset.attrs
        for group in (file, *members(file, "Group").values())
        for dataset in members(group, "Dataset").values()
    )


def read(path: Path, files: int) -> Draws:
    magic = first_bytes(path, 4)
    if magic == _CLASSIC[2]:
        raise InputError("The CDF-5 form of netCDF cannot be read. Convert it: nccopy -k nc4.")
    if magic in _CLASSIC:
        return draws_of(lambda _: _classic_group(path.absolute()), (), files)
    groups = hdf5.reading(path, lambda file: list(members(file, "Group")))
    return draws_of(lambda name: hdf5.reading(path, partial(_group, path, name)), groups, files)


def _group(path: Path, name: str, file: Any) -> Group:
    held, stored = {}, datasets(file[name or "/"])
    # HDF5 finds the name of a reference by searching the whole file, so the nearest are noted.
    scales = {dataset.id: key for key, dataset in stored.items()}
    for key, dataset in stored.items():
        attrs = _attrs(dataset.attrs, (*VARIABLE_ATTRS, "NAME", "CLASS"))
        if not dataset.ndim or str(attrs.get("NAME")).startswith(_BARE_DIMENSION):
            continue
        found = [file[references[-1]] for references in dataset.attrs.get("DIMENSION_LIST", ())]
        dims = [scales.get(scale.id) or scale.name.rpartition("/")[2] for scale in found]
        dims = dims or [key if "CLASS" in attrs else "", *[""] * (dataset.ndim - 1)]
        array = hdf5.unread(path, dataset)
        held[key.removeprefix(_CLASHING)] = Stored(tuple(dims), array, attrs)
    return held, _attrs(file[name or "/"].attrs, (*ATTRS, "coordinates"))


def _attrs(attrs: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Read some attributes as text and numbers, which netCDF keeps as bytes and arrays of one."""
    found = {name: attrs[name] for name in names if name in attrs}
    found = {name: np.ravel(v)[0] if np.size(v) == 1 else v for name, v in found.items()}
    return {n: v.decode(errors="replace") if isinstance(v, bytes) else v for n, v in found.items()}


def _classic_group(path: Path) -> Group:
    from scipy.io import netcdf_file

    def stored(name: str, variable: Any) -> Stored:
        shape, dtype = variable.shape, variable.data.dtype.newbyteorder("=")
        slabs = partial(in_slabs, partial(_read_classic, path, name), shape, dtype)
        attrs = _attrs(vars(variable), VARIABLE_ATTRS)
        return Stored(variable.dimensions, LazyArray(slabs, shape, dtype), attrs)

    with netcdf_file(path, mmap=True) as file:
        held = {name: stored(name, v) for name, v in file.variables.items() if v.shape}
        return held, _attrs(vars(file), (*ATTRS, "coordinates"))


def _read_classic(path: Path, name: str, box: Box) -> NDArray[Any]:
    from scipy.io import netcdf_file

    with naming(path), netcdf_file(path, mmap=True) as file:
        return file.variables[name].data[box].copy()
