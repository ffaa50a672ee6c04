"""What the log density shows: chains where the posterior is zero, or next to it."""

import shlex

import numpy as np

from chainstop.estimates.cache import Estimates
from chainstop.rule.faults import name_chains
from chainstop.stats.arrays import Ints
from chainstop.verdict.evidence import Evidence, Finding
from chainstop.wording import Code

#: A chain is far below the others by this many log units, and this many of their own sd.
_NEGLIGIBLE, _SDS = 7, 5
_LEAST_DRAWS = 40
#: A run has mixed once it is this many τ long.
_MIXED = 20


def impossible(estimates: Estimates, n: int) -> str | None:
    """Name the chains whose log probability is -inf at the last of `n` kept draws."""
    draws, last = estimates.table.draws, estimates.cut + n - 1
    lp = draws.sample_stats.get("lp")
    if lp is None or len(lp.shape) != 2:
        return None
    chains = np.flatnonzero(np.asarray(lp[:, last : last + 1]) == -np.inf)
    if not len(chains):
        return None
    noun = "chain" if draws.ensemble is None else "walker"
    who = f"every {noun}" if len(chains) == draws.chains else name_chains(estimates, chains)
    always = (np.asarray(lp[:, :1])[chains] == -np.inf).all()
    return (
        f"The log probability is -inf for {who}"
        f"{', and has been since the start of the run' if always else ''}. Draws from where the "
        "posterior is zero mean nothing, however many there are. Start every "
        f"{noun} inside the prior, at a point where the log probability is finite."
    )


def far_below(evidence: Evidence) -> Finding | None:
    """Find a few chains that have come to rest where the density is negligible."""
    lp = evidence.log_density
    if lp is None or len(lp) < 2 or evidence.n < _LEAST_DRAWS:
        return None
    late = lp[:, evidence.n // 2 :]
    levels = np.median(late, axis=1)
    if not np.isfinite(levels).all():
        return None
    upper = late[levels >= np.median(levels)]
    level = np.median(upper)
    gaps = level - levels
    limit = max(_NEGLIGIBLE, _SDS * 1.4826 * np.median(abs(upper - level)))
    # Chains that have hardly moved understate the spread, and one may still be in a tail.
    mixed = evidence.n > _MIXED * np.median(evidence.stats.tau)
    low = np.flatnonzero(gaps > limit * (1 if mixed else 2.5))
    if not len(low):
        return None
    earlier, later = (np.median(part, axis=1) for part in np.array_split(late[low], 2, axis=1))
    if np.median((later - earlier) / gaps[low]) > 0.1:
        return None  # they are still climbing
    least, most = (f"{gap:,.0f}" for gap in (gaps[low].min(), gaps[low].max()))
    depth = f"{np.median(gaps[low]):,.0f}" if np.ptp(gaps[low]) < 0.1 * gaps[low].min() else ""
    verb, them = ("is", "it") if len(low) == 1 else ("are", "them")
    message = (
        f"{name_chains(evidence.estimates, low).capitalize()} {verb} stranded "
        f"{depth or f'{least} to {most}'} log units below the rest, away from them in "
        f"{_furthest(evidence, low)}. The density there is negligible, and more draws are "
        f"unlikely to bring {them} back. Restart {them} among the others, or drop {them} with "
        f"{_without(evidence, low)}."
    )
    # In a funnel the density differs as much, but the chains overlap and are few.
    strength = 0.85 if len(low) <= len(lp) / 8 else evidence.separation + 0.05
    brief = "a poor start for the chains whose log density is far below the rest"
    return Finding("strays", message, strength, brief, explains_symptoms=True)


def _furthest(evidence: Evidence, low: Ints) -> str:
    """The label of the scalar in which the `low` chains lie furthest from the others."""
    moments, judged = evidence.estimates.moments(evidence.n), evidence.judged
    means, rest = moments.mean[judged], np.delete(np.arange(evidence.draws.chains), low)
    offset = abs(means[:, low] - np.median(means[:, rest], axis=1, keepdims=True)).mean(axis=1)
    spread = np.sqrt(np.median(moments.squares[judged][:, rest], axis=1))
    return str(evidence.stats.labels[np.argmax(np.nan_to_num(offset / spread))])


def _without(evidence: Evidence, low: Ints) -> str:
    """The ``coords`` that select the other chains."""
    chains = evidence.draws.chains
    labels = evidence.draws.labels_of("chain", chains)
    kept = np.delete(labels, low).tolist()
    code, typed = repr(kept), ",".join(map(str, kept))
    if len(kept) > 8 and np.array_equal(labels, np.arange(chains)):
        if kept[-1] - kept[0] == len(kept) - 1:
            code, typed = f"slice({kept[0]}, {kept[-1]})", f"{kept[0]}:{kept[-1]}"
        else:
            code = f"[c for c in range({chains}) if c not in {low.tolist()}]"
    return evidence.entry_point.judged_again(
        "coords", {"chain": Code(code)}, shlex.quote(f"chain={typed}")
    )
