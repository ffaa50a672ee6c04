"""The scalars that are judged: which they are, what they are called, and their values."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.arrays import Bools, Floats, Ints
from chainstop.draws.container import Draws
from chainstop.draws.pieces import Piece, Variable, assemble, boxes_of
from chainstop.errors import InputError, SettingError, suggest
from chainstop.wording import listing

_UNITS = ("D", "h", "m", "s", "ms", "us", "ns", "ps")


@dataclass(frozen=True)
class Selection:
    """ArviZ's ``var_names``, ``filter_vars`` and ``coords``, and the period of each angle."""

    var_names: tuple[str, ...] | None = None
    filter_vars: str | None = None
    coords: Mapping[str, Any] = field(default_factory=dict)
    circular: Mapping[str, float | None] = field(default_factory=dict)

    def names(self, available: Sequence[str]) -> list[str]:
        """The variables selected, wholly or in part, from `available`, in its order."""
        if self.var_names is None:
            return list(available)
        wanted: set[str] = set()
        unwanted: set[str] = set()
        for pattern, excludes in self._patterns(available):
            matches = self._matches(pattern, available)
            if excludes:
                unwanted.update(matches)
            elif matches := matches or _owners(pattern, available):
                wanted.update(matches)
            else:
                raise SettingError(
                    f"var_names: {pattern!r} matches no variable.{suggest(pattern, available)} "
                    f"The variables are {listing(available, 12)}."
                )
        names = [n for n in available if (n in wanted or not wanted) and n not in unwanted]
        if not names:
            raise SettingError(f"var_names={list(self.var_names)} leaves no variable to judge.")
        return names

    def unnamed(self, available: Sequence[str]) -> list[tuple[str, bool]]:
        """The patterns that match no variable, and so can only be labels, and which exclude."""
        return [p for p in self._patterns(available) if not self._matches(p[0], available)]

    def asks_for(self, name: str, available: Sequence[str]) -> bool:
        """Whether all of a selected variable is wanted, but for what is excluded."""
        wanted = [pattern for pattern, excludes in self._patterns(available) if not excludes]
        return not wanted or any(name in self._matches(pattern, available) for pattern in wanted)

    def _patterns(self, available: Sequence[str]) -> Iterator[tuple[str, bool]]:
        for pattern in self.var_names or ():
            excludes = pattern.startswith("~") and pattern not in available
            yield pattern[excludes:], excludes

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
                span = pd.Index(labels).slice_indexer(wanted.start, wanted.stop, wanted.step)
                found = np.arange(size)[span]
            except (KeyError, TypeError) as error:
                raise SettingError(f"coords: {wanted} does not fit {dim!r}: {error}") from error
        else:
            asked = np.atleast_1d(wanted)
            if labels.dtype.kind == "M":
                asked = asked.astype(labels.dtype)
            # Compared as text, so that a label from a command line finds a numeric coordinate.
            texts = np.array([[str(label), _short(label)] for label in labels]).reshape(-1, 2)
            for label in map(_short, asked):
                if label not in texts:
                    near = suggest(label, texts[:, 1].tolist())
                    raise SettingError(f"coords: {dim!r} has no {label!r}.{near}")
            found = np.flatnonzero(np.isin(texts, [_short(label) for label in asked]).any(axis=1))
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


def _owners(label: str, available: Sequence[str]) -> list[str]:
    """The variables that `label` could be an element of."""
    return [name for name in available if label.startswith(f"{name}[") and label.endswith("]")]


