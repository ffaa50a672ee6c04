"""The groups of InferenceData, made from a model and from plain arrays."""

from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.convert import group_names, group_of
from chainstop.draws.idata import set_group, to_dataset
from chainstop.samplers.protocol import Arrays, Block
from chainstop.samplers.pymc.data import data_groups
from chainstop.samplers.pymc.defaults import is_pymc_5
from chainstop.samplers.sampling.adapter import Adapter
from chainstop.samplers.sampling.request import Request


def made_by(library: str) -> dict[str, Any]:
    """The attributes with which ArviZ names the time and the `library`."""
    module = import_module(library)
    if is_pymc_5():
        return import_module("arviz.data.base").make_attrs(library=module)
    return import_module("arviz_base").make_attrs(inference_library=module)


def sampled_groups(
    request: Request,
    adapter: Adapter,
    template: Draws,
    warmup: Block,
    kept: Block,
    attrs: Mapping[str, Any],
) -> dict[str, Any]:
    """The groups that the sampler of `adapter` would return for some stored draws."""
    blocks = {"": kept}
    if warmup.length and (adapter.returns_everything() or not request["discard_tuned_samples"]):
        blocks["warmup_"] = warmup
    groups = {}
    for prefix, block in blocks.items():
        for name, arrays in _arrays_by_group(request, adapter, block).items():
            if arrays:
                group = _labelled(template, arrays, request.model)
                groups[prefix + name] = group.assign_attrs(attrs)
    return groups | data_groups(request.model)


def _arrays_by_group(request: Request, adapter: Adapter, block: Block) -> dict[str, Arrays]:
    """The arrays of a `block`, with the unconstrained ones if they are to be returned."""
    groups = {"posterior": block.posterior, "sample_stats": block.sample_stats}
    if adapter.returns_everything():
        target = "posterior"
    elif request.idata_kwargs.get("include_transformed"):
        target = adapter.unconstrained_group
    else:
        return groups
    values = block.values
    if not request.evaluator.can_place(values):
        return groups
    names = [value.name for value in request.model.value_vars]
    if not all(name in values for name in names):
        values = request.evaluator.unconstrained(values)
    unconstrained = {name: values[name] for name in names if name not in block.posterior}
    groups[target] = groups.get(target, {}) | unconstrained
    return groups


def _labelled(template: Draws, arrays: Mapping[str, Any], model: Any) -> Any:
    """A Dataset with the model's labels, since a checkpoint holds only numbers, dates and text."""
    import pandas as pd

    group = to_dataset(replace(template, posterior=arrays, sample_stats={}), arrays)
    for dim, values in model.coords.items():
        if values is None or len(values) != group.sizes.get(dim):
            continue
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
