"""The checkpoint's format, written by its writer and read by its reader, with no sampler."""

import errno
import io
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import chainstop
from chainstop.checkpoint.format import HEAD, ROWS
from chainstop.checkpoint.trees import read_tree, write_tree
from chainstop.checkpoint.writer import Checkpoint
from chainstop.draws.lazy import LazyArray
from chainstop.errors import InputError
from chainstop.readers import BUILT_IN, NoDrawsYet, limits, load

STORED = Path(__file__).parents[1] / "stored"
TUNE = 10
X = np.random.default_rng(0).normal(size=(3, 100, 2))
#: A name that HDF5 would take for a path.
NAME = "a/../b"


def write(checkpoint, start, stop, x=X):
    rows = {
        "posterior": {NAME: x[:, start:stop]},
        "sample_stats": {"diverging": x[:, start:stop, 0] > 2},
    }
    checkpoint.add(start, rows, tune=TUNE)
    checkpoint.write()


def read(path):
    return load([path], BUILT_IN)


@pytest.fixture
def writer(tmp_path):
    with Checkpoint(tmp_path / "fit.ckpt", 30) as checkpoint:
        yield checkpoint


@pytest.mark.parametrize(("version", "total"), [(1, 24.664843715531), (2, 24.828829204909)])
def test_each_format_opens(version, total):
    folder = STORED / f"checkpoint_{version}"
    draws, report = read(folder), chainstop.check(folder)
    assert (report.chains, report.draws, report.converged) == (2, 12, False)
    assert list(report.parameters.index) == ["mu[north]", "mu[south]", "scale"]
    assert draws.posterior["scale"].sum() == pytest.approx(total, abs=1e-9)
    assert draws.free == {"mu", "scale"}
    assert {"diverging", "energy", "lp"} <= draws.sample_stats.keys()


def test_there_are_no_draws_until_every_chain_has_tuned(writer):
    with pytest.raises(NoDrawsYet, match="no draws yet"):
        read(writer.path)
    write(writer, 0, TUNE)
    with pytest.raises(NoDrawsYet, match="only tuning"):
        read(writer.path)


@pytest.mark.parametrize("on_disk", [False, True])
def test_the_writes_are_read_as_one_run(writer, monkeypatch, on_disk):
    if on_disk:
        monkeypatch.setattr(limits, "EAGER_BYTES", 0)
    for span in [(0, 3), (3, 40), (40, 70)]:
        write(writer, *span)
    draws = read(writer.path)
    assert isinstance(draws.posterior[NAME], LazyArray) == on_disk
    np.testing.assert_array_equal(draws.posterior[NAME], X[:, TUNE:70])
    np.testing.assert_array_equal(draws.sample_stats["diverging"], X[:, TUNE:70, 0] > 2)


def test_what_a_killed_write_left_is_ignored_and_written_over(writer):
    write(writer, 0, 20)
    with (writer.path / ROWS).open("ab") as file:
        file.write(b"half of a row")
    np.testing.assert_array_equal(read(writer.path).posterior[NAME], X[:, TUNE:20])
    write(writer, 20, 50)
    np.testing.assert_array_equal(read(writer.path).posterior[NAME], X[:, TUNE:50])


@pytest.mark.parametrize("step", [0, 1], ids=["rows", "head"])
def test_a_write_that_fails_leaves_what_was_there(writer, monkeypatch, step):
    write(writer, 0, 30)
    calls = iter(range(100))

    def sync(_):
        if next(calls) == step:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.warns(UserWarning, match="the disk is full.*still holds 20 draws of each chain"):
        write(writer, 30, 60)
    np.testing.assert_array_equal(read(writer.path).posterior[NAME], X[:, TUNE:30])
    write(writer, 60, 90)
    np.testing.assert_array_equal(read(writer.path).posterior[NAME], X[:, TUNE:90])


def test_a_writer_whose_folder_was_replaced_keeps_out(writer):
    shutil.rmtree(writer.path)
    with Checkpoint(writer.path, 30) as other:
        write(other, 0, 30)
        with pytest.warns(UserWarning, match="another run has taken its place"):
            write(writer, 0, 60, -X)
    np.testing.assert_array_equal(read(writer.path).posterior[NAME], X[:, TUNE:30])


def test_damage_and_newer_versions_are_named(writer):
    write(writer, 0, 60)
    with pytest.raises(InputError, match="Give one at a time"):
        chainstop.check([writer.path, STORED / "checkpoint_1"])
    os.truncate(writer.path / ROWS, 100)
    with pytest.raises(InputError, match="some of its draws are missing"):
        read(writer.path)
    with h5py.File(writer.path / HEAD, "r+") as head:
        head.attrs["chainstop_checkpoint"] = 3
    with pytest.raises(InputError, match=r"format version 3.*Upgrade chainstop"):
        read(writer.path)


@pytest.mark.parametrize("name", [HEAD, "draws-000001.h5"])
def test_no_other_file_is_opened(tmp_path, name):
    folder = shutil.copytree(STORED / "checkpoint_1", tmp_path / "fit.ckpt")
    with h5py.File(folder / name, "r+") as file:
        file["a/b"] = h5py.ExternalLink(tmp_path / "elsewhere.h5", "/")
    with pytest.raises(InputError, match="is a link"):
        read(folder)


DTYPES = st.sampled_from(["?", "<i8", "<u1", "<f4", "<f8", "<M8[ns]"])
LEAVES = st.one_of(
    st.none(),
    st.integers(),
    st.floats(),
    st.sampled_from(["", "τ\n", np.array(["north", "é"])]),
    arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, min_side=0, max_side=3)),
    st.floats().map(np.float64),
    st.just([np.arange(2.0) + at for at in range(9)]),
    st.just(np.array(["a", None, (1, 2)], object)),
)
TREES = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(st.sampled_from(["array", "dict", 1]), inner)
    ),
)


@given(TREES)
def test_plain_data_comes_back_as_it_was(tree):
    with h5py.File(io.BytesIO(), "w") as file:
        write_tree(file, tree)
        assert repr(read_tree(file)) == repr(tree)


def test_nothing_is_pickled():
    with pytest.raises(TypeError, match="a function cannot be stored"):
        write_tree({}, {"step": np.array([read])})
