"""Geweke's (1992) test that a chain's start and end have the same mean."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import chainstop
from chainstop_coda._series import Floats, as_series, corrected, require_fractions, spectrum0

#: Past this z a p-value nears underflow, and the correction would change z by little.
_FAR = 30


def geweke(x: ArrayLike, first: float = 0.1, last: float = 0.5) -> Any:
    """The z-score of each chain of ``(chain, draw, ...)``, as ``(chain, ...)``: ``geweke.diag``.

    It compares the mean of the `first` fraction of the draws with that of the `last`.
    """
    require_fractions(first=first, last=last)
    if first + last > 1:
        raise chainstop.ChainstopError("first and last overlap: they add up to more than 1.")
    series, shape = as_series(x)
    n = len(series)
    start = series[: math.ceil(1 + first * (n - 1))]
    end = series[math.floor(n - last * (n - 1)) - 1 :]
    with np.errstate(all="ignore"):
        error = np.sqrt(spectrum0(start) / len(start) + spectrum0(end) / len(end))
        z = (start.mean(axis=0) - end.mean(axis=0)) / error
    return z.reshape(shape)[()]


def _corrected_z(stats: chainstop.Stats) -> Floats:
    """The |z| that would be as surprising in one test as each scalar's worst is among them all."""
    from scipy.special import ndtr, ndtri

    z = abs(geweke(stats.values))
    return np.where(z > _FAR, z, abs(ndtri(corrected(2 * ndtr(-z)) / 2))).max(axis=0)


MAX_GEWEKE = chainstop.Criterion(
    "maxGeweke",
    _corrected_z,
    below=1.96,
    default=False,
    description="largest Geweke |z|, corrected for the number of chains and scalars",
    costly=True,
)
