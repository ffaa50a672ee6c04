"""Draws held in plain dicts and lists, whether in memory, as JSON or in a .npz."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from chainstop.draws import Draws, as_draws
from chainstop.draws import names as known
from chainstop.draws.convert import as_arrays
from chainstop.draws.names import folded, split_statistics
from chainstop.draws.scalars import element_label
from chainstop.errors import InputError
from chainstop.readers.columns import from_columns
from chainstop.readers.joining import joined
from chainstop.readers.lengths import kept_draws, noted
from chainstop.readers.origin import as_sampled
from chainstop.readers.rows import ONE_CHAIN, from_rows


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
