"""A PyMC model's data, as arrays and as the groups of InferenceData."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from chainstop.samplers.protocol import Arrays
from chainstop.samplers.pymc.defaults import is_pymc_5


def find_data(model: Any) -> dict[str, dict[str, Any]]:
    """The model's data by the name of their group, as PyMC finds them. Some may be sparse."""
    from pymc.backends.arviz import find_constants, find_observations

    return {"observed_data": find_observations(model), "constant_data": find_constants(model)}


def dense_data(model: Any) -> dict[str, Arrays]:
    """What `find_data` gives, as NumPy's arrays."""
    groups = {}
    for group, arrays in find_data(model).items():
        groups[group] = {name: _dense(values) for name, values in arrays.items()}
    return groups


def data_groups(model: Any, *, keep_empty: bool = False) -> dict[str, Any]:
    """The model's data as Datasets, just as ``pm.sample`` returns them."""
    import pymc
    from pymc.backends import arviz

    coords, dims = arviz.coords_and_dims_for_inferencedata(model)
    if is_pymc_5():
        options = {"library": pymc, "default_dims": []}
    else:
        options = {"inference_library": pymc, "sample_dims": []}
    data = find_data(model)
    groups = {}
    for name in ("constant_data", "observed_data"):
        if data[name] or keep_empty:
            groups[name] = arviz.dict_to_dataset(data[name], coords=coords, dims=dims, **options)
    return groups


def plain_data_groups(model: Any, labels: Mapping[str, Any]) -> dict[str, Any]:
    """The model's data as dense Datasets, with `labels` in the place of the model's own."""
    groups = {}
    for name, arrays in dense_data(model).items():
        if arrays:
            groups[name] = _plain_dataset(model, arrays, labels)
    return groups


def _plain_dataset(model: Any, arrays: Arrays, labels: Mapping[str, Any]) -> Any:
    import xarray as xr

    variables = {}
    coords = {}
    for name, array in arrays.items():
        named = tuple(model.named_vars_to_dims.get(name, ()))
        dims = []
        for axis, size in enumerate(array.shape):
            dim = named[axis] if len(named) == array.ndim else None
            if dim is None or len(labels.get(dim, range(size))) != size:
                dim = f"{name}_dim_{axis}"
            dims.append(dim)
            coords[dim] = labels.get(dim, np.arange(size))
        variables[name] = (dims, array.copy())
    # Data that are named after their own dimension are that dimension's labels.
    coords = {dim: values for dim, values in coords.items() if dim not in variables}
    return xr.Dataset(variables, coords)


def _dense(values: Any) -> Any:
    if hasattr(values, "toarray"):
        values = values.toarray()
    return np.asarray(values)
