"""Nested plain data in an HDF5 group, without pickle: JSON text, with its arrays as datasets.

A finished run's result is stored as such data, without a second copy of its draws.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws.convert import group_names, group_of
from chainstop.draws.idata import from_datasets
from chainstop.draws.lazy import selected

#: ``(chain, draw, ...)`` arrays by group, then by name.
Groups = dict[str, dict[str, Any]]
_TEXT = "json"
#: Lists of arrays from this length on are stored as one array.
_MANY = 8


def write_tree(group: Any, tree: Any) -> None:
    """Store None, numbers, text, lists, tuples, dicts and NumPy's arrays and scalars.

    Raises:
        TypeError: For anything else.
    """

    def array(values: NDArray[Any]) -> dict[str, Any]:
        facts = {"dtype": values.dtype.str, "shape": values.shape}
        if values.dtype.kind in "mM":
            values = values.view(np.int64)
        if values.dtype.kind in "OU" or values.size <= 1:
            items = values.ravel().tolist()
            is_text = set(map(type, items)) <= {str, type(None)}
            return {**facts, "items": items if is_text else [*map(encode, items)]}
        if values.dtype.kind not in "biufc":
            raise TypeError(f"an array of {values.dtype} cannot be stored")
        name = str(len(group))
        group[name] = values
        return {**facts, "dataset": name}

    def encode(item: Any) -> Any:
        if isinstance(item, np.generic):
            return {"scalar": array(np.asarray(item))}
        if isinstance(item, np.ndarray):
            return {"array": array(item)}
        if item is None or isinstance(item, str | int | float):
            return item
        if isinstance(item, dict):
            return {"dict": [[encode(key), encode(value)] for key, value in item.items()]}
        if isinstance(item, tuple):
            return {"tuple": [*map(encode, item)]}
        if isinstance(item, list):
            return {"rows": array(np.stack(item))} if _stackable(item) else [*map(encode, item)]
        raise TypeError(f"a {type(item).__name__} cannot be stored")

    group[_TEXT] = np.frombuffer(json.dumps(encode(tree)).encode(), np.uint8)


def read_tree(group: Any) -> Any:
    """What `write_tree` stored."""

    def array(facts: dict[str, Any]) -> NDArray[Any]:
        dtype = np.dtype(facts["dtype"])
        stored = np.dtype(np.int64) if dtype.kind in "mM" else dtype
        if "dataset" in facts:
            values = np.asarray(group[facts["dataset"]][...], stored)
        else:
            values = np.empty(len(facts["items"]), stored)
            for at, item in enumerate(facts["items"]):
                values[at] = decode(item)
        return values.reshape(facts["shape"]).view(dtype)

    def decode(item: Any) -> Any:
        if isinstance(item, list):
            return [*map(decode, item)]
        if not isinstance(item, dict):
            return item
        ((kind, content),) = item.items()
        if kind == "dict":
            return {decode(key): decode(value) for key, value in content}
        if kind == "tuple":
            return tuple(decode(content))
        values = array(content)
        return list(values) if kind == "rows" else values[()] if kind == "scalar" else values

    return decode(json.loads(group[_TEXT][...].tobytes()))


def _stackable(items: list[Any]) -> bool:
    return (
        len(items) >= _MANY
        and all(isinstance(item, np.ndarray | np.generic) for item in items)
        and len({(item.shape, item.dtype) for item in items}) == 1
    )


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
