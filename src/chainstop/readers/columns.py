"""Working with a table's columns, and gathering them into variables."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.draws.names import folded
from chainstop.errors import InputError
from chainstop.readers import limits

#: One column: floats, or text as objects.
Cells = NDArray[Any]
_Index = tuple[str, ...]
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def find(columns: Mapping[str, Cells], names: Sequence[str]) -> list[str]:
    """Find the columns that go by one of the folded `names`, in the order of `names`."""
    found = [column for column in columns if folded(column) in names]
    return sorted(found, key=lambda column: names.index(folded(column)))


def is_whole(column: Cells) -> bool:
    """Whether there is no fraction in `column`, so that it may label or count."""
    if column.dtype.kind == "O":
        return True
    return not any((part > np.floor(part)).any() for part in (column[:10], column))


def levels_of(column: Cells) -> tuple[Cells, Cells]:
    """Return the distinct values in order, and each row's position among them."""
    if column.dtype.kind != "O":
        return np.unique(column, return_inverse=True)
    levels = sorted(set(column))  # far quicker than sorting every row's text
    position = {level: at for at, level in enumerate(levels)}
    return np.array(levels, object), np.fromiter(map(position.get, column), int, len(column))


def codes_of(columns: Sequence[Cells]) -> Cells:
    """Number the rows from 0, by their combination of values in `columns`."""
    codes = levels_of(columns[0])[1]
    for column in columns[1:]:
        levels, own = levels_of(column)
        codes = levels_of(codes * len(levels) + own)[1]
    return codes


def occurrence(values: Cells) -> Cells:
    """Count how many times each value has appeared before."""
    order = values.argsort(kind="stable")
    seen = np.empty(len(values), dtype=int)
    seen[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return seen


def are_counts(weights: Cells) -> Cells:
    return np.asarray(np.isfinite(weights) & (weights >= 0) & (weights == weights.round()))


def repeated_rows(chains: Sequence[Cells], weights: Cells, width: int) -> list[Cells]:
    """Repeat each chain's row numbers by their `weights`, if so many rows of `width` will fit."""
    rows = len(chains) * max(sum(weights[own].tolist()) for own in chains)
    limits.check_memory(8 * rows * width, "Repeated by their weights, the rows take")
    return [own.repeat(weights[own].astype(int)) for own in chains]


def check_distinct(names: Sequence[str]) -> None:
    for name, times in Counter(names).items():
        if times > 1:
            raise InputError(f"There are {times} columns named {name!r}.")


def from_columns(
    columns: Mapping[str, Cells],
    sample_stats: Mapping[str, Cells],
    *,
    dotted: bool = False,
    stack: Callable[[list[str]], Cells] | None = None,
    chains: Cells | None = None,
    **fields: Any,
) -> Draws:
    """Build a run from ``(chain, draw)`` columns, of which ``a[1]`` and ``a[2]`` make one variable.

    With `dotted`, ``mu.1`` is ``mu[1]``, as in Stan. `stack` puts the columns that it is given
    along a last axis, if it has a better way than copying them. `chains` labels the chains, and
    `fields` are those of `Draws`.
    """
    stack = stack or (lambda names: np.moveaxis(np.array([columns[n] for n in names]), 0, -1))
    parsed = {column: _parse(column, dotted=dotted) for column in columns}
    elements: dict[str, dict[_Index, str]] = {}
    for column, (name, index) in parsed.items():
        elements.setdefault(name, {})[index] = column
    counts = Counter(name for name, _ in parsed.values())
    posterior: dict[str, NDArray[Any]] = {}
    coords: dict[str, NDArray[Any]] = {}
    dims = {}
    for name, found in elements.items():
        if counts[name] == 1 and () in found:
            posterior[name] = columns[name]
            continue
        if () in found or len(found) < counts[name]:
            posterior |= {c: columns[c] for c, (own, _) in parsed.items() if own == name}
            continue
        order, axes = _grid(list(found))
        stacked = stack([found[index] for index in order])
        posterior[name] = stacked.reshape(*stacked.shape[:2], *map(len, axes))
        dims[name] = tuple(f"{name}_dim_{axis}" for axis in range(len(axes)))
        coords |= dict(zip(dims[name], map(np.array, axes), strict=True))
    if not posterior:
        raise InputError("There are no parameter columns, only bookkeeping, so nothing to judge.")
    stats = {n: a > 0 if n == "diverging" else a for n, a in sample_stats.items()}
    coords |= {} if chains is None else {"chain": chains}
    return Draws(posterior, stats, dims, coords, **fields)


def _parse(column: str, *, dotted: bool) -> tuple[str, _Index]:
    if match := re.fullmatch(r"([^\[\]]+)\[([^\[\]]+)\]", column):
        return match[1], tuple(part.strip() for part in match[2].split(","))
    if dotted and (match := re.fullmatch(r"([^.]+)\.(.+)", column)):
        return match[1], tuple(match[2].split("."))
    return column, ()


def _grid(indices: Sequence[_Index]) -> tuple[Sequence[_Index], list[list[Any]]]:
    """Put the elements in row-major order, and find the labels along each axis."""
    if len(set(map(len, indices))) == 1:
        axes: list[list[Any]] = [list(dict.fromkeys(along)) for along in zip(*indices, strict=True)]
        if math.prod(map(len, axes)) == len(indices):
            axes = [sorted(map(int, a)) if all(map(_INTEGER.fullmatch, a)) else a for a in axes]
            return list(itertools.product(*(map(str, axis) for axis in axes))), axes
    # Only some elements were saved, so they lie along one axis and keep their full labels.
    return indices, [[", ".join(index) for index in indices]]
