"""Reading draws in memory, whether the user gave them or they were parsed from a file."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from chainstop.draws import Draws, as_draws
from chainstop.draws import names as known
from chainstop.draws.convert import as_arrays, group_names, group_of, is_grouped
from chainstop.draws.names import folded, split_statistics
from chainstop.draws.scalars import element_label
from chainstop.errors import InputError
from chainstop.readers.binary.zarr_store import from_trace
from chainstop.readers.columns import Cells, check_distinct, from_columns
from chainstop.readers.joining import joined
from chainstop.readers.lengths import AllBlank, kept_draws, noted
from chainstop.readers.non_mcmc import as_sampled
from chainstop.readers.reader import NoDrawsYet
from chainstop.readers.rows import ONE_CHAIN, from_rows
from chainstop.readers.text.layout import number

#: A column is text if most of its first distinct values, this many, are.
_EXAMINED = 200


def files_of(data: Any) -> list[Path]:
    """List the files that `data` names, or that a CmdStanPy fit still has. Draws have none."""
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
    """Read the run in `data`, without tuning, padding or the sampler's own columns."""
    if isinstance(data, Draws):
        return data
    if _is_cmdstanpy(data):
        by_chain = data.draws(inc_warmup=False).transpose(1, 2, 0)
        return from_chains([dict(zip(data.column_names, own, strict=True)) for own in by_chain])
    if hasattr(data, "split_warmup_groups"):
        return from_trace(data.root)
    if hasattr(type(data), "columns"):
        return from_frame(data if hasattr(data, "index") else data.to_pandas())
    if isinstance(data, list | tuple) and data and all(isinstance(c, Mapping) for c in data):
        return from_chains(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    try:
        nested = isinstance(data, Mapping) and isinstance(data.get("posterior"), Mapping)
        if nested or is_grouped(data) or hasattr(data, "data_vars") or hasattr(data, "to_dataset"):
            return from_groups(data)
        arrays = as_arrays(data)
        flat = isinstance(data, Mapping) and all(np.ndim(column) == 1 for column in data.values())
        return from_arrays(arrays, lone_table=flat)
    except AllBlank:
        return as_draws(data)  # no more will come, so the rule says what is wrong with these


def _is_cmdstanpy(data: Any) -> bool:
    return any(kind.__module__.startswith("cmdstanpy.stanfit") for kind in type(data).__mro__)


def from_groups(data: Any) -> Draws:
    """Read InferenceData, a DataTree, a Dataset, or what ArviZ's ``to_dict`` writes."""
    draws = as_draws(data)
    if isinstance(data, Mapping) and not hasattr(data, "attrs"):
        stats = data.get("sample_stats", ())
        return as_sampled(draws, data.get("posterior_attrs", {}), data, stats)
    groups = group_names(data) if is_grouped(data) else []
    attrs = (group_of(data, "posterior") if "posterior" in groups else data).attrs
    stats = group_of(data, "sample_stats").data_vars if "sample_stats" in groups else ()
    return as_sampled(draws, attrs, groups, stats)


def from_chains(chains: Sequence[Mapping[str, Any]]) -> Draws:
    """Read a list of chains, each a dict of draws by column, as posteriordb keeps them."""
    parts = {}
    for at, chain in enumerate(chains, start=1):
        columns = as_arrays({name: [values] for name, values in chain.items()})
        if len({array.shape[:2] for array in columns.values()}) > 1:
            raise InputError(f"The columns of chain {at} differ in length.")
        parts[f"chain {at}"] = from_columns(*_split(columns))
    try:
        return kept_draws(joined(parts))
    except InputError as error:  # it names a chain, and whoever called may name the file
        raise type(error)(str(error)) from error


def _is_key(name: str) -> bool:
    """Whether a column of this name says where a row belongs."""
    return folded(name) in (*known.CHAIN, *known.WALKER, *known.DRAW)


def from_arrays(arrays: Mapping[str, Any], *, lone_table: bool) -> Draws:
    """Read ``(chain, draw, ...)`` arrays, whose names mean what they do in a table.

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
    """Separate parameters from the sampler's statistics, and drop what only repeats the axes."""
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


def from_frame(frame: Any, *, alone: bool = True) -> Draws:
    """Read a DataFrame as a table in a file is read. `alone` says that it is the only one."""
    if not all(frame.shape):
        raise NoDrawsYet("There are no draws yet: the table is empty.")
    index, series = frame.index, [(str(name), column) for name, column in frame.items()]
    names = [name for name, _ in series]
    levels = [(str(name), at) for at, name in enumerate(index.names) if name is not None]
    if not levels and index.nlevels == 1 and index.dtype.kind in "iu" and not index.is_unique:
        levels = [("", 0)]  # as concatenating chains leaves it
    indices = [(n, index.get_level_values(at).to_series()) for n, at in levels if n not in names]
    pairs = [pair for name, column in (*indices, *series) for pair in _cells(name, column)]
    check_distinct([name for name, _ in pairs])
    return from_rows(dict(pairs), alone=alone)


def _cells(name: str, series: Any) -> Iterator[tuple[str, Cells]]:
    """Give `series` as floats or text, or as a column for each element if it holds arrays."""
    if series.dtype.kind in "biuf":
        yield name, series.to_numpy(float, na_value=np.nan)
        return
    cells, present = series.to_numpy(object), series.notna().to_numpy()
    if isinstance(cells[present.argmax()], list | np.ndarray):
        try:
            values = np.array([_nested(cell) for cell in cells], float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The cells of the column {name!r} are not arrays of numbers of one shape."
            ) from error
        for at in np.ndindex(values.shape[1:]):
            yield element_label(name, at), values[(slice(None), *at)]
        return
    codes, levels = series.astype(str).where(present).factorize()
    texts = [*levels, ""]  # the code of a missing value is -1
    numbers = [number(text) for text in texts[:_EXAMINED]]
    if 2 * numbers.count(None) >= len(numbers) - 1 and None in numbers:
        yield name, np.array(texts, object)[codes]
        return
    numbers += [number(text) for text in texts[_EXAMINED:]]
    if None in numbers:
        raise InputError(f"The column {name!r} has {texts[numbers.index(None)]!r} among numbers.")
    yield name, np.array(numbers)[codes]


def _nested(cell: Any) -> Any:
    """Unwrap Arrow's arrays of arrays, so that NumPy can make one array of them."""
    return [_nested(inner) for inner in cell] if getattr(cell, "dtype", "") == "O" else cell
