"""Names for the columns of an ensemble sampler's parameter vector."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

from chainstop.errors import SettingError
from chainstop.wording import listing

#: Each variable's column, or its columns if it is a vector.
Columns = dict[str, int | list[int]]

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
