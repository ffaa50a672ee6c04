"""netCDF and Zarr must give what the same data give in memory."""

import json
import re
import shutil
from functools import cache

import arviz as az
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from chains import ar1

import chainstop
from chainstop.draws import as_draws
from chainstop.readers import NoDrawsYet

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning:zarr"),
    pytest.mark.filterwarnings("ignore:.*does not have a Zarr V3 specification"),
]

SAMPLE = ("chain", "draw")
DIMS = {2: {"attributes": {"_ARRAY_DIMENSIONS": SAMPLE}}, 3: {"dimension_names": SAMPLE}}
WRITERS = {
    "h5netcdf": lambda tree, path: tree.to_netcdf(path, engine="h5netcdf"),
    "netcdf4": lambda tree, path: tree.to_netcdf(path, engine="netcdf4"),
    "zarr2": lambda tree, path: tree.to_zarr(path, zarr_format=2),
    "zarr3": lambda tree, path: tree.to_zarr(path, zarr_format=3),
}


def usual():
    posterior = xr.Dataset(
        {
            "theta": (("school", "draw", "chain"), ar1(4, 60, (3,)).T),
            "mu": (SAMPLE, ar1(4, 60, seed=1).astype("f4")),
            "flag": (SAMPLE, ar1(4, 60, seed=2) > 0),
            "count": ((*SAMPLE, "bare"), (3 * ar1(4, 60, (2,), seed=3)).astype(int)),
            "fixed": ("school", [1.0, 2.0, 3.0]),
        },
        {
            "chain": [3, 4, 5, 6],
            "school": ["Choate", "St. Paul's", "École"],
            "ensemble": ("chain", [0, 0, 1, 1]),
        },
        {
            "inference_library": "emcee",
            "chainstop_run": json.dumps({"free": ["mu"], "earliest_stop": 50}),
        },
    )
    stats = xr.Dataset({"diverging": (SAMPLE, ar1(4, 60) > 2), "logp": (SAMPLE, ar1(4, 60))})
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})


def unusual():
    """Packed values, a fill value, dates for labels, and coordinates kept at the root."""
    gappy = ar1(4, 60, seed=1)
    gappy[1, 7] = np.nan
    posterior = xr.Dataset(
        {
            "packed": ((*SAMPLE, "day"), ar1(4, 60, (2,))),
            "plain": ((*SAMPLE, "site"), ar1(4, 60, (2,), seed=4)),
            "gappy": (SAMPLE, gappy),
        },
        {"day": pd.date_range("2020-01-01", periods=2)},
    )
    posterior.packed.encoding = {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -32768}
    posterior.gappy.encoding = {"_FillValue": -999.0}
    return xr.DataTree.from_dict({"/": xr.Dataset(coords={"site": [7, 9]}), "posterior": posterior})


def single(values, **others):
    variables = {"x": values, **others}
    dims = {k: ((*SAMPLE, f"{k}_dim")[: v.ndim], v) for k, v in variables.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(dims)})


