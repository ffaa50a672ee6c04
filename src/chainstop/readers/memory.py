"""Draws that are already in memory, read as the same draws in a file are."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.draws import Draws, as_draws
from chainstop.draws.convert import as_arrays, group_names, group_of, is_grouped
from chainstop.errors import InputError
from chainstop.readers.binary import zarr_trace
from chainstop.readers.frames import from_frame
from chainstop.readers.lengths import AllBlank
from chainstop.readers.named import from_arrays, from_chains, from_groups_dict
from chainstop.readers.origin import as_sampled


def files_of(data: Any) -> list[Path]:
    """The files that `data` names, or that a fit of CmdStanPy's still has. None for draws."""
    if _is_cmdstanpy(data):
        held = getattr(data, "runset", None) or getattr(data, "_runset", data)
        paths = [Path(path) for path in getattr(held, "csv_files", None) or [held.csv_file]]
        # A fit that was pickled has its draws, but its temporary files are gone.
        is_mcmc = hasattr(type(data), "divergences")
        return [] if is_mcmc and not all(map(Path.exists, paths)) else paths
    items = data if isinstance(data, list | tuple) else [data]
    if not items:
        raise InputError("There are no files or draws to judge: the list is empty.")
    named = all(isinstance(item, str | os.PathLike) for item in items)
    return [Path(item) for item in items] if named else []


def from_memory(data: Any) -> Draws:
    """The run in `data`, without tuning, padding or the sampler's own columns."""
    if isinstance(data, Draws):
        return data
    if _is_cmdstanpy(data):
        return _from_fit(data)
    if hasattr(data, "split_warmup_groups"):
        return zarr_trace.from_trace(data.root)
    if hasattr(type(data), "columns"):
        return from_frame(data if hasattr(data, "index") else data.to_pandas())
    if isinstance(data, list | tuple) and data and all(isinstance(c, Mapping) for c in data):
        return from_chains(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    try:
        if is_grouped(data) or hasattr(data, "data_vars") or hasattr(data, "to_dataset"):
            return _from_xarray(data)
        if isinstance(data, Mapping) and isinstance(data.get("posterior"), Mapping):
            return from_groups_dict(data)
        arrays = as_arrays(data)
        flat = isinstance(data, Mapping) and all(np.ndim(column) == 1 for column in data.values())
        return from_arrays(arrays, lone_table=flat)
    except AllBlank:
        return as_draws(data)  # no more will come, so the rule says what is wrong with these


def _from_xarray(data: Any) -> Draws:
    draws, groups = as_draws(data), group_names(data) if is_grouped(data) else []
    attrs = (group_of(data, "posterior") if "posterior" in groups else data).attrs
    stats = group_of(data, "sample_stats").data_vars if "sample_stats" in groups else ()
    return as_sampled(draws, attrs, groups, stats)


def _is_cmdstanpy(data: Any) -> bool:
    return any(kind.__module__.startswith("cmdstanpy.stanfit") for kind in type(data).__mro__)


def _from_fit(fit: Any) -> Draws:
    by_chain = fit.draws(inc_warmup=False).transpose(1, 2, 0)
    return from_chains([dict(zip(fit.column_names, own, strict=True)) for own in by_chain])
