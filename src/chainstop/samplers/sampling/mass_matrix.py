"""How widely an earlier run's draws are scattered, from which a mass matrix is made."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from chainstop.stats.arrays import Floats

#: The most draws of each chain that scales are estimated from.
MOST_DRAWS = 250
#: The least draws, of all chains together, whose estimate is trusted.
LEAST_DRAWS = 100


@dataclass(frozen=True)
class Scatter:
    """The draws of all chains, each taken about its own chain's mean.

    Chains may sit in different modes, and the distance between those is no guide to a step.

    Attributes:
        offsets: ``(draw, coordinate)``, with the chains end to end.
        moved: For each coordinate, whether it changed in any chain.
    """

    offsets: Floats
    moved: NDArray[np.bool_]

    @classmethod
    def of(cls, x: Floats) -> "Scatter":
        """The scatter of ``(chain, draw, coordinate)`` draws on the unconstrained scale."""
        offsets = x - x.mean(axis=1, keepdims=True)
        moved = (np.ptp(x, axis=1) > 0).any(axis=0)
        return cls(offsets.reshape(-1, x.shape[2]), np.asarray(moved))

    @property
    def count(self) -> int:
        """The number of draws."""
        return self.offsets.shape[0]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.offsets.shape[1]

    @property
    def variance(self) -> Floats:
        """Each coordinate's variance, which is exactly zero for one that never moved."""
        return np.where(self.moved, np.mean(self.offsets**2, axis=0), 0.0)

    @property
    def covariance(self) -> Floats:
        return self.offsets.T @ self.offsets / self.count

    @property
    def supports_dense(self) -> bool:
        """Whether there are enough draws to estimate the whole covariance."""
        return self.count >= 10 * self.size

    @property
    def shrinkage(self) -> float:
        """How far a dense matrix is moved toward its diagonal, to keep it positive definite."""
        if self.supports_dense:
            return 1e-8
        return self.size / (self.size + self.count)
