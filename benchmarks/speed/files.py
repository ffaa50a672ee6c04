"""Reading and checking files, each time in a process of its own."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from speed.measuring import Row, Times, ar1, side_by_side

CHECK = [sys.executable, "-m", "chainstop", "check"]
SUMMARY = "import sys, arviz as az; print(az.summary(az.from_netcdf(sys.argv[1])))"
#: A child's peak counts that of the process that started it, so a small one stands between.
USAGE = """
import resource, subprocess, sys
assert subprocess.run(sys.argv[1:]).returncode in (0, 1)  # a verdict, either way
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""
READ = """
import pathlib, sys
from chainstop import readers
draws = readers.load(list(map(pathlib.Path, sys.argv[1:])), readers.chainstop_readers())
print(draws.chains * draws.length)
"""
READ_CSV = """
import sys, pandas as pd
print(sum(map(len, [pd.read_csv(path, comment="#", engine="c") for path in sys.argv[1:]])))
"""
STAN_HEAD = "# stan_version_major = 2\n# method = sample (Default)\n# num_samples = {}\n{}"
DIMS = ("chain", "draw", "scalar")

run = partial(subprocess.run, check=True, capture_output=True, text=True)


def used(command: Sequence[str | Path]) -> tuple[str, float, int]:
    """A process's output, CPU seconds and peak resident bytes."""
    output, _, last = run([sys.executable, "-c", USAGE, *command]).stdout.strip().rpartition("\n")
    cpu, peak = last.split()
    return output, float(cpu), int(peak)


def costs(
    work: str, commands: Sequence[Sequence[str | Path]], most: float, agree: Callable[[str], object]
) -> Iterator[Row]:
    """The CPU time and memory of our command beside the peer's, whose outputs must `agree`."""
    assert agree(used(commands[0])[0]) == agree(used(commands[1])[0])
    cpu, peaks = ([], []), ([], [])
    for turn in range(5):
        for side in (turn % 2, 1 - turn % 2):
            _, seconds, peak = used(commands[side])
            cpu[side].append(seconds)
            peaks[side].append(peak)
    yield Times(*cpu).longer(f"{work}, CPU", most)
    ours, peer = (median(side) / 1e6 for side in peaks)
    result, met = f"{ours / peer:.2f}× the memory", ours <= most * peer
    yield Row("The same", f"{ours:.0f} MB", f"{peer:.0f} MB", result, f"{most}×", met)


def stan_files() -> Iterator[Row]:
    draws, scalars = 5400, 1000
    names = ",".join(["lp__", *(f"x.{at}" for at in range(1, scalars))])
    with TemporaryDirectory() as folder:
        paths = [Path(folder, f"output_{chain}.csv") for chain in range(4)]
        for path, x in zip(paths, ar1(4, draws, scalars, 2), strict=True):
            head, foot = STAN_HEAD.format(draws, names), "#  Elapsed Time: 1 seconds (Total)"
            np.savetxt(path, x, "%.6g", ",", header=head, footer=foot, comments="")
        commands = [[sys.executable, "-c", script, *paths] for script in (READ, READ_CSV)]
        yield from costs("Reading four CmdStan files of 50 MB", commands, 1.2, int)


def text_column() -> Iterator[Row]:
    draws, scalars = 26_700, 100
    with TemporaryDirectory() as folder:
        table = pd.DataFrame(ar1(4, draws, scalars, 2).reshape(-1, scalars)).add_prefix("x")
        table.insert(0, "chain", np.arange(4).repeat(draws))
        paths = [Path(folder, "labelled.csv"), Path(folder, "plain.csv")]
        for path, frame in zip(paths, (table.assign(model="baseline"), table), strict=True):
            frame.to_csv(path, index=False, float_format="%.6g")
        yield from costs(
            "`chainstop check`, a 98 MB table with a text column",
            [[*CHECK, "--json", path] for path in paths],
            1.3,
            lambda report: json.loads(report)["parameters"],
        )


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
            report, _, peak = used([*CHECK, "--json", path])
            took = time.perf_counter() - began
        assert len(json.loads(report)["parameters"]["label"]) == x.shape[2]
        work, result = (
            f"`chainstop check`, 4×5,000×25,000 {name}",
            f"{peak / 1e9:.2f} GB resident",
        )
        yield Row(work, f"{took:.0f} s", f"{x.nbytes / 1e9:.0f} GB", result, "1 GB", peak < 1e9)
