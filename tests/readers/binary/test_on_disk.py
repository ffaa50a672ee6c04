"""Arrays that stay in their files."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from chains import ar1
from hypothesis import given
from hypothesis import strategies as st

import chainstop
from chainstop.draws import lazy
from chainstop.errors import InputError, SettingError
from chainstop.estimates import blocked
from chainstop.readers import limits
from chainstop.readers.binary import on_disk

X = np.arange(3 * 7 * 4 * 2.0).reshape(3, 7, 4, 2)


@given(st.tuples(st.slices(6), st.slices(5), st.slices(4)), st.integers(0, 3))
def test_views_index_as_numpy_does(key, rank):
    def views(x):
        moved = lazy.arranged(lazy.selected(x, *[slice(None)] * 3, slice(1, 2)), (2, 1, 0))
        cut = lazy.selected(moved, slice(None), [0, 1, 4, 6])
        longer = lazy.concatenated([cut, -np.ones((4, 1, 3))], axis=1)
        return lazy.concatenated([lazy.first_draws(longer, 5), np.ones((2, 5, 3))])

    unread = views(lazy.LazyArray(lambda box: X[box].copy(), X.shape, X.dtype))
    np.testing.assert_array_equal(unread[key[:rank]], views(X)[key[:rank]], strict=True)
    np.testing.assert_array_equal(unread[:, :, [2, 0]], views(X)[:, :, [2, 0]])
    np.testing.assert_array_equal(unread[1, 2], views(X)[1, 2])


@pytest.mark.parametrize("slab", [8, 20, 100, 500, 10_000])
def test_slabs_cover_the_box(monkeypatch, slab):
    monkeypatch.setattr(limits, "SLAB_BYTES", slab)
    box = (slice(1, 3), slice(2, 7), slice(1, 4), slice(0, 2))
    np.testing.assert_array_equal(on_disk.in_slabs(X.__getitem__, X.shape, X.dtype, box), X[box])


def save(x, path):
    dataset = xr.Dataset({"x": (("chain", "draw", "k"), x)})
    if path.suffix == ".npy":
        np.save(path, np.asfortranarray(x) if path.stem == "fortran" else x)
    elif path.suffix == ".zarr":
        dataset.to_zarr(path, group="posterior", consolidated=False)
    elif path.stem == "classic":
        dataset.to_netcdf(path, engine="scipy")
    else:
        encoding = {"x": {"zlib": path.stem == "compressed"}}
        dataset.to_netcdf(path, group="posterior", engine="h5netcdf", encoding=encoding)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["a.npy", "fortran.npy", "a.nc", "compressed.nc", "classic.nc", "a.zarr"]
)
def test_a_large_file_is_judged_alike_and_can_go_to_a_worker(tmp_path, load, monkeypatch, name):
    x = ar1(4, 400, (5,))
    save(x, tmp_path / name)
    expected = chainstop.check(x)
    monkeypatch.setattr(limits, "EAGER_BYTES", 0)
    monkeypatch.setattr(blocked, "BLOCK_BYTES", 30_000)
    monkeypatch.chdir(tmp_path)
    report, sent = chainstop.check(name), pickle.dumps(load(name).posterior["x"])
    for criterion, result in expected.criteria.items():
        assert report.criteria[criterion].value == pytest.approx(result.value, rel=1e-8)
    monkeypatch.chdir(tmp_path.parent)
    assert len(sent) < x.nbytes / 4
    np.testing.assert_array_equal(pickle.loads(sent)[:, 10:20], x[:, 10:20])
    (tmp_path / name).rename(tmp_path / "moved")
    with pytest.raises(InputError, match=name):
        pickle.loads(sent)[:, :1]


PEAK = """
import re, sys, chainstop
from pathlib import Path
draws = chainstop.readers.load([Path(sys.argv[1])], chainstop.readers.chainstop_readers())
draws.posterior["x"][:, :, :3]
print(draws.length, re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="peak memory is read from /proc")
def test_finding_the_end_of_a_large_file_does_not_load_it(tmp_path):
    x = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", float, (4, 40_000, 500))
    x[:, :100] = ar1(4, 100, (500,))
    x.flush()
    command = [sys.executable, "-c", PEAK, tmp_path / "a.npy"]
    length, kilobytes = map(int, subprocess.check_output(command).split())
    assert length == 100
    assert 1024 * kilobytes < x.nbytes / 2


def test_the_limit_can_be_moved(tmp_path, load, refused, monkeypatch):
    limits.check_declared([(4, 1000, 1_000_000)])
    np.save(tmp_path / "a.npy", ar1())
    monkeypatch.setenv(limits.LIMIT_VARIABLE, "1e-5")
    refused(limits.LIMIT_VARIABLE, tmp_path / "a.npy")
    monkeypatch.setenv(limits.LIMIT_VARIABLE, "lots")
    refused("must be a positive number", tmp_path / "a.npy", kind=SettingError)
