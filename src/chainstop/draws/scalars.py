"""The scalars that are judged: which they are, what they are called, and their values."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws.container import Draws
from chainstop.errors import InputError, SettingError, suggest
from chainstop.stats.layout import Floats, Ints, copy_by_scalar


@dataclass(frozen=True)
class Selection:
    """ArviZ's ``var_names``, ``filter_vars`` and ``coords``."""

    var_names: tuple[str, ...] | None = None
    filter_vars: str | None = None
    coords: Mapping[str, Any] = field(default_factory=dict)

    def names(self, available: Sequence[str]) -> list[str]:
        """The variables selected from `available`, in its order."""
        if self.var_names is None:
            return list(available)
        wanted: set[str] = set()
        unwanted: set[str] = set()
        only_exclusions = True
        for pattern in self.var_names:
            if pattern.startswith("~") and pattern not in available:
                unwanted.update(self._matches(pattern[1:], available))
                continue
            only_exclusions = False
            matches = self._matches(pattern, available)
            if not matches:
                raise SettingError(
                    f"var_names: {pattern!r} matches no variable.{suggest(pattern, available)} "
                    f"The variables are {listing(available, 12)}."
                )
            wanted.update(matches)
        names = [n for n in available if (only_exclusions or n in wanted) and n not in unwanted]
        if not names:
            raise SettingError(f"var_names={list(self.var_names)} leaves no variable to judge.")
        return names

    def _matches(self, pattern: str, available: Sequence[str]) -> list[str]:
        if self.filter_vars == "like":
            return [name for name in available if pattern in name]
        if self.filter_vars == "regex":
            return [name for name in available if re.search(pattern, name)]
        return [pattern] if pattern in available else []

    def positions(self, draws: Draws, dim: str, size: int) -> Ints:
        """The positions selected along one dimension."""
        if dim not in self.coords:
            return np.arange(size)
        labels, wanted = draws.labels_of(dim, size), self.coords[dim]
        if isinstance(wanted, slice):
            import pandas as pd

            try:
                found = np.arange(size)[pd.Index(labels).slice_indexer(*_parts(wanted))]
            except (KeyError, TypeError) as error:
                raise SettingError(f"coords: {wanted} does not fit {dim!r}: {error}") from error
        else:
            asked = np.atleast_1d(wanted)
            if labels.dtype.kind == "M":
                asked = asked.astype(labels.dtype)
            # Compared as text, so that a label from a command line finds a numeric coordinate.
            texts = [str(label) for label in labels]
            for label in map(str, asked):
                if label not in texts:
                    raise SettingError(f"coords: {dim!r} has no {label!r}.{suggest(label, texts)}")
            found = np.flatnonzero(np.isin(texts, [str(label) for label in asked]))
        if not found.size:
            raise SettingError(f"coords selects nothing along {dim!r}.")
        return found

    def samples(self, draws: Draws) -> Draws:
        """Apply the ``chain`` and ``draw`` entries of ``coords``."""
        if not {"chain", "draw"} & set(self.coords):
            return draws
        return draws.take(
            self.positions(draws, "chain", draws.chains),
            self.positions(draws, "draw", draws.length),
        )


def _parts(span: slice) -> tuple[Any, Any, Any]:
    return span.start, span.stop, span.step


def listing(names: Sequence[Any] | NDArray[Any], most: int = 5) -> str:
    """``a, b and c``, shortened when there are more than `most`."""
    words = [str(name) for name in names[:most]]
    if len(names) > most:
        words.append(f"{len(names) - most:,} more")
    return " and ".join([", ".join(words[:-1]), words[-1]]) if len(words) > 1 else "".join(words)


@dataclass(frozen=True)
class _Variable:
    name: str
    offset: int
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    positions: tuple[Ints, ...]

    @cached_property
    def selected_shape(self) -> tuple[int, ...]:
        return tuple(len(along) for along in self.positions)

    @cached_property
    def size(self) -> int:
        return math.prod(self.selected_shape)

    def indices(self, elements: Ints) -> tuple[Ints, ...]:
        """Where the selected `elements` lie in the variable's own array."""
        if not self.shape:
            return ()
        local = np.unravel_index(elements, self.selected_shape)
        return tuple(along[at] for along, at in zip(self.positions, local, strict=True))


@dataclass(frozen=True)
class Piece:
    """A box of one variable's array, and the scalars wanted from it."""

    name: str
    box: tuple[slice, ...]
    wanted: Ints | None