class Scalars:
    """The selected scalars of a run, numbered as columns in the order of their variables.

    Attributes:
        unmatched: A warning for each exclusion in ``var_names`` that leaves nothing out.
        notes: Those, and whatever else the report should say of the selection.
    """

    def __init__(self, draws: Draws, selection: Selection) -> None:
        self._draws, self.selection = draws, selection
        self._variables: dict[str, Variable] = {}
        self.size = 0
        ignored, available = [], list(draws.posterior)
        labels = selection.unnamed(available)
        self._unfound = dict.fromkeys(labels, available)
        for name in selection.names(available):
            array = draws.posterior[name]
            if array.dtype.kind not in "biuf":
                ignored.append(name)
                continue
            shape, dims = tuple(array.shape[2:]), draws.dims_of(name)
            positions = tuple(
                selection.positions(draws, dim, size) for dim, size in zip(dims, shape, strict=True)
            )
            variable = Variable(name, self.size, shape, dims, positions)
            if own := [label for label in labels if _owners(label[0], [name])]:
                variable = self._picked(variable, own, whole=selection.asks_for(name, available))
            if variable.size:
                self._variables[name] = variable
                self.size += variable.size
        known = {"chain", "draw", *(d for name in draws.posterior for d in draws.dims_of(name))}
        for dim in selection.coords:
            if dim not in known:
                raise SettingError(f"coords: there is no dimension {dim!r}.{suggest(dim, known)}")
        self.unmatched = []
        for (label, excludes), near in self._unfound.items():
            problem = f"var_names: {'~' * excludes + label!r} matches nothing"
            if not excludes:
                raise SettingError(f"{problem}.{suggest(label, near)} There are {listing(near)}.")
            self.unmatched.append(f"{problem}, so it leaves nothing out.{suggest(label, near)}")
        if not self.size and labels and not ignored:
            raise SettingError("var_names leaves no element to judge.")
        if not self.size:
            held = f" ({listing(ignored)} does not hold real numbers)" if ignored else ""
            raise InputError(f"There are no numeric draws to judge{held}.")
        unreal = [f"Not judged, as not real numbers: {listing(ignored)}."] if ignored else []
        self.notes = (*unreal, *self.unmatched)

    def _picked(self, variable: Variable, asked: list[tuple[str, bool]], whole: bool) -> Variable:
        """`variable` with the elements that are `asked` for, and without those excluded."""
        labels = self._labels(variable)
        # So that beta[0,1] finds beta[0, 1], and a date can be given in full.
        forms = labels, self._labels(variable, str)
        unspaced = np.array([[x.replace(", ", ",") for x in form] for form in forms], dtype=object)
        keep = np.full(len(labels), whole)
        for label, excludes in sorted(asked, key=lambda pattern: pattern[1]):
            found = (unspaced == label.replace(", ", ",")).any(axis=0)
            keep[found] = not excludes
            if found.any():
                self._unfound.pop((label, excludes), None)
            elif (label, excludes) in self._unfound:
                self._unfound[label, excludes] = labels
        return variable if keep.all() or not variable.shape else variable.keeping(keep)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Each variable's columns."""
        return {v.name: slice(v.offset, v.offset + v.size) for v in self._variables.values()}

    def sizes(self, name: str) -> dict[str, int]:
        """The selected length of each of a variable's dimensions."""
        variable = self._variables[name]
        return dict(zip(variable.dims, variable.selected_shape, strict=True))

    def is_whole(self, name: str) -> bool:
        """Whether every element of a variable is selected."""
        return self._variables[name].size == np.prod(self._variables[name].shape)

    def elements(self, name: str) -> Ints:
        """The flat position of each of a variable's columns in its own array."""
        variable = self._variables[name]
        at = variable.indices(np.arange(variable.size))
        return np.ravel_multi_index(at, variable.shape) if at else np.zeros(1, np.intp)

    def on_grid(self, name: str, marked: Bools) -> Bools:
        """One variable's part of `marked` in the shape of `sizes`, true where it has no column."""
        variable = self._variables[name]
        grid = np.ones(variable.selected_shape, bool)
        grid.flat[slice(None) if variable.kept is None else variable.kept] = marked[
            self.spans[name]
        ]
        return grid

    @cached_property
    def labels(self) -> NDArray[Any]:
        """A label such as ``theta[Choate]`` for every column."""
        every = [label for v in self._variables.values() for label in self._labels(v)]
        return np.array(every, dtype=object)

    @cached_property
    def renamed(self) -> dict[str, str]:
        """Each label as it is now, by its form in version 0.1, which wrote dates in full."""
        full = [label for v in self._variables.values() for label in self._labels(v, str)]
        return dict(zip(full, self.labels, strict=True))

    def _labels(self, variable: Variable, text: Callable[[Any], str] | None = None) -> list[str]:
        sides = zip(variable.dims, variable.shape, variable.positions, strict=True)
        along = [
            map(text or _short, self._draws.labels_of(dim, size)[at]) for dim, size, at in sides
        ]
        labels = [element_label(variable.name, where) for where in product(*along)]
        return labels if variable.kept is None else [labels[at] for at in variable.kept]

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
                pieces.extend(boxes_of(variable, columns[first:last] - variable.offset))
        return pieces

    @cached_property
    def _all_pieces(self) -> list[Piece]:
        return self._pieces(np.arange(self.size))

    def read(self, draws: Draws, start: int, stop: int, columns: Ints | None = None) -> Floats:
        """Draws `start` to `stop` of `columns`, as float64 of shape ``(scalar, chain, draw)``."""
        out = np.empty((self.size if columns is None else len(columns), draws.chains, stop - start))
        return self.read_into(out, draws, start, columns)

    def read_into(
        self, out: Floats, draws: Draws, start: int, columns: Ints | None = None
    ) -> Floats:
        pieces, rows = self.pieces(columns), (slice(None), slice(start, start + out.shape[2]))
        # Each box is read only as it is copied.
        return assemble(pieces, (draws.posterior[p.name][(*rows, *p.box)] for p in pieces), out)


def element_label(name: str, labels: Sequence[Any]) -> str:
    """``theta[Choate, 2023-01-02]``, from a variable's name and one label in each dimension."""
    return f"{name}[{', '.join(map(_short, labels))}]" if labels else name


def _short(label: Any) -> str:
    """A coordinate's label, without the digits that say nothing."""
    if type(label) is str:
        return label
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, np.timedelta64):
        return next(
            (str(x) for unit in _UNITS if (x := label.astype(f"m8[{unit}]")) == label), "NaT"
        )
    if isinstance(label, datetime):
        return re.sub(r"T00:00:00(\+00:00)?$|(?<=T\d\d:\d\d):00(?!\.)", "", label.isoformat())
    return str(float(f"{label:.15g}") if isinstance(label, float) else label)
