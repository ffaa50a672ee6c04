"""From what the user holds to a model that nutpie can sample."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from chainstop.draws import Selection
from chainstop.errors import InputError, SettingError


@dataclass(frozen=True)
class Prepared:
    """A compiled model, its data as Datasets by group name, and any PyMC model behind it."""

    compiled: Any
    data: Mapping[str, Any]
    model: Any = None


def prepare(model: Any, selection: Selection, compile_kwargs: Mapping[str, Any] | None) -> Prepared:
    """Compile `model` if need be, first refusing whatever would only fail afterwards."""
    import nutpie
    from nutpie.sample import CompiledModel

    if isinstance(model, CompiledModel):
        if compile_kwargs:
            raise SettingError("compile_kwargs cannot apply, as this model is already compiled.")
        return Prepared(model, {})
    pymc = sys.modules.get("pymc")  # whoever holds a PyMC model has imported it
    if model is None and pymc:
        model = pymc.Model.get_context(error_if_none=False)
    if model is None:
        raise InputError("There is no model. Pass one, or call run_nutpie inside `with model:`.")
    if not pymc or not hasattr(model, "free_RVs"):
        raise InputError(
            f"run_nutpie takes a PyMC model or one compiled by nutpie, not {type(model).__name__}."
        )
    if not model.free_RVs:
        raise InputError("The model has no free variables, so there is nothing to sample.")
    if discrete := [variable.name for variable in model.discrete_value_vars]:
        raise InputError(
            f"nutpie cannot sample discrete variables ({', '.join(discrete)}). Marginalise them, "
            "or use pm.sample(callback=chainstop.Stop())."
        )
    selection.names([variable.name for variable in model.unobserved_RVs])
    data = data_groups(model)
    return Prepared(nutpie.compile_pymc_model(model, **(compile_kwargs or {})), data, model)


def plain_labels(labels: Any) -> Any:
    """Coordinates in a dtype that netCDF can store."""
    array = np.asarray(labels)
    if array.dtype == object and array.ndim == 1:
        if all(isinstance(label, int | float) for label in array):
            return np.array(array.tolist())
        if hasattr(labels, "tz"):
            return np.asarray(labels.tz_convert(None))
        return np.array([str(label) for label in array])
    return array


def data_groups(model: Any) -> dict[str, Any]:
    import pandas as pd
    import xarray as xr
    from pymc.backends.arviz import find_constants, find_observations

    labels = {
        dim: plain_labels(pd.Index(values))
        for dim, values in model.coords.items()
        if values is not None
    }
    groups = {}
    for group, arrays in (
        ("observed_data", find_observations(model)),
        ("constant_data", find_constants(model)),
    ):
        variables, coords = {}, {}
        for name, values in arrays.items():
            array = np.array(values.toarray() if hasattr(values, "toarray") else values)
            named = tuple(model.named_vars_to_dims.get(name, ()))
            dims = []
            for axis, size in enumerate(array.shape):
                dim = named[axis] if len(named) == array.ndim else None
                if dim is None or len(labels.get(dim, range(size))) != size:
                    dim = f"{name}_dim_{axis}"
                dims.append(dim)
                coords[dim] = labels.get(dim, np.arange(size))
            variables[name] = (dims, array)
        if variables:
            # Data that are named after their own dimension are that dimension's labels.
            coords = {dim: values for dim, values in coords.items() if dim not in variables}
            groups[group] = xr.Dataset(variables, coords)
    return groups
