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


LFS = f"version https://git-lfs.github.com/spec/v1\noid sha256:{'ab' * 32}\nsize 12345678\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LFS, "git lfs pull"),
        ("\ufeff" + LFS.replace("\n", "\r\n"), "git lfs pull"),
        ("/annex/objects/SHA256E-s1024--ab12.nc\n", "git annex get"),
        ("<html>\n<title>Gone</title>\n404\n</html>\n", "web page"),
        ("<!DOCTYPE html>\n<p>\n1,2\n3,4\n", "web page"),
        ('<?xml version="1.0"?>\n<Error><Code>AccessDenied</Code></Error>', "web page"),
        ("404: Not Found", "server's error"),
        ("HTTP/1.1 503\nRetry-After: 120\nContent-Length: 0\n", "server's error"),
        ("Error 403\n", "not in a format"),
        ("Not Found\n404\n", "not in a format"),
        ("code,message\n404,Gone\n", "not in a format"),
        ("outs:\n- md5: ab12\n  size: 1024\n  nfiles: 3\n", "The header has"),
        ("".join(f"epoch {i} loss 0.{i}\n" for i in range(1, 50)), "not in a format"),
    ],
    ids=range(13),
)
def test_text_with_a_few_numbers_holds_no_draws(saved, refused, text, cause):
    refused(cause, saved("trace.nc", text))


def test_a_folder_of_pointers(saved, refused):
    first, _ = saved("chain_1.txt", LFS), saved("chain_2.txt", LFS)
    refused("git lfs pull", first.parent, blames=first)


@pytest.mark.parametrize("text", ["a,b\n1,2\n", "0.5\n", "iter a\n1 2\n", "a,m\n0.5,x\n"])
def test_a_single_draw_is_still_read(saved, load, text):
    assert load(saved("a.csv", text)).length == 1
