"""What the sampler's own statistics show. More draws do not cure these."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chainstop.arrays import Bools
from chainstop.criteria import Criterion
from chainstop.criteria.hamiltonian import MAX_DIVERGENCES, MIN_BFMI
from chainstop.draws import Draws
from chainstop.rule.faults import Fault
from chainstop.stats.energy import LOW_BFMI, bfmi, only_hamiltonian
from chainstop.wording import count, listing, number

#: Divergences can be the cause of a run's failure from this many, and this share of the draws.
SEVERAL, _SHARE = 5, 0.005
#: The default limit on tree depth in PyMC and Stan, for runs that do not record reaching it.
_USUAL_MAX_DEPTH = 10
#: Each half of a run must have twice its share of divergences, and this many more, to be hopeless.
#: They come in bursts, and one burst is diluted by the draws that follow.
_SPARE_DIVERGENCES = 5
#: Each half must have this many draws, and an E-BFMI under this share of the limit.
_LEAST_FOR_BFMI, _HOPELESS_BFMI = 100, 0.6


def sampler_fault(
    draws: Draws, start: int, stop: int, criteria: Sequence[Criterion]
) -> Fault | None:
    """Whether draws `start` to `stop` show that maxDivergences or minBFMI will never pass."""
    for criterion in criteria:
        limit = f"{criterion.name}={number(criterion.threshold)}"
        if criterion.measure is MAX_DIVERGENCES.measure:
            diverging = diverged(draws, start, stop)
            if diverging is None:
                continue
            halves = np.array_split(diverging, 2, axis=1)
            final = bool(diverging.any()) and criterion.threshold <= 0
            if final or all(
                half.sum() > 2 * criterion.threshold * half.size + _SPARE_DIVERGENCES
                for half in halves
            ):
                why = "allows none" if final else "allows far fewer, and they keep coming"
                return Fault(
                    "not_mixing",
                    "divergences",
                    f"The run has {tally(diverging)}. {limit} {why}, so more draws cannot make it "
                    "pass.",
                    final=final,
                )
        elif criterion.measure is MIN_BFMI.measure and stop - start >= 2 * _LEAST_FOR_BFMI:
            energy = statistic(draws, "energy", start, stop)
            if energy is None:
                continue
            better = np.maximum(*map(bfmi, np.array_split(energy, 2, axis=1)))
            if better.min() < _HOPELESS_BFMI * criterion.threshold:
                return Fault(
                    "not_mixing",
                    "energy",
                    f"E-BFMI is {bfmi(energy).min():.2f}, far under {limit} in both halves of the "
                    "run, so more draws cannot make it pass. Reparameterise.",
                )
    return None


def statistic(draws: Draws, name: str, start: int, stop: int) -> NDArray[Any] | None:
    """One numeric statistic as ``(chain, draw, step method)``."""
    held = draws.sample_stats.get(name)
    if held is None or held.dtype.kind not in "biuf":
        return None
    return np.asarray(held[:, start:stop]).reshape(
        draws.chains, stop - start, int(np.prod(held.shape[2:]))
    )


def diverged(draws: Draws, start: int, stop: int) -> Bools | None:
    """Which of draws `start` to `stop` diverged, if the sampler says."""
    diverging = statistic(draws, "diverging", start, stop)
    return None if diverging is None else np.asarray((diverging > 0).any(axis=-1))


def are_many(diverging: Bools) -> bool:
    return bool(diverging.sum() >= max(SEVERAL, _SHARE * diverging.size))


def tally(diverging: Bools) -> str:
    """``48 divergences in 2,000 draws``."""
    return f"{count(int(diverging.sum()), 'divergence')} in {diverging.size:,} draws"


def sampler_warnings(draws: Draws, start: int, stop: int) -> list[str]:
    """Warn of a low E-BFMI and of saturated tree depth among draws `start` to `stop`."""
    energy, saturated, depth = (
        statistic(draws, name, start, stop)
        for name in ("energy", "reached_max_treedepth", "tree_depth")
    )
    warnings = []
    total = draws.chains * (stop - start)
    if energy is not None and stop - start > 2 and only_hamiltonian(draws.sample_stats):
        fraction = bfmi(energy)
        low = np.flatnonzero(fraction < LOW_BFMI)
        if len(low):
            chains = listing(draws.labels_of("chain", draws.chains)[low].tolist())
            warnings.append(
                f"E-BFMI is as low as {fraction[low].min():.2f} (under {LOW_BFMI} in "
                f"{'chain' if len(low) == 1 else 'chains'} {chains}): the sampler explores the "
                "tails slowly. Reparameterise."
            )
    if saturated is None and depth is not None and depth.max() == _USUAL_MAX_DEPTH:
        saturated = depth == _USUAL_MAX_DEPTH
    if saturated is not None and (found := int((saturated > 0).any(axis=-1).sum())):
        warnings.append(
            f"{found:,} of {total:,} draws reached the maximum tree depth, which slows mixing. "
            "Raise max_treedepth or reparameterise."
        )
    return warnings
