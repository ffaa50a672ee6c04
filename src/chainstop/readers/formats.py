"""The built-in formats, and finding which reader a path belongs to."""

from __future__ import annotations

import stat
from collections.abc import Sequence
from pathlib import Path

from chainstop.errors import InputError, describe
from chainstop.readers.binary.arrow import FEATHER, PARQUET
from chainstop.readers.binary.checkpoint import CHECKPOINT
from chainstop.readers.binary.ensembles import EMCEE, RADVEL
from chainstop.readers.binary.netcdf import NETCDF
from chainstop.readers.binary.npy import NUMPY
from chainstop.readers.binary.zarr_store import ZARR
from chainstop.readers.reader import NoDrawsYet, Reader, first_bytes, naming
from chainstop.readers.text.cmdstan import CMDSTAN
from chainstop.readers.text.coda import CODA
from chainstop.readers.text.getdist import COBAYA, GETDIST
from chainstop.readers.text.json_draws import ARVIZ_JSON, POSTERIORDB
from chainstop.readers.text.lines import HEAD_BYTES
from chainstop.readers.text.ptmcmc import PTMCMC
from chainstop.readers.text.table import TABLE

#: In the order in which they are asked: the less a format demands of a file, the later.
BUILT_IN = (
    *(CHECKPOINT, EMCEE, RADVEL, NETCDF, ZARR, NUMPY, ARVIZ_JSON, POSTERIORDB, PARQUET, FEATHER),
    *(CMDSTAN, COBAYA, GETDIST, PTMCMC, CODA, TABLE),
)


def head_of(path: Path) -> bytes:
    """A file's first bytes, or none for a folder."""
    with naming(path):
        if not path.exists():
            raise InputError("No such file or folder.")
        if path.is_dir():
            return b""
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError("This is a pipe or a device. Save the draws to a file first.")
        if not (head := first_bytes(path, HEAD_BYTES)):
            raise NoDrawsYet("The file is empty.")
        return head


def claimant(path: Path, readers: Sequence[Reader], problems: list[str]) -> Reader | None:
    """The first of `readers` to recognise `path`. Plugins' failures are added to `problems`."""
    head = head_of(path)
    for reader in readers:
        with naming(path):
            try:
                if reader.recognises(path, head):
                    return reader
            except (Exception, SystemExit) as error:
                if reader.strict:
                    raise
                problems.append(failure(reader, error))
    return None


def failure(reader: Reader, error: BaseException) -> str:
    return f"The reader {reader.name!r} failed ({describe(error)}) and was passed over."
