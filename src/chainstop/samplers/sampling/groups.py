"""The groups of InferenceData, made from a model and from plain arrays."""

from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.convert import group_names, group_of
from chainstop.draws.idata import set_group, to_dataset
from chainstop.samplers.protocol import Block
from chainstop.samplers.pymc.data import data_groups
from chainstop.samplers.pymc.defaults import is_pymc_5
from chainstop.samplers.sampling.request import Request


def made_by(library: str) -> dict[str, Any]:
    """The attributes with which ArviZ names the time and the `library`."""
    module = import_module(library)
    if is_pymc_5():
        return import_module("arviz.data.base").make_attrs(library=module)
    return import_module("arviz_base").make_attrs(inference_library=module)


def sampled_groups(
    request: Request, template: Draws, warmup: Block, kept: Block, attrs: Mapping[str, Any]
) -> dict[str, Any]:
    """The groups that the sampler named in `attrs` would return for some stored draws."""
    nutpie, model = attrs.get("inference_library") == "nutpie", request.model
    everything = nutpie and is_pymc_5()  # which returns it all, whatever it is asked
    spans = {"": kept}
    if warmup.length and (everything or not request["discard_tuned_samples"]):
        spans["warmup_"] = warmup
    groups: dict[str, Any] = {}
    for prefix, block in spans.items():
        arrays = {"posterior": block.posterior, "sample_stats": block.sample_stats}
        values = block.posterior | block.unconstrained
        wanted = everything or request.idata_kwargs.get("include_transformed")
        if wanted and request.evaluator.can_place(values):
            if not all(each.name in values for each in model.value_vars):
                values = request.evaluator.unconstrained(values)
            names = [each.name for each in model.value_vars if each.name not in block.posterior]
            group = "unconstrained_posterior" if nutpie and not everything else "posterior"
            arrays[group] = arrays.get(group, {}) | {name: values[name] for name in names}
        groups |= {prefix + n: _labelled(template, a, model) for n, a in arrays.items() if a}
    return {name: group.assign_attrs(attrs) for name, group in groups.items()} | data_groups(model)


def _labelled(template: Draws, arrays: Mapping[str, Any], model: Any) -> Any:
    """A Dataset with the model's labels, since a checkpoint holds only numbers, dates and text."""
    import pandas as pd

    group = to_dataset(replace(template, posterior=arrays, sample_stats={}), arrays)
    for dim, values in model.coords.items():
        if values is not None and len(values) == group.sizes.get(dim):
            labels = pd.Index(values, tupleize_cols=False)
            if group[dim].values.tolist() != np.asarray(labels).tolist():
                group = group.assign_coords({dim: (dim, labels)})
    return group


def filler(like: Any, length: int) -> Any:
    """`length` draws of a statistic that a sampler does not record: NaN, zero or no text."""
    blank = {"f": np.nan, "b": False, "i": 0, "u": 0}.get(like.dtype.kind, "")
    return np.full((like.shape[0], length, *like.shape[2:]), blank, like.dtype)


def prepend_warmup(idata: Any, earlier: Block) -> None:
    """Put some `earlier` draws at the start of any warm-up groups that `idata` has."""
    for name in group_names(idata):
        if not name.startswith("warmup_"):
            continue
        group = group_of(idata, name)
        arrays = earlier.sample_stats if name.endswith("stats") else earlier.values
        length = earlier.length + group.sizes.get("draw", 0)
        longer = group.drop_dims("draw", errors="ignore").assign_coords(draw=np.arange(length))
        for key, held in group.data_vars.items():
            first = arrays[key] if key in arrays else filler(held.values, earlier.length)
            longer[key] = held.dims, np.concatenate([first, held.values], axis=1)
        set_group(idata, name, longer)
