"""From what the user holds to a model that nutpie can sample."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from chainstop.draws import Selection
from chainstop.errors import InputError, SettingError
from chainstop.samplers.pymc.data import plain_data_groups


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
    data = plain_data_groups(model, _labels_of(model))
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


def _labels_of(model: Any) -> dict[str, Any]:
    """The `plain_labels` of each dimension that a PyMC model has labelled."""
    import pandas as pd

    return {
        dim: plain_labels(pd.Index(values))
        for dim, values in model.coords.items()
        if values is not None
    }
