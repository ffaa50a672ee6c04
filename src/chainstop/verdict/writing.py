"""Building the report from a run's checks: its status, its cause and its message."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from chainstop.criteria import Criterion
from chainstop.report import Report
from chainstop.report.data import Cause, CriterionResult, Status, StoppedBy
from chainstop.rule.constants import skipped
from chainstop.rule.outcomes import Outcome, Outcomes
from chainstop.rule.streaks import Streaks
from chainstop.settings.parsing import Settings
from chainstop.stats.energy import only_hamiltonian
from chainstop.stats.ess import LEAST_DRAWS
from chainstop.verdict.causes import explanation, misread_or_impossible
from chainstop.verdict.causes.transient import brief_transient, wild_opening
from chainstop.verdict.diagnosis import diagnose
from chainstop.verdict.entry_point import SAVED, EntryPoint
from chainstop.verdict.evidence import Evidence
from chainstop.verdict.forecast import forecast, starts
from chainstop.verdict.hamiltonian import divergence_warning, sampler_warnings
from chainstop.verdict.shortfalls import (
    heavy_tails_warning,
    is_built_in,
    precision,
    shortfalls,
    usual_standard,
)
from chainstop.wording import count, listing, rounded, sentence

_UNEVALUATED = Outcome(math.nan, passed=False)


def _result(criterion: Criterion, outcome: Outcome, streak: int) -> CriterionResult:
    return CriterionResult(
        value=outcome.value,
        threshold=criterion.threshold,
        comparison=criterion.comparison,
        passed=outcome.passed,
        streak=streak if outcome.passed else 0,
        consecutive=criterion.consecutive,
        worst=outcome.worst,
    )


def latest_results(streaks: Streaks) -> dict[str, CriterionResult]:
    """Each criterion as last evaluated, without evaluating anything."""
    results = {}
    for criterion in streaks.outcomes.criteria:
        known = streaks.outcomes.known[criterion.name]
        outcome = next((known[n] for n in reversed(streaks.checks) if n in known), _UNEVALUATED)
        results[criterion.name] = _result(
            criterion, outcome, streaks.streak(criterion, settle=False)
        )
    return results


def unchecked_report(settings: Settings, message: str, *, notes: Iterable[str] = ()) -> Report:
    """The report on a run that was not judged. `message` says why, and is among the warnings."""
    return Report(
        status="undetermined",
        stopped_by=None,
        chains=0,
        draws=0,
        burn=0,
        draws_needed=None,
        message=message,
        warnings=[message, *notes, *settings.registry.problems],
        criteria={c.name: _result(c, _UNEVALUATED, 0) for c in settings.criteria},
        every=settings.every,
        preset=settings.preset,
        plugins=dict(settings.registry.versions),
    )


def build_report(
    streaks: Streaks,
    n: int,
    settings: Settings,
    *,
    converged: bool,
    stopped_by: StoppedBy | None,
    notes: Iterable[str] = (),
    entry_point: EntryPoint = SAVED,
) -> Report:
    """The report on the first `n` kept draws, which may run past the last check."""
    outcomes, estimates = streaks.outcomes, streaks.outcomes.estimates
    draws = estimates.table.draws
    notes = [*notes, *draws.notes, *estimates.scalars.notes]
    results, parameters = {}, {}
    if n >= LEAST_DRAWS:
        for c in outcomes.criteria:
            results[c.name] = _result(c, outcomes.evaluate(c, n), streaks.streak(c, settle=True))
        parameters = _parameters(outcomes, n)
        streaks.note_tau(n)
    evidence = Evidence(outcomes, n, results, settings, entry_point, stopped_by)
    passed = converged and n >= LEAST_DRAWS
    verdict = on_converged(evidence) if passed else on_unconverged(evidence, streaks)
    report = replace(
        unchecked_report(settings, verdict.message, notes=notes),
        cause=verdict.cause,
        stopped_by=stopped_by,
        chains=draws.chains,
        draws=max(n, 0),
        burn=min(estimates.cut, draws.length),
    )
    if n < LEAST_DRAWS:
        return report
    amiss = outcomes.health(n).fault or verdict.status == "not_mixing" or not streaks.checks
    warnings = [
        verdict.message if amiss and not draws.not_mcmc else "",
        *outcomes.errors.values(),
        *settings.registry.problems,
        divergence_warning(evidence),
        heavy_tails_warning(evidence) if verdict.cause in {None, "short"} and not amiss else "",
        *sampler_warnings(draws, *evidence.span),
        *_caveats(outcomes, n),
        *notes,
        "" if converged else evidence.units,
    ]
    own = [c for c in settings.criteria if c.description and not is_built_in(c)]
    return replace(
        report,
        status=verdict.status,
        draws_needed=verdict.needed,
        warnings=list(dict.fromkeys(filter(None, warnings))),
        criteria=results,
        every=outcomes.every,
        history_columns=_history(streaks),
        parameter_columns=parameters,
        meanings={c.name: str(c.description) for c in own} or None,
        divergences=int(evidence.diverging.sum()) if "diverging" in draws.sample_stats else None,
    )


def _caveats(outcomes: Outcomes, n: int) -> list[str]:
    estimates, constant = outcomes.estimates, outcomes.health(n).constant
    caveats = []
    if estimates.chains == 1:
        caveats.append(
            "A single chain cannot reveal a mode that it never visited; it was cut in four to "
            "compare its parts. Several chains from dispersed starts are safer."
        )
    elif len(estimates.members) == 1:
        caveats.append(
            "The walkers of one ensemble are not independent, so they can agree too easily. "
            "Several ensembles from dispersed starts are safer."
        )
    return [*caveats, *skipped(estimates, n, constant)]


def _history(streaks: Streaks) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {"draw": list(streaks.checks)}
    for name, known in streaks.outcomes.known.items():
        values, lengths, streak = [], [], 0
        for n in streaks.checks:
            outcome = known.get(n)
            streak = streak + 1 if outcome and outcome.passed else 0
            values.append(outcome.value if outcome and outcome.whole else math.nan)
            lengths.append(streak if outcome else math.nan)
        columns |= {name: values, f"{name}_streak": lengths}
    ranges = [streaks.tau_range.get(n, (math.nan,) * 3) for n in streaks.checks]
    for at, name in enumerate(("tau_min", "tau_mean", "tau_max")):
        columns[name] = [row[at] for row in ranges]
    columns["tau_draws"] = [n * streaks.outcomes.estimates.joined for n in streaks.checks]
    columns["draw"] = list(streaks.checks)  # again, in case a criterion has that name
    return columns


def _parameters(outcomes: Outcomes, n: int) -> dict[str, list[Any]]:
    estimates, stats, judged = outcomes.estimates, outcomes.stats(n), outcomes.health(n).judged
    tau, lag1 = stats.tau, estimates.precision(n)[2, judged]
    # NUTS has had its warm-up, and thinning its draws only loses precision.
    hamiltonian = only_hamiltonian(estimates.table.draws.sample_stats)
    rough = np.zeros_like(tau) if hamiltonian else tau
    with np.errstate(all="ignore"):
        columns = {
            "label": stats.labels,
            "mean": stats.mean,
            "sd": stats.sd,
            "tau": tau,
            "n_over_tau": stats.tau_draws / tau,
            "ess_bulk": stats.ess_bulk,
            "ess_tail": stats.ess_tail,
            "mcse_mean": stats.mcse_mean,
            "rhat": stats.rhat,
            "lag1": lag1,
            "inflation": (1 + lag1) / (1 - lag1),
            # The rules of thumb in emcee's tutorial.
            "suggested_burn": np.ceil(2 * rough),
            "suggested_thin": np.maximum(np.floor(rough / 2), 1),
        }
    # Few runs have any of these, and the others do without the columns.
    rare = {"period": estimates.table.periods[judged], "pareto_k": stats.heavy_tails}
    columns |= {name: np.where(x > 0, x, np.nan) for name, x in rare.items() if (x > 0).any()}
    return {name: column.tolist() for name, column in columns.items()}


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


def on_unconverged(evidence: Evidence, streaks: Streaks) -> Verdict:
    """Say why the run has not converged."""
    outcomes, n, settings = evidence.outcomes, evidence.n, evidence.settings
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
    if not failing and (column := streaks.spoilt_by_start(n)) is not None:
        return Verdict("needs_more_draws", "transient", wild_opening(evidence, column))
    if not failing and evidence.entry_point.way == "saved" and evidence.stopped_by is None:
        settings = replace(settings, least_live=settings.least_saved, confirm_from=None)
    needed = None if fault else forecast(streaks, n, settings, starts(outcomes, n))
    if failing and (found := explanation(evidence, fault)):
        status: Status = fault.status if fault else "needs_more_draws"
        return Verdict(status, found.cause, found.message, needed)
    lack = shortfalls(evidence) if failing else _waiting(evidence, settings.least_live)
    lead = usual_standard(evidence) or (None if failing else "Every criterion is met")
    state = sentence(f"{lead}, but {lack}" if lead else lack)
    return Verdict("needs_more_draws", "short", f"{state} {_more(evidence, needed)}", needed)


def _on_too_few(evidence: Evidence) -> Verdict:
    if found := misread_or_impossible(evidence):
        return Verdict("undetermined", found.cause, found.message)
    settings, entry_point = evidence.settings, evidence.entry_point
    burn, n = min(evidence.estimates.cut, evidence.draws.length), max(evidence.n, 0)
    after = f" after a burn-in of {burn:,}" if burn else ""
    limit = entry_point.limit(evidence.stopped_by, burn + n, settings.max_time)
    least = max(settings.least_live, settings.every * (settings.longest_streak + 1))
    all_burnt = burn and not n and entry_point.reads_files
    remedy = "Give a smaller burn." if all_burnt else evidence.more_draws(burn + least)
    what = f"No check ran: {count(n, 'draw')} per chain{after} is too few to judge{limit}."
    return Verdict("undetermined", "too_few", f"{what} {remedy}")


def _waiting(evidence: Evidence, floor: int) -> str:
    """What a run that fails no criterion still waits for."""
    if evidence.n < evidence.settings.min_draws:
        return f"min_draws asks for {evidence.settings.min_draws:,} draws per chain"
    if evidence.n < floor:
        lift = evidence.entry_point.setting("min_draws", 0)
        return (
            f"the default rule waits for {floor:,} draws per chain, since a slow drift or a second "
            f"mode can hide in fewer; {lift} lifts that floor"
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
