"""The built-in formats, finding the reader of a path, and saying why a file has none."""

import codecs
import re
import stat
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from chainstop.draws.names import CHAIN, DRAW, folded
from chainstop.errors import InputError, describe
from chainstop.readers.binary import arrow, ensembles, hdf5, netcdf, npy, zarr_store
from chainstop.readers.binary.checkpoint import CHECKPOINT
from chainstop.readers.joining import each_file, grouped
from chainstop.readers.reader import NoDrawsYet, Reader, first_bytes, naming
from chainstop.readers.text import cmdstan, coda, getdist, json_draws, ptmcmc, table
from chainstop.readers.text.layout import is_content, split
from chainstop.readers.text.lines import HEAD_BYTES, first_lines, unpacked_head

_FEATHER = (b"ARROW1\0\0", b"FEA1\0\0\0\0")
_reader = partial(Reader, strict=True)
#: In the order in which they are asked: the less a format demands of a file, the later.
BUILT_IN = (
    CHECKPOINT,
    _reader("emcee HDF5", hdf5.having(ensembles.emcee_groups), each_file(ensembles.read_emcee)),
    _reader("RadVel HDF5", hdf5.having(ensembles.radvel_numbers), each_file(ensembles.read_radvel)),
    NETCDF := _reader("netCDF", netcdf.recognises, each_file(netcdf.read)),
    ZARR := _reader("Zarr", zarr_store.recognises, each_file(zarr_store.read)),
    NUMPY := _reader("NumPy", npy.recognises, each_file(npy.read)),
    _reader("ArviZ JSON", json_draws.is_arviz, each_file(json_draws.read)),
    _reader("posteriordb JSON", json_draws.is_posteriordb, each_file(json_draws.read)),
    PARQUET := _reader(
        "Parquet", lambda _, head: head[:5] == b"PAR1\x15", each_file(arrow.parquet)
    ),
    FEATHER := _reader("Feather", lambda _, head: head[:8] in _FEATHER, each_file(arrow.feather)),
    _reader("CmdStan CSV", cmdstan.recognises, cmdstan.read, runs=cmdstan.runs),
    COBAYA := _reader("Cobaya", getdist.is_cobaya, each_file(getdist.read_cobaya), runs=grouped),
    GETDIST := _reader("GetDist", getdist.recognises, each_file(getdist.read), runs=grouped),
    PTMCMC := _reader("PTMCMCSampler", ptmcmc.recognises, each_file(ptmcmc.read)),
    _reader("CODA", coda.recognises, coda.read, runs=coda.runs),
    TABLE := _reader("plain table", table.recognises, each_file(table.read)),
)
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
    rb"[./]*(git)?/annex/objects/": "a git-annex pointer, not the file itself. Run git annex get",
    rb"(?i)\s*(<(!doctype|!--|\?xml|html|head|body|h1|error)|HTTP/\d|(error )?[45]\d\d:? [a-z])": (
        "a web page or a server's error, saved in place of the file. Download the raw file again"
    ),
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


def head_of(path: Path) -> bytes:
    """Read a file's first bytes. A folder has none."""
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
    """Find the first of `readers` to recognise `path`, and add plugins' failures to `problems`."""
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


def refusal(path: Path, readers: Sequence[Reader]) -> InputError:
    """Say what is wrong with a file that none of `readers` recognises."""
    head = head_of(path)
    if known := foreign_kind(path, head):
        return InputError(f"This is {known}.")
    if hdf5.is_hdf5(head):
        return InputError(
            "This HDF5 file has no posterior: it is not netCDF, nor emcee's or RadVel's. Save its "
            "draws as (chain, draw, ...) arrays with numpy.savez."
        )
    if _is_only_a_header(first_lines(path)):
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


def foreign_kind(path: Path, head: bytes) -> str | None:
    """Name a file that is known not to hold draws that can be read, and say what to do."""
    start = unpacked_head(path).removeprefix(codecs.BOM_UTF8)
    for signature, known in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return known
    names = hdf5.reading(path, lambda file: {*file, *file.attrs}) if hdf5.is_hdf5(head) else set()
    return next((known for own, known in _HDF5_NAMES.items() if names >= set(own.split())), None)
