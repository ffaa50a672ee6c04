"""Plain words for the criteria that a run fails, and for the precision that it has reached."""

import numpy as np

from chainstop.criteria import Criterion
from chainstop.criteria.margin_of_error import CONFIDENCE, joint_error, margin_of_error
from chainstop.report.views.text import shortfall
from chainstop.stats.rank import TAIL_ERROR
from chainstop.stats.usual import USUAL_ESS, USUAL_RHAT
from chainstop.verdict.evidence import Evidence
from chainstop.wording import listing, number

#: With fewer draws than this ESS cannot be estimated, and each chain counts as one draw.
_LEAST_FOR_ESS = 30


def shortfalls(evidence: Evidence, most: int = 2) -> str:
    """What a run most lacks, as a clause."""
    failing = [c for c in evidence.outcomes.criteria if not evidence.results[c.name].passed]
    # Criteria whose words differ only in their brackets say the same, so the first speaks for all.
    distinct: dict[str, Criterion] = {}
    for criterion in sorted(failing, key=lambda criterion: criterion.rank):
        words = criterion.shortfall.partition(" (")[0] or criterion.name
        distinct.setdefault(words, criterion)
    return ", and ".join(_lack(evidence, c) for c in list(distinct.values())[:most])


def _lack(evidence: Evidence, criterion: Criterion) -> str:
    result = evidence.results[criterion.name]
    if not criterion.shortfall:
        return f"the criterion {shortfall(criterion.name, result)}"
    who = []
    if criterion.separable:
        who = evidence.outcomes.failing_labels(criterion, evidence.n)
    chains = "the chains"
    if evidence.draws.chains == 1:
        chains = "the parts of the chain"
    elif evidence.draws.ensemble is not None:
        chains = "the walkers"
    # "and 1 more" is no shorter than a third name.
    named = listing(who, 3 if len(who) == 3 else 2)
    return criterion.shortfall.format(
        who=named or result.worst or "the parameters",
        chains=chains,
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
