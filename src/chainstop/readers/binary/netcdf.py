"""InferenceData as netCDF.

What ArviZ usually writes is read with h5py alone, which starts several times sooner than xarray.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.lazy import size_of
from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.binary import hdf5
from chainstop.readers.binary.groups import (
    Group,
    decoded_group,
    draws_of,
    no_posterior,
    open_dataset,
)
from chainstop.readers.joining import each_file
from chainstop.readers.non_mcmc import ATTRS
from chainstop.readers.reader import NoDrawsYet, Reader, first_bytes

_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
#: How netCDF marks a dimension without labels, and a variable named like a dimension.
_BARE_DIMENSION, _CLASHING = "This is a netCDF dimension but not", "_nc4_non_coord_"
_ENCODINGS = ("scale_factor", "add_offset", "missing_value", "_Unsigned", "_Encoding")


def _recognises(path: Path, head: bytes) -> bool:
    return head.startswith(_CLASSIC) or (hdf5.is_hdf5(head) and hdf5.reading(path, _is_netcdf))


def _is_netcdf(file: Any) -> bool:
    groups = hdf5.members(file, "Group").values()
    if not len(file):
        raise NoDrawsYet("The HDF5 file is empty: there is no posterior, and no draws.")
    return "_NCProperties" in file.attrs or any(
        "DIMENSION_LIST" in dataset.attrs
        for group in (file, *groups)
        for dataset in hdf5.members(group, "Dataset").values()
    )


def _read(path: Path, files: int) -> Draws:
    magic, budget = first_bytes(path, 4), limits.EAGER_BYTES // files
    if magic == _CLASSIC[2]:
        raise InputError("The CDF-5 form of netCDF cannot be read. Convert it: nccopy -k nc4.")
    if magic in _CLASSIC:
        posterior = decoded_group(path, None, _open_classic, budget)
        return draws_of(posterior, Group(), (), budget)
    return draws_of(*hdf5.reading(path, lambda file: _groups(path, file, budget)), budget)


def _groups(path: Path, file: Any, budget: int) -> tuple[Group, Group, list[str]]:
    groups = hdf5.members(file, "Group")
    if "posterior" not in groups:
        flat = hdf5.members(file, "Dataset").values()
        if not any("DIMENSION_LIST" in dataset.attrs for dataset in flat):
            raise no_posterior(groups)
    posterior = _group(path, groups.get("posterior", file), budget)
    if "posterior" in groups and hdf5.members(file, "Dataset"):
        # A DataTree may keep shared coordinates at its root.
        posterior = replace(posterior, coords={**_group(path, file, 0).coords, **posterior.coords})
    stats = _group(path, groups["sample_stats"], budget) if "sample_stats" in groups else Group()
    return posterior, stats, list(groups)


def _group(path: Path, group: Any, budget: int) -> Group:
    datasets = {
        name.removeprefix(_CLASHING): dataset
        for name, dataset in hdf5.datasets(group).items()
        if dataset.ndim and not _text(dataset.attrs, "NAME").startswith(_BARE_DIMENSION)
    }
    listed = {
        name
        for item in (group, *datasets.values())
        for name in _text(item.attrs, "coordinates").split()
    }
    labels = {n: d for n, d in datasets.items() if n in listed or "CLASS" in d.attrs}
    values = {n: d for n, d in datasets.items() if n not in labels}
    limits.check_total(8 * sum(math.prod(dataset.shape) for dataset in values.values()))
    limits.check_memory(sum(size_of(d) for d in labels.values() if d.ndim == 1), "Its labels take")
    load = sum(map(size_of, values.values())) <= budget
    plain = {name for name, dataset in datasets.items() if _is_plain(dataset, load=load)}
    scales = {dataset.id: name for name, dataset in labels.items()}
    variables = {
        name: (_dims(dataset, scales), _array(path, dataset, load=load))
        for name, dataset in values.items()
        if name in plain
    }
    if len(plain) < len(datasets):
        whole = decoded_group(path, group.name, _open_hdf5, budget if load else 0)
        return replace(whole, variables={**whole.variables, **variables})
    coords = {name: _array(path, d, load=True) for name, d in labels.items() if d.ndim == 1}
    attrs = {k: _text(group.attrs, k) for k in ATTRS if k in group.attrs}
    return Group(variables, coords, attrs)


def _text(attrs: Mapping[str, Any], name: str) -> str:
    value = attrs.get(name, "")
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""


def _is_plain(dataset: Any, *, load: bool) -> bool:
    """Whether the stored values are the real ones, needing none of the CF conventions."""
    attrs, kind = dataset.attrs, dataset.dtype.kind
    names = set(attrs)
    if kind not in "biufO" or names.intersection(_ENCODINGS):
        return False
    if "_FillValue" in names and not (kind == "f" and np.isnan(attrs["_FillValue"]).all()):
        return False
    dtype = _text(attrs, "dtype")
    return " since " not in _text(attrs, "units") and (not dtype or (dtype == "bool" and load))


def _dims(dataset: Any, scales: dict[Any, str]) -> tuple[str, ...]:
    if "DIMENSION_LIST" not in dataset.attrs:
        return ("",) * dataset.ndim
    found = [dataset.file[references[-1]] for references in dataset.attrs["DIMENSION_LIST"]]
    for scale in found:
        if scale.id not in scales:  # HDF5 finds a name by searching the whole file
            scales[scale.id] = scale.name.rpartition("/")[2]
    return tuple(scales[scale.id] for scale in found)


def _array(path: Path, dataset: Any, *, load: bool) -> Any:
    if load and dataset.dtype.kind == "O":
        texts = dataset.dtype.metadata.get("vlen") in {str, bytes}
        return dataset.asstr("utf-8", "replace")[()] if texts else dataset[()]
    array = hdf5.array_of(path, dataset, load=load)
    return array.astype(bool) if _text(dataset.attrs, "dtype") == "bool" else array


@contextmanager
def _open_hdf5(path: Path, group: str | None) -> Iterator[Any]:
    with (
        path.open("rb") as handle,
        open_dataset(handle, engine="h5netcdf", group=group, phony_dims="access") as dataset,
    ):
        yield dataset


def _open_classic(path: Path, group: str | None) -> AbstractContextManager[Any]:
    return open_dataset(path, engine="scipy", group=group, mmap=True)


NETCDF = Reader("netCDF", _recognises, each_file(_read), strict=True)
