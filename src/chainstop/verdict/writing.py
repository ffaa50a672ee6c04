"""Building the report from a run's checks: its verdict, its tables and its warnings."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from chainstop.criteria import Criterion
from chainstop.draws import Draws
from chainstop.report import Report
from chainstop.report.data import CriterionResult, StoppedBy
from chainstop.report.views.criteria import BUILT_IN_MEANINGS
from chainstop.rule.constants import skipped
from chainstop.rule.outcomes import Outcome, Outcomes
from chainstop.rule.stopping import Stopping
from chainstop.rule.streaks import Streaks
from chainstop.settings.parsing import Settings
from chainstop.settings.written import written, written_for_advice
from chainstop.stats.energy import only_hamiltonian
from chainstop.stats.ess import LEAST_DRAWS
from chainstop.verdict.entry_point import SAVED, EntryPoint
from chainstop.verdict.evidence import Evidence
from chainstop.verdict.hamiltonian import divergence_warning, sampler_warnings
from chainstop.verdict.message import Verdict, on_converged, on_unconverged
from chainstop.verdict.shortfalls import (
    heavy_tails_warning,
)
from chainstop.verdict.stored_settings import other_settings
from chainstop.wording import as_keywords

_UNEVALUATED = Outcome(math.nan, passed=False)
#: Draws that do not say what made them, and that have this many chains, may well be of walkers.
_LIKE_AN_ENSEMBLE = 16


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
        results[criterion.name] = _result(criterion, outcome, streaks.known_streak(criterion))
    return results


def unchecked_report(
    settings: Settings, message: str, draws: Draws | None = None, *, notes: Iterable[str] = ()
) -> Report:
    """The report on a run that was not judged. `message` says why, and is among the warnings."""
    rule = settings.rule_for(draws)
    return Report(
        status="undetermined",
        stopped_by=None,
        chains=0,
        draws=0,
        burn=0,
        draws_needed=None,
        message=message,
        warnings=list(dict.fromkeys([message, *notes, *settings.registry.problems])),
        criteria={c.name: _result(c, _UNEVALUATED, 0) for c in rule.criteria},
        every=rule.every,
        preset=settings.preset,
        plugins=dict(settings.registry.versions),
        settings=written(settings, draws),
    )


def build_report(
    streaks: Streaks,
    n: int,
    settings: Settings,
    stopping: Stopping,
    *,
    converged: bool,
    stopped_by: StoppedBy | None,
    notes: Iterable[str] = (),
    entry_point: EntryPoint = SAVED,
) -> Report:
    """The report on the first `n` kept draws, which may run past the last check."""
    outcomes = streaks.outcomes
    estimates = outcomes.estimates
    draws = estimates.table.draws
    entry_point = replace(entry_point, settings=written_for_advice(settings, draws))
    notes = [*notes, *other_settings(draws, settings), *draws.notes, *estimates.scalars.notes]
    results, parameters = {}, {}
    if n >= LEAST_DRAWS:
        for c in outcomes.criteria:
            results[c.name] = _result(c, outcomes.evaluate(c, n), streaks.streak(c))
        parameters = _parameters(outcomes, n)
        outcomes.note_tau(n)
    evidence = Evidence(outcomes, n, results, settings, entry_point, stopped_by)
    if converged and n >= LEAST_DRAWS:
        verdict = on_converged(evidence)
    else:
        verdict = on_unconverged(evidence, streaks, stopping)
    report = replace(
        unchecked_report(settings, verdict.message, draws, notes=notes),
        cause=verdict.cause,
        stopped_by=stopped_by,
        chains=draws.chains,
        draws=max(n, 0),
        burn=min(estimates.cut, draws.length),
        unjudged=estimates.scalars.unjudged(),
    )
    if n < LEAST_DRAWS:
        return report
    divergences = None
    if "diverging" in draws.sample_stats:
        divergences = int(evidence.diverging.sum())
    return replace(
        report,
        status=verdict.status,
        draws_needed=verdict.needed,
        warnings=_warnings(evidence, verdict, notes, checked=bool(streaks.checks)),
        criteria=results,
        every=outcomes.every,
        history_columns=_history(streaks),
        parameter_columns=parameters,
        meanings=_meanings(outcomes.criteria),
        divergences=divergences,
    )


def _meanings(criteria: Iterable[Criterion]) -> dict[str, str] | None:
    """The meanings that the views do not know already."""
    meanings = {}
    for criterion in criteria:
        meaning = criterion.meaning or criterion.description
        if meaning and meaning != BUILT_IN_MEANINGS.get(criterion.name):
            meanings[criterion.name] = str(meaning)
    return meanings or None


def _warnings(
    evidence: Evidence, verdict: Verdict, notes: Iterable[str], *, checked: bool
) -> list[str]:
    outcomes = evidence.outcomes
    amiss = outcomes.health(evidence.n).fault or verdict.status == "not_mixing" or not checked
    warnings = []
    if amiss and not evidence.draws.not_mcmc:
        warnings.append(verdict.message)
    warnings += outcomes.errors.values()
    warnings += evidence.settings.registry.problems
    warnings.append(divergence_warning(evidence))
    if verdict.cause in {None, "short"} and not amiss:
        warnings.append(heavy_tails_warning(evidence))
    warnings += sampler_warnings(evidence.draws, *evidence.span)
    warnings += _caveats(outcomes, evidence.n)
    if verdict.cause == "short":
        warnings.append(_if_walkers(evidence))
    warnings += notes
    if verdict.status != "converged":
        warnings.append(evidence.units)
    return list(dict.fromkeys(filter(None, warnings)))


def _if_walkers(evidence: Evidence) -> str:
    """A warning if the chains may be walkers that do not say so, and would be asked for less."""
    draws = evidence.draws
    known = draws.ensemble is not None or draws.library or draws.free
    if known or only_hamiltonian(draws.sample_stats) or draws.chains < _LIKE_AN_ENSEMBLE:
        return ""
    as_walkers = evidence.settings.rule_for(replace(draws, ensemble=np.zeros(draws.chains, int)))
    thresholds = {
        theirs.name: theirs.threshold
        for ours, theirs in zip(evidence.rule.criteria, as_walkers.criteria, strict=True)
        if theirs.threshold != ours.threshold
    }
    if not thresholds:
        return ""
    return (
        f"These {draws.chains:,} chains were judged as independent. If they are the walkers of an "
        "ensemble, say so with an 'ensemble' coordinate or Monitor(ensemble=...), or give the "
        f"thresholds of walkers: {as_keywords(thresholds)}."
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
    ranges = [streaks.outcomes.tau_range.get(n, (math.nan,) * 3) for n in streaks.checks]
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
