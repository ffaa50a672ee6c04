"""Turning the groups of InferenceData, from whichever kind of file, into `Draws`.

Each format only lists its variables. They are decoded here, and read only if they are small.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.draws.convert import Dimensioned, from_variables
from chainstop.draws.lazy import Box, LazyArray, size_of
from chainstop.errors import InputError
from chainstop.readers import limits
from chainstop.readers.non_mcmc import as_sampled
from chainstop.wording import listing

#: The attributes by which the CF conventions make real values differ from stored ones.
_ENCODINGS = ("scale_factor", "add_offset", "missing_value", "_FillValue", "_Unsigned", "dtype")
_TIME = ("units", "calendar")
#: All the attributes of a variable that are looked at.
VARIABLE_ATTRS = (*_ENCODINGS, *_TIME, "coordinates")


class Stored(NamedTuple):
    """A variable or coordinate as its file holds it, with its array unread."""

    dims: tuple[str, ...]
    array: Any
    attrs: Mapping[str, Any]


#: A group's variables and coordinates by name, and its attributes.
Group = tuple[Mapping[str, Stored], Mapping[str, Any]]


def draws_of(read: Callable[[str], Group], groups: Collection[str], files: int) -> Draws:
    """Build the run in a file with these `groups`, which is one of so many `files`.

    `read` lists the group of a given name, or the root for an empty name.
    """
    values, coords, attrs = _contents(read(""))
    if "posterior" in groups:
        values, own, attrs = _contents(read("posterior"))
        coords |= own  # a DataTree may keep shared coordinates at its root
    elif not values:
        held = f" Its groups are {listing(list(groups), 8)}." if groups else ""
        raise InputError(f"There is no posterior group, so no draws to judge.{held}")
    stats = _contents(read("sample_stats"))[0] if "sample_stats" in groups else {}
    draws = from_variables(values, stats, coords, attrs)
    limits.check_declared(array.shape for array in draws.posterior.values())
    both = draws.posterior, draws.sample_stats
    if sum(size_of(a) for group in both for a in group.values()) <= limits.EAGER_BYTES // files:
        posterior, sample_stats = ({n: np.asarray(a) for n, a in group.items()} for group in both)
        draws = replace(draws, posterior=posterior, sample_stats=sample_stats)
    return as_sampled(draws, attrs, groups, stats)


def _contents(group: Group) -> tuple[dict[str, Dimensioned], dict[str, Any], Mapping[str, Any]]:
    """Split a group into its variables, its coordinates and its attributes."""
    held, attrs = group
    every = (attrs, *(stored.attrs for stored in held.values()))
    listed = {name for own in every for name in str(own.get("coordinates", "")).split()}
    values, coords = {}, {}
    for name, stored in held.items():
        if name not in listed and stored.dims[:1] != (name,):
            values[name] = stored.dims, _decoded(stored)
        elif len(stored.dims) == 1 + (stored.array.dtype == "S1"):
            limits.check_memory(size_of(stored.array), f"The labels of {name!r} take")
            coords[name] = _labels(np.asarray(_decoded(stored)))
    return values, coords, attrs


def _labels(values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind in "biufmM":
        return values
    # Classic netCDF has no strings, only rows of characters.
    texts = [b"".join(label) if values.ndim == 2 else label for label in values.tolist()]
    return np.array([t.decode(errors="replace") if isinstance(t, bytes) else t for t in texts])


def _decoded(stored: Stored) -> Any:
    """Return the real values, still unread. Most need no decoding, and a fill of NaN is none."""
    _, array, attrs = stored
    timed = " since " in str(attrs.get("units")) or "dtype" in attrs
    keys = (*_ENCODINGS, *(_TIME if timed else ()))
    how = {key: attrs[key] for key in keys if key in attrs and np.all(attrs[key] == attrs[key])}
    if not how or array.dtype.kind not in "iuf":
        return array
    dtype = _decode(np.zeros(1, array.dtype), how, (slice(1),)).dtype
    return LazyArray(partial(_decode, array, how), array.shape, dtype)


def _decode(array: Any, how: Mapping[str, Any], box: Box) -> NDArray[Any]:
    if how.get("dtype") == "bool":  # as in every run with divergences, so xarray is not imported
        return array[box].astype(bool)
    import xarray as xr

    variable = xr.Variable([f"axis{at}" for at in range(len(box))], array[box], dict(how))
    return xr.decode_cf(xr.Dataset({"x": variable}))["x"].values
