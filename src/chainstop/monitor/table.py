"""The judged scalars as float64 ``(scalar, chain, draw)``."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws, Scalars, Selection
from chainstop.draws.scalars import assemble, slabs
from chainstop.stats.layout import Floats, Ints


class Table:
    """Reads the scalars from wherever `draws` holds them."""

    def __init__(self, draws: Draws, scalars: Scalars) -> None:
        self.draws, self.scalars = draws, scalars

    def read(self, start: int, stop: int, columns: Ints | slice = slice(None)) -> Floats:
        """Draws `start` to `stop` of `columns`. The caller must not write to the result."""
        wanted = np.arange(self.scalars.size)[columns]
        order = np.argsort(wanted)
        values = self.scalars.read(self.draws, start, stop, wanted[order])
        return values if (np.diff(order) == 1).all() else values[np.argsort(order)]


class MemoryTable(Table):
    """Keeps its own copy, with each series contiguous, and can follow a growing run."""

    def __init__(self, draws: Draws, scalars: Scalars) -> None:
        super().__init__(draws, scalars)
        self._values = np.empty((scalars.size, draws.chains, 0))
        self._length = 0

    @classmethod
    def holding(cls, values: Floats, ensemble: NDArray[Any] | None) -> MemoryTable:
        """A table of unlabelled ``(scalar, chain, draw)`` values, which are not copied."""
        draws = Draws({"x": values.transpose(1, 2, 0)}, ensemble=ensemble)
        table = cls(draws, Scalars(draws, Selection()))
        table._values, table._length = values, draws.length
        return table

    def read(self, start: int, stop: int, columns: Ints | slice = slice(None)) -> Floats:
        if stop > self._length:
            self._catch_up()
        return self._values[columns, :, start:stop]

    def _catch_up(self) -> None:
        held, length = self._length, self.draws.length
        if length > self._values.shape[2]:
            grown = np.empty((*self._values.shape[:2], max(length, 2 * held)))
            grown[..., :held] = self._values[..., :held]
            self._values = grown
        pieces = self.scalars.pieces()
        assemble(pieces, slabs(self.draws, pieces, held, length), self._values[..., held:length])
        self._length = length