@pytest.fixture
def assert_same(scalars):
    def compare(ours, theirs):
        np.testing.assert_equal(scalars(ours), scalars(theirs))
        for group in ("posterior", "sample_stats"):
            mine, other = getattr(ours, group), getattr(theirs, group)
            assert {k: v.dtype for k, v in mine.items()} == {k: v.dtype for k, v in other.items()}
            np.testing.assert_equal(*({k: np.asarray(g[k]) for k in g} for g in (mine, other)))
        np.testing.assert_equal(*(d.labels_of("chain", d.chains) for d in (ours, theirs)))
        for field in ("ensemble", "free", "auto_burn", "earliest_stop", "notes"):
            np.testing.assert_equal(getattr(ours, field), getattr(theirs, field))

    return compare


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A file that must not be changed, and the draws that xarray finds in it."""

    @cache
    def write(writer, build):
        path = tmp_path_factory.mktemp("run") / "no suffix"
        WRITERS[writer](build(), path)
        with xr.open_datatree(path, engine="zarr" if "zarr" in writer else "h5netcdf") as tree:
            return path, as_draws(tree.load())

    return write


@pytest.mark.parametrize(
    "writer", [pytest.param(w, marks=[pytest.mark.slow] * ("zarr" in w)) for w in WRITERS]
)
@pytest.mark.parametrize("build", [usual, unusual])
def test_same_as_xarray(written, load, assert_same, either_way, writer, build):
    path, expected = written(writer, build)
    draws = load(path)
    assert_same(draws, expected)
    loaded = [isinstance(array, np.ndarray) for array in draws.posterior.values()]
    assert set(loaded) == {either_way == "in memory"}


@pytest.mark.slow
def test_check_equals_check_of_what_arviz_wrote_and_loads(tmp_path, data_dir):
    idata = az.from_netcdf(data_dir / "netcdf/pymc4_2022_centered_eight.nc")
    idata.to_netcdf(str(tmp_path / "again.nc"))
    expected = chainstop.check(idata).to_json()
    assert chainstop.check(data_dir / "netcdf/pymc4_2022_centered_eight.nc").to_json() == expected
    assert chainstop.check(tmp_path / "again.nc").to_json() == expected


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4_CLASSIC", "NETCDF4"])
def test_without_groups(tmp_path, load, assert_same, either_way, form):
    usual()["posterior"].to_dataset().to_netcdf(tmp_path / "a", format=form, engine="netcdf4")
    assert_same(load(tmp_path / "a"), as_draws(xr.load_dataset(tmp_path / "a")))


def test_without_a_chain_dimension_each_file_is_a_chain(tmp_path, load, either_way):
    x = ar1(2, 50)
    for chain in (0, 1):
        xr.Dataset({"x": ("draw", x[chain])}).to_netcdf(tmp_path / f"{chain}.nc")
    np.testing.assert_array_equal(load(tmp_path).posterior["x"], x)


@pytest.mark.parametrize("fill", [None, -999.0])
def test_rows_that_netcdf_never_wrote(tmp_path, load, either_way, fill):
    x = ar1(2, 40)
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("chain", 2), file.createDimension("draw", 100)
        file.createVariable("x", "f8", SAMPLE, fill_value=fill)[:, :40] = x
        file.createVariable("k", "i4", SAMPLE)[:, :40] = 7
    draws = load(tmp_path / "a.nc")
    np.testing.assert_array_equal(draws.posterior["x"], x)
    assert "last 60 of 100 rows" in draws.notes[0]


def test_a_draw_that_only_some_variables_have_yet(tmp_path, load):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("chain", 2), file.createDimension("draw", None)
        file.createVariable("x", "f8", SAMPLE)[:, :41] = ar1(2, 41)
        file.createVariable("y", "f8", SAMPLE)[:, :40] = ar1(2, 40)
    assert load(tmp_path / "a.nc").length == 40


@pytest.mark.parametrize("writer", ["h5netcdf", "zarr3"])
def test_padded_chains_of_unequal_length(tmp_path, load, either_way, writer):
    x = ar1(3, 200, (4,))
    x[0, 150:], x[1, 120:], x[2, 170:] = np.nan, np.nan, np.nan
    WRITERS[writer](single(x), tmp_path / "a")
    draws = load(tmp_path / "a")
    np.testing.assert_array_equal(draws.posterior["x"], x[:, :120])
    assert "from 120 to 170" in draws.notes[1]


@pytest.mark.parametrize("writer", WRITERS)
def test_no_posterior(tmp_path, refused, writer):
    prior = xr.DataTree.from_dict({"prior": usual()["posterior"].to_dataset()})
    WRITERS[writer](prior, tmp_path / "a")
    refused("no posterior group.*prior", tmp_path / "a")


def test_a_netcdf_file_of_something_else(tmp_path, refused):
    xr.Dataset({"rain": (("lat", "lon"), np.ones((2, 2)))}).to_netcdf(tmp_path / "a.nc")
    refused("'draw' dimension; the dimensions are lat and lon", tmp_path / "a.nc")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
@pytest.mark.parametrize("share", [0.01, 0.5, 0.98])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_truncated(tmp_path, refused, aged, form, share):
    path = tmp_path / "a.nc"
    xr.Dataset({"x": (SAMPLE, ar1())}).to_netcdf(path, format=form, engine="netcdf4")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert not isinstance(refused("truncated", aged(path)), NoDrawsYet)


@pytest.mark.parametrize("build", [usual, unusual])
def test_files_are_closed_and_can_be_overwritten(tmp_path, load, either_way, build):
    path = tmp_path / "a.nc"
    WRITERS["h5netcdf"](build(), path)
    before = h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE)
    first = load(path)
    assert all(np.asarray(array).size for array in first.posterior.values())
    assert h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE) <= before
    WRITERS["h5netcdf"](single(ar1(2, 30)), path)
    assert (first.length, load(path).length) == (60, 30)


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_a_file_that_xarray_has_open(written, load, engine):
    path, _ = written(engine, usual)
    with xr.open_datatree(path, engine=engine) as tree:
        np.testing.assert_array_equal(load(path).posterior["mu"], tree["posterior/mu"])


@pytest.mark.parametrize("shape", [(4, 10**6, 10**6), (4, 10**9, 1), (1, 2, 10**9)])
def test_a_declared_size_over_the_limit(tmp_path, refused, shape):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        group = file.createGroup("posterior")
        for dim, size in zip((*SAMPLE, "k"), shape, strict=True):
            group.createDimension(dim, size)
        group.createVariable("x", "f8", (*SAMPLE, "k"), chunksizes=(1, 1, 1))
    refused("over the size limit", tmp_path / "a.nc")


def _edit(path, **changes):
    path.write_text(json.dumps({**json.loads(path.read_text()), **changes}))


def test_zarr_over_the_limit(tmp_path, refused):
    WRITERS["zarr3"](single(ar1()), tmp_path / "a")
    _edit(tmp_path / "a/posterior/x/zarr.json", shape=[4, 10**13])
    refused("over the size limit", tmp_path / "a")


def _sharded(*codecs):
    return [
        {"name": "sharding_indexed", "configuration": {"chunk_shape": [1, 1], "codecs": codecs}}
    ]


@pytest.mark.parametrize(
    ("header", "changes", "cause"),
    [
        (".zarray", {"compressor": {"id": "pickle"}}, "as a pickle"),
        (".zarray", {"filters": [{"id": "zlib"}, {"id": "msgpack2"}]}, "with the codec 'msgpack2'"),
        (".zarray", {"compressor": {"codec": "x"}}, "with the codec 'without a name'"),
        ("zarr.json", {"codecs": ["bytes", "numcodecs.pickle"]}, "as a pickle"),
        ("zarr.json", {"codecs": _sharded({"name": "mine"})}, "with the codec 'mine'"),
        ("zarr.json", {"codecs": [{"name": "zlib", "configuration": {"id": "pickle"}}]}, "as a p"),
    ],
)
@pytest.mark.parametrize("trace", [False, True])
def test_zarr_decodes_only_safe_codecs(tmp_path, refused, header, changes, cause, trace):
    import zarr

    """The other format's header is clean, and Zarr might have chosen either."""
    for number in (2, 3):
        root = zarr.open_group(tmp_path, mode="a", zarr_format=number)
        root.create_array("sample_stats/lp", data=ar1(2, 9))
        root.create_array("posterior/x", data=ar1(2, 9), **DIMS[number])
        if trace:
            root.create_array("_sampling_state/draw_idx", data=np.full(2, 9))
            root.create_array("_sampling_state/tuning_steps", data=np.array(0))
    _edit(tmp_path / "sample_stats/lp" / header, **changes)
    refused(f"'lp' is stored {cause}", tmp_path)


