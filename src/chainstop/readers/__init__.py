"""Saved runs, read into `Draws`."""

import pluggy

from chainstop.readers.formats import BUILT_IN
from chainstop.readers.loading import load, runs
from chainstop.readers.reader import NoDrawsYet, Reader

__all__ = ["NoDrawsYet", "Reader", "chainstop_readers", "load", "runs"]


@pluggy.HookimplMarker("chainstop")
def chainstop_readers() -> list[Reader]:
    return list(BUILT_IN)
