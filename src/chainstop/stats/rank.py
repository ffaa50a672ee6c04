"""Rank-normalised R-hat and the bulk and tail ESS (Vehtari et al. 2021), from one sort."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chainstop.arrays import Floats, Ints
from chainstop.stats.compiled import kernels
from chainstop.stats.ess import LEAST_DRAWS, effective_size, split
from chainstop.stats.guard import guarded
from chainstop.stats.lagged import dot
from chainstop.stats.layout import as_chains, per_scalar
from chainstop.stats.sorting import merge_rows, sort_rows

RANK_STATISTICS = ("rhat", "ess_bulk", "ess_tail")
_TAILS = (0.05, 0.95)
#: The compiled kernel is loaded for this many values, and used on scalars with at least this many.
_WORTH_LOADING, _SHORT = 500_000, 500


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
    return dict(zip(RANK_STATISTICS, _of_chains(x, RANK_STATISTICS), strict=True))


def _of_chains(x: ArrayLike, wanted: Sequence[str]) -> Any:
    array = as_chains(x)
    return per_scalar(Ranks(wanted, work=array.size), array, outputs=len(wanted))


@dataclass
class Scratch:
    """What one use of `Ranks` leaves for the next: NumPy's scores, and numba's working memory."""

    tables: dict[int, Floats] = field(default_factory=dict)
    rooms: list[Any] = field(default_factory=list)


class Ranks:
    """A kernel giving the `wanted` statistics of ``(scalar, chain, draw)``, one to a row.

    `work` is the number of values that the kernel will be given in all.
    """

    def __init__(
        self, wanted: Sequence[str], scratch: Scratch | None = None, work: int = 0
    ) -> None:
        self._wanted = tuple(wanted)
        self._compiled = kernels("ranks", worth_loading=work >= _WORTH_LOADING)
        self._scratch = scratch or Scratch()

    def __call__(self, x: Floats) -> Floats:
        return self.at(x, [x.shape[-1]])[0]

    def shares_work(self, chains: int, draws: int) -> bool:
        """Whether `at` gives lengths down to `draws` for less than their separate cost."""
        return self._compiled is not None and draws >= LEAST_DRAWS and chains * draws >= _SHORT

    def at(self, x: Floats, lengths: Sequence[int]) -> Floats:
        """The ``(length, statistic, scalar)`` results for `lengths`, falling from that of `x`."""
        _, chains, draws = x.shape
        if not self.shares_work(chains, lengths[-1]) or chains * draws >= 1 << 31:
            return np.array([self._plain(x[..., :n]) for n in lengths])
        assert self._compiled
        rhat, sizes = "rhat" in self._wanted, self._wanted != ("rhat",)
        found, scores = self._compiled.ranks(x, lengths, self._scratch.rooms, rhat, sizes)
        out = np.empty((len(lengths), len(self._wanted), len(x)))
        for at, n in enumerate(lengths):
            slow = np.isnan(found[at, 1]) & ~np.isnan(found[at, 0])
            if "ess_bulk" in self._wanted and slow.any():
                halves = scores[at, slow, : 2 * chains * (n // 2)]
                found[at, 1, slow] = effective_size(halves.reshape(-1, 2 * chains, n // 2))
            out[at] = found[at, [RANK_STATISTICS.index(name) for name in self._wanted]]
            left = np.isnan(out[at]).any(axis=0)
            if left.any():
                out[at][:, left] = self._plain(x[left, :, :n])
        return out

    def _table(self, size: int) -> Floats:
        tables = self._scratch.tables
        table = tables.get(size)
        if table is None:
            tables.clear()
            table = tables[size] = _score_table(size)
        return table

    def _plain(self, x: Floats) -> Floats:
        return guarded(self._by_numpy, len(self._wanted), least=LEAST_DRAWS)(x)

    def _by_numpy(self, x: Floats) -> Floats:
        halves = np.ascontiguousarray(split(x))
        order, ordered = sort_rows(halves.reshape(len(x), -1))
        found = {}
        if "ess_tail" in self._wanted:
            everything = ordered
            if x.shape[-1] % 2:
                middle = x[..., x.shape[-1] // 2]
                everything = np.sort(np.concatenate([ordered, middle], axis=1), kind="stable")
            below = (halves <= _quantile(everything, p)[:, None, None] for p in _TAILS)
            found["ess_tail"] = np.minimum(*(effective_size(b.astype(float)) for b in below))
        if "rhat" in self._wanted or "ess_bulk" in self._wanted:
            scores = self._scores(order, ordered).reshape(halves.shape)
            if "rhat" in self._wanted:
                folded = self._folded_scores(order, ordered).reshape(halves.shape)
                found["rhat"] = np.fmax(_split_rhat(scores), _split_rhat(folded))
            if "ess_bulk" in self._wanted:
                found["ess_bulk"] = effective_size(scores)
        return np.array([found[name] for name in self._wanted])

    def normal_scores(self, x: Floats) -> tuple[Floats, Floats]:
        """The normal scores of ``(scalar, chain, draw)``, and of its distances from the median."""
        order, ordered = sort_rows(np.ascontiguousarray(x).reshape(len(x), -1))
        bulk, folded = self._scores(order, ordered), self._folded_scores(order, ordered)
        return bulk.reshape(x.shape), folded.reshape(x.shape)

    def _folded_scores(self, order: Ints, ordered: Floats) -> Floats:
        size = ordered.shape[1]
        median = (ordered[:, (size - 1) // 2] + ordered[:, size // 2]) / 2
        distance = ordered - median[:, None]
        np.abs(distance, out=distance)
        # The distances fall and then rise, so a merge sort orders them in one pass.
        again, distance = merge_rows(distance)
        return self._scores(order.take(again), distance)

    def _scores(self, order: Ints, ordered: Floats) -> Floats:
        """Normal scores in the draws' own order, with ties given their average rank."""
        size = ordered.shape[1]
        table = self._table(size)
        out = np.empty(ordered.size)
        fresh = np.ones(ordered.shape, dtype=bool)
        np.not_equal(ordered[:, 1:], ordered[:, :-1], out=fresh[:, 1:])
        repeats = fresh.size - np.count_nonzero(fresh)
        if repeats < fresh.size // 16:
            out[order] = table[::2]
            if not repeats:
                return out
            tied = ~fresh
            tied[:, :-1] |= tied[:, 1:]
            at = np.flatnonzero(tied)
            starts = np.flatnonzero(fresh.take(at))
            counts = np.diff(starts, append=len(at))
            out[order.take(at)] = table.take(2 * (at[starts] % size) + counts - 1).repeat(counts)
            return out
        starts = np.flatnonzero(fresh)
        counts = np.diff(starts, append=fresh.size)
        if len(ordered) > 1:
            starts %= size
        out[order.ravel()] = table.take(2 * starts + counts - 1).repeat(counts)
        return out


