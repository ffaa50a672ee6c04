"""The draws in a checkpoint, as the InferenceData from which a run is resumed."""

from __future__ import annotations

import json
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.convert import RUN_ATTR
from chainstop.draws.idata import from_datasets, to_dataset
from chainstop.errors import InputError
from chainstop.readers.binary.checkpoint import HEAD, Contents, read_head, read_level
from chainstop.samplers.nutpie.model import data_groups
from chainstop.samplers.sampling.checkpoint.result import unpacked


def latest_run(folder: Path, model: Any) -> Any:
    """What the checkpoint's run returned if it has finished, and otherwise its draws so far."""
    if (folder / HEAD).exists():
        contents, result = read_head(folder, "result")
        if result and result["idata"]:
            return unpacked(result["idata"], folder, contents)
        if contents.shortest > contents.tune:
            return as_idata(folder, contents, model)
    raise InputError(
        f"{folder} has no draws to resume yet. To go on with its tuning, pass it as checkpoint=."
    )


def kept_draws(folder: Path, contents: Contents) -> Draws:
    """The draws after tuning that every chain has."""
    groups = read_level(folder, contents, contents.tune, contents.shortest, load=True)
    return Draws(groups["posterior"], groups["sample_stats"], contents.dims, contents.coords)


def as_idata(folder: Path, contents: Contents, model: Any, *, warmup: bool = False) -> Any:
    """The `kept_draws`, labelled by `model` and with its data, and perhaps their `warmup`."""
    kept, spans = kept_draws(folder, contents), {}
    spans[""] = kept
    if warmup and contents.tune:
        spans["warmup_"] = kept_draws(
            folder, replace(contents, tune=0, lengths=[contents.tune] * kept.chains)
        )
    attrs = {"created_at": datetime.now(UTC).isoformat(), **contents.attrs}
    groups = {
        prefix + name: _labelled(to_dataset(draws, arrays), model).assign_attrs(attrs)
        for prefix, draws in spans.items()
        for name, arrays in (("posterior", draws.posterior), ("sample_stats", draws.sample_stats))
        if arrays
    }
    facts = json.loads(contents.facts) | {"earliest_stop": None}
    groups["posterior"].attrs.update(
        {RUN_ATTR: json.dumps(facts), "sampling_time": contents.seconds},
        tuning_steps=contents.tune,
    )
    data = {name: _labelled(group, model) for name, group in data_groups(model).items()}
    return from_datasets(groups | data)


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
