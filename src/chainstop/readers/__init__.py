"""Saved runs, read into `Draws`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from chainstop.draws import Draws, as_draws
from chainstop.hookspecs import hookimpl
from chainstop.readers.reader import Reader

__all__ = ["Reader", "chainstop_readers", "load"]


@hookimpl
def chainstop_readers() -> list[Reader]:
    return []


def load(paths: Sequence[Path], readers: Sequence[Reader]) -> Draws:
    """Read the files of one run with the first of `readers` that recognises them."""
    import xarray as xr

    with xr.open_datatree(paths[0]) as tree:
        return as_draws(tree.load())
