"""Named columns as variables: ``mu[1]`` and ``mu[2]`` are one variable, ``mu``."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws
from chainstop.errors import InputError

_Index = tuple[str, ...]


def check_distinct(names: Sequence[str]) -> None:
    for name, times in Counter(names).items():
        if times > 1:
            raise InputError(f"There are {times} columns named {name!r}.")


def from_columns(
    columns: Mapping[str, NDArray[Any]],
    sample_stats: Mapping[str, NDArray[Any]],
    *,
    dotted: bool = False,
    stack: Callable[[list[str]], NDArray[Any]] | None = None,
) -> Draws:
    """A run from ``(chain, draw)`` columns.

    With `dotted`, ``mu.1`` is ``mu[1]``, as in Stan. `stack` puts the columns that it is given
    along a last axis, if it has a better way than copying them.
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
        coords |= dict(zip(dims[name], map(_labels, axes), strict=True))
    if not posterior:
        raise InputError("There are no parameter columns, only bookkeeping, so nothing to judge.")
    stats = {n: a > 0 if n == "diverging" else a for n, a in sample_stats.items()}
    return Draws(posterior, stats, dims, coords)


def _parse(column: str, *, dotted: bool) -> tuple[str, _Index]:
    if match := re.fullmatch(r"([^\[\]]+)\[([^\[\]]+)\]", column):
        return match[1], tuple(part.strip() for part in match[2].split(","))
    if dotted and (match := re.fullmatch(r"([^.]+)\.(.+)", column)):
        return match[1], tuple(match[2].split("."))
    return column, ()


def _grid(indices: Sequence[_Index]) -> tuple[Sequence[_Index], list[list[str]]]:
    """The elements in row-major order, and the labels along each axis."""
    if len(set(map(len, indices))) == 1:
        axes = [list(dict.fromkeys(along)) for along in zip(*indices, strict=True)]
        if math.prod(map(len, axes)) == len(indices):
            axes = [sorted(a, key=int) if _are_integers(a) else a for a in axes]
            return list(itertools.product(*axes)), axes
    # Only some elements were saved, so they lie along one axis and keep their full labels.
    return indices, [[", ".join(index) for index in indices]]


def _are_integers(labels: Sequence[str]) -> bool:
    return all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label) for label in labels)


def _labels(labels: Sequence[str]) -> NDArray[Any]:
    return np.array([int(label) for label in labels] if _are_integers(labels) else labels)
