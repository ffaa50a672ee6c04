"""Time to a checked posterior on the everyday models, beside ``pm.sample``'s 1,000 draws.

Each run has a process of its own, forked once the libraries are imported, and is timed from the
call to the result. So each compiles its model, with PyTensor's disk cache already filled, as a
script does from its second run on. Both sides have 4 chains, the same cores and the same seed.
"""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from multiprocessing.connection import Connection
from statistics import median
from typing import Any

import everyday

import chainstop
from chainstop.stats.layout import available_cores
from speed.measuring import Row

#: A run is cut off at this many times its peer's time, which leaves any lower median as it is.
PATIENCE = 3


@dataclass(frozen=True)
class Way:
    """One call. `entry` is "pm.sample", "callback", "sample" or "checkpoint"."""

    entry: str
    sampler: str

    def __call__(self, folder: str, **options: Any) -> tuple[Any, bool]:
        """The draws, and whether they passed, if they were judged."""
        import pymc as pm

        options |= {"chains": 4, "cores": min(4, available_cores()), "progressbar": False}
        # PyMC 6 is left to choose nutpie, so that our own choosing is timed too.
        if self.sampler == "pymc" or pm.__version__.startswith("5."):
            options["nuts_sampler"] = self.sampler
        if self.entry == "pm.sample":
            return pm.sample(**options), True
        if self.entry == "callback":
            stop = chainstop.Stop(progress=False)
            return pm.sample(20_000, callback=stop, **options), stop.report.converged
        if self.entry == "checkpoint":
            options["checkpoint"] = f"{folder}/fit.ckpt"
        idata = chainstop.sample(progress=False, **options)
        return idata, chainstop.Report.from_idata(idata).converged


#: By name: the title, our way, its peer, and the most that the median ratio may be.
ROWS = {
    "sample": (
        "`sample()` beside `pm.sample()`, on nutpie",
        *(Way("sample", "nutpie"), Way("pm.sample", "nutpie"), 1.0),
    ),
    "callback": (
        "`callback=Stop()` beside PyMC's own NUTS",
        *(Way("callback", "pymc"), Way("pm.sample", "pymc"), 1.0),
    ),
    "checkpoint": (
        "`checkpoint=` beside none, on nutpie",
        *(Way("checkpoint", "nutpie"), Way("sample", "nutpie"), 1.05),
    ),
    "checkpoint_pymc": (
        "`checkpoint=` beside `callback=Stop()`, on PyMC's own NUTS",
        *(Way("checkpoint", "pymc"), Way("callback", "pymc"), 1.05),
    ),
}


@dataclass(frozen=True)
class Timed:
    """One run. `draws` is None if it was cut off."""

    seconds: float
    draws: int | None = None
    passed: bool = False

    def __str__(self) -> str:
        if self.draws is None:
            return f"over {self.seconds:.3g} s"
        return f"{self.seconds:.3g} s, {self.draws:,} draws{'' if self.passed else ', not passed'}"


def posterior(
    models: Sequence[str] | None = None, rows: Sequence[str] | None = None, rounds: int = 1
) -> Iterator[Row]:
    """A row for each model as it is measured, and then the median of each comparison."""
    chosen = {name: ROWS[name] for name in ROWS if name in (rows or ROWS)}
    for library in ("pymc", "nutpie", "arviz"):
        import_module(library)
    pairs: dict[str, list[tuple[Timed, Timed]]] = {name: [] for name in chosen}
    for model in models or everyday.MODELS:
        for sampler in {ours.sampler for _, ours, _, _ in chosen.values()}:
            _timed(Way("pm.sample", sampler), model, None, draws=5, tune=5)
        runs: dict[tuple[Way, int], Timed] = {}
        for name, (_, ours, peer, _) in chosen.items():
            found = [_pair(ours, peer, model, seed, runs) for seed in range(1, rounds + 1)]
            if found := sorted(filter(None, found), key=_ratio):
                pairs[name].append(middle := found[len(found) // 2])
                result = f"{'over ' * (middle[0].draws is None)}{_ratio(middle):.2f}× the time"
                yield Row(f"{name}: {model}", *map(str, middle), result, "", None)
    for name, (title, _, _, most) in chosen.items():
        if pairs[name]:
            yield _summary(title, pairs[name], most)


def _pair(
    ours: Way, peer: Way, model: str, seed: int, runs: dict[tuple[Way, int], Timed]
) -> tuple[Timed, Timed] | None:
    """Both runs, unless the peer was cut off. `runs` keeps them for later rows."""
    if (peer, seed) not in runs:
        runs[peer, seed] = _timed(peer, model, None, random_seed=seed)
    if runs[peer, seed].draws is None:
        return None
    runs[ours, seed] = _timed(ours, model, PATIENCE * runs[peer, seed].seconds, random_seed=seed)
    return runs[ours, seed], runs[peer, seed]


def _ratio(pair: tuple[Timed, Timed]) -> float:
    return pair[0].seconds / pair[1].seconds


def _summary(title: str, pairs: list[tuple[Timed, Timed]], most: float) -> Row:
    ratios = sorted(map(_ratio, pairs))
    ours, peer = (
        f"{median(run.seconds for run in side):.3g} s" for side in zip(*pairs, strict=True)
    )
    over = "over " * any(run.draws is None for run, _ in pairs)
    result = f"{median(ratios):.2f}× the time ({ratios[0]:.2f} to {over}{ratios[-1]:.2f})"
    work = f"{title}: median of {len(pairs)} models"
    return Row(work, ours, peer, result, f"{most}×", median(ratios) <= most)


def _timed(way: Way, model: str, limit: float | None, **options: Any) -> Timed:
    pipe, remote = multiprocessing.Pipe()
    with tempfile.TemporaryDirectory() as folder:
        process = multiprocessing.get_context("fork").Process(
            target=_run, args=(remote, way, model, folder), kwargs=options
        )
        process.start()
        remote.close()
        try:
            pipe.recv()
            return pipe.recv() if pipe.poll(limit) else Timed(limit)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.join()


def _run(pipe: Connection, way: Way, name: str, folder: str, **options: Any) -> None:
    os.setpgid(0, 0)
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    model = everyday.model(name)
    pipe.send(None)
    began = time.perf_counter()
    idata, passed = way(folder, model=model, **options)
    pipe.send(Timed(time.perf_counter() - began, idata["posterior"].sizes["draw"], passed))
