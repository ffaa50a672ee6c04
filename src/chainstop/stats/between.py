"""Comparing chains by their means and variances (Ford 2006)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chainstop.stats.arrays import Floats, Ints
from chainstop.stats.guard import Exponents, scaled
from chainstop.stats.layout import per_scalar, vecdot
from chainstop.stats.moments import Moments

#: A single chain is compared with itself, cut in this many parts.
PARTS = 4


def gelman_rubin(x: ArrayLike) -> Any:
    """sqrt(V/W) of ``(chain, draw, ...)``. A single chain is cut in four."""
    return per_scalar(lambda block: _of_draws(block)[0], x)


def tz(x: ArrayLike) -> Any:
    """Ford's count of independent draws, m·n·min(V/B, 1). A single chain is cut in four."""
    return per_scalar(lambda block: _of_draws(block)[1], x)


def _of_draws(x: Floats) -> Floats:
    scalars, chains, draws = x.shape
    if chains == 1:
        x = x[..., : draws - draws % PARTS].reshape(scalars, PARTS, draws // PARTS)
    if x.shape[-1] < 2:
        return np.full((2, scalars), np.nan)
    moments = Moments.of(x)
    return compare(moments.mean, moments.squares, moments.draws)


def compare(means: Floats, squares: Floats, sizes: Any) -> Floats:
    """Gelman-Rubin and Tz, as two rows, from ``(scalar, group)`` means and sums of squares."""
    groups = means.shape[1]
    n = np.mean(sizes)
    within = (squares / (np.asarray(sizes) - 1.0)).sum(axis=1) / groups
    apart = means - means.sum(axis=1, keepdims=True) / groups
    between = n * vecdot(apart, apart) / (groups - 1)
    pooled = (n - 1) / n * within + between / n
    return np.array([np.sqrt(pooled / within), groups * n * np.minimum(pooled / between, 1)])


def compare_ensembles(moments: Moments, members: list[Ints]) -> Floats:
    """`compare`, with the walkers of each ensemble pooled into one group."""
    means = np.stack([moments.mean[:, chains].mean(axis=1) for chains in members], axis=1)
    squares = [
        moments.squares[:, chains].sum(axis=1)
        + moments.draws * len(chains) * moments.mean[:, chains].var(axis=1)
        for chains in members
    ]
    sizes = np.array([moments.draws * len(chains) for chains in members])
    return compare(means, np.stack(squares, axis=1), sizes)


class RunningParts:
    """`compare` for a growing single chain, from running sums kept every few draws."""

    _STRIDE = 64

    def __init__(self) -> None:
        self._sums: list[Floats] = []
        self._exponent: Exponents = np.zeros(0, np.intc)

    def at(self, x: Floats, exponent: Exponents) -> Floats:
        """Gelman-Rubin and Tz of ``(scalar, draw)``, a prefix of the same run at every call."""
        if not np.array_equal(exponent, self._exponent):
            self._sums, self._exponent = [], exponent
        size = x.shape[1] // PARTS
        if size < 2:
            return np.full((2, len(x)), np.nan)
        edges = np.stack([self._upto(x, part * size) for part in range(PARTS + 1)], axis=-1)
        total, squares = np.diff(edges, axis=-1)
        return compare(total / size, np.maximum(squares - total**2 / size, 0), size)

    def _upto(self, x: Floats, stop: int) -> Floats:
        def between(start: int, end: int) -> Floats:
            y = scaled(x[:, start:end], self._exponent) - scaled(x[:, :1], self._exponent)
            return np.array([y.sum(axis=1), vecdot(y, y)])

        whole = stop // self._STRIDE
        while len(self._sums) <= whole:
            end = len(self._sums) * self._STRIDE
            self._sums.append(
                self._sums[-1] + between(end - self._STRIDE, end) if end else between(0, 0)
            )
        return self._sums[whole] + between(whole * self._STRIDE, stop)
