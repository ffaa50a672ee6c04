"""Draws that arrive a block at a time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws.container import Draws
from chainstop.errors import InputError
from chainstop.wording import listing


class Tape:
    """A copy of every block, in its own dtype. The buffers are ``(draw, chain, ...)``.

    Attributes:
        template: The run without any draws.
    """

    def __init__(self, template: Draws) -> None:
        self.length = 0
        self.template = template.take(draws=slice(0))
        self._posterior = _empty_like(template.posterior)
        self._stats = _empty_like(template.sample_stats)

    def append(
        self, posterior: Mapping[str, Any], sample_stats: Mapping[str, Any], most: int | None = None
    ) -> None:
        """Add a block, up to a length of `most`. One that fails leaves the tape as it was."""
        groups = ((self._posterior, posterior), (self._stats, sample_stats))
        added = next(iter(posterior.values())).shape[1] if posterior else 0
        for buffers, block in groups:
            _check_fit(buffers, block, added)
        end = self.length + added if most is None else min(self.length + added, most)
        for buffers, block in groups:
            for name, values in block.items():
                if values.dtype != buffers[name].dtype:
                    dtype = np.result_type(buffers[name].dtype, values.dtype)
                    buffers[name] = buffers[name].astype(dtype, copy=False)
                make_room(buffers, name, end)
                buffers[name][self.length : end] = values.swapaxes(0, 1)[: end - self.length]
        self.length = end

    def view(self) -> Draws:
        """All draws so far, without copying."""
        posterior, stats = (
            {name: held[: self.length].swapaxes(0, 1) for name, held in buffers.items()}
            for buffers in (self._posterior, self._stats)
        )
        return replace(self.template, posterior=posterior, sample_stats=stats)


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
