"""Rank-normalised R-hat and the bulk and tail ESS (Vehtari et al. 2021), from one sort."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chainstop.stats.ess import LEAST_DRAWS, effective_size, split
from chainstop.stats.lagged import dot
from chainstop.stats.layout import Floats, Ints, per_scalar

RANK_STATISTICS = ("rhat", "ess_bulk", "ess_tail")
_TAILS = (0.05, 0.95)


def rhat(x: ArrayLike) -> Any:
    """Rank-normalised split R-hat of ``(chain, draw, ...)``: the larger of bulk and folded."""
    return per_scalar(Ranks(["rhat"]), x, outputs=1)[0]


def ess_bulk(x: ArrayLike) -> Any:
    """Effective sample size of the rank-normalised split chains of ``(chain, draw, ...)``."""
    return per_scalar(Ranks(["ess_bulk"]), x, outputs=1)[0]


def ess_tail(x: ArrayLike) -> Any:
    """The smaller effective sample size of the 5% and 95% quantiles of ``(chain, draw, ...)``."""
    return per_scalar(Ranks(["ess_tail"]), x, outputs=1)[0]


def summary(x: ArrayLike) -> dict[str, Any]:
    """``rhat``, ``ess_bulk`` and ``ess_tail`` of ``(chain, draw, ...)``, from shared work."""
    values = per_scalar(Ranks(RANK_STATISTICS), x, outputs=len(RANK_STATISTICS))
    return dict(zip(RANK_STATISTICS, values, strict=True))


class Ranks:
    """A kernel giving the `wanted` statistics of ``(scalar, chain, draw)``, one to a row.

    It keeps the table of normal scores, which depends only on the number of draws.
    """

    def __init__(self, wanted: Sequence[str]) -> None:
        self._wanted = tuple(wanted)
        self._table = np.empty(0)

    def __call__(self, x: Floats) -> Floats:
        if x.shape[-1] < LEAST_DRAWS:
            return np.full((len(self._wanted), len(x)), np.nan)
        halves = np.ascontiguousarray(split(x))
        order, ordered = _sort(halves.reshape(len(x), -1))
        found = {}
        if "ess_tail" in self._wanted:
            everything = ordered if x.shape[-1] % 2 == 0 else np.sort(x.reshape(len(x), -1))
            below = (halves <= _quantile(everything, p)[:, None, None] for p in _TAILS)
            found["ess_tail"] = np.minimum(*(effective_size(b.astype(float)) for b in below))
        if "rhat" in self._wanted or "ess_bulk" in self._wanted:
            scores = self._scores(order, ordered).reshape(halves.shape)
            if "rhat" in self._wanted:
                folded = self._folded_scores(order, ordered).reshape(halves.shape)
                found["rhat"] = np.fmax(_split_rhat(scores), _split_rhat(folded))
            if "ess_bulk" in self._wanted:
                found["ess_bulk"] = effective_size(scores)
        finite = np.isfinite(ordered[:, [0, -1]]).all(axis=1)
        finite &= np.isfinite(x[..., x.shape[-1] // 2]).all(axis=1)
        return np.where(finite, [found[name] for name in self._wanted], np.nan)

    def normal_scores(self, x: Floats) -> tuple[Floats, Floats]:
        """The normal scores of ``(scalar, chain, draw)``, and of its distances from the median."""
        order, ordered = _sort(np.ascontiguousarray(x).reshape(len(x), -1))
        bulk, folded = self._scores(order, ordered), self._folded_scores(order, ordered)
        return bulk.reshape(x.shape), folded.reshape(x.shape)

    def _folded_scores(self, order: Ints, ordered: Floats) -> Floats:
        size = ordered.shape[1]
        median = (ordered[:, (size - 1) // 2] + ordered[:, size // 2]) / 2
        distance = ordered - median[:, None]
        np.abs(distance, out=distance)
        # The distances fall and then rise, so a merge sort orders them in one pass.
        again, distance = _sort(distance, kind="stable")
        return self._scores(order.take(again), distance)

    def _scores(self, order: Ints, ordered: Floats) -> Floats:
        """Normal scores in the draws' own order, with ties given their average rank."""
        size = ordered.shape[1]
        table = self._table
        if len(table) != 2 * size - 1:
            table = self._table = _score_table(size)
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

    lower = ndtri((np.arange(size) / 2 + 1 - 3 / 8) / (size + 1 / 4))
    return np.concatenate([lower, -lower[-2::-1]])


def _sort(rows: Floats, kind: Any = None) -> tuple[Ints, Floats]:
    """Each row's order, as indices into the flattened array, and the sorted rows."""
    order = rows.argsort(axis=1, kind=kind)
    if len(rows) > 1:
        order += np.arange(0, rows.size, rows.shape[1])[:, None]
    return order, rows.take(order)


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
