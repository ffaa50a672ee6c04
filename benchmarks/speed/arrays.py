"""Statistics of draws in memory, and the cost of watching them grow."""

from __future__ import annotations

import os
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import arviz as az
import emcee
import numpy as np
import xarray as xr

import chainstop
from speed.measuring import Row, Times, ar1, seconds, side_by_side

SHAPES = [(4, 2000, 1000, 2), (4, 20_000, 50, 30), (64, 10_000, 20, 60)]
MANY_WALKERS = (40, 9000, 12, 60)


def _title(chains: int, draws: int, scalars: int, tau: float) -> str:
    return f"{chains}×{draws:,}×{scalars:,} (τ={tau})"


def autocorr() -> Iterator[Row]:
    for shape in (*SHAPES, MANY_WALKERS):
        x = ar1(*shape)
        ours = partial(chainstop.stats.autocorr_time, x)
        peer = partial(emcee.autocorr.integrated_time, x.swapaxes(0, 1).copy(), tol=0)
        np.testing.assert_allclose(ours(), peer(), rtol=1e-8)
        yield side_by_side(ours, peer, 7).faster(f"`autocorr_time`, {_title(*shape)}", 10)


def _arviz_summary(data: xr.Dataset) -> list[Any]:
    # ArviZ 1.x takes its tails from the credible interval unless told otherwise.
    tails = az.ess(data, method="tail", prob=(0.05, 0.95))
    return [result["x"] for result in (az.rhat(data), az.ess(data, method="bulk"), tails)]


def summary() -> Iterator[Row]:
    for shape in SHAPES:
        x = ar1(*shape)
        ours = partial(chainstop.stats.summary, x)
        peer = partial(_arviz_summary, xr.Dataset({"x": (("chain", "draw", "scalar"), x)}))
        np.testing.assert_allclose(list(ours().values()), peer(), rtol=1e-6)
        yield side_by_side(ours, peer, 3).faster(f"`summary`, {_title(*shape)}", 10)


def first_run() -> Iterator[Row]:
    """One call with nothing compiled, numba's start included."""
    x = ar1(*SHAPES[1])
    peer = partial(_arviz_summary, xr.Dataset({"x": (("chain", "draw", "scalar"), x)}))
    with TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        ours = seconds(partial(chainstop.stats.summary, x))
    peer()
    work = f"`summary`, {_title(*SHAPES[1])}, an installation's first call"
    yield replace(Times([ours], [seconds(peer)]).faster(work, 1), target="", met=None)


def _watch(x: np.ndarray, **settings: Any) -> chainstop.Report:
    monitor = chainstop.Monitor(progress=False, **settings)
    for start in range(0, x.shape[1], 50):
        monitor.update(x[:, start : start + 50])
    return monitor.report


def watching() -> Iterator[Row]:
    shape = (32, 20_000, 20, 60)
    x = ar1(*shape)
    by_step = x.swapaxes(0, 1).copy()
    ours = partial(_watch, x, criteria=["minAfactor", "maxArchange"], min_draws=20_000, burn=0)

    def peer() -> None:
        for n in range(50, 20_001, 50):
            emcee.autocorr.integrated_time(by_step[:n], tol=0)

    assert len(ours().history["draw"]) == 400
    times = Times([seconds(ours) for _ in range(3)], [seconds(peer)] * 3)
    yield times.faster(f"Watching τ, {_title(*shape)}", 100)


def _peak(work: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def scaling() -> Iterator[Row]:
    small = (4, 5000, 50)
    for grown, large in (("draws", (4, 50_000, 50)), ("parameters", (4, 5000, 500))):
        for fate in ("all pass", "one never passes"):
            runs = []
            for shape in (large, small):
                # A costly criterion that fails alone has to be tried again and again.
                never = {"minTailESS": 1e9} if fate != "all pass" else {}
                runs.append(partial(_watch, ar1(*shape, tau=3), min_draws=shape[1], **never))
                assert runs[-1]().converged == (not never)
            work = f"10× the {grown} of {_title(*small, 3)}, {fate}"
            yield side_by_side(*runs, 3).longer(work, 13)
            ours, peer = (_peak(run) / 1e6 for run in runs)
            result = f"{ours / peer:.1f}× the memory"
            yield Row(
                "The same", f"{ours:.0f} MB", f"{peer:.0f} MB", result, "11×", ours <= 11 * peer
            )
