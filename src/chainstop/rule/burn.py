"""Finding the end of the transient.

The cut depends only on the draws, the log density and ``every``, and is revised at fixed lengths,
so a live run, `replay` and `check` all arrive at the same one.
"""

import math
from functools import cache, cached_property
from typing import Protocol

import numpy as np

from chainstop.draws.table import Read, Table
from chainstop.estimates.cache import Estimates
from chainstop.stats.arrays import Floats, Ints
from chainstop.stats.guard import Exponents, exponent_of, scaled
from chainstop.stats.layout import vecdot

#: The chance, at one review, of cutting a stationary run.
_FALSE_CUT = 1e-3
#: A review falls whenever the run has grown by this factor.
_GROWTH = 1.15
#: At most this many blocks, spread over the run's second half, describe the stationary state.
_REFERENCE_BLOCKS = 24
#: At most this many blocks are averaged to see whether a slow transient lasts.
_STRETCH_BLOCKS = 8
#: Noise on a slow slope can look like a jump between modes. A real one moves the mean of the next
#: few draws by several times the sd within a block.
_LANDING, _LEAST_JUMP = 10, 4
#: How many of the signals behind the first cut are followed, and the score that keeps them astray.
_LEADING, _LINGERING = 4, 2.5
_LONG_REST = 25


class BurnIn(Protocol):
    #: The cut cannot move before the run is this long.
    next_review: float

    def cut_at(self, total: int) -> int:
        """The draws to drop, given the first `total`. Called at each check, in order."""


class FixedBurnIn:
    next_review = math.inf

    def __init__(self, burn: int) -> None:
        self._burn = burn

    def cut_at(self, total: int) -> int:  # noqa: ARG002
        return self._burn


