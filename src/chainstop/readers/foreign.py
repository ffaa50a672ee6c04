"""What to say of a file that no reader recognises."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from chainstop.draws.names import CHAIN, DRAW, folded
from chainstop.errors import InputError
from chainstop.readers.binary import hdf5
from chainstop.readers.formats import head_of
from chainstop.readers.reader import NoDrawsYet, Reader
from chainstop.readers.text.cells import is_content, split
from chainstop.readers.text.lines import HEAD_BYTES, first_lines
from chainstop.readers.unpacking import is_packed, unpacked

#: The most lines that are taken for titles above a header that has no rows.
_TITLES = 3
_AS_CSV = "Save the draws as CSV, with a column for the chain"
_BILBY = (
    "a bilby result, whose posterior is resampled or thinned, and has lost its chains. For an MCMC "
    "run, check the sampler's own files, or save result.walkers with numpy.save"
)
#: What a file is and what to do with it, by how it starts once unpacked.
_SIGNATURES = {
    rb"\x80[\x02-\x05]|\(dp\d+\n|c(copy_reg|numpy[\w.]*)\n": (
        "a pickle, which is never loaded because it can run code. If you trust it, load it and "
        "pass the draws to chainstop.check, or save them as netCDF, .npz or CSV"
    ),
    rb"(RD[XAB][23]\n)?([XB]\n\0{0,3}[\2\3]|A\n[23]\n\d{6}\n)|\x0b\x0e\x0a[\x0c\xc1]": (
        "an R data file (RDS, RData or qs). Convert it in R: "
        'write.csv(posterior::as_draws_df(fit), "draws.csv")'
    ),
    rb"7JL|HDF5-based Julia|Julia data file": (
        'a Julia data file (JLS or JLD2). Convert it in Julia: CSV.write("draws.csv", chain)'
    ),
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file. {_AS_CSV}, with writetable",
    rb"SIMPLE  = ": f"a FITS file. {_AS_CSV}, with astropy.table.Table",
    rb"<stata_dta>": f"a Stata file. {_AS_CSV}, with export delimited",
    rb"SQLite format 3\0": f"an SQLite database. {_AS_CSV}",
    rb"\xd0\xcf\x11\xe0": "a spreadsheet or a document. Save it as CSV",
    rb'\s*\{(?=.*"outdir"\s*:)(?=.*"(sampler|search_parameter_keys)"\s*:)': _BILBY,
    rb"version https://git-lfs": "a Git LFS pointer, not the file itself. Run git lfs pull",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    rb".{257}ustar|7z\xbc\xaf|Rar!\x1a": "a tar, 7z or RAR archive. Unpack it first",
}
#: The same for HDF5, by the members and attributes of its root.
_HDF5_NAMES = {
    "search_parameter_keys sampler": _BILBY,
    "samples logprob": (
        "zeus's HDF5 file. Save its dataset samples with numpy.save, which keeps the walkers"
    ),
    "PYTABLES_FORMAT_VERSION": (
        "a pandas or PyTables store. Pass pandas.read_hdf(path) to chainstop.check, or save it as "
        "CSV"
    ),
}


def refusal(path: Path, readers: Sequence[Reader]) -> InputError:
    head = head_of(path)
    if known := _known(path, head):
        return InputError(f"This is {known}.")
    if hdf5.is_hdf5(head):
        return InputError(
            "This HDF5 file has no posterior: it is not netCDF, nor emcee's or RadVel's. Save its "
            "draws as (chain, draw, ...) arrays with numpy.savez."
        )
    if _is_only_a_header(first_lines(path, head)):
        return NoDrawsYet("There are no draws: it has a header but no rows of numbers.")
    if head and not head.strip():
        return InputError("The file is empty but for blank lines.")
    formats = ", ".join(reader.name for reader in readers)
    return InputError(f"This is not in a format that chainstop reads ({formats}).")


def _is_only_a_header(lines: Sequence[str]) -> bool:
    """Whether `lines` end in the names of columns, below at most a few titles and any comments."""
    *titles, last = list(filter(is_content, lines)) or [line.lstrip("# ") for line in lines] or [""]
    if len(titles) > _TITLES or [*titles, last][0].startswith(("{", "[", "<")):
        return False
    for mark in (",", ";", "\t", "|", None):
        names = split(last, mark)
        if len(names) > 1 and all(len(split(title, mark)) != len(names) for title in titles):
            # In prose, a space follows each mark.
            tight = mark and re.search(rf"\S[{mark}]\S", last)
            if tight or folded(names[0]) in (*CHAIN, *DRAW):
                return True
    return False


def _known(path: Path, head: bytes) -> str | None:
    start = head
    if is_packed(head):
        with unpacked(path) as stream:
            start = stream.read(HEAD_BYTES)
    for signature, known in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return known
    return hdf5.reading(path, _known_hdf5) if hdf5.is_hdf5(head) else None


def _known_hdf5(file: Any) -> str | None:
    names = {*file, *file.attrs}
    return next((known for own, known in _HDF5_NAMES.items() if names >= set(own.split())), None)
