"""Warnings from the sampler's own statistics. More draws do not cure these."""

from __future__ import annotations

import numpy as np

from chainstop.draws import Draws
from chainstop.draws.scalars import listing

#: Stan's threshold for E-BFMI.
_LOW_BFMI = 0.3
#: The default limit on tree depth in PyMC and Stan, for runs that do not record reaching it.
_USUAL_MAX_DEPTH = 10


def sampler_warnings(draws: Draws, start: int, stop: int) -> list[str]:
    """Divergences, low E-BFMI and saturated tree depth among draws `start` to `stop`."""

    def stat(name: str) -> np.ndarray | None:
        held = draws.sample_stats.get(name)
        if held is None or held.dtype.kind not in "biuf":
            return None
        return np.asarray(held[:, start:stop]).reshape(draws.chains, stop - start, -1)

    warnings = []
    total = draws.chains * (stop - start)
    diverging = stat("diverging")
    if diverging is not None and (found := np.count_nonzero((diverging > 0).any(axis=-1))):
        warnings.append(
            f"{found:,} {'divergence' if found == 1 else 'divergences'} in {total:,} draws: the "
            "sampler may have missed part of the posterior. Raise target_accept or reparameterise."
        )
    energy = stat("energy")
    if energy is not None and stop - start > 2:
        with np.errstate(all="ignore"):
            steps = np.square(np.diff(energy, axis=1)).mean(axis=1)
            bfmi = (steps / energy.var(axis=1, ddof=1)).min(axis=-1)
        low = np.flatnonzero(bfmi < _LOW_BFMI)
        if len(low):
            chains = listing(draws.labels_of("chain", draws.chains)[low].tolist())
            warnings.append(
                f"E-BFMI is as low as {bfmi[low].min():.2f} (under {_LOW_BFMI} in "
                f"{'chain' if len(low) == 1 else 'chains'} {chains}): the sampler explores the "
                "tails slowly. Reparameterise."
            )
    saturated, depth = stat("reached_max_treedepth"), stat("tree_depth")
    if saturated is None and depth is not None and depth.max() == _USUAL_MAX_DEPTH:
        saturated = depth == _USUAL_MAX_DEPTH
    if saturated is not None and (found := np.count_nonzero((saturated > 0).any(axis=-1))):
        warnings.append(
            f"{found:,} of {total:,} draws reached the maximum tree depth, which slows mixing. "
            "Raise max_treedepth or reparameterise."
        )
    return warnings
