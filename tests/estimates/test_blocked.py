"""Large and dask-backed runs, judged a block of scalars at a time."""

import weakref

import dask
import numpy as np
import pytest
import xarray as xr
from chains import ar1
from distributed import Client, get_task_stream

from chainstop import check
from chainstop.draws import Draws
from chainstop.estimates import blocked


@pytest.fixture
def dataset():
    variables = {
        "mu": (("chain", "draw"), ar1(8, 1500, phi=0, seed=1) + 30 * 0.9 ** np.arange(1500)),
        "w": (("chain", "draw", "a", "b"), ar1(8, 1500, (3, 5), phi=0.1, seed=2).astype("f4")),
        "zero": (("chain", "draw"), np.zeros((8, 1500))),
    }
    return xr.Dataset(variables)


@pytest.fixture
def small_blocks(monkeypatch):
    return lambda: monkeypatch.setattr(blocked, "BLOCK_BYTES", 8 * 8 * 1500 * 4)


def assert_same(found, expected):
    assert (found.status, found.burn, found.warnings) == (
        expected.status,
        expected.burn,
        expected.warnings,
    )
    xr.testing.assert_allclose(found.history, expected.history, rtol=1e-8)
    assert list(found.parameters.index) == list(expected.parameters.index)
    np.testing.assert_allclose(found.parameters, expected.parameters, rtol=1e-8)


@pytest.mark.parametrize("settings", [{}, {"burn": "auto"}, {"coords": {"b": [0, 4]}, "burn": 200}])
def test_blocks_give_what_memory_gives(dataset, small_blocks, settings):
    expected = check(dataset, **settings)
    small_blocks()
    assert_same(check(dataset, **settings), expected)
    assert_same(check(dataset.chunk(draw=400, a=1), **settings), expected)


@pytest.mark.parametrize(
    "coords", [{}, {"draw": slice(100, None)}, {"chain": [1, 2, 4, 7], "draw": slice(1, None, 2)}]
)
def test_no_read_is_larger_than_a_block(dataset, small_blocks, coords):
    expected = check({"w": dataset["w"].values}, coords=coords)
    sizes = []

    class OnDisk:
        shape, dtype = dataset["w"].shape, dataset["w"].dtype

        def __getitem__(self, box):
            sizes.append(dataset["w"].values[box].size)
            return dataset["w"].values[box]

    small_blocks()
    assert_same(check(Draws({"w": OnDisk()}), coords=coords), expected)
    assert max(sizes) <= 2 * 8 * 1500 * 4 < dataset["w"].size


def test_each_block_is_freed_before_the_next_is_read(dataset, small_blocks, monkeypatch):
    alive, assemble = [], blocked.assemble

    def counted(pieces, boxes, out):
        assert not any(block() is not None for block in alive)
        alive.append(weakref.ref(out))
        return assemble(pieces, boxes, out)

    small_blocks()
    monkeypatch.setattr(blocked, "assemble", counted)
    check(dataset, burn=200)
    assert len(alive) >= 5


@pytest.mark.order_last
@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.slow
def test_blocks_run_on_the_active_cluster(dataset, small_blocks, tmp_path):
    dataset.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    expected = check(dataset, burn=200)
    small_blocks()
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with dask.config.set(temporary_directory=str(tmp_path)), Client(**options):
        for data in (dataset.chunk(a=1), tmp_path / "run.nc"):
            with get_task_stream() as stream:
                assert_same(check(data, burn=200), expected)
            assert len(stream.data) >= 5
