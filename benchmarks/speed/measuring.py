"""Timing two pieces of work side by side, and the row that results."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

import numpy as np
from scipy.signal import lfilter


@dataclass(frozen=True)
class Row:
    work: str
    ours: str
    peer: str
    result: str
    target: str
    met: bool | None


@dataclass(frozen=True)
class Times:
    """Seconds for each round."""

    ours: list[float]
    peer: list[float]

    @property
    def ratios(self) -> list[float]:
        return [ours / peer for ours, peer in zip(self.ours, self.peer, strict=True)]

    def faster(self, work: str, least: float) -> Row:
        gains = [1 / ratio for ratio in self.ratios]
        return self._row(work, gains, "{:.1f}", "× faster", f"{least}×", median(gains) >= least)

    def slower(self, work: str, most: float) -> Row:
        costs = [100 * (ratio - 1) for ratio in self.ratios]
        return self._row(work, costs, "{:+.1f}", "%", f"+{most}%", median(costs) <= most)

    def longer(self, work: str, most: float) -> Row:
        met = median(self.ratios) <= most
        return self._row(work, self.ratios, "{:.1f}", "× the time", f"{most}×", met)

    def _row(
        self, work: str, figures: list[float], form: str, unit: str, target: str, met: bool
    ) -> Row:
        middle, low, high = (form.format(pick(figures)) for pick in (median, min, max))
        result = middle + unit + (f" ({low} to {high})" if len(figures) > 1 else "")
        ours, peer = (f"{median(times):.3g} s" for times in (self.ours, self.peer))
        return Row(work, ours, peer, result, target, met)


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def side_by_side(ours: Callable[[], object], peer: Callable[[], object], rounds: int) -> Times:
    """Time both in each round, taking turns to go first. The caller has warmed them up."""
    times = Times([], [])
    for at in range(rounds):
        pairs = [(times.ours, ours), (times.peer, peer)]
        for record, work in reversed(pairs) if at % 2 else pairs:
            record.append(seconds(work))
    return times


def ar1(chains: int, draws: int, scalars: int, tau: float, seed: int = 0) -> np.ndarray:
    """Stationary ``(chain, draw, scalar)`` draws with unit variance."""
    rng, phi = np.random.default_rng(seed), (tau - 1) / (tau + 1)
    noise = rng.standard_normal((chains, draws, scalars))
    noise[:, 1:] *= np.sqrt(1 - phi**2)
    return np.ascontiguousarray(lfilter([1], [1, -phi], noise, axis=1))
