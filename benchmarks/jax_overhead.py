"""The time of `chainstop.sample` over that of ``pm.sample``, for equal draws on JAX.

Run it with ``PYTHONPATH=benchmarks python -m jax_overhead [sampler ...] [--chain-method M]``.
Both sides compile at each call, and that is timed. Imports are not.
"""

from __future__ import annotations

import argparse
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import pymc as pm

import chainstop

CHAINS, TUNE = 2, 1000


@contextmanager
def blackjax_for_pymc() -> Iterator[None]:
    """Lend BlackJAX 1.7 the progress bar without which ``pm.sample`` fails on it."""
    import blackjax
    import jax

    adaptation = blackjax.window_adaptation

    def without_bar(progress_bar: bool, **options: Any) -> Any:  # noqa: ARG001
        return adaptation(**options)

    bar = SimpleNamespace(gen_scan_fn=lambda *_: jax.lax.scan)
    with mock.patch.multiple(blackjax, window_adaptation=without_bar, progress_bar=bar):
        yield


def regression(rows: int, columns: int = 20, groups: int = 30) -> Any:
    """A logistic regression with an intercept for each group."""
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=(rows, columns)), rng.integers(groups, size=rows)
    odds = np.exp(x @ rng.normal(0, 0.3, columns) + rng.normal(size=groups)[group])
    with pm.Model() as model:
        spread = pm.HalfNormal("spread")
        intercept = pm.Normal("intercept", 0, spread, shape=groups)
        logit = pm.math.dot(x, pm.Normal("slope", shape=columns)) + intercept[group]
        pm.Bernoulli("y", logit_p=logit, observed=rng.random(rows) < odds / (1 + odds))
    return model


def timed(sample: Callable[..., Any], draws: int | None, options: Any) -> tuple[Any, Any]:
    """The result, and the seconds that it took on the wall and on the CPUs."""
    began = np.array([time.perf_counter(), time.process_time()])
    idata = sample(draws, **options)
    values = np.asarray(idata["posterior"]["slope"])  # JAX may still be computing them
    return values, np.array([time.perf_counter(), time.process_time()]) - began


def compare(sampler: str, method: str, rows: int, repeats: int) -> None:
    """Print the best of `repeats` runs of each. ``pm.sample`` is spared its own checks."""
    options = {
        "model": regression(rows),
        "nuts_sampler": sampler,
        "nuts_sampler_kwargs": {"chain_method": method},
        "chains": CHAINS,
        "tune": TUNE,
        "random_seed": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    for sample in (chainstop.sample, pm.sample):  # for what a process pays only once
        timed(sample, 100, options | {"tune": 20})
    ours, theirs = [], []
    for _ in range(repeats):
        draws, seconds = timed(chainstop.sample, None, options)
        ours.append(seconds)
        expected, seconds = timed(pm.sample, draws.shape[1], options)
        theirs.append(seconds)
    print(f"{sampler}, {method}: {draws.shape[1]} draws, same: {np.array_equal(draws, expected)}")
    for clock, a, b in zip(("wall", "CPU"), np.min(ours, 0), np.min(theirs, 0), strict=True):
        print(f"  {clock}: chainstop {a:.1f} s, pm.sample {b:.1f} s, ratio {a / b:.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samplers", nargs="*", default=["numpyro", "blackjax"])
    parser.add_argument("--chain-method", default="parallel")
    parser.add_argument("--rows", type=int, default=5000)
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    import pymc.sampling.jax  # noqa: F401  # before JAX starts, so that it has enough devices

    with blackjax_for_pymc():
        for sampler in arguments.samplers:
            compare(sampler, arguments.chain_method, arguments.rows, arguments.repeats)


if __name__ == "__main__":
    main()
