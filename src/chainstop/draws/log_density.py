"""The log density of some draws, whichever sign it was stored with."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from chainstop.arrays import Floats
from chainstop.draws import Draws

#: The draws of each chain from which the sign is told.
_FIRST = 200


def read_log_density(draws: Draws, start: int, stop: int) -> Floats | None:
    """The ``(chain, draw)`` log density from `start` to `stop`, if the sampler recorded it."""
    lp = draws.sample_stats.get("lp")
    if lp is None or len(lp.shape) != 2:
        return None
    values = np.asarray(lp[:, start:stop], dtype=float)
    negated = draws.library == "numpyro" and lp_is_potential(draws.sample_stats)
    return -values if negated else values


def lp_is_potential(stats: Mapping[str, Any]) -> bool:
    """Whether ``lp`` is minus the log density, as PyMC stores it from NumPyro.

    The energy is then never below ``lp``, and rises with it.
    """
    if "lp" not in stats or "energy" not in stats or stats["lp"].shape != stats["energy"].shape:
        return False
    lp, energy = (np.asarray(stats[name][:, :_FIRST], float) for name in ("lp", "energy"))
    with np.errstate(invalid="ignore"):
        return bool(lp.size and np.all(energy >= lp) and np.sum((lp - lp.mean()) * energy) > 0)
