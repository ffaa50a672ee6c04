"""The checkpoint's format, written by its writer and read by its reader, with no sampler."""

import errno
import io
import os
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import chainstop
from chainstop.draws.lazy import LazyArray
from chainstop.errors import InputError
from chainstop.readers import BUILT_IN, NoDrawsYet, limits, load
from chainstop.readers.binary.checkpoint import HEAD, part_name
from chainstop.readers.binary.trees import read_tree, write_tree
from chainstop.samplers.checkpoint.writer import Checkpoint

STORED = Path(__file__).parents[2] / "stored" / "checkpoint_1"
TUNE = 10
X = np.random.default_rng(0).normal(size=(3, 100, 2))
#: A name that HDF5 would take for a path.
NAME = "a/../b"


def rows_of(x):
    return lambda chain, span: {
        "posterior": {NAME: x[chain, span]},
        "sample_stats": {"diverging": x[chain, span, 0] > 2},
    }


def read(path):
    return load([path], BUILT_IN)


@pytest.fixture
def writer(tmp_path):
    with Checkpoint(tmp_path / "fit.ckpt", 30) as checkpoint:
        checkpoint.claim()
        yield checkpoint


def test_the_first_format_opens():
    draws, report = read(STORED), chainstop.check(STORED)
    assert (report.chains, report.draws, report.converged) == (2, 12, False)
    assert list(report.parameters.index) == ["mu[north]", "mu[south]", "scale"]
    assert draws.posterior["scale"].sum() == pytest.approx(24.664843715531, abs=1e-9)
    assert draws.free == {"mu", "scale"}
    assert {"diverging", "energy", "lp"} <= draws.sample_stats.keys()


def test_there_are_no_draws_until_every_chain_has_tuned(writer):
    for lengths, cause in [(None, "no draws yet"), ([50, 50, TUNE], "only tuning")]:
        if lengths:
            writer.write(rows_of(X), lengths, tune=TUNE)
        with pytest.raises(NoDrawsYet, match=cause):
            read(writer.path)


@pytest.mark.parametrize("on_disk", [False, True])
def test_uneven_parts_are_read_as_the_draws_that_every_chain_has(writer, monkeypatch, on_disk):
    if on_disk:
        monkeypatch.setattr(limits, "EAGER_BYTES", 0)
    for lengths in ([3, 0, 15], [40, 12, 15], [40, 90, 70], [80, 95, 70]):
        writer.write(rows_of(X), lengths, tune=TUNE)
    draws = read(writer.path)
    assert isinstance(draws.posterior[NAME], LazyArray) == on_disk
    np.testing.assert_array_equal(draws.posterior[NAME], X[:, TUNE:70])
    np.testing.assert_array_equal(draws.sample_stats["diverging"], X[:, TUNE:70, 0] > 2)


def test_a_later_part_overrides_an_earlier_one(writer):
    writer.write(rows_of(X), [20, 60, 90], tune=TUNE)
    writer.contents = replace(writer.contents, lengths=[20] * 3)
    writer.write(rows_of(-X), [50] * 3)
    expected = np.concatenate([X[:, TUNE:20], -X[:, 20:50]], axis=1)
    np.testing.assert_array_equal(read(writer.path).posterior[NAME], expected)


@pytest.mark.parametrize("step", [0, 2], ids=["part", "head"])
def test_a_write_that_fails_leaves_what_was_there(writer, monkeypatch, step):
    writer.write(rows_of(X), [30] * 3, tune=TUNE)
    calls = iter(range(100))

    def sync(_):
        if next(calls) == step:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.warns(UserWarning, match="the disk is full.*still holds 20 draws of each chain"):
        writer.write(rows_of(X), [60] * 3)
    np.testing.assert_array_equal(read(writer.path).posterior[NAME], X[:, TUNE:30])
    writer.write(rows_of(X), [90] * 3)
    np.testing.assert_array_equal(read(writer.path).posterior[NAME], X[:, TUNE:90])


def test_a_writer_whose_folder_was_replaced_keeps_out(writer):
    shutil.rmtree(writer.path)
    with Checkpoint(writer.path, 30) as other:
        other.claim()
        other.write(rows_of(X), [30] * 3)
        with pytest.warns(UserWarning, match="another run has taken its place"):
            writer.write(rows_of(-X), [60] * 3)
    np.testing.assert_array_equal(read(writer.path).posterior[NAME], X[:, :30])


def test_damage_and_newer_versions_are_named(writer):
    for length in (30, 60):
        writer.write(rows_of(X), [length] * 3)
    with pytest.raises(InputError, match="Give one at a time"):
        chainstop.check([writer.path, STORED])
    (writer.path / part_name(1)).write_bytes(b"")
    with pytest.raises(InputError, match=r"draws-000001\.h5: The file is truncated or damaged"):
        read(writer.path)
    with h5py.File(writer.path / HEAD, "r+") as head:
        head.attrs["chainstop_checkpoint"] = 2
    with pytest.raises(InputError, match=r"format version 2.*Upgrade chainstop"):
        read(writer.path)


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
