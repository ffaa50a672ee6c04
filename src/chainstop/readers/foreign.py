"""What to say of a file that no reader recognises."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from chainstop.readers import hdf5
from chainstop.readers.formats import head_of
from chainstop.readers.reader import Reader
from chainstop.readers.text import first_lines


def why_foreign(path: Path, readers: Sequence[Reader]) -> str:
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
