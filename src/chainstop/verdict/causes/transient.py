"""Opening draws that are still on their way to the posterior."""

import numpy as np

from chainstop.draws import Draws, Scalars, Selection
from chainstop.draws.table import MemoryTable
from chainstop.rule.burn import AutoBurnIn
from chainstop.rule.defaults import AUTO_BURN
from chainstop.rule.guards import opening_length, start_in_sd
from chainstop.stats import summary
from chainstop.stats.arrays import Floats
from chainstop.stats.energy import only_hamiltonian
from chainstop.stats.guard import exponent_of, scaled
from chainstop.verdict.evidence import Evidence, Finding
from chainstop.wording import listing, rounded

_LEAST_DRAWS = 100
#: What is left must look settled: an R-hat under this, and this many effective draws.
_SETTLED_RHAT, _SETTLED_ESS = 1.1, 50
#: Chains with an R-hat above this, even without their start, have some other fault too.
_APART = 1.5
#: Dropping the start must multiply a scalar's ESS, or divide its range, by this much.
_GAIN = 2
#: A run that passes is searched for a transient only if a chain begins this many sd out.
_FAR = 8


def transient(evidence: Evidence) -> Finding | None:
    """Find a start that ``burn="auto"`` would cut, if cutting it mends the worst scalars."""
    automatic = evidence.rule.burn == "auto"
    # A live run moves its own cut as it grows.
    if evidence.n < _LEAST_DRAWS or (automatic and not evidence.entry_point.reads_files):
        return None
    labels, x = evidence.suspects
    x = scaled(x, exponent_of(x))
    cut = _cut(x, evidence.log_density)
    if not cut:
        return None
    # The end of a slow transient is hard to see, so later cuts are tried too.
    later = (rounded(at) for at in (3 * cut // 2, 2 * cut, evidence.n // 4, evidence.n // 2))
    cuts = [cut, *(at for at in later if cut < at <= 0.75 * evidence.n)]
    left = {at: summary(x[..., at:].transpose(1, 2, 0)) for at in (0, *cuts)}
    ess = {at: np.fmin(found["ess_bulk"], found["ess_tail"]) for at, found in left.items()}
    cut = max(cuts, key=lambda at: ess[at].min())
    before, after, rest = ess[0], ess[cut], left[cut]
    # A brief transient hardly lowers the ESS of ranks, but begins far beyond every later draw.
    offsets = abs(x - np.median(x, axis=(1, 2), keepdims=True)).max(axis=1)
    mended = (after > _GAIN * before) | (offsets[:, 0] > _GAIN * offsets[:, cut:].max(axis=1))
    mended &= (rest["rhat"] < _SETTLED_RHAT) & (rest["ess_bulk"] > _SETTLED_ESS)
    opening, usual = x[..., : max(1, cut // 4)], x[..., cut:]
    spread = usual.std(axis=(1, 2))
    astray = abs(opening.mean(axis=2) - usual.mean(axis=(1, 2))[:, None]).max(axis=1) > 2 * spread
    mended &= astray | (opening.std(axis=(1, 2)) < spread / 3)
    if not mended.any():
        return None
    message = _advice(evidence, cut, listing(np.array(labels)[mended], 3))
    # A chain that leaves the neck of a funnel looks the same, so strong divergences outweigh this.
    brief = f"too short a warm-up, since the first {cut:,} draws are unlike the rest"
    return Finding("transient", message, 0.62, brief, not (rest["rhat"] > _APART).any())


def wild_opening(evidence: Evidence, column: int) -> str:
    """Describe the start that the default rule refuses, which lies within the first tenth."""
    x = evidence.estimates.values(evidence.n, np.array([column]))[0]
    offsets, tenth = abs(x - np.median(x)).max(axis=0), opening_length(evidence.n)
    last = np.flatnonzero(offsets[:tenth] > offsets[tenth:].max())[-1]
    return _advice(evidence, rounded(2 * int(last) + 2), evidence.estimates.scalars.labels[column])


def _advice(evidence: Evidence, cut: int, names: str) -> str:
    draws = evidence.draws
    finding = (
        f"The first {cut:,} {'kept ' if evidence.estimates.cut else ''}draws are a transient, "
        f"in which {names} had not yet settled."
    )
    if only_hamiltonian(draws.sample_stats):
        argument = evidence.entry_point.warm_up(draws)
        return f"{finding} The warm-up was too short, so sample again with a larger {argument}."
    # The result of a live run has lost its burn-in already, unless it is PyMC's own.
    whole = evidence.entry_point.way in {"saved", "watch", "callback"}
    total = cut + (evidence.estimates.cut if whole else 0)
    again = evidence.entry_point.judged_again("burn", total, str(total))
    return f"{finding} Drop the start with {again}, and judge the rest."


def brief_transient(evidence: Evidence) -> str | None:
    """Describe a transient that is over too soon for ranks to show it, yet inflates the sd."""
    far = start_in_sd(evidence.estimates, evidence.n, evidence.judged) > _FAR
    with np.errstate(all="ignore"):
        found = transient(evidence) if far.any() else None
    return found.message if found else None


def _cut(x: Floats, lp: Floats | None) -> int:
    """Where ``burn="auto"`` cuts `x`. One pass cuts at most half, so a second may follow."""
    n, cut = x.shape[-1], 0
    every = 50 if n >= 1000 else 10
    for _ in range(2):
        stats = {} if lp is None else {"lp": lp[:, cut:]}
        draws = Draws({"x": x[..., cut:].transpose(1, 2, 0)}, stats)
        table = MemoryTable(draws, Scalars(draws, Selection()), x[..., cut:])
        rule, found = AutoBurnIn(table, every, AUTO_BURN), 0
        for total in range(every, n - cut + 1, every):
            found = rule.cut_at(total)
        cut += found
        if found < n / 3:
            break
    return cut
