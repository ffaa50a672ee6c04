"""The energy Bayesian fraction of missing information, E-BFMI (Betancourt 2016)."""

from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from chainstop.stats.arrays import Floats

#: Stan's threshold.
LOW_BFMI = 0.3
#: Statistics of PyMC's Metropolis, binary, slice and BART steps.
_OTHER_STEPS = frozenset({"accept", "p_jump", "nstep_in", "variable_inclusion"})


def only_hamiltonian(statistics: Collection[str]) -> bool:
    """Whether, going by the names of a run's statistics, no other step changes its energy."""
    return "energy" in statistics and _OTHER_STEPS.isdisjoint(statistics)


def bfmi(energy: ArrayLike) -> Floats:
    """Each chain's mean squared step in energy, over the energy's variance.

    `energy` is ``(chain, draw, ...)``. Where several samplers take turns, the lowest counts.
    """
    values = np.asarray(energy, dtype=float)
    with np.errstate(all="ignore"):
        ratio = np.square(np.diff(values, axis=1)).mean(axis=1) / values.var(axis=1, ddof=1)
    return ratio.reshape(len(values), -1).min(axis=1)
