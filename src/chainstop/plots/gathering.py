"""Finding the pair of scalars in which the divergences gather."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from chainstop.arrays import Bools, Floats, Ints
from chainstop.plots.mixing import uniform_ranks
from chainstop.plots.subject import Subject

#: The search compares this many divergent draws with this many others.
_DIVERGENT, _OTHERS = 300, 1000
#: The second of the pair is sought among this many of the best.
_SHORTLIST = 50
#: Above this rank correlation a scalar only repeats the first, as a variance does its sd.
_SAME = 0.98


def gathering_pair(
    subject: Subject, diverging: Bools, firsts: Sequence[str], seconds: Sequence[str]
) -> list[str]:
    """The one of `firsts` whose divergent draws lie most apart from its others, and its partner.

    The partner, from `seconds`, is chosen in the same way, but gains if its spread changes with
    the first, as in a funnel. Fewer are returned if fewer move.
    """
    at, marked = _sampled(diverging)
    best: list[tuple[float, str, Floats]] = []
    first: tuple[float, str, Floats] | None = None
    may_lead, may_follow = set(firsts), set(seconds)
    for labels, block in subject.blocks(may_lead | may_follow):
        x = block.reshape(len(block), -1)[:, at]
        usable = np.isfinite(x).all(axis=1) & (x != x[:, :1]).any(axis=1)
        ranks = uniform_ranks(x[usable])
        for entry in zip(_distance(ranks[:, marked]), labels[usable], ranks, strict=True):
            if entry[1] in may_lead and (first is None or entry[0] > first[0]):
                first = entry
            if entry[1] in may_follow:
                best.append(entry)
        best.sort(key=lambda entry: -entry[0])
        # Copies, so that a row does not keep its whole block in memory.
        best = [(score, label, row.copy()) for score, label, row in best[:_SHORTLIST]]
    if first is None:
        return []
    _, leader, led = first

    def merit(entry: tuple[float, str, Floats]) -> tuple[bool, float]:
        score, _, row = entry
        along, spread = np.abs(np.corrcoef([led, row, np.abs(row - 0.5)])[0, 1:])
        return along < _SAME, score + spread

    others = [entry for entry in best if entry[1] != leader]
    return [leader, max(others, key=merit)[1]] if others else [leader]


def _sampled(diverging: Bools) -> tuple[Ints, Bools]:
    """Flat positions of some draws of each kind, and which of them diverged.

    A burst counts once. A chain that sticks repeats every scalar's value, whichever is at fault.
    """
    rng = np.random.default_rng(0)
    opens = diverging & ~np.pad(diverging, ((0, 0), (1, 0)))[:, :-1]
    divergent = rng.permutation(np.flatnonzero(opens if opens.sum() >= 5 else diverging))
    at = np.concatenate(
        [divergent[:_DIVERGENT], rng.permutation(np.flatnonzero(~diverging))[:_OTHERS]]
    )
    return at, diverging.ravel()[at]


def _distance(ranks: Floats) -> Floats:
    """How far each row is from uniform: Kolmogorov's distance, to within half a step."""
    size = ranks.shape[1]
    return np.abs(np.sort(ranks, axis=1) - (np.arange(size) + 0.5) / size).max(axis=1)