class Scalars:
    """The selected scalars of a run, numbered as columns in the order of their variables."""

    def __init__(self, draws: Draws, selection: Selection) -> None:
        self._draws = draws
        self._variables: dict[str, _Variable] = {}
        self.size = 0
        ignored = []
        for name in selection.names(list(draws.posterior)):
            array = draws.posterior[name]
            if array.dtype.kind not in "biuf":
                ignored.append(name)
                continue
            shape, dims = tuple(array.shape[2:]), draws.dims_of(name)
            positions = tuple(
                selection.positions(draws, dim, size) for dim, size in zip(dims, shape, strict=True)
            )
            variable = _Variable(name, self.size, shape, dims, positions)
            if variable.size:
                self._variables[name] = variable
                self.size += variable.size
        known = {"chain", "draw", *(d for name in draws.posterior for d in draws.dims_of(name))}
        for dim in selection.coords:
            if dim not in known:
                raise SettingError(f"coords: there is no dimension {dim!r}.{suggest(dim, known)}")
        if not self.size:
            held = f" ({listing(ignored)} does not hold real numbers)" if ignored else ""
            raise InputError(f"There are no numeric draws to judge{held}.")
        self.notes = (f"Not judged, as not real numbers: {listing(ignored)}.",) if ignored else ()

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Each variable's columns."""
        return {v.name: slice(v.offset, v.offset + v.size) for v in self._variables.values()}

    def sizes(self, name: str) -> dict[str, int]:
        """The selected length of each of a variable's dimensions."""
        variable = self._variables[name]
        return dict(zip(variable.dims, variable.selected_shape, strict=True))

    @cached_property
    def labels(self) -> NDArray[Any]:
        """A label such as ``theta[Choate]`` for every column."""
        labels: list[str] = []
        for variable in self._variables.values():
            along = [
                self._draws.labels_of(dim, size)[at]
                for dim, size, at in zip(
                    variable.dims, variable.shape, variable.positions, strict=True
                )
            ]
            labels.extend(
                element_label(variable.name, [names[i] for names, i in zip(along, at, strict=True)])
                for at in np.ndindex(variable.selected_shape)
            )
        return np.array(labels, dtype=object)

    def restrict(self, draws: Draws) -> Draws:
        """`draws` with only the selected variables and coordinates."""
        posterior, coords = {}, dict(draws.coords)
        for name, variable in self._variables.items():
            array = draws.posterior[name]
            for axis, (dim, size, at) in enumerate(
                zip(variable.dims, variable.shape, variable.positions, strict=True), start=2
            ):
                if len(at) != size:
                    array = array[(slice(None),) * axis + (at,)]
                    coords[dim] = draws.labels_of(dim, size)[at]
            posterior[name] = array
        return replace(draws, posterior=posterior, coords=coords)

    def pieces(self, columns: Ints | None = None) -> list[Piece]:
        """What to read for `columns` (ascending; None for all), without reading much else."""
        if columns is None or len(columns) == self.size:
            return self._all_pieces
        return self._pieces(columns)

    def _pieces(self, columns: Ints) -> list[Piece]:
        pieces: list[Piece] = []
        for variable in self._variables.values():
            first, last = columns.searchsorted((variable.offset, variable.offset + variable.size))
            if first < last:
                pieces.extend(_boxes(variable, columns[first:last] - variable.offset))
        return pieces

    @cached_property
    def _all_pieces(self) -> list[Piece]:
        return self._pieces(np.arange(self.size))

    def read(self, draws: Draws, start: int, stop: int, columns: Ints | None = None) -> Floats:
        """Draws `start` to `stop` of `columns`, as float64 of shape ``(scalar, chain, draw)``."""
        pieces = self.pieces(columns)
        out = np.empty((self.size if columns is None else len(columns), draws.chains, stop - start))
        return assemble(pieces, slabs(draws, pieces, start, stop), out)


def element_label(name: str, labels: Sequence[Any]) -> str:
    return f"{name}[{', '.join(map(str, labels))}]" if labels else name


def slabs(draws: Draws, pieces: Sequence[Piece], start: int, stop: int) -> Iterator[Any]:
    """Each piece's box, read only as it is asked for."""
    for piece in pieces:
        yield draws.posterior[piece.name][(slice(None), slice(start, stop), *piece.box)]


def assemble(pieces: Sequence[Piece], boxes: Any, out: Floats) -> Floats:
    """Copy the wanted scalars of each of `boxes` into consecutive rows of `out`."""
    row = 0
    for piece, box in zip(pieces, boxes, strict=True):
        array = np.asarray(box)
        flat = array.reshape(*array.shape[:2], math.prod(array.shape[2:]))
        if piece.wanted is not None:
            flat = flat[..., piece.wanted]
        copy_by_scalar(flat, out[row : row + flat.shape[2]])
        row += flat.shape[2]
    return out


def _boxes(variable: _Variable, elements: Ints) -> Iterator[Piece]:
    indices = variable.indices(elements)
    box = tuple(slice(int(at.min()), int(at.max()) + 1) for at in indices)
    shape = tuple(side.stop - side.start for side in box)
    if math.prod(shape) == len(elements):
        yield Piece(variable.name, box, None)
    elif math.prod(shape) <= 2 * len(elements):
        inside = tuple(at - side.start for at, side in zip(indices, box, strict=True))
        yield Piece(variable.name, box, np.asarray(np.ravel_multi_index(inside, shape)))
    else:
        for half in np.array_split(elements, 2):
            yield from _boxes(variable, half)
