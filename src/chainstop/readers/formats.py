"""The built-in formats, and finding which reader a path belongs to."""

from __future__ import annotations

import re
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path

from chainstop.errors import InputError, describe
from chainstop.readers import hdf5
from chainstop.readers.cmdstan import CMDSTAN
from chainstop.readers.cobaya import COBAYA
from chainstop.readers.coda import CODA
from chainstop.readers.ensembles import EMCEE, RADVEL
from chainstop.readers.netcdf import NETCDF
from chainstop.readers.npy import NUMPY
from chainstop.readers.reader import NoDrawsYet, Reader, naming
from chainstop.readers.table import TABLE
from chainstop.readers.text import HEAD_BYTES, first_lines
from chainstop.readers.zarr_store import ZARR

#: In the order in which they are asked: the less a format demands of a file, the later.
BUILT_IN = (EMCEE, RADVEL, NETCDF, ZARR, NUMPY, CMDSTAN, COBAYA, CODA, TABLE)


def head_of(path: Path) -> bytes:
    """A file's first bytes, or none for a folder."""
    with naming(path):
        if not path.exists():
            raise InputError("No such file or folder.")
        if path.is_dir():
            return b""
        if not stat.S_ISREG(path.stat().st_mode):
            raise InputError("This is a pipe or a device. Save the draws to a file first.")
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        if not head:
            raise NoDrawsYet("The file is empty.")
        return head


def claimants(path: Path, readers: Sequence[Reader], problems: list[str]) -> Iterator[Reader]:
    """Those of `readers` that recognise `path`. Plugins' failures are added to `problems`."""
    head = head_of(path)
    for reader in readers:
        if reader in BUILT_IN:
            with naming(path):
                claimed = reader.recognises(path, head)
        else:
            try:
                claimed = bool(reader.recognises(path, head))
            except (Exception, SystemExit) as error:
                problems.append(failure(reader, error))
                continue
        if claimed:
            yield reader


def failure(reader: Reader, error: BaseException) -> str:
    return f"The reader {reader.name!r} failed ({describe(error)}) and was passed over."


def why_foreign(path: Path, readers: Sequence[Reader]) -> str:
    """What to say of a file that no reader recognises."""
    head = head_of(path)
    if re.match(rb"\x80[\x02-\x05]", head):
        return (
            "This is a pickle, which is never loaded because it can run code. Save the draws as "
            "netCDF, .npz or CSV."
        )
    if head.startswith(b"version https://git-lfs"):
        return "This is a Git LFS pointer, not the file itself. Run git lfs pull."
    if hdf5.is_hdf5(head):
        return "This HDF5 file has no posterior: it is not netCDF, nor emcee's or RadVel's."
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        return "This is compressed with Zstandard. Unpack it first."
    if path.is_file() and len(lines := first_lines(path, head)) <= 1:
        if lines and re.search(r"\w[,;\t]\"?\w", lines[0]) and not lines[0].startswith(("{", "[")):
            return "There are no draws: it has a header but no rows of numbers."
        if not head.strip():
            return "The file is empty but for blank lines."
    return f"This is not in a format that chainstop reads ({', '.join(r.name for r in readers)})."
