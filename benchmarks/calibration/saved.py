"""Healthy saved runs, which `check` should pass."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from posteriordb import DATA
from scipy import special, stats

import chainstop

JUDGES = {"chainstop": None, "strict": "strict", "stan": "stan"}
#: Yields each run with the settings that select from it.
Runs = Callable[[np.random.Generator], Iterator[tuple[Any, dict[str, Any]]]]


def _reference(chains: int, _: np.random.Generator) -> Iterator[tuple[Any, dict[str, Any]]]:
    for path in sorted((DATA / "reference_draws").glob("*.json.zip")):
        yield path, {"coords": {"chain": list(range(chains))}}


def _made(
    runs: int, make: Callable[[np.random.Generator], Any], rng: np.random.Generator
) -> Iterator[tuple[Any, dict[str, Any]]]:
    return ((make(rng), {}) for _ in range(runs))


def _independent(runs: int, *shape: int) -> Runs:
    return partial(_made, runs, lambda rng: rng.standard_normal(shape))


def _cauchy(tau: float, rng: np.random.Generator) -> np.ndarray:
    seeds = rng.integers(2**31, size=3)
    normal = [chainstop.testing.ar1(draws=10_000, tau=tau, seed=seed) for seed in seeds]
    return stats.cauchy.ppf(special.ndtr(np.stack(normal, axis=-1)))


SAVED: dict[str, Runs] = {
    "posteriordb's reference draws, 10×1,000": partial(_reference, 10),
    "posteriordb's reference draws, 4×1,000": partial(_reference, 4),
    "Independent, 4×1,000×10": _independent(30, 4, 1000, 10),
    "Independent, 4×1,000×100": _independent(10, 4, 1000, 100),
    "Independent, 4×1,000×1,000": _independent(2, 4, 1000, 1000),
    "Independent, 4×500×10": _independent(30, 4, 500, 10),
    "Independent, 2×1,000×10": _independent(30, 2, 1000, 10),
    "Cauchy tails, τ=10, 4×10,000×3": partial(_made, 5, partial(_cauchy, 10)),
}


def passes(name: str, judges: tuple[str, ...] = tuple(JUDGES)) -> dict[str, list[bool]]:
    """Whether each run passes, by rule."""
    passed: dict[str, list[bool]] = {judge: [] for judge in judges}
    for data, selection in SAVED[name](np.random.default_rng(zlib.crc32(name.encode()))):
        for judge in judges:
            passed[judge].append(chainstop.check(data, preset=JUDGES[judge], **selection).converged)
    return passed
