"""Formats that are known and not read are refused by name, with a way to convert them."""

import gzip
import json
import lzma
import pickle
import sqlite3
import tarfile
from contextlib import closing

import h5py
import pytest
import scipy.io
from chains import ar1

from chainstop.readers import NoDrawsYet

X = ar1(1, 100)[0].tolist()
#: How R 4.3 starts to serialise an object.
RDS = b"X\n\0\0\0\3\0\4\3\1\0\3\5\0\0\0\0\5UTF-8\0\0\0\x0e"
BILBY = {
    "label": "run",
    "outdir": "out",
    "sampler": "dynesty",
    "posterior": {"__dataframe__": True, "content": {"mass": X}},
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (pickle.dumps({"a": X}), "a pickle, .* netCDF"),
        (pickle.dumps({"a": X}, protocol=0), "a pickle, .* netCDF"),
        (RDS, "RDS.* write.csv"),
        (b"RDX3\n" + RDS, "RData.* write.csv"),
        (json.dumps(BILBY).encode(), "a bilby result.* numpy.save"),
        (json.dumps(BILBY, indent=2).encode(), "a bilby result.* numpy.save"),
        (b"7JL\x1a\x04\0\0\0", "Julia.* CSV.write"),
        (b"SIMPLE  =                    T".ljust(2880), "FITS.* CSV"),
    ],
    ids=range(8),
)
def test_by_first_bytes(tmp_path, refused, content, cause, pack):
    (tmp_path / "run").write_bytes(pack(content))
    refused(cause, tmp_path / "run")


def test_files_from_their_own_writers(tmp_path, refused):
    scipy.io.savemat(tmp_path / "a.mat", {"a": X})
    refused("MATLAB.* CSV", tmp_path / "a.mat")
    with closing(sqlite3.connect(tmp_path / "a.db")) as database:
        database.execute("create table draws (a)")
    refused("SQLite.* CSV", tmp_path / "a.db")
    with tarfile.open(tmp_path / "a.tgz", "w:gz") as archive:
        archive.add(tmp_path / "a.mat", "a.mat")
    refused("tar.* Unpack", tmp_path / "a.tgz")


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["sampler", "search_parameter_keys", "posterior/mass"], "a bilby result"),
        (["samples", "logprob"], "zeus"),
        (["samples"], "no posterior.* numpy.savez"),
    ],
)
def test_hdf5_by_its_members(tmp_path, refused, names, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(dict.fromkeys(names, X))
    refused(cause, tmp_path / "a.h5")


@pytest.mark.parametrize("above", ["", "Run of 3 May\n\n", "# seed = 1\n# thin = 2\n"])
@pytest.mark.parametrize(
    "header",
    [".chain,.iteration", '"a","b"', "b[1];b[2]", "a\tb", "chain, mu", "iter mu tau", "# a,b,c"],
)
def test_a_header_alone_has_no_draws_yet(saved, refused, above, header):
    if header.startswith("#") and above.startswith("Run"):
        above = f"# {above}"
    refused("no draws", saved("a.csv", f"{above}{header}\n"), kind=NoDrawsYet)


@pytest.mark.parametrize("text", ["Hello, world\n", "name,town\nAda,Bath\n", '{"a":"b","c":"d"}'])
def test_other_text_is_not_a_header(saved, refused, text):
    refused("not in a format", saved("a.txt", text))
