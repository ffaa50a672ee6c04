"""Draws in memory, whether the user gave them or they were parsed from JSON or a .npz."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.draws import Draws, as_draws
from chainstop.draws import names as known
from chainstop.draws.convert import as_arrays, group_names, group_of, is_grouped
from chainstop.draws.names import folded, split_statistics
from chainstop.draws.scalars import element_label
from chainstop.errors import InputError
from chainstop.readers.binary import zarr_trace
from chainstop.readers.columns import from_columns
from chainstop.readers.frames import from_frame
from chainstop.readers.joining import joined
from chainstop.readers.lengths import AllBlank, kept_draws, noted
from chainstop.readers.non_mcmc import as_sampled
from chainstop.readers.rows import ONE_CHAIN, from_rows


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


def from_groups_dict(groups: Mapping[str, Any]) -> Draws:
    """The run in what ArviZ's ``to_dict`` and ``to_json`` write."""
    attrs, stats = groups.get("posterior_attrs", {}), groups.get("sample_stats", {})
    return as_sampled(as_draws(groups), attrs, groups, stats)


def from_chains(chains: Sequence[Mapping[str, Any]]) -> Draws:
    """The run in a list of chains, each a dict of draws by column, as posteriordb keeps them."""
    parts = {}
    for number, chain in enumerate(chains, start=1):
        columns = as_arrays({name: [values] for name, values in chain.items()})
        if len({array.shape[:2] for array in columns.values()}) > 1:
            raise InputError(f"The columns of chain {number} differ in length.")
        parts[f"chain {number}"] = from_columns(*_split(columns))
    try:
        return kept_draws(joined(parts))
    except InputError as error:  # it names a chain, and whoever called may name the file
        raise type(error)(str(error)) from error


def _is_key(name: str) -> bool:
    """Whether a column of this name says where a row belongs."""
    return folded(name) in (*known.CHAIN, *known.WALKER, *known.DRAW)


def from_arrays(arrays: Mapping[str, Any], *, lone_table: bool) -> Draws:
    """The run in ``(chain, draw, ...)`` arrays, whose names mean what they do in a table.

    `lone_table` says that they came as flat columns, and that nothing else holds more chains.
    """
    if _is_table(arrays):
        return from_rows(_columns(arrays), alone=lone_table)
    posterior, stats = _split(arrays)
    if not posterior:
        return kept_draws(Draws(arrays))
    shape = next(iter(posterior.values())).shape[:2]
    draws = kept_draws(Draws(posterior, {n: a for n, a in stats.items() if a.shape[:2] == shape}))
    return noted(draws, ONE_CHAIN) if lone_table else draws


def _is_table(arrays: Mapping[str, Any]) -> bool:
    """Whether rows may have to be repeated, or sorted into chains."""
    shapes = {array.shape[:2] for array in arrays.values()}
    if len(arrays) < 2 or len(shapes) > 1 or not all(shape := shapes.pop()):
        return False
    flat = [name for name, array in arrays.items() if len(array.shape) == 2]
    if any(folded(name) in (*known.WEIGHT, *known.LOG_WEIGHT) for name in flat):
        return True
    return shape[0] == 1 and (len(flat) == len(arrays) or any(map(_is_key, flat)))


def _columns(arrays: Mapping[str, Any]) -> dict[str, Any]:
    chains, length = next(iter(arrays.values())).shape[:2]
    columns = {"chain_index": np.arange(chains, dtype=float).repeat(length)} if chains > 1 else {}
    for name, array in arrays.items():
        values = np.asarray(array)
        numeric = values.dtype.kind in "biuf"
        values = values.astype(float) if numeric else values.astype(str).astype(object)
        for at in np.ndindex(array.shape[2:]):
            columns[element_label(name, at)] = values[(..., *at)].ravel()
    return columns


def _split(arrays: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The parameters and the sampler's statistics, without what only repeats the axes."""
    posterior, stats = split_statistics(arrays)
    for name, array in list(posterior.items()):
        flag = folded(name) in known.WARMUP
        if not (flag or _is_key(name)) or len(array.shape) > 2 or array.dtype.kind not in "biuf":
            continue
        values = np.asarray(array, float)
        if flag:
            if np.isin(values[~np.isnan(values)], (0, 1)).all():
                stats[name] = posterior.pop(name)
        elif (np.diff(values) > 0 if folded(name) in known.DRAW else np.diff(values) == 0).all():
            del posterior[name]
    return posterior, stats
