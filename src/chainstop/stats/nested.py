"""Nested R-hat (Margossian et al. 2024), which compares groups of chains."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chainstop.arrays import Floats, Ints
from chainstop.errors import InputError
from chainstop.stats.ess import LEAST_DRAWS
from chainstop.stats.guard import guarded
from chainstop.stats.layout import as_chains, per_scalar
from chainstop.stats.rank import Ranked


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
