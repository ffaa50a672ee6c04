"""Per-chain summaries that can be joined end to end, so a check reads only its new draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from chainstop.stats.compiled import kernels
from chainstop.stats.lagged import dot
from chainstop.stats.layout import Floats, Ints, with_contiguous_series


@dataclass(frozen=True)
class Moments:
    """Summaries of `draws` draws. Each array is ``(scalar, chain)``.

    Attributes:
        origin: One of the scalar's own draws, ``(scalar, 1)``. Means are measured from it, so that
            a Julian date keeps the digits that tell its chains apart.
        mean: Mean, less the origin. Not finite if any draw is not.
        squares: Sum of squared deviations from the chain's mean.
        tilt: Sum of each draw times its distance from the middle of the run.
        first, last: The chain's first and last draws.
        moves: How many draws differ from the one before.
        still: How many draws at the end equal the last one.
    """

    draws: int
    origin: Floats
    mean: Floats
    squares: Floats
    tilt: Floats
    moves: Ints
    still: Ints
    first: Floats
    last: Floats

    @classmethod
    def of(cls, x: Floats, origin: Floats | None = None) -> Moments:
        """Summarise ``(scalar, chain, draw)``."""
        draws = x.shape[-1]
        origin = x[:, :1, 0].copy() if origin is None else origin
        first, last = x[..., 0].copy(), x[..., -1].copy()
        if compiled := kernels("running"):
            sums, counts = np.empty((3, *first.shape)), np.empty((2, *first.shape), np.intp)
            compiled.summarise(with_contiguous_series(x), origin, sums, counts)
            return cls(draws, origin, sums[0], sums[1], sums[2], counts[0], counts[1], first, last)
        y = x - origin[..., None]
        mean = y.sum(axis=-1) / draws
        y -= mean[..., None]
        backwards = np.ones(x.shape, dtype=bool)
        np.not_equal(x[..., :0:-1], x[..., -2::-1], out=backwards[..., :-1])
        moves = backwards.sum(axis=-1) - 1
        squares = np.where(moves == 0, 0.0, dot(y, y))
        still = backwards.argmax(axis=-1) + 1
        tilt = dot(y, np.arange(draws) - (draws - 1) / 2)
        return cls(draws, origin, mean, squares, tilt, moves, still, first, last)

    def extended(self, x: Floats) -> Moments:
        """These draws followed by `x` (Chan, Golub and LeVeque 1979)."""
        new = Moments.of(x, self.origin)
        draws = self.draws + new.draws
        shift = new.mean - self.mean
        stepped = new.first != self.last
        moves = self.moves + new.moves + stepped
        squares = self.squares + new.squares + shift**2 * (self.draws * new.draws / draws)
        return Moments(
            draws,
            self.origin,
            self.mean + shift * (new.draws / draws),
            np.where(moves == 0, 0.0, squares),
            self.tilt + new.tilt + shift * (self.draws * new.draws / 2),
            moves,
            np.where((new.moves == 0) & ~stepped, self.still + new.draws, new.still),
            self.first,
            new.last,
        )

    @classmethod
    def stacked(cls, parts: Sequence[Moments]) -> Moments:
        """Summaries of the same draws of different scalars, as one."""
        names = [field.name for field in fields(cls) if field.name != "draws"]
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(parts[0].draws, **arrays)

    @property
    def pooled_mean(self) -> Floats:
        """Each scalar's mean over all chains."""
        return self.origin[:, 0] + self.mean.mean(axis=1)

    @property
    def sd(self) -> Floats:
        """Each scalar's standard deviation over all chains."""
        return np.sqrt(self.pooled_variance)

    @property
    def trend(self) -> Floats:
        """Each scalar's rise, over the whole run, of a line fitted to all chains."""
        return self.tilt.mean(axis=1) * 12 / np.float64(self.draws**2 - 1)

    @cached_property
    def pooled_variance(self) -> Floats:
        """Each scalar's variance over all chains (ddof=1)."""
        chains = self.mean.shape[1]
        total = self.squares.sum(axis=1) + self.draws * chains * self.mean.var(axis=1)
        return total / max(chains * self.draws - 1, 1)
