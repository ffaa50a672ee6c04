"""Per-chain summaries that can be joined end to end, so a check reads only its new draws."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from chainstop.stats.arrays import Bools, Floats, Ints
from chainstop.stats.guard import LARGEST, SMALLEST, Exponents, exponent_of, scaled
from chainstop.stats.lagged import dot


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
        exponent: `mean`, `squares` and `tilt` are those of the draws over two to this power,
            ``(scalar,)``. It is 0 unless their squares would overflow or vanish.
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
    exponent: Exponents

    @classmethod
    def of(cls, x: Floats, origin: Floats | None = None) -> "Moments":
        """Summarise ``(scalar, chain, draw)``."""
        origin = x[:, :1, 0].copy() if origin is None else origin
        mean, squares, tilt, moves, still = _summaries(x, origin)
        exponent = np.zeros(len(x), np.intc)
        size = (squares + mean * mean).sum(axis=1)
        if not (size.min(initial=1) > SMALLEST and size.max(initial=1) < LARGEST):
            odd = ~(size < LARGEST) | (size <= SMALLEST) & _strays(mean, moves)
            if odd.any():
                exponent[odd] = exponent_of(np.hstack([x[odd].reshape(odd.sum(), -1), origin[odd]]))
                again = _summaries(*(scaled(part[odd], exponent[odd]) for part in (x, origin)))
                mean[odd], squares[odd], tilt[odd] = again[:3]
        first, last = x[..., 0].copy(), x[..., -1].copy()
        return cls(x.shape[-1], origin, mean, squares, tilt, moves, still, first, last, exponent)

    def extended(self, x: Floats) -> "Moments":
        """These draws followed by `x` (Chan, Golub and LeVeque 1979)."""
        old, new = self, Moments.of(x, self.origin)
        if (old.exponent != new.exponent).any():
            # Draws that all equal the origin fit any exponent.
            least = np.minimum(old.exponent, new.exponent)
            asked = (np.where(_strays(m.mean, m.moves), m.exponent, least) for m in (old, new))
            exponent = np.maximum(*asked)
            old, new = old._with_exponent(exponent), new._with_exponent(exponent)
        draws = old.draws + new.draws
        shift = new.mean - old.mean
        stepped = new.first != old.last
        moves = old.moves + new.moves + stepped
        squares = old.squares + new.squares + shift**2 * (old.draws * new.draws / draws)
        return Moments(
            draws,
            old.origin,
            old.mean + shift * (new.draws / draws),
            np.where(moves == 0, 0.0, squares),
            old.tilt + new.tilt + shift * (old.draws * new.draws / 2),
            moves,
            np.where((new.moves == 0) & ~stepped, old.still + new.draws, new.still),
            old.first,
            new.last,
            old.exponent,
        )

    def _with_exponent(self, exponent: Exponents) -> "Moments":
        change = exponent - self.exponent
        mean, tilt = scaled(self.mean, change), scaled(self.tilt, change)
        squares = scaled(self.squares, 2 * change)
        return replace(self, mean=mean, squares=squares, tilt=tilt, exponent=exponent)

    @classmethod
    def stacked(cls, parts: Sequence["Moments"]) -> "Moments":
        """Summaries of the same draws of different scalars, as one."""
        names = [field.name for field in fields(cls) if field.name != "draws"]
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(parts[0].draws, **arrays)

    @property
    def pooled_mean(self) -> Floats:
        """Each scalar's mean over all chains."""
        return self.origin[:, 0] + np.ldexp(self.mean.mean(axis=1), self.exponent)

    @property
    def sd(self) -> Floats:
        """Each scalar's standard deviation over all chains."""
        return np.ldexp(np.sqrt(self.pooled_variance), self.exponent)

    @property
    def constant(self) -> Bools:
        """Which scalars have one value, within rounding, as a correlation matrix's diagonal has."""
        return self.sd <= 2 * np.finfo(float).eps * abs(self.origin[:, 0])

    @property
    def trend(self) -> Floats:
        """Each scalar's rise, over the whole run, of a line fitted to all chains."""
        return np.ldexp(self.tilt.mean(axis=1) * 12 / np.float64(self.draws**2 - 1), self.exponent)

    @cached_property
    def pooled_variance(self) -> Floats:
        """Each scalar's variance over all chains (ddof=1), on the scale of `squares`."""
        chains = self.mean.shape[1]
        total = self.squares.sum(axis=1) + self.draws * chains * self.mean.var(axis=1)
        return total / max(chains * self.draws - 1, 1)


def _summaries(x: Floats, origin: Floats) -> tuple[Floats, Floats, Floats, Ints, Ints]:
    """The mean, squares, tilt, moves and still of `Moments`, for the draws as they are."""
    draws = x.shape[-1]
    y = x - origin[..., None]
    mean = y.sum(axis=-1) / draws
    y -= mean[..., None]
    backwards = np.ones(x.shape, dtype=bool)
    np.not_equal(x[..., :0:-1], x[..., -2::-1], out=backwards[..., :-1])
    moves = backwards.sum(axis=-1) - 1
    squares = np.where(moves == 0, 0.0, dot(y, y))
    tilt = dot(y, np.arange(draws) - (draws - 1) / 2)
    return mean, squares, tilt, moves, backwards.argmax(axis=-1) + 1


def _strays(mean: Floats, moves: Ints) -> Bools:
    """Which scalars have a draw that differs from their origin."""
    return np.asarray(moves.any(axis=1) | mean.any(axis=1))
