"""Choosing a reader, folders, plugins, and files that are no run at all."""

import os
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from chains import ar1

import chainstop
from chainstop import readers
from chainstop.errors import InputError
from chainstop.readers import NoDrawsYet

X = ar1(11, 40)


@pytest.fixture
def chains(tmp_path):
    paths = [tmp_path / f"chain{i}.csv" for i in range(11)]
    for path, x in zip(paths, X, strict=True):
        pd.DataFrame({"a": x}).to_csv(path)
    return paths


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"\n \n", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not in a format"),
        (np.random.default_rng(0).bytes(5000), "not in a format"),
        (b"Dear all,\nthe run took\n12\nhours, and\nit failed.\nSorry.\n", "not in a format"),
        (b'{"a": [\n1.5,\n2.5,\n3.5\n]}', "not in a format"),
    ],
    ids=range(6),
)
def test_foreign_files(tmp_path, refused, content, cause):
    (tmp_path / "trace.nc").write_bytes(content)
    refused(cause, tmp_path / "trace.nc")


def test_what_is_not_a_file(tmp_path, refused):
    refused("No such file", tmp_path / "gone.nc")
    refused("holds no chain files", tmp_path, kind=NoDrawsYet)
    os.mkfifo(tmp_path / "pipe")
    refused("pipe or a device", tmp_path / "pipe")
    found = readers.runs([tmp_path / "gone.nc", tmp_path], readers.chainstop_readers())
    assert found == [[tmp_path / "gone.nc"], [tmp_path]]


def test_a_folder_of_chains_among_other_files(tmp_path, chains, load):
    (tmp_path / "summary.csv").write_text("name,mean,sd\na,0.1,1.0\n")
    (tmp_path / "data.csv").write_text("t,y\n1,0.1\n2,0.4\n")
    (tmp_path / "notes.md").write_text("It ran.\n")
    (tmp_path / "plots").mkdir()
    draws = load(tmp_path)
    np.testing.assert_array_equal(draws.posterior["a"], X)
    assert draws.notes == ("Not read as chains, though in the same folder: data.csv.",)


@pytest.mark.parametrize(("content", "cause"), [(b"", "empty"), (b"\1\2\3", "not in a format")])
def test_a_folders_unreadable_chain_is_not_lost(tmp_path, chains, refused, content, cause):
    chains[4].write_bytes(content)
    refused(cause, tmp_path, blames=chains[4])


def test_files_that_are_not_one_run(tmp_path, chains, refused):
    refused("given twice", chains[0], chains[1], chains[0])
    refused("given twice", tmp_path, chains[3])
    (tmp_path / "link").symlink_to(chains[0])
    refused("given twice", chains[0], tmp_path / "link")
    (tmp_path / "link").unlink()
    np.save(tmp_path / "x.npy", X)
    refused("is NumPy, but that of .* is plain table", chains[0], tmp_path / "x.npy")
    refused("must share a format", tmp_path, blames=tmp_path / "x.npy")
    np.save(tmp_path / "y.npy", ar1(2, 40, (3,)))
    refused(r"x has shape \(3,\), not \(\)", tmp_path / "x.npy", tmp_path / "y.npy")
    for name, columns in {"p": ["t[a]", "t[b]"], "q": ["t[a]", "t[c]"]}.items():
        pd.DataFrame(X[:2].T, columns=columns).to_csv(tmp_path / name)
    refused("t has other labels", tmp_path / "p", tmp_path / "q")


def offering(*offered):
    return [SimpleNamespace(chainstop_readers=chainstop.hookimpl(lambda: list(offered)))]


def broken(*_):
    raise RuntimeError("out of\norder")


def test_a_plugin_is_asked_before_the_built_in_readers(chains):
    reader = chainstop.Reader("mine", lambda _, head: head.startswith(b",a"), lambda p: X[: len(p)])
    report = chainstop.check(chains[:3], plugins=offering(reader))
    assert (report.chains, report.criteria["maxRhat"].worst) == (3, "x")


@pytest.mark.parametrize(
    ("recognises", "read"),
    [(broken, None), (lambda *_: True, broken), (lambda *_: True, lambda _: None)],
)
def test_a_plugin_that_breaks_is_named_and_the_others_go_on(tmp_path, chains, recognises, read):
    plugins = offering(chainstop.Reader("flaky", recognises, read))
    report = chainstop.check(chains, plugins=plugins)
    assert report.chains == 11
    assert sum("The reader 'flaky' failed" in warning for warning in report.warnings) == 1
    chains[0].write_bytes(b"\1\2")
    with pytest.raises(InputError, match=r"chain0.csv: .*The reader 'flaky' failed"):
        chainstop.check(chains[0], plugins=plugins)


def test_a_plugins_own_refusal_stands(chains):
    def read(paths):
        raise chainstop.ChainstopError("Version 3 is too old.")

    plugins = offering(chainstop.Reader("mine", lambda *_: True, read))
    with pytest.raises(InputError, match=r"chain0.csv: Version 3 is too old. \(reader 'mine'\)"):
        chainstop.check(chains[0], plugins=plugins)


def test_a_plugin_groups_files_into_runs(chains):
    def runs(paths):
        return [paths[:4], paths[4:]]

    for split, expected in [(runs, runs(chains)), (broken, [[path] for path in chains])]:
        reader = chainstop.Reader("mine", lambda *_: True, broken, runs=split)
        assert readers.runs(chains, [reader, *readers.chainstop_readers()]) == expected


@pytest.mark.parametrize("recognises", [broken, lambda *_: True])
def test_a_strict_plugin_blames_the_file(chains, recognises):
    plugins = offering(chainstop.Reader("mine", recognises, broken, strict=True))
    with pytest.raises(InputError, match=r"chain0.csv: The file is truncated or damaged"):
        chainstop.check(chains[0], plugins=plugins)


def test_a_plugins_draws_are_read_as_a_files_are(chains):
    frame = pd.DataFrame({"chain": np.arange(11).repeat(40), "a": X.ravel(), "lp__": 1.0})
    plugins = offering(chainstop.Reader("mine", lambda *_: True, lambda _: frame))
    report = chainstop.check(chains[0], plugins=plugins)
    assert (report.chains, list(report.parameter_columns["label"])) == (11, ["a"])


def test_the_manual_lists_every_format():
    manual = (Path(__file__).parents[2] / "docs/formats.md").read_text()
    for reader in readers.chainstop_readers():
        assert re.search(rf"^\| {reader.name} \|", manual, re.MULTILINE | re.IGNORECASE)
