"""Draws that arrive a block at a time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws import Draws, Scalars, Selection
from chainstop.draws.angles import periods_of
from chainstop.draws.roles import Roles
from chainstop.draws.table import Table
from chainstop.errors import InputError
from chainstop.stats.arrays import Floats, Ints
from chainstop.wording import listing

#: A live run's scalars are held whole up to this many values.
_SMALL = 1 << 19


class DrawBuffer(Table):
    """The one owner of a live run's draws.

    It copies each block into ``(draw, chain, ...)`` buffers of the block's own dtype, which `draws`
    views. The latest draws, all that most checks read, are also kept as the table's float64.
    """

    def __init__(self, template: Draws, selection: Selection) -> None:
        self.length = 0
        self._template = template.take(draws=slice(0))
        super().__init__(self._template, Scalars(self._template, selection))
        self.learn(template.roles)
        self._spare = _SMALL // (self.scalars.size * template.chains)
        #: Room for the draws from `first` on, `first`, and where those that it holds end.
        self._window = np.empty((self.scalars.size, template.chains, 0)), 0, 0
        self._reach = 0
        self._posterior = _empty_like(template.posterior)
        self._stats = _empty_like(template.sample_stats)

    def learn(self, roles: Roles) -> None:
        """Take the roles as they stand after the sampler's warm-up, before the first block."""
        # The angles that the user named are stored with the run, so that `check` agrees with it.
        periods = {**self.draws.roles.periods, **roles.periods, **self.scalars.selection.circular}
        self.draws = self._template = replace(self._template, roles=replace(roles, periods=periods))
        self.periods = periods_of(self.draws, self.scalars)

    def append(
        self, posterior: Mapping[str, Any], sample_stats: Mapping[str, Any], most: int | None = None
    ) -> None:
        """Add a block, up to a length of `most`. One that fails leaves the buffer as it was."""
        groups = ((self._posterior, posterior), (self._stats, sample_stats))
        added = next(iter(posterior.values())).shape[1] if posterior else 0
        for buffers, block in groups:
            _check_fit(buffers, block, added)
        end = self.length + added if most is None else min(self.length + added, most)
        self.draws = self._template  # a buffer grows in place only if nothing views it
        try:
            for buffers, block in groups:
                for name, values in block.items():
                    if values.dtype != buffers[name].dtype:
                        dtype = np.result_type(buffers[name].dtype, values.dtype)
                        buffers[name] = buffers[name].astype(dtype, copy=False)
                    make_room(buffers, name, end)
                    buffers[name][self.length : end] = values.swapaxes(0, 1)[: end - self.length]
            self.length = end
        finally:
            posterior, stats = (
                {name: held[: self.length].swapaxes(0, 1) for name, held in buffers.items()}
                for buffers, _ in groups
            )
            self.draws = replace(self._template, posterior=posterior, sample_stats=stats)

    def follow(self, start: int, stop: int) -> None:
        values, first, end = self._window
        self._reach = max(self._reach, stop - start)
        if start < first or stop > first + values.shape[2]:
            # A new array, since what was read from the old one may still be in use.
            first = end = max(0, stop - self._reach)
            room = self._reach + max(2 * self._reach, self._spare)
            values, self._reach = np.empty((*values.shape[:2], room)), 0
        if stop > end:
            stop = min(self.draws.length, first + values.shape[2])
            self._fill(values[..., end - first : stop - first], end)
        self._window = values, first, max(end, stop)

    def read(self, start: int, stop: int, columns: Ints | slice = slice(None)) -> Floats:
        values, first, end = self._window
        if first <= start and stop <= end:
            return values[columns, :, start - first : stop - first]
        return super().read(start, stop, columns)


def make_room(arrays: dict[str, NDArray[Any]], name: str, rows: int) -> None:
    """Give ``arrays[name]`` at least `rows` rows, in place if nothing else refers to it."""
    held, *rest = arrays[name].shape
    if rows <= held:
        return
    try:
        # The system moves a large array's pages without copying them.
        arrays[name].resize((max(rows, held + held // 4), *rest))
    except ValueError:
        grown = np.empty((max(rows, 2 * held), *rest), arrays[name].dtype)
        grown[:held] = arrays[name]
        arrays[name] = grown


def _empty_like(group: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    return {name: np.empty((0, a.shape[0], *a.shape[2:]), a.dtype) for name, a in group.items()}


def _check_fit(buffers: Mapping[str, Any], block: Mapping[str, Any], added: int) -> None:
    if buffers.keys() != block.keys():
        raise InputError(
            f"This block holds {listing(list(block)) or 'nothing'}, but earlier ones held "
            f"{listing(list(buffers)) or 'nothing'}."
        )
    for name, values in block.items():
        expected = (buffers[name].shape[1], added, *buffers[name].shape[2:])
        if values.shape != expected:
            raise InputError(
                f"This block of {name!r} has shape {values.shape}, but (chain, draw, ...) = "
                f"{expected} was expected."
            )
