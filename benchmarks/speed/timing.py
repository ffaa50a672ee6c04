"""Wall time to a checked posterior, over that of ``pm.sample``. It needs an idle machine.

Each run has a process of its own, forked once the libraries are imported, and is timed from the
call to the result. So each compiles its model, with PyTensor's disk cache already filled, as a
script does from its second run on. Both sides have 4 chains, the same cores and the same seed.
"""

from __future__ import annotations

import multiprocessing
import time
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from itertools import product
from typing import Any

import pymc as pm

import chainstop
from chainstop.stats.layout import available_cores
from speed.models import model
from speed.tables import median_and_range, print_header, print_row

PLAIN, SAMPLE, AUTO, CALLBACK = "`pm.sample()`", "`sample()`", '`tune="auto"`', "`callback=Stop()`"
CHEAP = ["nes_logit_data", "robust_regression", "logistic"]
#: The kind of model, its sampler, the models, and the calls that are timed beside `PLAIN`.
GROUPS = [
    ("Slow", "nutpie", ["large_logistic", "large_counts", "large_hierarchy"], [SAMPLE, AUTO]),
    ("Slow", "pymc", ["large_logistic", "large_counts"], [SAMPLE, AUTO]),
    ("Cheap", "nutpie", CHEAP, [SAMPLE]),
    ("Cheap", "pymc", CHEAP, [CALLBACK]),
]


def measure(models: Sequence[str] = (), sampler: str | None = None, seeds: int = 1) -> None:
    for library in ("nutpie", "arviz"):
        import_module(library)
    ratios = defaultdict(list)
    print_header("Model", "Sampler", "Call", "Time", "Of it, sampling", "Draws", "Ratio")
    for kind, backend, names, calls in GROUPS:
        for name in names:
            if sampler not in (None, backend) or (models and name not in models):
                continue
            _in_new_process(PLAIN, name, backend, draws=5, tune=5)  # to fill the cache
            for seed, call in product(range(1, seeds + 1), (PLAIN, *calls)):
                total, sampling, draws = _in_new_process(call, name, backend, random_seed=seed)
                if call == PLAIN:
                    plain_total, plain_sampling = total, sampling
                else:
                    pair = total / plain_total, sampling / plain_sampling
                    ratios[kind, backend, call].append(pair)
                cells = f"{total:.1f} s", f"{sampling:.1f} s", f"{draws:,}"
                print_row(name, backend, call, *cells, f"{total / plain_total:.2f}")
    print_header("Models", "Sampler", "Call", "Wall time over `pm.sample`'s", "Sampling alone")
    for key, pairs in ratios.items():
        print_row(*key, *map(median_and_range, zip(*pairs, strict=True)))


def _in_new_process(*arguments: str, **options: Any) -> tuple[float, float, int]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(_run, *arguments, **options).result()


def _run(call: str, name: str, sampler: str, **options: Any) -> tuple[float, float, int]:
    """The seconds that a call takes, those of them that it samples for, and its draws."""
    options |= {"model": model(name), "nuts_sampler": sampler, "progressbar": False}
    options |= {"chains": 4, "cores": min(4, available_cores())}
    began = time.perf_counter()
    if call == PLAIN:
        idata = pm.sample(**options)
    elif call == CALLBACK:
        idata = pm.sample(20_000, callback=chainstop.Stop(progress=False), **options)
    else:
        idata = chainstop.sample(tune="auto" if call == AUTO else None, progress=False, **options)
    seconds, posterior = time.perf_counter() - began, idata["posterior"]
    return seconds, posterior.attrs["sampling_time"], posterior.sizes["draw"]
