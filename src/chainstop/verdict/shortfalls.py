"""Plain words for the criteria that a run fails, and for the precision that it has reached."""

from __future__ import annotations

import numpy as np

from chainstop.criteria import Criterion
from chainstop.criteria.ranks import TAIL_ERROR, tail_error
from chainstop.stats.usual import USUAL_ESS, USUAL_RHAT
from chainstop.verdict.evidence import Evidence
from chainstop.views.text import shortfall
from chainstop.wording import listing, number

_DISAGREE = "{chains} do not yet agree on {who}"
_TAILS = "the 5% and 95% quantiles of {who} are not yet precise enough"
_UNSETTLED = "the autocorrelation time of {who} has not settled"
#: What it means that each built-in criterion fails, the most telling first.
_LACKS = {
    "maxDivergences": "too many draws diverge ({value} of them, where {limit} is allowed)",
    "minBFMI": "the sampler explores the tails slowly (E-BFMI {value}, where {limit} is needed)",
    "maxMCSE": "the error on {who} is still larger than you asked for",
    "maxRhat": _DISAGREE + " (R-hat {value})",
    "maxNestedRhat": "the ensembles do not yet agree on {who} (nested R-hat {value})",
    "minBulkESS": "there are too few effective draws of {who} (ESS {whole}, of {limit} needed)",
    "minAfactor": "the run is too short for {who} "
    "({value} of the {limit} autocorrelation times needed)",
    "maxDrift": "there is still a trend in {who}",
    "maxSpreadDrift": "the spread of {who} is still changing",
    "minTailESS": _TAILS + " (tail ESS {whole}, of {limit} needed)",
    "maxTailError": _TAILS + " (error {value} sd, against a limit of {limit})",
    "maxError": _TAILS + " (margin of error {value} sd, against a limit of {limit})",
    "maxGR": _DISAGREE,
    "minTz": _DISAGREE,
    "maxArchange": _UNSETTLED,
    "maxTauGrowth": _UNSETTLED,
}
#: Those whose value for every scalar is at hand.
_PER_SCALAR = {
    "maxRhat",
    "minBulkESS",
    "minAfactor",
    "minTailESS",
    "maxTailError",
    "maxGR",
    "minTz",
}
#: With fewer draws than this ESS cannot be estimated, and each chain counts as one draw.
_LEAST_FOR_ESS = 30


def is_built_in(criterion: Criterion) -> bool:
    return str(getattr(criterion.measure, "__module__", "")).startswith("chainstop.criteria.")


def shortfalls(evidence: Evidence, most: int = 2) -> str:
    """What a run most lacks, as a clause."""
    failing = {c.name: c for c in evidence.outcomes.criteria if not evidence.results[c.name].passed}
    known = [name for name in _LACKS if name in failing and is_built_in(failing[name])]
    # The user's own come first, and have no plainer words than their names.
    clauses = {
        name: f"the criterion {shortfall(name, evidence.results[name])}"
        for name in failing
        if name not in known
    }
    for name in known:
        clauses.setdefault(_LACKS[name].partition(" (")[0], _lack(evidence, failing[name]))
    return ", and ".join(list(clauses.values())[:most])


def _lack(evidence: Evidence, criterion: Criterion) -> str:
    result, who = evidence.results[criterion.name], []
    if criterion.name in _PER_SCALAR:
        with np.errstate(all="ignore"):
            values = criterion.measure(stats=evidence.stats)
        order = np.argsort(values if criterion.above is not None else -values)
        who = [evidence.stats.labels[at] for at in order if not criterion.passes(values[at])]
    chains = "the chains" if evidence.draws.ensemble is None else "the walkers"
    return _LACKS[criterion.name].format(
        who=listing(who, 3 if len(who) == 3 else 2) or result.worst or "the parameters",
        chains="the parts of the chain" if evidence.draws.chains == 1 else chains,
        value=number(result.value, result.threshold),
        whole=number(float(np.floor(result.value))),
        limit=number(result.threshold),
    )


def usual_standard(evidence: Evidence) -> str | None:
    """A clause to say that the run would pass by R-hat and ESS alone, if it would."""
    stats = evidence.stats
    rhat, ess = stats.rhat.max(), np.minimum(stats.ess_bulk, stats.ess_tail).min()
    if not (rhat < USUAL_RHAT and ess >= USUAL_ESS):
        return None
    return f"The run meets the usual standard (R-hat under {USUAL_RHAT}, ESS over {USUAL_ESS})"


def precision(evidence: Evidence) -> str:
    """How well the means and the tails of the least precise scalars are known."""
    stats = evidence.stats
    with np.errstate(all="ignore"):
        errors = stats.mcse_mean / stats.sd, tail_error(stats)
    if evidence.n < _LEAST_FOR_ESS:
        least = np.full(len(stats.labels), stats.chains**-0.5)
        errors = np.fmax(errors[0], least), np.fmax(errors[1], TAIL_ERROR * least)
    if not all(np.isfinite(error).any() for error in errors):
        return "Every criterion is met."
    (mean, of_mean), (tail, of_tail) = (
        (f"{np.nanmax(error):.2g}", stats.labels[np.nanargmax(error)]) for error in errors
    )
    worst = listing(list(dict.fromkeys([of_mean, of_tail])))
    where = f"; the worst: {worst}" if len(stats.labels) > 1 else ""
    return (
        f"Every mean is known to {mean} posterior sd or better, and every 5% and 95% quantile to "
        f"about {tail} sd (standard errors, taking the tails as normal{where})."
    )