@pytest.mark.parametrize("trace", [False, True])
@pytest.mark.parametrize("number", [2, 3])
def test_zarrs_consolidated_metadata_is_never_used(tmp_path, load, number, trace):
    import zarr

    root = zarr.open_group(tmp_path, mode="a", zarr_format=number)
    root.create_array("posterior/x", data=ar1(2, 9), **DIMS[number])
    if trace:
        root.create_array("_sampling_state/draw_idx", data=np.full(2, 9))
        root.create_array("_sampling_state/tuning_steps", data=np.array(0))
    for group in ("posterior", ""):
        zarr.consolidate_metadata(tmp_path, path=group, zarr_format=number)
    for group in ("posterior", ""):
        header = tmp_path / group / (".zmetadata" if number == 2 else "zarr.json")
        text, found = re.subn(r'"(blosc|zstd)"', '"pickle"', header.read_text())
        assert found
        header.write_text(text)
    np.testing.assert_array_equal(load(tmp_path).posterior["x"], ar1(2, 9))


def test_a_name_that_zarr_would_take_for_a_path(tmp_path, refused):
    WRITERS["zarr2"](single(ar1(2, 9)), tmp_path / "a")
    (tmp_path / "a/posterior/x").rename(tmp_path / "a/posterior/y\\x")
    refused("backslash", tmp_path / "a")


