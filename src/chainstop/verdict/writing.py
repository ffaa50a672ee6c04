"""Building the report from a run's checks."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from chainstop.criteria import Criterion
from chainstop.report import Report
from chainstop.report_data import CriterionResult, StoppedBy
from chainstop.rule.constants import skipped
from chainstop.rule.outcomes import Outcome, Outcomes
from chainstop.rule.streaks import Streaks
from chainstop.settings import Settings
from chainstop.stats.energy import only_hamiltonian
from chainstop.stats.ess import LEAST_DRAWS
from chainstop.verdict.entry_point import SAVED, EntryPoint
from chainstop.verdict.evidence import Evidence
from chainstop.verdict.hamiltonian import divergence_warning, sampler_warnings
from chainstop.verdict.message import on_converged, on_unconverged
from chainstop.verdict.shortfalls import heavy_tails_warning, is_built_in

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
