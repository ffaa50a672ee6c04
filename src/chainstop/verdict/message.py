"""The status, and the three sentences at most that say what is so and what to do."""

from __future__ import annotations

from dataclasses import dataclass, replace

from chainstop.report_data import Cause, Status
from chainstop.rule.streaks import Streaks
from chainstop.verdict.causes import explanation
from chainstop.verdict.causes.axes import swapped_axes
from chainstop.verdict.causes.divergences import remedy_for_divergences
from chainstop.verdict.causes.log_density import impossible
from chainstop.verdict.causes.transient import brief_transient, wild_opening
from chainstop.verdict.diagnosis import diagnose
from chainstop.verdict.evidence import Evidence
from chainstop.verdict.forecast import forecast, starts
from chainstop.verdict.sampler_warnings import diverged, tally
from chainstop.verdict.shortfalls import precision, shortfalls, usual_standard
from chainstop.wording import count, listing, rounded, sentence


@dataclass(frozen=True)
class Verdict:
    """`needed` is the forecast of the kept draws per chain."""

    status: Status
    cause: Cause | None
    message: str
    needed: int | None = None


def on_converged(evidence: Evidence) -> Verdict:
    sentences = [precision(evidence), evidence.entry_point.thinning]
    found = diverged(evidence.draws, *evidence.span)
    if found is not None and found.any():
        sentences[1:] = [
            f"But the run has {tally(found)}, so part of the posterior may have been missed.",
            remedy_for_divergences(evidence),
        ]
    elif start := brief_transient(evidence):
        sentences[1:] = [start]
    return Verdict("converged", None, " ".join(filter(None, sentences)))


def on_too_few(evidence: Evidence) -> Verdict:
    """The verdict on a run that never reached a check."""
    draws, entry_point = evidence.draws, evidence.entry_point
    burn, n = min(evidence.estimates.cut, draws.length), max(evidence.n, 0)
    if message := swapped_axes(draws, entry_point):
        return Verdict("undetermined", "axes", message)
    if n and (message := impossible(evidence.estimates, n)):
        return Verdict("undetermined", "minus_inf", message)
    after = f" after a burn-in of {burn:,}" if burn else ""
    limit = entry_point.limit(evidence.stopped_by, burn + n, evidence.settings.max_time)
    settings = evidence.settings
    least = max(settings.least_live, settings.every * (settings.longest_streak + 1))
    remedy = evidence.more_draws(burn + least)
    return Verdict(
        "undetermined",
        "too_few",
        f"No check ran: {count(n, 'draw')} per chain{after} is too few to judge"
        f"{f', and {limit}' if limit else ''}. "
        + ("Give a smaller burn." if burn and not n and entry_point.reads_files else remedy),
    )


def on_unconverged(evidence: Evidence, streaks: Streaks) -> Verdict:
    outcomes, n = evidence.outcomes, evidence.n
    failing = [name for name, result in evidence.results.items() if not result.passed]
    if not streaks.checks and not outcomes.health(n).fault:
        return on_too_few(evidence)
    if fault := diagnose(outcomes, n) if failing else None:
        return Verdict(fault.status, *(explanation(evidence, fault) or (None, fault.message)))
    if broken := [name for name in failing if outcomes.known[name][n].raised]:
        what = f"{listing(broken)} could not be evaluated, and the warnings say why."
        off = evidence.entry_point.setting(broken[0], None, "off")
        return Verdict("undetermined", None, f"{what} Mend it, or turn it off with {off}.")
    if not failing and (column := streaks.spoilt_by_start(n)) is not None:
        return Verdict("needs_more_draws", "transient", wild_opening(evidence, column))
    settings = evidence.settings
    if not failing and evidence.entry_point.way == "saved" and evidence.stopped_by is None:
        settings = replace(settings, least_live=settings.least_saved, confirm_from=None)
    needed = forecast(streaks, n, settings, starts(outcomes, n))
    cause = explanation(evidence, None) if failing else None
    if not cause:
        lack = shortfalls(evidence) if failing else _waiting(evidence, settings.least_live)
        lead = usual_standard(evidence) or (None if failing else "Every criterion is met")
        state = sentence(f"{lead}, but {lack}" if lead else lack)
        cause = "short", f"{state} {_more(evidence, needed)}"
    return Verdict("needs_more_draws", *cause, needed)


def _waiting(evidence: Evidence, floor: int) -> str:
    """What a run that fails no criterion still waits for."""
    if evidence.n < evidence.settings.min_draws:
        return f"min_draws asks for {evidence.settings.min_draws:,} draws per chain"
    checks = max(1, *(result.consecutive - result.streak for result in evidence.results.values()))
    if evidence.n < floor:
        return (
            f"the default rule waits for {floor:,} draws per chain, since a slow drift or a second "
            f"mode can hide in fewer; {evidence.entry_point.setting('min_draws', 0)} lifts "
            "that floor"
        )
    return (
        f"the criteria must hold for {count(checks, 'more check')}, to show that it is not chance"
    )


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
    total = cut + (needed or 2 * evidence.n)
    remedy = evidence.more_draws(total)
    return f"It needs {amount}{f', and {limit}' if limit else ''}. {remedy}"
