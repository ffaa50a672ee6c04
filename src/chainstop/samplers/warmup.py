"""Whether a warm-up has gone on for long enough. docs/warmup.md has the method and its trials."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from chainstop.arrays import Floats
from chainstop.draws.convert import standard_stats
from chainstop.samplers.protocol import Block
from chainstop.stats import rhat

#: On PyMC's own samplers: the least draws, how many are added at a time, and the most.
PYMC_LEAST, PYMC_STEP, PYMC_MOST = 300, 100, 2000
#: On nutpie: the draws of the first attempt, and of all attempts, after which none follows.
NUTPIE_FIRST, NUTPIE_ENOUGH = 150, 1000
#: The most draws of each chain, at the end of warm-up, that are judged.
WINDOW = 150
#: The greatest R-hat of the log density, and of any one scalar.
_LP_RHAT, _RHAT = 1.1, 1.3
#: The factor by which step sizes may differ between chains, and between the window's halves.
_STEP_SPREAD, _STEP_CHANGE = 2.0, 1.5
#: The factor by which a scalar's scale may differ between the window's halves.
_SCALE_CHANGE = 3.0


def has_settled(warmup: Block, free: Collection[str]) -> bool:
    """Whether the chains agree at the end of `warmup`, and their steps and scales are steady.

    This decides only how efficient the kept draws will be. They are judged like any others.

    Args:
        free: The continuous free variables. Any that the block lacks are passed over.
    """
    recent = warmup.take(slice(-min(WINDOW, warmup.length // 2), None))
    stats = standard_stats(recent.sample_stats)
    parts = [x.reshape(*x.shape[:2], -1) for name, x in recent.posterior.items() if name in free]
    # NaN, as of a constant, is no evidence against, so each test asks whether a limit is passed.
    with np.errstate(all="ignore"):
        if "lp" in stats and np.any(rhat(stats["lp"]) > _LP_RHAT):
            return False
        if "step_size" in stats and _steps_differ(np.log(stats["step_size"])):
            return False
        return not any(np.any(rhat(x) > _RHAT) or _scales_differ(x) for x in parts)


def _steps_differ(log_steps: Floats) -> bool:
    first, second = (half.mean(axis=1) for half in np.array_split(log_steps, 2, axis=1))
    between_chains = np.ptp(second, axis=0) > np.log(_STEP_SPREAD)
    return bool(
        np.any(between_chains | (abs((second - first).mean(axis=0)) > np.log(_STEP_CHANGE)))
    )


def _scales_differ(x: Floats) -> bool:
    halves = np.array_split(x, 2, axis=1)
    first, second = (np.subtract(*np.quantile(half, [0.9, 0.1], axis=(0, 1))) for half in halves)
    return bool(np.any(abs(np.log(second / first)) > np.log(_SCALE_CHANGE)))
