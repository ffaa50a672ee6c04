"""What a finished run returned, stored without a second copy of its draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from chainstop.checkpoint.format import Groups
from chainstop.checkpoint.trees import write_tree
from chainstop.draws.convert import group_names, group_of
from chainstop.draws.idata import from_datasets
from chainstop.draws.lazy import selected


def packed(idata: Any, rows: Groups, kept: tuple[int, int]) -> dict[str, Any] | None:
    """`idata` as plain data, or None if it holds what only a pickle could.

    A variable that equals the `kept` span of the checkpoint's `rows` has None for its values.
    """
    stored = _span(rows, kept)
    try:
        groups = {
            name: _packed_group(group_of(idata, name), stored.get(name, {}))
            for name in group_names(idata)
        }
        tree = {"groups": groups, "attrs": dict(idata.attrs)}
        write_tree({}, tree)
    except TypeError:
        return None
    return tree


def unpacked(tree: Mapping[str, Any], rows: Groups, kept: tuple[int, int]) -> Any:
    """The InferenceData or DataTree that was `packed`."""
    import xarray as xr

    stored = _span(rows, kept)
    datasets = {}
    for group, held in tree["groups"].items():
        variables = {
            name: (dims, stored[group][name] if values is None else values, attrs)
            for name, (dims, values, attrs) in held["variables"].items()
        }
        datasets[group] = xr.Dataset(variables, held["coords"], held["attrs"])
    idata = from_datasets(datasets)
    idata.attrs.update(tree["attrs"])
    return idata


def _span(rows: Groups, kept: tuple[int, int]) -> Groups:
    at = slice(None), slice(*kept)
    return {group: {name: selected(a, *at) for name, a in of.items()} for group, of in rows.items()}


def _packed_group(dataset: Any, stored: Mapping[str, Any]) -> dict[str, Any]:
    def plain(name: str) -> tuple[Any, ...]:
        variable = dataset.variables[name]
        is_levelled = getattr(dataset.indexes.get(name), "nlevels", 1) > 1
        if is_levelled or not (isinstance(variable.dtype, np.dtype) or variable.dtype == "str"):
            raise TypeError(name)
        values = variable.values
        same = name in stored and name in dataset.data_vars and _equal(values, stored[name])
        return variable.dims, None if same else values, dict(variable.attrs)

    return {
        "variables": {name: plain(name) for name in dataset.data_vars},
        "coords": {name: plain(name) for name in dataset.coords},
        "attrs": dict(dataset.attrs),
    }


def _equal(values: Any, stored: Any) -> bool:
    alike = (values.shape, values.dtype) == (stored.shape, stored.dtype)
    return alike and np.array_equal(values, stored[...], equal_nan=True)
