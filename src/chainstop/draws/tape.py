"""Draws that arrive a block at a time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.draws.container import Draws
from chainstop.draws.scalars import listing
from chainstop.errors import InputError


class Tape:
    """A copy of every block, in its own dtype, in buffers that double as they fill."""

    def __init__(self, template: Draws) -> None:
        self.length = 0
        self._template = template.take(draws=slice(0))
        self._posterior = _empty_like(template.posterior)
        self._stats = _empty_like(template.sample_stats)

    def append(self, posterior: Mapping[str, Any], sample_stats: Mapping[str, Any]) -> None:
        """Add a block. One that does not fit, or is interrupted, leaves the tape as it was."""
        groups = ((self._posterior, posterior), (self._stats, sample_stats))
        added = next(iter(posterior.values())).shape[1] if posterior else 0
        for buffers, block in groups:
            _check_fit(buffers, block, added)
        end = self.length + added
        for buffers, block in groups:
            for name, values in block.items():
                buffer = buffers[name]
                dtype = np.result_type(buffer.dtype, values.dtype)
                if end > buffer.shape[1] or dtype != buffer.dtype:
                    room = max(end, 2 * self.length)
                    grown = np.empty((buffer.shape[0], room, *buffer.shape[2:]), dtype)
                    grown[:, : self.length] = buffer[:, : self.length]
                    buffer = buffers[name] = grown
                buffer[:, self.length : end] = values
        self.length = end

    def view(self) -> Draws:
        """All draws so far, without copying."""
        return replace(
            self._template,
            posterior={name: held[:, : self.length] for name, held in self._posterior.items()},
            sample_stats={name: held[:, : self.length] for name, held in self._stats.items()},
        )


def _empty_like(group: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    return {name: np.empty((a.shape[0], 0, *a.shape[2:]), a.dtype) for name, a in group.items()}


def _check_fit(buffers: Mapping[str, Any], block: Mapping[str, Any], added: int) -> None:
    if buffers.keys() != block.keys():
        raise InputError(
            f"This block holds {listing(list(block)) or 'nothing'}, but earlier ones held "
            f"{listing(list(buffers)) or 'nothing'}."
        )
    for name, values in block.items():
        expected = (buffers[name].shape[0], added, *buffers[name].shape[2:])
        if values.shape != expected:
            raise InputError(
                f"This block of {name!r} has shape {values.shape}, but (chain, draw, ...) = "
                f"{expected} was expected."
            )
