"""Kill checkpointed runs at random moments, and see what is lost: python benchmarks/kills.py.

Each run is killed up to eight times, and then left to end. Half of the runs write without pause,
so that most of their kills fall inside a write.
"""

from __future__ import annotations

import argparse
import logging
import multiprocessing
import os
import random
import signal
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import chainstop
from chainstop.checkpoint.format import HEAD, ROWS, Contents, read_head
from chainstop.readers import BUILT_IN, NoDrawsYet, load

#: Seconds between the writes of the runs that pause.
EVERY = 0.5
KILLS = 8
#: Seconds after which a job that has written nothing is taken to hang.
PATIENCE = 60
#: A rule that never passes, so that each run goes to its cap.
COMMON = {
    "chains": 4,
    "criteria": ["minAfactor"],
    "minAfactor": 1e9,
    "progressbar": False,
    "compute_convergence_checks": False,
    "mp_ctx": "fork",
}

Line = Callable[..., Any]


def lines() -> dict[str, Line]:
    """Each compiles its model once, so that a forked job is sampling at once."""
    import nutpie
    import pymc as pm

    with pm.Model() as smooth:
        pm.Normal("x", 1, np.logspace(-1, 1, 20))
        pm.LogNormal("scale")
    with pm.Model() as mixed:
        on = pm.Bernoulli("on", 0.4, shape=2)
        x = pm.Normal("x", on, shape=2)
        compound = pm.CompoundStep([pm.NUTS([x]), pm.BinaryGibbsMetropolis([on])])
    compiled = nutpie.compile_pymc_model(smooth)
    nutpie.compile_pymc_model = lambda *_, **__: compiled
    sample = partial(chainstop.sample, **COMMON)

    def own(model: Any, step: Any, cores: int) -> Line:
        fresh = step.sampling_state

        def line(**options: Any) -> Any:
            step.sampling_state = fresh
            return sample(300, tune=60, model=model, step=step, cores=cores, **options)

        return line

    return {
        "NUTS, one core": own(smooth, pm.NUTS(model=smooth), 1),
        "NUTS and Gibbs, two cores": own(mixed, compound, 2),
        "nutpie": partial(sample, 20_000, tune=2000, model=smooth, nuts_sampler="nutpie"),
    }


def stored(path: Path) -> Contents:
    return read_head(path).contents


def is_torn(path: Path) -> bool:
    """Whether a write had begun, and not ended."""
    contents = stored(path)
    counted = contents.shortest * len(contents.lengths) * contents.record.itemsize
    return (path / "chainstop.tmp").exists() or (path / ROWS).stat().st_size > counted


def kill_once(line: Line, path: Path, delay: float) -> float | None:
    """Kill a job `delay` seconds after its first write. Returns the age of its last, if it ran."""

    def work() -> None:
        os.setsid()
        line()

    before, deadline = stored(path).shortest, time.monotonic() + PATIENCE
    job = multiprocessing.get_context("fork").Process(target=work)
    job.start()
    while job.is_alive() and stored(path).shortest <= before and time.monotonic() < deadline:
        time.sleep(0.02)
    hung = time.monotonic() >= deadline
    time.sleep(delay)
    with suppress(ProcessLookupError):
        os.killpg(job.pid, signal.SIGKILL)
    age = time.time() - (path / HEAD).stat().st_mtime
    job.join()
    if hung:
        raise TimeoutError(f"A job wrote nothing for {PATIENCE} s.")
    if job.exitcode not in (0, -signal.SIGKILL):
        raise RuntimeError(f"A job ended with {job.exitcode}.")
    return age if job.exitcode and not stored(path).kept else None


def trial(line: Line, seed: int, tally: Counter[str]) -> float:
    """Add one run's counts to `tally`, and return the greatest age of a checkpoint at a kill."""
    delays, every, oldest, seen = random.Random(seed), EVERY * (seed % 2), 0.0, []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.ckpt")
        run = partial(line, random_seed=seed, checkpoint=path, checkpoint_every=every)
        for _ in range(KILLS):
            if (age := kill_once(run, path, delays.uniform(0, every or 0.3))) is None:
                break
            tally.update(kills=1, torn=is_torn(path))
            oldest = max(oldest, age)
            try:
                seen.append(load([path], BUILT_IN).posterior["x"])
            except NoDrawsYet:
                tally.update(tuning=1)
        x = run()["posterior"]["x"].values
    tally.update(changed=sum(not np.array_equal(x[:, : old.shape[1]], old) for old in seen))
    tally.update(same=np.array_equal(x, line(random_seed=seed)["posterior"]["x"]))
    return oldest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="?", type=int, default=2, help="for each sampler")
    parser.add_argument("--only", default="", help="a part of the name of the samplers to run")
    arguments = parser.parse_args()
    runs = arguments.runs
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    print(
        "| Sampler | Kills | In tuning | In a write | Kills that changed a stored draw "
        f"| Oldest checkpoint, at {EVERY} s | Same as unbroken |\n|---|--:|--:|--:|--:|--:|--:|"
    )
    for name, line in lines().items():
        if arguments.only not in name:
            continue
        line(random_seed=0)
        tally: Counter[str] = Counter()
        oldest = max(trial(line, seed, tally) for seed in range(runs))
        counts = " | ".join(str(tally[key]) for key in ("kills", "tuning", "torn", "changed"))
        print(f"| {name} | {counts} | {oldest:.2f} s | {tally['same']} of {runs} |", flush=True)


if __name__ == "__main__":
    main()
