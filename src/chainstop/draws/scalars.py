"""The scalars that are judged: which they are, what they are called, and their values."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws.container import Draws
from chainstop.draws.lazy import extent
from chainstop.draws.selection import Selection, is_element, label_text
from chainstop.errors import InputError, SettingError, suggest
from chainstop.stats.arrays import Bools, Floats, Ints
from chainstop.stats.layout import copy_by_scalar
from chainstop.wording import listing


@dataclass(frozen=True)
class Piece:
    """A box of one variable's array, and the scalars wanted from it."""

    name: str
    box: tuple[slice, ...]
    wanted: Ints | None


class Scalars:
    """The selected scalars of a run, numbered as columns in the order of their variables.

    Attributes:
        unmatched: A warning for each exclusion in ``var_names`` that leaves nothing out.
        notes: Those, and whatever else the report should say of the selection.
    """

    def __init__(self, draws: Draws, selection: Selection) -> None:
        self._draws, self.selection = draws, selection
        #: Each variable's columns, and the flat position of each in the variable's own array.
        self.spans: dict[str, slice] = {}
        self._elements: dict[str, Ints] = {}
        self.size, available = 0, list(draws.posterior)
        names, asked = selection.names(available), selection.unnamed(available)
        # A live run judged sd and not sd_log__, which PyMC may have returned beside it.
        owners, named = tuple(f"{name}_" for name in draws.free), selection.var_names or ()
        copies = {n for n in available if n.endswith("__") and n.startswith(owners)} - draws.free
        self._copies = copies
        names = [n for n in names if n not in copies or any(each.startswith(n) for each in named)]
        ignored = [name for name in names if draws.posterior[name].dtype.kind not in "biuf"]
        self._unfound = dict.fromkeys(asked, available)
        for name in (name for name in names if name not in ignored):
            grid = np.zeros(self._shape(name), bool)
            grid[np.ix_(*(selection.positions(draws, *side) for side in self._sides(name)))] = True
            self._elements[name] = np.flatnonzero(grid)
            if own := [label for label in asked if is_element(label[0], name)]:
                self._pick(name, own, whole=selection.asks_for(name, available))
            if size := len(self._elements[name]):
                self.spans[name] = slice(self.size, self.size + size)
                self.size += size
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
        if not self.size and asked and not ignored:
            raise SettingError("var_names leaves no element to judge.")
        if not self.size:
            held = f" ({listing(ignored)} does not hold real numbers)" if ignored else ""
            raise InputError(f"There are no numeric draws to judge{held}.")
        unreal = [f"Not judged, as not real numbers: {listing(ignored)}."] if ignored else []
        self.notes = (*unreal, *self.unmatched)

    def _pick(self, name: str, asked: list[tuple[str, bool]], whole: bool) -> None:
        """Keep the elements that are `asked` for, and drop those that are excluded."""
        asked = sorted(asked, key=lambda pattern: pattern[1])
        keep = np.full(len(self._elements[name]), whole)
        for pattern, found in zip(asked, self.find(name, [p[0] for p in asked]), strict=True):
            keep[found] = not pattern[1]
            if found.any():
                self._unfound.pop(pattern, None)
            elif pattern in self._unfound:
                self._unfound[pattern] = self._labels(name)
        self._elements[name] = self._elements[name][keep]

    def find(self, name: str, labels: Sequence[str]) -> list[Bools]:
        """Mark the columns of a variable that have each of `labels`."""
        # So that beta[0,1] finds beta[0, 1], and a date can be given in full.
        forms = self._labels(name), self._labels(name, str)
        unspaced = np.array([[x.replace(", ", ",") for x in form] for form in forms], dtype=object)
        return [(unspaced == label.replace(", ", ",")).any(axis=0) for label in labels]

    def _shape(self, name: str) -> tuple[int, ...]:
        return tuple(self._draws.posterior[name].shape[2:])

    def _sides(self, name: str) -> list[tuple[str, int]]:
        return list(zip(self._draws.dims_of(name), self._shape(name), strict=True))

    def _indices(self, name: str, some: Ints | slice = slice(None)) -> tuple[Ints, ...]:
        """Where `some` of a variable's columns lie along each of its dimensions."""
        shape = self._shape(name)
        return np.unravel_index(self._elements[name][some], shape) if shape else ()

    def sizes(self, name: str) -> dict[str, int]:
        """The selected length of each of a variable's dimensions."""
        sides = zip(self._draws.dims_of(name), self._indices(name), strict=True)
        return {dim: len(np.unique(at)) for dim, at in sides}

    def is_whole(self, name: str) -> bool:
        """Whether every element of a variable is selected."""
        return len(self._elements[name]) == math.prod(self._shape(name))

    def unjudged(self) -> dict[str, int | None]:
        """How many elements of each variable are left out, with None for a whole variable.

        That includes any free variable that the sampler was not asked to store.
        """
        left_out: dict[str, int | None] = {}
        for name in self._draws.posterior:
            size = math.prod(self._shape(name))
            if name in self._copies or not size:
                continue
            if name not in self.spans:
                left_out[name] = None
            elif not self.is_whole(name):
                left_out[name] = size - len(self._elements[name])
        lacking = [name for name in self._draws.unstored if name not in self._draws.posterior]
        return left_out | dict.fromkeys(lacking)

    def elements(self, name: str) -> Ints:
        """The flat position of each of a variable's columns in its own array."""
        return self._elements[name]

    def on_grid(self, name: str, marked: Bools) -> Bools:
        """One variable's part of `marked` in the shape of `sizes`, true where it has no column."""
        grid = np.ones(self._shape(name), bool)
        grid.flat[self._elements[name]] = marked[self.spans[name]]
        return grid if self.is_whole(name) else grid[np.ix_(*map(np.unique, self._indices(name)))]

    @cached_property
    def labels(self) -> NDArray[Any]:
        """A label such as ``theta[Choate]`` for every column."""
        return np.array([label for name in self.spans for label in self._labels(name)], object)

    @cached_property
    def renamed(self) -> dict[str, str]:
        """Each label as it is now, by its form in version 0.1, which wrote dates in full."""
        full = [label for name in self.spans for label in self._labels(name, str)]
        return dict(zip(full, self.labels, strict=True))

    def _labels(self, name: str, text: Callable[[Any], str] = label_text) -> list[str]:
        along = [
            np.array([*map(text, self._draws.labels_of(*side))], object)[at]
            for side, at in zip(self._sides(name), self._indices(name), strict=True)
        ]
        return [element_label(name, at) for at in zip(*along, strict=True)] if along else [name]

    def restrict(self, draws: Draws) -> Draws:
        """`draws` with only the selected variables and coordinates."""
        posterior, coords = {name: draws.posterior[name] for name in self.spans}, dict(draws.coords)
        for name in (name for name in self.spans if not self.is_whole(name)):
            positions = map(np.unique, self._indices(name))
            for axis, (dim, size) in enumerate(self._sides(name)):
                if len(at := next(positions)) != size:
                    posterior[name] = posterior[name][(slice(None),) * (axis + 2) + (at,)]
                    coords[dim] = draws.labels_of(dim, size)[at]
        return replace(draws, posterior=posterior, coords=coords)

    def pieces(self, columns: Ints) -> list[Piece]:
        """What to read for the ascending `columns`, without reading much else."""
        pieces: list[Piece] = []
        for name, span in self.spans.items():
            first, last = columns.searchsorted((span.start, span.stop))
            if first < last:
                pieces += self._boxes(name, columns[first:last] - span.start)
        return pieces

    def _boxes(self, name: str, some: Ints) -> list[Piece]:
        indices = self._indices(name, some)
        box = tuple(slice(int(at.min()), int(at.max()) + 1) for at in indices)
        if (size := math.prod(extent(box))) > 2 * len(some):
            return [piece for half in np.array_split(some, 2) for piece in self._boxes(name, half)]
        if size == len(some):
            return [Piece(name, box, None)]
        inside = tuple(at - side.start for at, side in zip(indices, box, strict=True))
        return [Piece(name, box, np.asarray(np.ravel_multi_index(inside, extent(box))))]

    @cached_property
    def _all_pieces(self) -> list[Piece]:
        return self.pieces(np.arange(self.size))

    def read(self, draws: Draws, start: int, stop: int, columns: Ints | None = None) -> Floats:
        """Draws `start` to `stop` of `columns`, as float64 of shape ``(scalar, chain, draw)``."""
        out = np.empty((self.size if columns is None else len(columns), draws.chains, stop - start))
        return self.read_into(out, draws, start, columns)

    def read_into(
        self, out: Floats, draws: Draws, start: int, columns: Ints | None = None
    ) -> Floats:
        some = None if len(out) == self.size else columns
        pieces = self._all_pieces if some is None else self.pieces(some)
        rows = slice(None), slice(start, start + out.shape[2])
        # Each box is read only as it is copied.
        return assemble(pieces, (draws.posterior[p.name][(*rows, *p.box)] for p in pieces), out)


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


def element_label(name: str, labels: Sequence[Any]) -> str:
    """``theta[Choate, 2023-01-02]``, from a variable's name and one label in each dimension."""
    return f"{name}[{', '.join(map(label_text, labels))}]" if labels else name
