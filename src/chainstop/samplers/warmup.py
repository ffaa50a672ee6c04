"""Whether a warm-up has gone on for long enough. docs/warmup.md has the method and its trials."""

from collections.abc import Collection, Sequence

import numpy as np

from chainstop.draws.convert import standard_stats
from chainstop.samplers.protocol import Block
from chainstop.stats import rhat
from chainstop.stats.arrays import Floats

#: On PyMC's own samplers: the least draws, how many are added at a time, and the most.
PYMC_LEAST, PYMC_STEP, PYMC_MOST = 300, 100, 2000
#: The draws that ``pm.sample`` tunes for unless it is told otherwise, on any sampler but nutpie.
USUAL_TUNE = 1000
#: The most draws that are discarded while chains settle at a previous run's last draws.
MOST_SETTLING = 200
#: The last two thirds of warm-up are judged, up to this many draws. They are about the draws
#: from which PyMC and nutpie learn their scales.
WINDOW = 300
#: Half chains agree if they differ no more than this many independent draws each would, by a
#: chance of `_CHANCE` in any of the scalars.
_EFFECTIVE_DRAWS, _CHANCE = 6, 0.05
#: The greatest factor between the typical step sizes of any two half chains.
_STEP_FACTOR = 2.0
#: The greatest factor between the log density's range in the window and in its second half.
_RANGE_FACTOR = 3.0


def has_settled(warmup: Block, free: Collection[str]) -> bool:
    """Whether the half chains at the end of `warmup` agree in place, spread and step size.

    This decides only how efficient the kept draws will be. They are judged like any others.

    Args:
        free: The continuous free variables. Any that the block lacks are passed over.
    """
    recent = warmup.take(slice(-min(WINDOW, 2 * warmup.length // 3), None))
    stats = standard_stats(recent.sample_stats)
    continuous = [x for name, x in recent.posterior.items() if name in free]
    discrete = [x for x in recent.posterior.values() if x.dtype.kind in "biu"]
    if "step_size" in stats:
        if _steps_differ(stats["step_size"]):
            return False
    elif any(np.any(np.ptp(x, axis=1) == 0) for x in continuous):
        return False  # every proposal was refused, which R-hat may be unable to see
    log_density = [stats["lp"]] if "lp" in stats else []
    return not (
        any(map(_arrived_late, log_density))
        or _chains_differ([*log_density, *continuous, *discrete])
    )


def _arrived_late(lp: Floats) -> bool:
    """A few distant draws spoil the learnt scales, though they hardly change a rank statistic."""
    with np.errstate(all="ignore"):
        whole, late = (np.ptp(x, axis=(0, 1)) for x in (lp, lp[:, lp.shape[1] // 2 :]))
        return bool(np.any(whole > _RANGE_FACTOR * late))


def _steps_differ(step_sizes: Floats) -> bool:
    """A step size follows the learnt scales, so this also sees a chain that has learnt others."""
    with np.errstate(all="ignore"):
        halves = np.array_split(np.log(step_sizes), 2, axis=1)
        typical = np.concatenate([half.mean(axis=1) for half in halves])
        return bool(np.any(np.ptp(typical, axis=0) > np.log(_STEP_FACTOR)))


def _chains_differ(variables: Sequence[Floats]) -> bool:
    """Whether any R-hat is too great for chance. That of a constant is NaN, and does not count.

    With m half chains of n effective draws each, n(R-hat² - 1) is about χ²(m - 1)/(m - 1). So the
    limit rises with more scalars and with fewer chains.
    """
    from scipy.special import chdtri

    scalars = sum(x[0, 0].size for x in variables)
    if not scalars:
        return False
    freedom = 2 * len(variables[0]) - 1
    limit = np.sqrt(1 + chdtri(freedom, _CHANCE / scalars) / freedom / _EFFECTIVE_DRAWS)
    return any(np.any(rhat(x) > limit) for x in variables)
