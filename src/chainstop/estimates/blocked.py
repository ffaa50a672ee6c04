"""Statistics of runs too large to hold, computed for a block of scalars at a time."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws, Scalars
from chainstop.draws.lazy import is_dask, selected
from chainstop.draws.scalars import Piece, assemble
from chainstop.draws.table import MemoryTable, Table, fill_blanks
from chainstop.estimates.cache import Estimates
from chainstop.stats.arrays import Bools, Floats, Ints
from chainstop.stats.layout import available_cores
from chainstop.stats.moments import Moments

#: Bytes of float64 in a block. Reading and transposing one takes about twice this.
BLOCK_BYTES = 160 << 20

#: Told ``(done, total)`` as long work goes on.
Meter = Callable[[int, int], None]
#: A method of `Estimates`, and the kept length to call it with.
StatisticAt = tuple[str, int]


def needs_blocks(draws: Draws, scalars: Scalars) -> bool:
    size = 8 * scalars.size * draws.chains * draws.length
    return size > BLOCK_BYTES or _dask_backed(draws)


class BlockedEstimates(Estimates):
    """Every sweep reads the whole run, so each computes all that the planned checks will want.

    The first covers the cheap statistics at every check and the costly ones at the last. A second
    is made only if a costly statistic passes there and its streak has to be counted.
    """

    def __init__(
        self,
        table: Table,
        cut: int,
        earlier: Sequence[int],
        deciding: Sequence[int],
        every: int,
        *,
        join: bool,
        meter: Meter | None = None,
    ) -> None:
        super().__init__(table, cut, join=join)
        self._join, self._meter = join, meter
        checks, last = [*earlier, *deciding], deciding[-1]
        lengths = sorted({*checks, *(n - every for n in checks if n > every)})
        self._sweeps = [
            [
                *((name, n) for n in lengths for name in ("moments", "tau", "between")),
                ("ranks", last),
                ("precision", last),
            ],
            [("ranks", n) for n in deciding[:-1]],
            [("precision", n) for n in deciding[:-1]],
        ]

    def forget_before(self, n: int) -> None:
        """Keep everything: it was planned for."""

    def some(self, table: str, rows: list[int], n: int, columns: Ints) -> Floats:
        """Sweep all the scalars, since reading a few of them costs nearly as much."""
        return getattr(self, table)(n)[rows][:, columns]

    def _cached(self, name: str, n: int, compute: Callable[[int], Any]) -> Any:  # noqa: ARG002
        if (name, n) not in self._cache:
            planned = (sweep for sweep in self._sweeps if (name, n) in sweep)
            self._sweep(next(planned, [(name, n)]))
        return self._cache[name, n]

    def _sweep(self, wanted: list[StatisticAt]) -> None:
        draws = self.table.draws
        centring = self._centred_at if self.table.periods.any() else 0
        span = slice(self.cut, self.cut + max(centring, *(n for _, n in wanted)))
        width = max(1, BLOCK_BYTES // (8 * self.chains * draws.length))
        tasks = []
        for first in range(0, self.scalars.size, width):
            columns = np.arange(first, min(first + width, self.scalars.size))
            pieces = self.scalars.pieces(columns)
            boxes = [
                selected(draws.posterior[piece.name], slice(None), span, *piece.box)
                for piece in pieces
            ]
            shape = (len(columns), self.chains, span.stop - span.start)
            blank, periods = self.table.blank[columns], self.table.periods[columns]
            work = _BlockWork(
                pieces, shape, blank, periods, centring, self.ensemble, self._join, wanted
            )
            tasks.append((work.run, boxes))
        if _dask_backed(draws) or _scheduler_is_set():
            import dask

            results = dask.compute(*(dask.delayed(block)(boxes, 1) for block, boxes in tasks))
        else:
            results = []
            for block, boxes in tasks:
                results.append(block(boxes, available_cores()))
                if self._meter:
                    self._meter(len(results), len(tasks))
        for statistic, parts in zip(wanted, zip(*results, strict=True), strict=True):
            moments = statistic[0] == "moments"
            self._cache[statistic] = (
                Moments.stacked(parts) if moments else np.concatenate(parts, -1)
            )


@dataclass(eq=False)
class _BlockWork:
    """The work on one block, in a form that can be sent to another process."""

    pieces: list[Piece]
    shape: tuple[int, int, int]
    blank: Bools
    periods: Floats
    centring: int
    ensemble: NDArray[Any] | None
    join: bool
    wanted: list[StatisticAt]

    def run(self, boxes: list[Any], workers: int) -> list[Any]:
        values = fill_blanks(assemble(self.pieces, boxes, np.empty(self.shape)), self.blank)
        table = MemoryTable.holding(values, self.ensemble)
        table.periods = self.periods
        estimates = Estimates(table, 0, join=self.join, workers=workers, length=self.centring)
        return [getattr(estimates, name)(n) for name, n in self.wanted]


def _dask_backed(draws: Draws) -> bool:
    return any(is_dask(array) for array in draws.posterior.values())


def _scheduler_is_set() -> bool:
    """Whether the user chose a dask scheduler or opened a client. Never imports dask."""
    return "dask.base" in sys.modules and sys.modules["dask.base"].get_scheduler() is not None
