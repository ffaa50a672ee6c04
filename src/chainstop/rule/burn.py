"""Finding the end of the transient.

The cut depends only on the draws, the log density and ``every``, and is revised at fixed lengths,
so a live run, `replay` and `check` all arrive at the same one.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from chainstop.draws.table import Read, Table
from chainstop.estimates.cache import Estimates
from chainstop.rule.jumps import rests_before_jumps
from chainstop.rule.rule import AutoBurn, RadvelBurn, Rule
from chainstop.stats.arrays import Bools, Floats
from chainstop.stats.guard import Exponents, exponent_of, scaled
from chainstop.stats.layout import vecdot

#: At most this many blocks, spread over the run's second half, describe the stationary state.
_REFERENCE_BLOCKS = 24
#: At most this many blocks are averaged to see whether a slow transient lasts.
_STRETCH_BLOCKS = 8
#: Noise on a slow slope can look like a jump between modes. A real one moves the mean of this many
#: draws after it,
_LANDING = 10
#: by at least this many times the sd within a block.
_LEAST_JUMP = 4
#: How many of the signals behind a cut are followed afterwards.
_LEADING = 4
#: The lasting score at which one of those takes an earlier cut further.
_LINGERING = 2.5
#: The lasting score under which a signal has come back to its usual range.
_RETURNED = 1.5


class BurnIn(Protocol):
    #: The cut cannot move before the run is this long.
    next_review: float

    def cut_at(self, total: int) -> int:
        """The draws to drop, given the first `total`. Called at each check, in order."""


def burn_in_for(rule: Rule, every: int, estimates: Estimates) -> BurnIn:
    """The burn-in that the rule calls for, given the `estimates` of the run with nothing cut."""
    if rule.burn != "auto":
        return FixedBurnIn(rule.burn)
    if estimates.table.draws.earliest_stop is not None:
        return FixedBurnIn(0)  # a live run has cut these draws already
    if isinstance(rule.auto_burn, RadvelBurn):
        return RadvelBurnIn(estimates, rule.auto_burn)
    return AutoBurnIn(estimates.table, every, rule.auto_burn)


class FixedBurnIn:
    next_review = math.inf

    def __init__(self, burn: int) -> None:
        self._burn = burn

    def cut_at(self, total: int) -> int:  # noqa: ARG002
        return self._burn


class RadvelBurnIn:
    """RadVel's rule: drop everything so far, once, when the run is marginally well mixed."""

    def __init__(self, estimates: Estimates, limits: RadvelBurn) -> None:
        self._estimates = estimates
        self._limits = limits
        self._cut = 0
        self.next_review = 0.0

    def cut_at(self, total: int) -> int:
        if not self._cut and self._is_mixed(total):
            self._cut = total
            self.next_review = math.inf
        return self._cut

    def _is_mixed(self, total: int) -> bool:
        self._estimates = estimates = self._estimates.for_length(total)
        estimates.forget_before(total // 2)
        moving = estimates.moments(total).pooled_variance != 0
        if not moving.any():
            return False
        if estimates.between(total)[0, moving].max() <= self._limits.gr:
            return True
        tau = np.maximum(estimates.tau(total)[0, moving], 1).max()
        return bool(total * estimates.joined >= self._limits.afactor * tau)


class _Reference:
    """The run's second half, against which the blocks before it are scored.

    Arrays of signals are ``(2, source)``: each source's mean, and then the log of its spread.

    Args:
        read: Gives a block's means and variances, as ``(2, source, chain)``.
        blocks: Those that stand for the second half.
        usable: Which sources count.
    """

    def __init__(self, read: Callable[[int], Floats], blocks: list[int], usable: Bools) -> None:
        self._read = read
        self._usable = usable
        self._scores: dict[int, Floats] = {}
        moments = np.concatenate([read(block) for block in blocks], axis=-1)
        means, variances = moments
        self.centre = means.mean(axis=-1, keepdims=True)
        self.variance = (variances + (means - self.centre) ** 2).mean(axis=-1, keepdims=True)
        self.local_sd = np.sqrt(np.median(variances, axis=-1))

        usual = self._signals(moments)
        self._freedom = usual.shape[-1] - 1
        self._level = usual.mean(axis=-1)
        chains = usual.shape[-1] // len(blocks)
        error = usual.std(axis=-1, ddof=1) / math.sqrt(chains)
        # Walkers are not independent, and the reference has its own error.
        pooled = usual.reshape(*usual.shape[:2], len(blocks), chains).mean(axis=-1)
        self._error = np.maximum(error, pooled.std(axis=-1)) * math.sqrt(1 + 1 / len(blocks))

    def _signals(self, moments: Floats) -> Floats:
        offset = moments[0] - self.centre
        return np.array([offset, np.log((moments[1] + offset**2) / self.variance + 1e-12)])

    def limit(self, chance: float) -> float:
        """The score that any signal of a stationary block exceeds with this chance."""
        from scipy.special import stdtrit

        return float(-stdtrit(self._freedom, chance / (4 * np.count_nonzero(self._usable))))

    def scores(self, block: int) -> Floats:
        """How many standard errors each signal of a block lies from its usual level."""
        if block not in self._scores:
            signals = self._signals(self._read(block)).mean(axis=-1)
            score = np.nan_to_num((signals - self._level) / self._error)
            self._scores[block] = np.where(self._usable & (self._error > 0), score, 0)
        return self._scores[block]

    def lasting_scores(self, block: int, length: int) -> Floats:
        """The scores of the stretch of `length` blocks that begins at `block`."""
        some = range(block, block + length, math.ceil(length / _STRETCH_BLOCKS))
        # Where a block spans little of the variance, τ is long and neighbours say the same.
        spanned = np.fmin(self.local_sd**2 / self.variance[:, 0], 1)
        independent = np.fmax(len(some) * spanned, 1)
        return np.mean([self.scores(at) for at in some], axis=0) * np.sqrt(independent)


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

    With `follows_slow`, it also follows a transient that fades too slowly to show in any one block,
    by averaging the scores over a stretch that grows with the cut. The presets go without.
    """

    def __init__(self, table: Table, every: int, options: AutoBurn) -> None:
        self._table = table
        self._every = every
        self._options = options
        self._read: Read = table.read
        self._cut_blocks = 0
        self.next_review: float = 4 * every
        #: The side on which each signal that led to a cut lay, and 0 for the others.
        self._leading: Floats = np.zeros(1)
        self._blocks: dict[int, Floats] = {}
        lp = table.draws.sample_stats.get("lp")
        self._has_lp = lp is not None and len(lp.shape) == 2
        self._usable = self._usable_sources()

    def _usable_sources(self) -> Bools:
        """Which of the scalars, and then the log density, give signals."""
        usable = np.zeros(self._table.scalars.size, dtype=bool)
        for name, span in self._table.scalars.spans.items():
            # A rare indicator's blocks differ by chance far more than their scatter suggests.
            usable[span] = self._table.draws.posterior[name].dtype.kind == "f"
        if not usable.any():
            usable[:] = True
        if self._has_lp:
            return np.append(usable, True)
        return usable

    def cut_at(self, total: int) -> int:
        if total >= self.next_review:
            self.next_review = math.ceil(total * self._options.growth)
            with np.errstate(all="ignore"):
                self._cut_blocks = self._review(self._cut_blocks, total // self._every)
        return self._cut_blocks * self._every

    def _review(self, first: int, blocks: int) -> int:
        """The first block to keep of a run of `blocks`, where that has been `first` until now."""
        half = blocks // 2
        if first >= half:
            return first
        reference = self._second_half(first, blocks)
        limit = reference.limit(self._options.false_cut)
        opening = reference.scores(first)
        astray = abs(opening) > limit

        # An earlier cut was judged against a second half that was itself still settling, so it may
        # have stopped short. The signals that led to it need less evidence to take it further.
        third = blocks // 3
        lingering = self._lasting(reference, first, half) * self._leading > _LINGERING
        lingering &= (first < third) & ~astray
        astray |= lingering
        if not astray.any() or self._rested_elsewhere(reference, first, half):
            return first
        if not first or self._options.follows_slow:
            strongest = np.sort(abs(opening), axis=None)[-_LEADING:][0]
            leads = astray & (abs(opening) >= strongest) & ~lingering
            self._leading = np.where(leads, np.sign(opening), self._leading)

        # The cut moves on until every signal that is astray has come back.
        side = np.where(lingering, self._leading, np.sign(opening))
        end = first
        while end < half and astray.any():
            if not np.isfinite(self._block(end)[:, : self._table.scalars.size]).all():
                break  # cutting NaN away would hide it
            self._blocks.pop(end)
            end += 1
            scores = reference.scores(end)
            plainly = abs(scores) > limit
            astray &= (self._lasting(reference, end, half) * side > _RETURNED) & (end < third)
            astray |= plainly
            side = np.where(plainly, np.sign(scores), side)
        return end

    def _second_half(self, first: int, blocks: int) -> _Reference:
        half = blocks // 2
        # Blocks on a coarse grid recur from one review to the next, so few are newly read.
        stride = 2 ** max(0, math.ceil(math.log2((blocks - half) / _REFERENCE_BLOCKS)))
        chosen = [block for block in range(half, blocks) if block % stride == 0]
        self._blocks = {b: held for b, held in self._blocks.items() if b >= half or b == first}
        if self._table.periods.any():
            self._read = self._table.centred(half * self._every, blocks * self._every)
            self._blocks = {}
        return _Reference(self._block, chosen, self._usable)

    def _lasting(self, reference: _Reference, block: int, half: int) -> Floats:
        """The scores of the stretch from `block` on, which is half as long as the cut so far."""
        length = 1
        if self._options.follows_slow:
            length = max(1, min(block // 2, half - block))
        return reference.lasting_scores(block, length)

    @cached_property
    def _exponent(self) -> Exponents:
        return exponent_of(self._table.read(0, self._every))

    def _scalar(self, column: int, start: int, stop: int) -> Floats:
        """One scalar's ``(chain, draw)`` values, in the units of the blocks."""
        one = slice(column, column + 1)
        return scaled(self._read(start, stop, one), self._exponent[one])[0]

    def _log_density(self, start: int, stop: int) -> Floats:
        lp = np.asarray(self._table.draws.sample_stats["lp"][:, start:stop], dtype=float)
        return np.maximum(lp, -1e100)

    def _block(self, block: int) -> Floats:
        """Means and variances, as ``(2, source, chain)``. The log density is the last source."""
        if block not in self._blocks:
            start = block * self._every
            stop = start + self._every
            sources = [scaled(self._read(start, stop, slice(None)), self._exponent)]
            if self._has_lp:
                sources.append(self._log_density(start, stop)[None])
            x = np.concatenate(sources)
            mean = x.mean(axis=-1)
            x -= mean[..., None]
            self._blocks[block] = np.array([mean, vecdot(x, x) / self._every])
        return self._blocks[block]

    def _rested_elsewhere(self, reference: _Reference, first: int, half: int) -> bool:
        """Whether chains began at rest in another mode and then jumped, rather than drifted, here.

        Those draws are the only evidence of that mode, so they are kept, unless the log density
        shows that the place they left is negligible.
        """
        start = first * self._every
        stop = (half + 1) * self._every
        distance = abs(reference.scores(first)[:, : self._table.scalars.size]).max(axis=0)
        for column in np.argsort(-distance)[:3]:
            paths = self._scalar(column, start, stop) - reference.centre[column]
            rests = rests_before_jumps(paths, math.sqrt(reference.variance[column, 0]))
            jumps = 0
            for chain in np.flatnonzero(rests).tolist():
                rest = rests[chain]
                if self._is_slight(paths[chain], rest, reference.local_sd[column]):
                    continue
                if not self._is_negligible(reference, chain, start, start + rest):
                    jumps += 1
            if jumps >= max(1, len(paths) / 4):
                return True
        return False

    def _is_slight(self, path: Floats, rest: int, local_sd: float) -> bool:
        """Whether the jump after `rest` draws may be only noise on a slow slope."""
        if not self._options.follows_slow:
            return False
        jump = path[rest : rest + _LANDING].mean() - path[:rest].mean()
        return bool(abs(jump) < _LEAST_JUMP * local_sd)

    def _is_negligible(self, reference: _Reference, chain: int, start: int, stop: int) -> bool:
        """Whether a chain's log density lay far below the usual between `start` and `stop`."""
        if not self._has_lp:
            return False
        lowest = reference.centre[-1, 0] - 7 - 3 * math.sqrt(reference.variance[-1, 0])
        return bool(np.median(self._log_density(start, stop)[chain]) < lowest)
