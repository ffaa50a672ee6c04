"""The status, the cause and the message of a report."""

from typing import NamedTuple

from chainstop.report.data import Cause, Status
from chainstop.rule.stopping import Stopping, as_saved
from chainstop.rule.streaks import Streaks
from chainstop.stats.ess import LEAST_DRAWS
from chainstop.verdict.causes import explanation, misread_or_impossible
from chainstop.verdict.causes.transient import brief_transient, wild_opening
from chainstop.verdict.diagnosis import diagnose
from chainstop.verdict.evidence import Evidence
from chainstop.verdict.forecast import forecast, starts
from chainstop.verdict.hamiltonian import divergence_warning
from chainstop.verdict.shortfalls import precision, shortfalls, usual_standard
from chainstop.wording import count, listing, rounded, sentence


class Verdict(NamedTuple):
    """`needed` is the forecast of the kept draws per chain."""

    status: Status
    cause: Cause | None
    message: str
    needed: int | None = None


def on_converged(evidence: Evidence) -> Verdict:
    """State the precision, and then the one caveat that matters most."""
    diverged = divergence_warning(evidence)
    caveat = f"The run has {diverged}" if diverged else brief_transient(evidence)
    return Verdict("converged", None, f"{precision(evidence)} {caveat or evidence.units}".strip())


def on_unconverged(evidence: Evidence, streaks: Streaks, stopping: Stopping) -> Verdict:
    """Say why the run has not converged."""
    outcomes, n = evidence.outcomes, evidence.n
    if method := evidence.draws.not_mcmc:
        why = evidence.draws.doubt or f"These draws seem to come from {method}, not a Markov chain."
        return Verdict("undetermined", None, f"{why} Sample the model with MCMC, and check that.")
    if n < LEAST_DRAWS or not (streaks.checks or outcomes.health(n).fault):
        return _on_too_few(evidence)
    failing = [name for name, result in evidence.results.items() if not result.passed]
    fault = diagnose(outcomes, n) if failing else None
    broken = [name for name in failing if outcomes.known[name][n].raised]
    if broken and not fault:
        what = f"{listing(broken)} could not be evaluated, and the warnings say why."
        off = evidence.entry_point.setting(broken[0], None, "off")
        return Verdict("undetermined", None, f"{what} Mend it, or turn it off with {off}.")
    if not failing and (column := outcomes.wild_start(n)) is not None:
        return Verdict("needs_more_draws", "transient", wild_opening(evidence, column))
    if not failing and evidence.entry_point.way == "saved" and evidence.stopped_by is None:
        stopping = as_saved(evidence.rule)
    needed = None if fault else forecast(streaks, n, stopping, starts(outcomes, n))
    if failing and (found := explanation(evidence, fault)):
        status: Status = fault.status if fault else "needs_more_draws"
        return Verdict(status, found.cause, found.message, needed)
    lack = shortfalls(evidence) if failing else _waiting(evidence, stopping)
    lead = usual_standard(evidence) or (None if failing else "Every criterion is met")
    state = sentence(f"{lead}, but {lack}" if lead else lack)
    return Verdict("needs_more_draws", "short", f"{state} {_more(evidence, needed)}", needed)


def _on_too_few(evidence: Evidence) -> Verdict:
    if found := misread_or_impossible(evidence):
        return Verdict("undetermined", found.cause, found.message)
    rule, entry_point = evidence.rule, evidence.entry_point
    burn, n = min(evidence.estimates.cut, evidence.draws.length), max(evidence.n, 0)
    after = f" after a burn-in of {burn:,}" if burn else ""
    limit = entry_point.limit(evidence.stopped_by, burn + n, evidence.settings.max_time)
    least = max(rule.least_live, rule.every * (rule.longest_streak + 1))
    all_burnt = burn and not n and entry_point.reads_files
    remedy = "Give a smaller burn." if all_burnt else evidence.more_draws(burn + least)
    what = f"No check ran: {count(n, 'draw')} per chain{after} is too few to judge{limit}."
    return Verdict("undetermined", "too_few", f"{what} {remedy}")


def _waiting(evidence: Evidence, stopping: Stopping) -> str:
    """What a run that fails no criterion still waits for."""
    min_draws = evidence.rule.min_draws
    if min_draws and evidence.n < min_draws:
        return f"min_draws asks for {min_draws:,} draws per chain"
    if evidence.n < stopping.second_pass:
        return (
            f"the default rule waits for {stopping.second_pass:,} draws per chain and a second "
            "pass, since the first may have been luck"
        )
    if evidence.n < stopping.earliest:
        lift = evidence.entry_point.setting("min_draws", 0)
        return (
            f"the default rule waits for {stopping.earliest:,} draws per chain, since a slow drift "
            f"or a second mode can hide in fewer; {lift} lifts that floor"
        )
    checks = max(result.consecutive - result.streak for result in evidence.results.values())
    if checks < 1:
        return "the criteria must pass again, or by a wider margin, to rule out chance"
    return f"the criteria must hold for {count(checks, 'more check')}, to rule out chance"


def _more(evidence: Evidence, needed: int | None) -> str:
    """How many more draws the run needs, what ended it, and how to get them."""
    entry_point, (cut, length) = evidence.entry_point, evidence.span
    amount = "more draws"
    if needed is not None:
        more = rounded(needed - evidence.n)
        unit = "chain" if evidence.draws.ensemble is None else "walker"
        amount = f"about {more:,} more draws per {unit}"
        if entry_point.thin_by > 1:
            amount += f", counted in stored steps ({more * entry_point.thin_by:,} before thinning)"
    limit = entry_point.limit(evidence.stopped_by, length, evidence.settings.max_time)
    return f"It needs {amount}{limit}. {evidence.more_draws(cut + (needed or 2 * evidence.n))}"
