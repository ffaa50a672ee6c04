"""The judged scalars as float64 ``(scalar, chain, draw)``."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws, Scalars, Selection
from chainstop.draws.angles import circular_mean, periods_of, unwrapped
from chainstop.draws.roles import Roles
from chainstop.stats.arrays import Bools, Floats, Ints

#: ``read(start, stop, columns)`` gives those draws as ``(scalar, chain, draw)``.
Read = Callable[[int, int, Ints | slice], Floats]
#: An angle's centre is found from at most this many draws of each chain.
_CENTRING_DRAWS = 1000


def fill_blanks(values: Floats, blank: Bools) -> Floats:
    """Make the `blank` rows 0 where they are NaN, and NaN where they are not, in place.

    One that is NaN throughout is then a constant, which costs nothing and spoils no statistic. One
    that is NaN only at times is still not finite.
    """
    if blank.any():
        values[blank] = np.where(np.isnan(values[blank]), 0.0, np.nan)
    return values


class Table:
    """Reads the scalars from wherever `draws` holds them.

    Attributes:
        periods: Each scalar's period, or 0 where it is not an angle.
    """

    def __init__(self, draws: Draws, scalars: Scalars) -> None:
        self.draws, self.scalars = draws, scalars
        self.periods = periods_of(draws, scalars)
        self._roles: dict[int, Roles] = {}

    @cached_property
    def blank(self) -> Bools:
        """The elements of deterministics that begin as NaN in every chain. Needs a first draw."""
        draws, known = self.draws, bool(self.draws.free or self.draws.roles.discrete)
        blank = np.zeros(self.scalars.size, bool)
        spans = [span for name, span in self.scalars.spans.items() if name not in draws.free]
        if spans and draws.length and (known or draws.roles.modelled):
            columns = np.concatenate([np.arange(span.start, span.stop) for span in spans])
            blank[columns] = np.isnan(self.scalars.read(draws, 0, 1, columns)).all(axis=(1, 2))
            # Where it is not known to be derived, a variable that is all NaN may just be broken.
            for span in () if known else spans:
                blank[span] &= not blank[span].all()
        return blank

    def roles_at(self, cut: int) -> Roles:
        """The roles of the draws from `cut` on, of which there must be one."""
        if cut not in self._roles:
            self._roles = {cut: self.draws.roles.after(self.draws.posterior, cut)}
        return self._roles[cut]

    def follow(self, start: int, stop: int) -> None:
        """Take note that a check wants draws `start` to `stop` of every scalar."""

    def read(self, start: int, stop: int, columns: Ints | slice = slice(None)) -> Floats:
        """Draws `start` to `stop` of `columns`. The caller must not write to the result."""
        wanted = np.arange(self.scalars.size)[columns]
        values = self.scalars.read(self.draws, start, stop, np.sort(wanted))
        if (wanted[1:] < wanted[:-1]).any():
            values = values[wanted.argsort().argsort()]
        return fill_blanks(values, self.blank[wanted])

    def centred(self, start: int, stop: int) -> Read:
        """A `read` that unwraps each angle around its circular mean in draws `start` to `stop`."""
        periods, angles = self.periods, np.flatnonzero(self.periods)
        if not len(angles) or stop <= start:
            return self.read
        centres = np.zeros(len(periods))
        recent = self.read(max(start, stop - _CENTRING_DRAWS), stop, angles)
        centres[angles] = circular_mean(recent, periods[angles])
        return lambda first, end, some: unwrapped(
            self.read(first, end, some), periods[some], centres[some]
        )

    def _fill(self, out: Floats, start: int) -> Floats:
        return fill_blanks(self.scalars.read_into(out, self.draws, start), self.blank)


class MemoryTable(Table):
    """Keeps its own copy of a finished run, with each series contiguous."""

    def __init__(self, draws: Draws, scalars: Scalars, values: Floats | None = None) -> None:
        super().__init__(draws, scalars)
        shape = scalars.size, draws.chains, draws.length
        self._values = self._fill(np.empty(shape), 0) if values is None else values

    @classmethod
    def holding(cls, values: Floats, ensemble: NDArray[Any] | None) -> "MemoryTable":
        """A table of unlabelled ``(scalar, chain, draw)`` values, which are not copied."""
        draws = Draws({"x": values.transpose(1, 2, 0)}, ensemble=ensemble)
        return cls(draws, Scalars(draws, Selection()), values)

    def read(self, start: int, stop: int, columns: Ints | slice = slice(None)) -> Floats:
        return self._values[columns, :, start:stop]