@pytest.mark.parametrize("how", ["link", "external", "virtual", "filter"])
def test_hdf5_opens_no_other_file_and_runs_no_unknown_filter(tmp_path, refused, how):
    path, other = tmp_path / "a.nc", str(tmp_path / "b.nc")
    for each in (path, other):
        WRITERS["h5netcdf"](single(ar1(2, 9)), each)
    with h5py.File(path, "a") as file:
        group = file["posterior"]
        if how == "link":
            group["y"] = h5py.ExternalLink(other, "posterior/x")
        elif how == "external":
            group.create_dataset("y", (2, 9), "f8", external=[(other, 0, 144)])
        elif how == "virtual":
            layout = h5py.VirtualLayout((2, 9), "f8")
            layout[:] = h5py.VirtualSource(other, "posterior/x", (2, 9))
            group.create_virtual_dataset("y", layout)
        else:
            group.create_dataset("y", (2, 9), "f8", compression=40_000, allow_unknown_filter=True)
    refused("'y' (is a link|is stored in other files|needs HDF5 filter 40000)", path)


def test_zarr_with_a_damaged_chunk(tmp_path, refused):
    WRITERS["zarr3"](single(ar1()), tmp_path / "a")
    (tmp_path / "a/posterior/x/c/0/0").write_bytes(b"half")
    refused("truncated or damaged", tmp_path / "a")


@pytest.mark.slow
@pytest.mark.parametrize("writer", ["zarr2", "zarr3"])
@pytest.mark.parametrize("inside", [("no suffix", "."), (".", "no suffix")])
def test_zipped_zarr(tmp_path, written, load, either_way, writer, inside):
    path, expected = written(writer, usual)
    draws = load(shutil.make_archive(tmp_path / "a", "zip", path.parent / inside[0], inside[1]))
    for name, array in expected.posterior.items():
        np.testing.assert_array_equal(draws.posterior[name], array)
    assert draws.coords["school"].tolist() == expected.coords["school"].tolist()
    assert "diverging" in draws.sample_stats


def test_zipped_zarr_over_the_limit(tmp_path, refused, monkeypatch):
    WRITERS["zarr3"](single(ar1()), tmp_path / "a")
    (tmp_path / "a/posterior/x/c/0/0").write_bytes(bytes(10**7))
    with monkeypatch.context() as patch:
        patch.setenv("CHAINSTOP_SIZE_LIMIT_GB", "0.1")
        refused(
            "Unpacked, .* size limit", shutil.make_archive(tmp_path / "b", "zip", tmp_path / "a")
        )
    _edit(tmp_path / "a/posterior/x/zarr.json", shape=[4, 10**13])
    refused("declares .* size limit", shutil.make_archive(tmp_path / "c", "zip", tmp_path / "a"))
