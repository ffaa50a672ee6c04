"""The statistics and the command line, beside emcee's and ArviZ's."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from timeit import timeit
from typing import Any

import arviz as az
import emcee
import numpy as np
import xarray as xr

import chainstop
from chainstop.stats.compiled import compile_all
from chainstop.testing import ar1
from speed.tables import print_header, print_row

#: Chains, draws, scalars and τ.
SHAPES = [(4, 2000, 1000, 2), (4, 20_000, 50, 30), (40, 9000, 12, 60)]
DIMS = ("chain", "draw", "scalar")
SUMMARY = "import sys, arviz as az; print(az.summary(az.from_netcdf(sys.argv[1])))"
ROUNDS = 3


def measure() -> None:
    compile_all()
    print_header("Work", "Beside", "Time", "Times faster")
    arrays = {
        f"{chains}×{draws:,}×{scalars:,} (τ={tau})": _draws(chains, draws, scalars, tau)
        for chains, draws, scalars, tau in SHAPES
    }
    for shape, x in arrays.items():
        ours = partial(chainstop.stats.autocorr_time, x)
        peer = partial(emcee.autocorr.integrated_time, x.swapaxes(0, 1).copy(), tol=0)
        np.testing.assert_allclose(ours(), peer(), rtol=1e-8)
        _compare(f"`autocorr_time`, {shape}", "emcee's", ours, peer)
    for shape, x in arrays.items():
        ours = partial(chainstop.stats.summary, x)
        peer = partial(_arviz_summary, xr.Dataset({"x": (DIMS, x)}))
        np.testing.assert_allclose(list(ours().values()), peer(), rtol=1e-6)
        _compare(f"`summary`, {shape}", "ArviZ's R-hat, bulk and tail ESS", ours, peer)
    with TemporaryDirectory() as folder:
        path = Path(folder, "small.nc")
        posterior = xr.Dataset({"x": (DIMS, _draws(4, 1000, 10, 1))})
        posterior.to_netcdf(path, group="posterior", engine="h5netcdf")
        ours, peer = (
            partial(subprocess.run, [sys.executable, *words, path], check=True, capture_output=True)
            for words in (["-m", "chainstop", "check"], ["-c", SUMMARY])
        )
        work = "`chainstop check`, 4×1,000×10 netCDF"
        _compare(work, "A script that prints `az.summary`", ours, peer)


def _draws(chains: int, draws: int, scalars: int, tau: float) -> np.ndarray:
    return ar1(chains=chains, draws=draws, shape=(scalars,), tau=tau, seed=0)


def _arviz_summary(data: xr.Dataset) -> list[Any]:
    # ArviZ 1.x takes its tails from the credible interval unless told otherwise.
    tails = az.ess(data, method="tail", prob=(0.05, 0.95))
    return [result["x"] for result in (az.rhat(data), az.ess(data, method="bulk"), tails)]


def _compare(work: str, beside: str, ours: Callable[[], Any], peer: Callable[[], Any]) -> None:
    """The two sides take turns, since a machine's speed wanders."""
    rounds = [(timeit(ours, number=1), timeit(peer, number=1)) for _ in range(ROUNDS)]
    seconds, gain = median(own for own, _ in rounds), median(other / own for own, other in rounds)
    print_row(work, beside, f"{seconds:.2g} s", f"{gain:.1f}")