def _score_table(size: int) -> Floats:
    """Blom's normal scores for the ranks 1, 1.5, 2, ... `size`."""
    from scipy.special import ndtri

    exact, stride, step = min(size, 4096), 32, 0.5 / (size + 1 / 4)
    table = np.empty(2 * size + stride)
    table[:exact] = ndtri((np.arange(exact) + 1.25) * step)
    # Away from the tail, a Taylor series about every 32nd score is good to 1e-12.
    z = ndtri((np.arange(exact, size, stride) + stride // 2 + 1.25) * step)
    w = step * np.sqrt(2 * np.pi) * np.exp(z**2 / 2)
    terms = [z, w, z * w**2 / 2, (1 + 2 * z**2) * w**3 / 6, z * (7 + 6 * z**2) * w**4 / 24]
    powers = (np.arange(stride) - stride // 2) ** np.arange(5.0)[:, None]
    np.einsum("ka,kd->ad", terms, powers, out=table[exact:][: stride * len(z)].reshape(-1, stride))
    table[size - 1] = 0
    np.negative(table[size - 2 :: -1], out=table[size : 2 * size - 1])
    return table[: 2 * size - 1]


def _quantile(ordered: Floats, probability: float) -> Floats:
    """The linearly interpolated quantile (R's type 7) of sorted rows."""
    position = (ordered.shape[1] - 1) * probability
    low = int(position)
    return ordered[:, low] + (position - low) * (ordered[:, low + 1] - ordered[:, low])


def _split_rhat(scores: Floats) -> Floats:
    draws = scores.shape[-1]
    means = scores.mean(axis=-1)
    within = np.maximum(dot(scores, scores) - draws * means**2, 0).mean(axis=1) / (draws - 1)
    return np.sqrt(means.var(axis=1, ddof=1) / within + (draws - 1) / draws)
