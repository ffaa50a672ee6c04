"""What a Hamiltonian sampler's divergences, energy and tree depth mean, and what to do."""

import numpy as np

from chainstop.draws import Draws
from chainstop.stats.arrays import Bools
from chainstop.stats.energy import LOW_BFMI, bfmi, only_hamiltonian
from chainstop.verdict.evidence import Evidence, Finding, statistic
from chainstop.verdict.shortfalls import shortfalls
from chainstop.wording import listing, sentence, tally

#: Divergences can be the cause of a run's failure from this many, and this share of the draws.
_SEVERAL, _SHARE = 5, 0.005
#: The default limit on tree depth in PyMC and Stan, for runs that do not record reaching it.
_USUAL_MAX_DEPTH = 10
#: They gather at one end of a scalar if their mean rank is this far from the middle, as a share of
#: the draws, and at least so many standard errors.
_OFF_CENTRE, _ERRORS = 0.2, 3


def are_many(diverging: Bools) -> bool:
    return bool(diverging.sum() >= max(_SEVERAL, _SHARE * diverging.size))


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


def divergences(evidence: Evidence) -> Finding | None:
    """Blame divergences that are many, or that gather. The case grows with both."""
    found = evidence.diverging
    where, closeness = _gathering(evidence)
    if not (are_many(found) or (where and found.sum() >= 2 * _SEVERAL)):
        return None
    strength = 0.55 + 0.2 * closeness + min(found.mean(), 0.1)
    # A chain that diverges at every draw from the first has a poor start or step size.
    if are_many(found) and not are_many(found[found.mean(axis=1) < 0.95]):
        strength = 0.45
    effect = sentence(shortfalls(evidence, 1))
    if (fault := evidence.outcomes.health(evidence.n).fault) and fault.kind != "strays":
        effect = f"{fault.message.partition(':')[0]}."  # which chains are frozen
    message = f"The run has {divergence_warning(evidence)} {effect}"
    brief = f"a funnel or the like, since the run has {tally(found)}{where}; if so, reparameterise"
    return Finding("divergences", message, strength, brief)


def divergence_warning(evidence: Evidence) -> str:
    """Count the divergences, and say what they mean and what to do. Empty if there are none."""
    found = evidence.diverging
    if not found.any():
        return ""
    where, _ = _gathering(evidence)
    meaning = "too few to point to a fault in the model"
    if where or are_many(found):
        meaning = "the sampler may have missed part of the posterior, however long it runs"
    return f"{tally(found)}{where}: {meaning}. {remedy_for_divergences(evidence)}"


def remedy_for_divergences(evidence: Evidence) -> str:
    """Advise smaller steps, and a change of model only if the divergences are many or gather."""
    accepted = statistic(evidence.draws, "acceptance_rate", *evidence.span)
    usual = 0.0 if accepted is None else float(np.mean(accepted))
    target = 0.999 if usual > 0.98 else 0.99 if usual > 0.92 else 0.95
    again = f"sample again with {evidence.entry_point.target_accept(evidence.draws, target)}"
    if not (are_many(evidence.diverging) or _gathering(evidence)[0]):
        return f"To make sure, {again}."
    ending = "since the steps are small already" if usual > 0.98 else f"or {again}"
    return f"Reparameterise (the non-centred form, for a hierarchical model), {ending}."


def _gathering(evidence: Evidence) -> tuple[str, float]:
    """A clause on where the divergences gather, if they do, and how closely, from 0 to 1."""
    found: Bools = evidence.diverging
    if found.sum() < _SEVERAL or not len(evidence.judged):
        return "", 0
    labels, values = evidence.suspects
    offsets = []
    for x in values:
        ordered = np.sort(x, axis=None)
        ranks = ordered.searchsorted(x[found]), ordered.searchsorted(x[found], "right")
        offsets.append(np.mean(ranks) / x.size - 0.5)
    at = int(np.argmax(np.abs(offsets)))
    if abs(offsets[at]) < max(_OFF_CENTRE, _ERRORS / np.sqrt(12 * found.sum())):
        return "", 0
    side = "low" if offsets[at] < 0 else "high"
    return f", mostly where {labels[at]} is {side}", 2 * abs(offsets[at])
