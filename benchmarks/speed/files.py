"""``chainstop check`` as a whole process, on small and very large files."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import dask.array as da
import xarray as xr

from speed.measuring import Row, ar1, side_by_side

CHECK = [sys.executable, "-m", "chainstop", "check"]
SUMMARY = "import sys, arviz as az; print(az.summary(az.from_netcdf(sys.argv[1])))"
#: A child's peak counts that of the process that started it, so a small one stands between.
PEAK = """
import resource, subprocess, sys
assert subprocess.run(sys.argv[1:]).returncode in (0, 1)  # a verdict, either way
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak * (1 if sys.platform == "darwin" else 1024))
"""
DIMS = ("chain", "draw", "scalar")

run = partial(subprocess.run, check=True, capture_output=True, text=True)


def small_file() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        path = Path(folder, "small.nc")
        posterior = xr.Dataset({"x": (DIMS, ar1(4, 1000, 10, 1))})
        posterior.to_netcdf(path, group="posterior", engine="h5netcdf")
        ours, peer = (
            partial(run, [*CHECK, path]),
            partial(run, [sys.executable, "-c", SUMMARY, path]),
        )
        side_by_side(ours, peer, 1)
        yield side_by_side(ours, peer, 7).faster("`chainstop check`, 4×1,000×10 netCDF", 2)


def large_files() -> Iterator[Row]:
    x = da.random.default_rng(0).standard_normal((4, 5000, 25_000), chunks=(1, 1000, 1000))
    posterior = xr.Dataset({"x": (DIMS, x)})
    writers = {
        "netCDF": partial(posterior.to_netcdf, engine="h5netcdf"),
        "Zarr": partial(posterior.to_zarr, consolidated=False),
    }
    for name, write in writers.items():
        with TemporaryDirectory() as folder:
            path = Path(folder, "large")
            write(path, group="posterior")
            began = time.perf_counter()
            output = run([sys.executable, "-c", PEAK, *CHECK, "--json", path]).stdout
            took = time.perf_counter() - began
        report, _, peak = output.strip().rpartition("\n")
        assert len(json.loads(report)["parameters"]["label"]) == x.shape[2]
        work, result = (
            f"`chainstop check`, 4×5,000×25,000 {name}",
            f"{int(peak) / 1e9:.2f} GB resident",
        )
        yield Row(
            work, f"{took:.0f} s", f"{x.nbytes / 1e9:.0f} GB", result, "1 GB", int(peak) < 1e9
        )
