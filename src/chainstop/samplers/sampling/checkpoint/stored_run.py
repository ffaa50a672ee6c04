"""The draws in a checkpoint, as the InferenceData from which a run is resumed."""

from __future__ import annotations

import json
from dataclasses import replace
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.convert import RUN_ATTR
from chainstop.draws.idata import from_datasets, to_dataset
from chainstop.errors import InputError
from chainstop.readers.binary.checkpoint import HEAD, Contents, is_checkpoint, read_head, read_level
from chainstop.samplers.nutpie.model import data_groups
from chainstop.samplers.sampling.checkpoint.result import unpacked
from chainstop.samplers.sampling.resume.evaluating import Evaluator


def as_source(given: Any, model: Any) -> Any:
    """What is `given` as ``resume=``. A checkpoint gives its result, or else its draws so far."""
    if not isinstance(given, str | PathLike):
        return given
    if not is_checkpoint(folder := Path(given).expanduser()):
        return given
    if (folder / HEAD).exists():
        contents, result = read_head(folder, "result")
        if result and result["idata"]:
            return unpacked(result["idata"], folder, contents)
        if contents.shortest > contents.tune:
            return as_idata(folder, contents, model)
    raise InputError(
        f"{folder} has no draws to resume yet. To go on with its tuning, pass it as checkpoint=."
    )


def level_draws(folder: Path, contents: Contents, start: int, stop: int) -> Draws:
    """Rows `start` to `stop` of every chain."""
    groups = read_level(folder, contents, start, stop, load=True)
    return Draws(groups["posterior"], groups["sample_stats"], contents.dims, contents.coords)


def as_idata(folder: Path, contents: Contents, model: Any, *, warmup: bool = False) -> Any:
    """The draws after tuning, labelled by `model` and with its data, and perhaps their `warmup`."""
    spans = {"": level_draws(folder, contents, contents.tune, contents.shortest)}
    if contents.returns.get("warmup", warmup) and contents.tune:
        spans["warmup_"] = level_draws(folder, contents, 0, contents.tune)
    attrs = {"created_at": datetime.now(UTC).isoformat(), **contents.attrs}
    groups = {
        prefix + name: _labelled(to_dataset(draws, arrays), model).assign_attrs(attrs)
        for prefix, draws in spans.items()
        for name, arrays in (("posterior", draws.posterior), ("sample_stats", draws.sample_stats))
        if arrays
    }
    for prefix, draws in spans.items() if contents.returns.get("unconstrained") else ():
        name, hidden = prefix + contents.returns["unconstrained"], _transformed(draws, model)
        if hidden.data_vars:
            groups[name] = groups[name].assign(hidden) if name in groups else hidden
    groups["posterior"].attrs.pop("inference_library_settings", None)
    facts = json.loads(contents.facts) | {"earliest_stop": None}
    groups["posterior"].attrs.update(
        {RUN_ATTR: json.dumps(facts), "sampling_time": contents.seconds},
        tuning_steps=contents.tune,
    )
    data = {name: _labelled(group, model) for name, group in data_groups(model).items()}
    return from_datasets(groups | data)


def _transformed(draws: Draws, model: Any) -> Any:
    """The variables that have a transform, on the sampler's own scale."""
    values = Evaluator(model).unconstrained(draws.posterior)
    hidden = {name: x for name, x in values.items() if name not in draws.posterior}
    return to_dataset(replace(draws, posterior={**draws.posterior, **hidden}), hidden)


def _labelled(group: Any, model: Any) -> Any:
    """A checkpoint holds only numbers, dates and text as labels. The model has them all."""
    import pandas as pd

    labels = {
        dim: pd.Index(values, tupleize_cols=False)
        for dim, values in model.coords.items()
        if values is not None and dim in group.coords and len(values) == group.sizes.get(dim)
    }
    return group.assign_coords({d: (d, x) for d, x in labels.items() if not _same(group[d], x)})


def _same(stored: Any, labels: Any) -> bool:
    return stored.values.tolist() == np.asarray(labels).tolist()
