"""The status, and the three sentences at most that say what is so and what to do."""

from __future__ import annotations

from dataclasses import dataclass, replace

from chainstop.report import Status
from chainstop.rule.streaks import Streaks
from chainstop.verdict.case import Case
from chainstop.verdict.causes import explanation
from chainstop.verdict.causes.axes import swapped_axes
from chainstop.verdict.causes.divergences import remedy_for_divergences
from chainstop.verdict.causes.log_density import impossible
from chainstop.verdict.causes.transient import brief_transient, wild_opening
from chainstop.verdict.diagnosis import diagnose
from chainstop.verdict.forecast import forecast, starts
from chainstop.verdict.sampler_warnings import diverged, tally
from chainstop.verdict.standing import precision, shortfalls, usual_standard
from chainstop.wording import count, listing, rounded, sentence


@dataclass(frozen=True)
class Verdict:
    """`needed` is the forecast of the kept draws per chain."""

    status: Status
    message: str
    needed: int | None = None


def on_converged(case: Case) -> Verdict:
    sentences = [precision(case), case.entrance.thinning]
    found = diverged(case.draws, *case.span)
    if found is not None and found.any():
        sentences[1:] = [
            f"But the run has {tally(found)}, so part of the posterior may have been missed.",
            remedy_for_divergences(case),
        ]
    elif start := brief_transient(case):
        sentences[1:] = [start]
    return Verdict("converged", " ".join(filter(None, sentences)))


def on_too_few(case: Case) -> Verdict:
    """The verdict on a run that never reached a check."""
    draws, entrance = case.draws, case.entrance
    burn, n = min(case.estimates.cut, draws.length), max(case.n, 0)
    if cause := swapped_axes(draws, entrance) or (n and impossible(case.estimates, n)):
        return Verdict("undetermined", cause)
    after = f" after a burn-in of {burn:,}" if burn else ""
    limit = entrance.limit(case.stopped_by, burn + n, case.settings.max_time)
    settings = case.settings
    least = max(settings.least_live, settings.every * (settings.longest_streak + 1))
    remedy = case.more_draws(burn + least)
    return Verdict(
        "undetermined",
        f"No check ran: {count(n, 'draw')} per chain{after} is too few to judge"
        f"{f', and {limit}' if limit else ''}. "
        + ("Give a smaller burn." if burn and not n and entrance.reads_files else remedy),
    )


def on_unconverged(case: Case, streaks: Streaks) -> Verdict:
    outcomes, n = case.outcomes, case.n
    failing = [name for name, result in case.results.items() if not result.passed]
    if not streaks.checks and not outcomes.health(n).fault:
        return on_too_few(case)
    if fault := diagnose(outcomes, n) if failing else None:
        return Verdict(fault.status, explanation(case, fault) or fault.message)
    if broken := [name for name in failing if outcomes.known[name][n].raised]:
        what = f"{listing(broken)} could not be evaluated, and the warnings say why."
        off = case.entrance.setting(broken[0], None, "off")
        return Verdict("undetermined", f"{what} Mend it, or turn it off with {off}.")
    if not failing and (column := streaks.spoilt_by_start(n)) is not None:
        return Verdict("needs_more_draws", wild_opening(case, column))
    settings = case.settings
    if not failing and case.entrance.way == "saved" and case.stopped_by is None:
        settings = replace(settings, least_live=settings.least_saved, confirm_from=None)
    needed = forecast(streaks, n, settings, starts(outcomes, n))
    cause = explanation(case, None) if failing else None
    if not cause:
        lack = shortfalls(case) if failing else _waiting(case, settings.least_live)
        lead = usual_standard(case) or (None if failing else "Every criterion is met")
        state = sentence(f"{lead}, but {lack}" if lead else lack)
        cause = f"{state} {_more(case, needed)}"
    return Verdict("needs_more_draws", cause, needed)


def _waiting(case: Case, floor: int) -> str:
    """What a run that fails no criterion still waits for."""
    if case.n < case.settings.min_draws:
        return f"min_draws asks for {case.settings.min_draws:,} draws per chain"
    checks = max(1, *(result.consecutive - result.streak for result in case.results.values()))
    if case.n < floor:
        return (
            f"the default rule waits for {floor:,} draws per chain, since a slow drift or a second "
            f"mode can hide in fewer; {case.entrance.setting('min_draws', 0)} lifts that floor"
        )
    return (
        f"the criteria must hold for {count(checks, 'more check')}, to show that it is not chance"
    )


def _more(case: Case, needed: int | None) -> str:
    """How many more draws the run needs, what ended it, and how to get them."""
    entrance, (cut, length) = case.entrance, case.span
    amount = "more draws"
    if needed is not None:
        more = rounded(needed - case.n)
        amount = (
            f"about {more:,} more draws per {'chain' if case.draws.ensemble is None else 'walker'}"
        )
        if entrance.thin_by > 1:
            amount += f", counted in stored steps ({more * entrance.thin_by:,} before thinning)"
    limit = entrance.limit(case.stopped_by, length, case.settings.max_time)
    total = cut + (needed or 2 * case.n)
    remedy = case.more_draws(total)
    return f"It needs {amount}{f', and {limit}' if limit else ''}. {remedy}"
