"""The stopping rules that are compared. Each reads the same draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from calibration.samplers import Block
from calibration.targets import Target
from chainstop import stats
from chainstop.draws import Draws
from chainstop.runs.live import LiveRun
from chainstop.settings.parsing import Settings, parse_settings


class Stream:
    """One run of a target's sampler, extended as far as any rule asks."""

    def __init__(self, target: Target, blocks: Iterator[Block]) -> None:
        self.target, self._blocks = target, blocks
        self._x, self._lp = next(blocks)

    def draws(self, start: int, stop: int) -> Draws:
        if stop > self._x.shape[1]:
            parts = [(self._x, self._lp)]
            while sum(x.shape[1] for x, _ in parts) < max(stop, 1.1 * self._x.shape[1]):
                parts.append(next(self._blocks))
            self._x = np.concatenate([x for x, _ in parts], axis=1)
            if self._lp is not None:
                self._lp = np.concatenate([lp for _, lp in parts], axis=1)
        return Draws(
            {"x": self._x[:, start:stop]},
            {} if self._lp is None else {"lp": self._lp[:, start:stop]},
            ensemble=np.zeros(len(self._x), dtype=int) if self.target.walkers else None,
            auto_burn=not self.target.tuned,
        )

    def values(self, start: int, stop: int) -> np.ndarray:
        return self.draws(start, stop).posterior["x"]


@dataclass(frozen=True)
class Halt:
    """A rule stopped after `total` draws and keeps those from `burn`.

    `margin` is the margin of error that it stated, if it states one.
    """

    burn: int
    total: int
    margin: float | None = None


@cache
def settings_for(**keywords: Any) -> Settings:
    return parse_settings({**keywords, "progress": False})


def chainstop_rule(stream: Stream, **keywords: Any) -> Halt | None:
    live = LiveRun(settings_for(**keywords), stream.draws(0, 0), max_draws=stream.target.cap)
    while not live.stopped_by:
        block = stream.draws(live.length, live.length + 500)
        live.feed(block.posterior, block.sample_stats)
    if live.stopped_by != "criteria":
        return None
    cut, known = live.schedule.cut, live.schedule.streaks.outcomes.known
    margin = known["maxError"][live.length - cut].value if "maxError" in known else None
    return Halt(cut, live.length, margin)


def emcee_tutorial(stream: Stream) -> Halt | None:
    """Every 100 steps: N > 100τ and τ changed by under 1%, for all parameters. Drops 2τ."""

    @cache
    def tau(n: int, column: int) -> float:
        return stats.autocorr_time(stream.values(0, n)[..., column])

    def fails(n: int, column: int) -> bool:
        now = tau(n, column)
        return not (100 * now < n and abs(tau(n - 100, column) - now) / now < 0.01)

    columns = list(range(stream.values(0, 1).shape[2]))
    for n in range(200, stream.target.cap + 1, 100):
        failed = next((column for column in columns if fails(n, column)), None)
        if failed is None:
            return Halt(max(0, int(2 * max(tau(n, column) for column in columns))), n)
        columns.sort(key=failed.__ne__)  # it is the likeliest to fail again
    return None


def zeus_callback(stream: Stream) -> Halt | None:
    """Every 100 steps, on the second half: N > 10τ and τ changed by under 1%, for the mean τ.

    zeus estimates τ with the chains joined end to end.
    """
    previous = np.inf
    for n in range(100, stream.target.cap + 1, 100):
        x = stream.values(n // 2, n)
        tau = stats.autocorr_time(x.reshape(1, -1, x.shape[2])).mean()
        if 10 * tau < n and abs(previous - tau) / tau < 0.01:
            return Halt(n // 2, n)
        previous = tau
    return None


RULES: dict[str, Callable[[Stream], Halt | None]] = {
    "chainstop": chainstop_rule,
    "strict": partial(chainstop_rule, preset="strict"),
    "lean": partial(chainstop_rule, preset="lean"),
    "radvel": partial(chainstop_rule, preset="radvel"),
    "stan": partial(chainstop_rule, preset="stan"),
    "emcee": emcee_tutorial,
    "zeus": zeus_callback,
    "fixed": lambda _: Halt(0, 1000),
}
