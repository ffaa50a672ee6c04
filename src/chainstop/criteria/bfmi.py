"""``minBFMI``: how well a Hamiltonian sampler moves between levels of energy."""

from typing import Any

import numpy as np

from chainstop.criteria.criterion import Criterion, Hopeless
from chainstop.criteria.divergences import hamiltonian_statistic
from chainstop.stats.energy import LOW_BFMI, bfmi
from chainstop.wording import number

#: To be hopeless, each half of a run must have this many draws,
_LEAST_DRAWS = 100
#: and some chain's E-BFMI must be under this share of the limit in both halves.
_FAR_UNDER = 0.6


def bfmi_by_chain(idata: Any) -> Any:
    energy = hamiltonian_statistic(idata, "energy")
    return energy["chain"].copy(data=bfmi(energy.values))


def _hopeless(idata: Any, least: float) -> Hopeless | None:
    energy = hamiltonian_statistic(idata, "energy").values
    if energy.shape[1] < 2 * _LEAST_DRAWS:
        return None
    first, second = np.array_split(energy, 2, axis=1)
    better = np.maximum(bfmi(first), bfmi(second))
    if better.min() < _FAR_UNDER * least:
        message = (
            f"E-BFMI is {bfmi(energy).min():.2f}, far under minBFMI={number(least)} in both "
            "halves of the run, so more draws cannot make it pass. Reparameterise."
        )
        return Hopeless(message, "energy")
    return None


MIN_BFMI = Criterion(
    "minBFMI",
    bfmi_by_chain,
    above=LOW_BFMI,
    inclusive=True,
    nonnegative=True,
    default=False,
    costly=True,
    hopeless=_hopeless,
    description="smallest E-BFMI of a chain: how well it moves between energy levels",
    meaning="mixing of the energy",
    shortfall="the sampler explores the tails slowly (E-BFMI {value}, where {limit} is needed)",
    rank=20,
)