class RadvelBurnIn:
    """RadVel's rule: drop everything so far, once, when the run is marginally well mixed."""

    def __init__(self, estimates: Estimates, burn_gr: float, burn_afactor: float) -> None:
        self._estimates, self._burn_gr, self._burn_afactor = estimates, burn_gr, burn_afactor
        self._cut, self.next_review = 0, 0.0

    def cut_at(self, total: int) -> int:
        if not self._cut:
            estimates = self._estimates = self._estimates.for_length(total)
            estimates.forget_before(total // 2)
            moving = estimates.moments(total).pooled_variance != 0
            if moving.any() and (
                estimates.between(total)[0, moving].max() <= self._burn_gr
                or total * estimates.joined
                >= self._burn_afactor * np.maximum(estimates.tau(total)[0, moving], 1).max()
            ):
                self._cut, self.next_review = total, math.inf
        return self._cut


class AutoBurnIn:
    """Cuts the opening blocks of draws while they differ from the run's second half.

    A block is `every` draws. Each scalar, and the log density, gives two signals per chain and
    block: its mean, and the log of its mean squared distance from the second half's centre. The
    first sees walkers that drift together, the second a tight starting ball. Each signal, averaged
    over chains, is scored against its own scatter in the second half, which allows for any τ.

    If the first kept block has a score too large for chance, the cut moves on until every such
    signal has come back to its usual range. Past a third of the run it moves only over blocks that
    are plainly astray, and it never passes the midpoint, so a slow drift cannot be whittled down
    to a stretch short enough to look flat.

    With `slow`, it also follows a transient that fades too slowly to show in any one block, by
    averaging the scores over a stretch that grows with the cut. The presets go without.
    """

    def __init__(self, table: Table, every: int, *, slow: bool = True) -> None:
        self._table, self._every, self._slow = table, every, slow
        self._read: Read = table.read
        self._cut = 0
        self.next_review: float = 4 * every
        self._leading: Floats = np.zeros(1)
        self._blocks: dict[int, Floats] = {}
        draws = table.draws
        lp = draws.sample_stats.get("lp")
        self._has_lp = lp is not None and len(lp.shape) == 2
        real = np.zeros(table.scalars.size, dtype=bool)
        for name, span in table.scalars.spans.items():
            real[span] = draws.posterior[name].dtype.kind == "f"
        # A rare indicator's blocks differ by chance far more than their scatter suggests.
        self._usable = np.append(real if real.any() else ~real, np.ones(int(self._has_lp), bool))

    def cut_at(self, total: int) -> int:
        if total >= self.next_review:
            self.next_review = math.ceil(total * _GROWTH)
            with np.errstate(all="ignore"):
                self._cut = self._review(self._cut, total // self._every)
        return self._cut * self._every

    def _review(self, first: int, blocks: int) -> int:
        from scipy.special import stdtrit

        half = blocks // 2
        if first >= half:
            return first
        # Blocks on a coarse grid recur from one review to the next, so few are newly read.
        stride = 1 << max(0, math.ceil(math.log2((blocks - half) / _REFERENCE_BLOCKS)))
        chosen = [block for block in range(half, blocks) if block % stride == 0]
        self._blocks = {b: held for b, held in self._blocks.items() if b >= half or b == first}
        if self._table.periods.any():
            self._read = self._table.centred(half * self._every, blocks * self._every)
            self._blocks = {}
        reference = np.concatenate([self._block(block) for block in chosen], axis=-1)
        centre = reference[0].mean(axis=-1, keepdims=True)
        variance = (reference[1] + (reference[0] - centre) ** 2).mean(axis=-1, keepdims=True)
        local_sd = np.sqrt(np.median(reference[1], axis=-1))

        def signals(block: Floats) -> Floats:
            offset = block[0] - centre
            return np.array([offset, np.log((block[1] + offset**2) / variance + 1e-12)])

        usual = signals(reference)
        chains = self._table.draws.chains
        level, error = usual.mean(axis=-1), usual.std(axis=-1, ddof=1) / math.sqrt(chains)
        # Walkers are not independent, and the reference has its own error.
        pooled = usual.reshape(*usual.shape[:2], len(chosen), chains).mean(axis=-1)
        error = np.maximum(error, pooled.std(axis=-1)) * math.sqrt(1 + 1 / len(chosen))

        @cache
        def scores(block: int) -> Floats:
            score = (signals(self._block(block)).mean(axis=-1) - level) / error
            return np.where(self._usable & (error > 0), np.nan_to_num(score), 0)

        def lasting(block: int) -> Floats:
            """The score of the stretch from `block` on, which is half as long as the cut so far."""
            length = max(1, min(block // 2, half - block)) if self._slow else 1
            some = range(block, block + length, -(-length // _STRETCH_BLOCKS))
            # Where a block spans little of the variance, τ is long and neighbours say the same.
            independent = np.fmax(len(some) * np.fmin(local_sd**2 / variance[:, 0], 1), 1)
            return np.mean([scores(at) for at in some], axis=0) * np.sqrt(independent)

        opening = scores(first)
        limit = -stdtrit(usual.shape[-1] - 1, _FALSE_CUT / (4 * np.count_nonzero(self._usable)))
        astray = abs(opening) > limit
        # An earlier cut was judged against a second half that was itself still settling, so it may
        # have stopped short. The signals that led to it need less evidence to take it further.
        third = blocks // 3
        lingering = (lasting(first) * self._leading > _LINGERING) & (first < third) & ~astray
        astray |= lingering
        if not astray.any():
            return first
        if self._rested_elsewhere(first, half, opening, centre, variance, local_sd):
            return first
        if not first or self._slow:
            strongest = np.sort(abs(opening), axis=None)[-_LEADING:][0]
            leads = astray & (abs(opening) >= strongest)
            self._leading = np.where(leads & ~lingering, np.sign(opening), self._leading)
        end, side = first, np.where(lingering, self._leading, np.sign(opening))
        while end < half and astray.any():
            if not np.isfinite(self._block(end)[:, : self._table.scalars.size]).all():
                break  # cutting NaN away would hide it
            self._blocks.pop(end)
            end += 1
            now = scores(end)
            astray = (astray & (lasting(end) * side > 1.5) & (end < third)) | (abs(now) > limit)
            side = np.where(abs(now) > limit, np.sign(now), side)
        return end

    @cached_property
    def _exponent(self) -> Exponents:
        return exponent_of(self._table.read(0, self._every))

    def _series(self, start: int, stop: int, column: int | None = None) -> Floats:
        """Draws of one signal's source, or of all: the scalars, then the log density."""
        size = self._table.scalars.size
        if column is not None and column < size:
            one = slice(column, column + 1)
            return scaled(self._read(start, stop, one), self._exponent[one])
        parts = (
            [scaled(self._read(start, stop, slice(None)), self._exponent)] if column is None else []
        )
        if self._has_lp:
            lp = np.asarray(self._table.draws.sample_stats["lp"][:, start:stop], dtype=float)
            parts.append(np.maximum(lp, -1e100)[None])
        return np.concatenate(parts)

    def _block(self, block: int) -> Floats:
        """Means and variances, ``(2, source, chain)``."""
        if block not in self._blocks:
            x = self._series(block * self._every, (block + 1) * self._every)
            mean = x.mean(axis=-1)
            x -= mean[..., None]
            self._blocks[block] = np.array([mean, vecdot(x, x) / self._every])
        return self._blocks[block]

    def _rested_elsewhere(
        self,
        first: int,
        half: int,
        opening: Floats,
        centre: Floats,
        variance: Floats,
        local_sd: Floats,
    ) -> bool:
        """Whether chains began at rest in another mode and then jumped, rather than drifted, here.

        Those draws are the only evidence of that mode, so they are kept, unless the log density
        shows that the place they left is negligible.
        """
        size, start, stop = self._table.scalars.size, first * self._every, half * self._every
        stop += self._every
        for column in np.argsort(-abs(opening[:, :size]).max(axis=0))[:3]:
            paths = self._series(start, stop, column)[0] - centre[column]
            rests = rests_before_jumps(paths, math.sqrt(variance[column, 0]))
            for chain in np.flatnonzero(rests) if self._slow else ():
                before, after = np.split(paths[chain, : rests[chain] + _LANDING], [rests[chain]])
                if abs(after.mean() - before.mean()) < _LEAST_JUMP * local_sd[column]:
                    rests[chain] = 0
            for chain in np.flatnonzero(rests) if self._has_lp else ():
                lp = self._series(start, start + rests[chain], size)[0, chain]
                if np.median(lp) < centre[size, 0] - 7 - 3 * math.sqrt(variance[size, 0]):
                    rests[chain] = 0
            if np.count_nonzero(rests) >= max(1, len(paths) / 4):
                return True
        return False


def rests_before_jumps(paths: Floats, sd: float) -> Ints:
    """How long each of `paths` fluctuates away from zero before it leaves in one jump, or 0."""
    settle, least = 1, 5
    rests = np.zeros(len(paths), dtype=np.intp)
    x = paths[:, settle:] - paths[:, settle, None]
    if x.shape[1] < least + 3:
        return rests
    count = np.arange(1, x.shape[1] + 1)
    mean = np.cumsum(x, axis=1) / count
    spread = np.sqrt(np.maximum(np.cumsum(x**2, axis=1) / count - mean**2, 0))
    gap = np.minimum(abs(x[:, 1:-1] - mean[:, :-2]), abs(x[:, 2:] - mean[:, :-2]))
    usual = 0.7 * np.fmin(sd, spread[:, -1:]) / count[:-2] ** 0.25
    left = (gap > 3.5 * np.maximum(spread[:, :-2], usual))[:, least - 1 :]
    ends = left.argmax(axis=1) + least
    last = np.arange(len(paths)), ends - 1
    # The rest is well away from zero, and the jump covers a good part of that distance.
    distance = abs(mean[last] + paths[:, settle])
    away = (spread[last] > 0) & (3 * spread[last] < distance) & (distance < 5 * gap[last])
    for chain in np.flatnonzero(left.any(axis=1) & away):
        path, end = x[chain], ends[chain]
        side = path[:end] > np.sort(path[:end])[(end - 1) // 2]
        mixes = np.count_nonzero(side[1:] != side[:-1]) >= min(10, max(2, end // 4))
        # Noise on a slope often looks like a short rest.
        if mixes and (end >= _LONG_REST or _is_step(path, end)):
            rests[chain] = end + settle
    return rests


def _is_step(x: Floats, at: int) -> bool:
    """Whether the draws around `at` are much more like two levels than like one slope."""
    for reach in (12, 40):  # the chain may soon jump again
        before, after = x[max(0, at - reach) : at], x[at : at + reach]
        both = np.concatenate([before, after])
        time = np.arange(len(both)) - (len(both) - 1) / 2
        off_slope = len(both) * both.var() - (both @ time) ** 2 / (time @ time)
        if len(before) * before.var() + len(after) * after.var() < 0.55 * off_slope:
            return True
    return False
