"""Plain words for the criteria that a run fails, and for the precision that it has reached."""

import numpy as np

from chainstop.criteria import Criterion
from chainstop.criteria.mcse import CONFIDENCE, joint_error, margin_of_error
from chainstop.report.views.text import shortfall
from chainstop.stats.rank import TAIL_ERROR
from chainstop.stats.usual import USUAL_ESS, USUAL_RHAT
from chainstop.verdict.evidence import Evidence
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
    "maxError": _TAILS + " (a margin of error of {value} sd, against a limit of {limit})",
    "maxTailError": _TAILS + " (error {value} sd, against a limit of {limit})",
    "maxGR": _DISAGREE,
    "minTz": _DISAGREE,
    "maxArchange": _UNSETTLED,
    "maxTauGrowth": _UNSETTLED,
}
#: A message names every scalar that fails one of these, or a separable criterion.
_PER_SCALAR = {"maxGR", "minTz", "minAfactor"}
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
    if criterion.separable or criterion.name in _PER_SCALAR:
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
    """One sentence on how far from the truth the means and the tail quantiles may be."""
    stats = evidence.stats
    with np.errstate(all="ignore"):
        heavy, errors = stats.heavy_tails > 0, joint_error(stats)
    if evidence.n < _LEAST_FOR_ESS:
        least = np.repeat([1, TAIL_ERROR, TAIL_ERROR], len(errors)) / np.sqrt(stats.chains)
        errors = np.fmax(errors, margin_of_error(least))
    if heavy.all() or not np.isfinite(errors).all():
        why = f", but {listing(stats.labels, 3)} may have no mean or sd" if heavy.all() else ""
        return f"Every criterion is met{why}."
    but = f", except for the heavy-tailed {listing(stats.labels[heavy], 3)}" if heavy.any() else ""
    at = np.argmax(np.where(heavy, 0, errors))
    worst = f" ({stats.labels[at]} is the least precise)" if (~heavy).sum() > 1 else ""
    unit = 10 ** np.floor(np.log10(errors.max()) - 1)  # rounded up to two figures
    return (
        f"With {CONFIDENCE:.0%} confidence, every mean and every 5% and 95% quantile is within "
        f"{np.ceil(errors.max() / unit) * unit:.2g} posterior sd of its true value{worst}{but}."
    )


def heavy_tails_warning(evidence: Evidence) -> str:
    """Name the scalars whose tails are too heavy for an sd. Empty if there are none."""
    shapes, labels = evidence.stats.heavy_tails, evidence.stats.labels
    heavy = np.argsort(-shapes)[: np.count_nonzero(shapes > 0)]
    if not len(heavy):
        return ""
    return (
        f"The tails of {listing(labels[heavy])} are too heavy for an sd, and perhaps for a mean "
        f"(Pareto k {'up to ' * (len(heavy) > 1)}{shapes[heavy[0]]:.2f}), so more draws may never "
        "settle those. Report the median and other quantiles instead."
    )
