"""Rank-normalised R-hat and the bulk and tail ESS (Vehtari et al. 2021), from one sort."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chainstop.errors import InputError
from chainstop.stats.arrays import Bools, Floats, Ints
from chainstop.stats.autocorr import tau_and_window
from chainstop.stats.compiled import expect_work, kernels
from chainstop.stats.ess import LEAST_DRAWS, effective_size, split
from chainstop.stats.guard import Kernel, guarded
from chainstop.stats.lagged import dot
from chainstop.stats.layout import as_chains, per_scalar

#: What a check computes from one sort.
RANK_STATISTICS = (
    "rhat", "ess_bulk", "ess_tail", "low_error", "high_error", "spread_trend", "spread_tau",
    "reach",
)  # fmt: skip
TAILS = (0.05, 0.95)
#: The standard error of a normal's 5% quantile from one draw: √(p(1 - p)) over the density there.
TAIL_ERROR = 2.1132
#: A tail's slope is measured this far either side of its quantile, which is this many normal sd.
_WINDOW, _NORMAL_WIDTH = 0.025, 0.52043
#: Roughly what NumPy takes.
_SECONDS_PER_VALUE = 1e-7


def rhat(x: ArrayLike) -> Any:
    """Rank-normalised split R-hat of ``(chain, draw, ...)``: the larger of bulk and folded."""
    return _of_chains(x, ["rhat"])[0]


def ess_bulk(x: ArrayLike) -> Any:
    """Effective sample size of the rank-normalised split chains of ``(chain, draw, ...)``."""
    return _of_chains(x, ["ess_bulk"])[0]


def ess_tail(x: ArrayLike) -> Any:
    """The smaller effective sample size of the 5% and 95% quantiles of ``(chain, draw, ...)``."""
    return _of_chains(x, ["ess_tail"])[0]


def summary(x: ArrayLike) -> dict[str, Any]:
    """``rhat``, ``ess_bulk`` and ``ess_tail`` of ``(chain, draw, ...)``, from shared work."""
    names = ("rhat", "ess_bulk", "ess_tail")
    return dict(zip(names, _of_chains(x, names), strict=True))


def _of_chains(x: ArrayLike, names: Sequence[str]) -> Any:
    array = as_chains(x)
    return per_scalar(rank_kernel(names, array.size), array, outputs=len(names))


def rank_kernel(names: Sequence[str], values: int) -> Kernel:
    """A kernel that gives these attributes of `Ranked`, one to a row, for `values` draws in all."""
    expect_work(values * _SECONDS_PER_VALUE)

    def kernel(x: Floats) -> Floats:
        ranked = Ranked(x)
        return np.array([getattr(ranked, name) for name in names])

    return guarded(kernel, len(names), least=LEAST_DRAWS)


class Ranked:
    """The statistics of ``(scalar, chain, draw)`` that share one sort of its split chains."""

    def __init__(self, x: Floats) -> None:
        self._x = x
        self._halves = np.ascontiguousarray(split(x))
        self._order, self._ordered = sort_rows(self._halves.reshape(len(x), -1))

    @cached_property
    def scores(self) -> Floats:
        """The normal scores of the draws, as ``(scalar, half chain, draw)``."""
        return _normal_scores(self._order, self._ordered).reshape(self._halves.shape)

    @cached_property
    def folded_scores(self) -> Floats:
        """The normal scores of the draws' distances from their median, in the same shape."""
        size = self._ordered.shape[1]
        median = (self._ordered[:, (size - 1) // 2] + self._ordered[:, size // 2]) / 2
        distance = self._ordered - median[:, None]
        np.abs(distance, out=distance)
        if compiled := kernels():
            order, rising = np.empty_like(self._order), np.empty_like(distance)
            compiled.merge_ends(self._order, distance, order, rising)
        else:  # the distances fall and then rise, so a merge sort orders them in one pass
            again = _flat(distance.argsort(axis=1, kind="stable"))
            order, rising = self._order.take(again), distance.take(again)
        return _normal_scores(order, rising).reshape(self._halves.shape)

    @property
    def rhat(self) -> Floats:
        return np.fmax(_split_rhat(self.scores), _split_rhat(self.folded_scores))

    @property
    def ess_bulk(self) -> Floats:
        return effective_size(self.scores)

    @property
    def ess_tail(self) -> Floats:
        return self._tail_sizes.min(axis=0)

    @property
    def low_error(self) -> Floats:
        return self._tail_error(0)

    @property
    def high_error(self) -> Floats:
        return self._tail_error(1)

    @property
    def spread_trend(self) -> Floats:
        """The rise, over the whole run, of a line fitted to the folded scores of all chains."""
        series = self._spread.mean(axis=1)
        draws = series.shape[1]
        rise = dot(series, np.arange(draws) - (draws - 1) / 2) * 12 / (draws**2 - 1)
        # Where most draws are one value, the scores say only when the rare others fell.
        return np.where(self._has_atom(0.5), 0, rise / self._spread.std(axis=(1, 2)))

    @property
    def spread_tau(self) -> Floats:
        """The autocorrelation time of the folded scores, floored at 1."""
        return np.fmax(tau_and_window(self._spread)[0], 1)

    @property
    def reach(self) -> Floats:
        """How many sd the furthest draw lies from the median."""
        return abs(self.ordered[:, [0, -1]] - self._quantile(0.5)[:, None]).max(axis=1) / self._sd

    @cached_property
    def _spread(self) -> Floats:
        """`folded_scores` as whole chains, floored: which draw is nearest the median is noise."""
        return np.maximum(self.folded_scores, -2).reshape(*self._x.shape[:2], -1)

    def _tail_error(self, side: int) -> Floats:
        """The standard error of one of the `TAILS`, in posterior sd.

        It is a normal's error, times how much more thinly the draws lie around that quantile than a
        normal's would. A discrete scalar's quantile can only jump from one value to the next, and
        at the edge of a jump no run is long enough to settle it, so it keeps the normal's error.
        """
        width = self._quantile(TAILS[side] + _WINDOW) - self._quantile(TAILS[side] - _WINDOW)
        stretch = np.where(self._has_atom(2 * _WINDOW), 1, width / (_NORMAL_WIDTH * self._sd))
        return stretch * TAIL_ERROR / np.sqrt(self._tail_sizes[side])

    @cached_property
    def _sd(self) -> Floats:
        return self._ordered.std(axis=1)

    def _has_atom(self, share: float) -> Bools:
        """Which scalars have one value in at least this share of their draws."""
        step = max(1, math.ceil(share * self._ordered.shape[1]) - 1)
        return np.asarray((self._ordered[:, step:] == self._ordered[:, :-step]).any(axis=1))

    @cached_property
    def _tail_sizes(self) -> Floats:
        """The effective sample sizes of the two `TAILS`, one to a row."""
        below = (self._halves <= self._quantile(p)[:, None, None] for p in TAILS)
        return np.array([effective_size(indicator) for indicator in below])

    @cached_property
    def ordered(self) -> Floats:
        """The sorted draws, with the middle ones that splitting an odd length leaves out."""
        draws = self._x.shape[-1]
        if draws % 2 == 0:
            return self._ordered
        return np.sort(np.hstack([self._ordered, self._x[..., draws // 2]]), kind="stable")

    def _quantile(self, probability: float) -> Floats:
        """The linearly interpolated quantile (R's type 7)."""
        ordered = self.ordered
        position = (ordered.shape[1] - 1) * probability
        low = int(position)
        return ordered[:, low] + (position - low) * (ordered[:, low + 1] - ordered[:, low])


def sort_rows(rows: Floats) -> tuple[Ints, Floats]:
    """Each row's order, as indices into the flattened array, and the sorted rows.

    NumPy sorts values two or three times as fast as it finds their order. So each value carries
    its index in its lowest bits, which can leave only nearly equal values out of order.
    """
    size = rows.shape[1]
    index_bits = (1 << size.bit_length()) - 1
    # The shift spends no bits on an offset, and the tiny term keeps a key from being subnormal.
    keys = rows - rows[:, :1]
    keys += 1e-290
    if not np.isfinite(keys.sum()):
        np.nan_to_num(keys, copy=False)
    order = keys.view(np.int64)
    order &= ~index_bits
    order |= np.arange(size)
    keys.sort(axis=1)
    order &= index_bits
    ordered = rows.take(_flat(order))
    if not (ordered[:, 1:] >= ordered[:, :-1]).all():
        again = _flat(ordered.argsort(axis=1, kind="stable"))
        return order.take(again), ordered.take(again)
    return order, ordered


def _flat(order: Ints) -> Ints:
    """Turn indices within each row into indices into the flattened array, in place."""
    if len(order) > 1:
        order += np.arange(0, order.size, order.shape[1])[:, None]
    return order


def _normal_scores(order: Ints, ordered: Floats) -> Floats:
    """Normal scores, flattened and in the draws' own order. Ties get their average rank."""
    size = ordered.shape[1]
    table = _score_table(size)
    out = np.empty(ordered.size)
    if compiled := kernels():
        compiled.assign_scores(order, ordered, table, out)
        return out
    out[order] = table[::2]
    repeat = np.zeros(ordered.shape, dtype=bool)
    np.equal(ordered[:, 1:], ordered[:, :-1], out=repeat[:, 1:])
    tied = repeat.copy()
    tied[:, :-1] |= repeat[:, 1:]
    at = np.flatnonzero(tied)
    starts = np.flatnonzero(~repeat.take(at))
    counts = np.diff(starts, append=len(at))
    out[order.take(at)] = table.take(2 * (at[starts] % size) + counts - 1).repeat(counts)
    return out


@lru_cache(maxsize=1)
def _score_table(size: int) -> Floats:
    """Blom's normal scores for the ranks 1, 1.5, 2, ... `size`."""
    from scipy.special import ndtri

    lower = ndtri((np.arange(size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    return np.concatenate([lower, [0], -lower[::-1]])


def _split_rhat(scores: Floats) -> Floats:
    draws = scores.shape[-1]
    means = scores.mean(axis=-1)
    within = np.maximum(dot(scores, scores) - draws * means**2, 0).mean(axis=1) / (draws - 1)
    return np.sqrt(means.var(axis=1, ddof=1) / within + (draws - 1) / draws)


def rhat_nested(x: ArrayLike, superchains: ArrayLike) -> Any:
    """Nested R-hat of ``(chain, draw, ...)``, given the superchain that each chain is in.

    As in ArviZ, the chains are split and rank-normalised, and the result is the larger of the
    bulk and folded values. Superchains may differ in size.
    """
    array, labels = as_chains(x), np.asarray(superchains)
    if labels.shape != array.shape[:1]:
        raise InputError(f"superchains needs one entry for each of the {len(array)} chains.")
    # The scores have each chain's two halves side by side.
    halves = np.repeat(labels, 2)
    members = [np.flatnonzero(halves == label) for label in dict.fromkeys(labels.tolist())]
    if len(members) < 2:
        raise InputError("Nested R-hat compares superchains, so it needs at least two.")

    def kernel(block: Floats) -> Floats:
        ranked = Ranked(block)
        return np.fmax(_nested(ranked.scores, members), _nested(ranked.folded_scores, members))

    return per_scalar(guarded(kernel, least=LEAST_DRAWS, must_vary=True), array)


def _nested(x: Floats, members: list[Ints]) -> Floats:
    """sqrt(1 + B/W): B between the superchains' means, W all the variance within a superchain."""
    means, variances = x.mean(axis=-1), x.var(axis=-1, ddof=1)
    between = np.var([means[:, group].mean(axis=1) for group in members], axis=0, ddof=1)
    within = [
        means[:, group].var(axis=1, ddof=1) + variances[:, group].mean(axis=1) for group in members
    ]
    return np.sqrt(1 + between / np.mean(within, axis=0))
