"""``maxDivergences`` and ``minBFMI``, from a Hamiltonian sampler's own statistics."""

from typing import Any

import numpy as np

from chainstop.criteria.criterion import Criterion
from chainstop.errors import InputError
from chainstop.stats.energy import LOW_BFMI, bfmi


def _statistic(idata: Any, name: str) -> Any:
    """One of ``sample_stats``, which has further dimensions where several samplers take turns."""
    group = getattr(idata, "sample_stats", None)
    if group is None or name not in group.data_vars:
        raise InputError(
            f"it needs {name!r} in sample_stats, which these draws lack. Only Hamiltonian "
            "samplers such as NUTS record it."
        )
    return group[name]


def divergent_fraction(idata: Any) -> float:
    diverging = _statistic(idata, "diverging").values.astype(float)
    per_draw = diverging.reshape(*diverging.shape[:2], -1).max(axis=-1)
    return float(np.minimum(per_draw, 1).mean())


def bfmi_by_chain(idata: Any) -> Any:
    energy = _statistic(idata, "energy")
    return energy["chain"].copy(data=bfmi(energy.values))


MAX_DIVERGENCES = Criterion(
    "maxDivergences",
    divergent_fraction,
    below=0.001,
    # So that maxDivergences=0 means "none".
    inclusive=True,
    default=False,
    description="fraction of the kept draws that diverged",
    costly=True,
)

MIN_BFMI = Criterion(
    "minBFMI",
    bfmi_by_chain,
    above=LOW_BFMI,
    inclusive=True,
    default=False,
    description="smallest E-BFMI of a chain: how well it moves between energy levels",
    costly=True,
)
