"""Where a variable's selected scalars lie in its array, and reading just those."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from chainstop.arrays import Bools, Floats, Ints
from chainstop.stats.layout import copy_by_scalar


@dataclass(frozen=True)
class Variable:
    """The selected scalars of one variable, which are columns from `offset` on.

    Attributes:
        positions: What is selected along each dimension.
        kept: The flat positions, within that grid, of the scalars; None for all of it.
    """

    name: str
    offset: int
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    positions: tuple[Ints, ...]
    kept: Ints | None = None

    @cached_property
    def selected_shape(self) -> tuple[int, ...]:
        return tuple(len(along) for along in self.positions)

    @cached_property
    def size(self) -> int:
        return math.prod(self.selected_shape) if self.kept is None else len(self.kept)

    def keeping(self, which: Bools) -> Variable:
        """Only some of the scalars of a whole grid, in the smallest grid that holds them."""
        mask = which.reshape(self.selected_shape)
        used = [np.unique(at) for at in np.nonzero(mask)]
        mask = mask[np.ix_(*used)]
        positions = tuple(along[at] for along, at in zip(self.positions, used, strict=True))
        return replace(self, positions=positions, kept=None if mask.all() else np.flatnonzero(mask))

    def indices(self, elements: Ints) -> tuple[Ints, ...]:
        """Where the selected `elements` lie in the variable's own array."""
        if not self.shape:
            return ()
        flat = elements if self.kept is None else self.kept[elements]
        local = np.unravel_index(flat, self.selected_shape)
        return tuple(along[at] for along, at in zip(self.positions, local, strict=True))


@dataclass(frozen=True)
class Piece:
    """A box of one variable's array, and the scalars wanted from it."""

    name: str
    box: tuple[slice, ...]
    wanted: Ints | None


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


def boxes_of(variable: Variable, elements: Ints) -> Iterator[Piece]:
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
            yield from boxes_of(variable, half)
