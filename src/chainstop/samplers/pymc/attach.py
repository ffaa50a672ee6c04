"""Storing a report in what ``pm.sample`` returned, which Bambi and the like may have edited."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chainstop.draws import Draws, as_draws
from chainstop.draws.convert import group_of, is_grouped
from chainstop.draws.idata import posterior_of, to_idata
from chainstop.errors import ChainstopError
from chainstop.report import Report
from chainstop.runs.live import LiveRun, store_report, warn_unless_converged
from chainstop.runs.saved import check_draws
from chainstop.settings.parsing import Settings
from chainstop.verdict.entry_point import EntryPoint
from chainstop.wording import listing


@dataclass(frozen=True)
class Judged:
    """A run that was judged when it had ended, with as much of a `LiveRun` as attaching needs."""

    report: Report
    draws: Draws
    settings: Settings
    entry_point: EntryPoint
    notes: tuple[str, ...] = ()
    failure = None

    @property
    def length(self) -> int:
        return self.draws.length

    def idata(self) -> Any:
        return self.attach(to_idata(self.draws))

    def attach(self, idata: Any) -> Any:
        return store_report(idata, self.report)


def is_trace(result: Any) -> bool:
    """Whether ``pm.sample`` returned a trace, which has no place for a report."""
    return hasattr(result, "straces") or hasattr(result, "nchains")


def is_the_run(live: LiveRun | Judged, idata: Any) -> bool:
    """Whether `idata` is the whole run, with or without its burn-in, whatever was edited in it.

    One variable that moves and is unchanged shows that, as do all the sampler's statistics.
    """
    report, judged, posterior = live.report, live.draws, posterior_of(idata)
    lengths = {report.draws, report.burn + report.draws}
    if posterior.sizes.get("chain") != report.chains or posterior.sizes.get("draw") not in lengths:
        return False
    same = _compared(live, judged.posterior, posterior)
    if same and all(same.values()):
        return True
    if any(same[name] and _moves(judged.posterior[name]) for name in same):
        return True
    stats = group_of(idata, "sample_stats") if is_grouped(idata) else None
    if stats is None or stats.sizes.get("draw") != posterior.sizes["draw"]:
        return False
    same = _compared(live, judged.sample_stats, stats)
    return all(same.values()) and any(_moves(judged.sample_stats[name]) for name in same)


def report_on_edits(live: LiveRun | Judged, idata: Any) -> Report:
    """Store a report on the variables that `idata` has, and return it."""
    live.attach(idata)
    sampled, judged, posterior = live.report, live.draws, posterior_of(idata)
    same = _compared(live, judged.posterior, posterior)
    names = dict.fromkeys([*posterior.data_vars, *judged.posterior])
    # Those ending in two underscores are the same variables, on the unconstrained scale.
    edited = [str(name) for name in names if not (same.get(name) or str(name).endswith("__"))]
    if not edited or live.failure:
        return sampled
    report = _judged_again(live, idata, f"{listing(edited)} changed after sampling")
    store_report(idata, report)
    if sampled.converged:  # or else the run has had its warning
        warn_unless_converged(report)
    return report


def _judged_again(live: LiveRun | Judged, idata: Any, change: str) -> Report:
    """It is converged only if the run was too: dropping a variable does not mend the chains."""
    sampled = live.report
    settings = live.settings
    if settings.rule_for(live.draws).burn:  # it has been moved out of `idata`
        settings = replace(settings, of_rule={**settings.of_rule, "burn": 0})
    entry_point = replace(live.entry_point, edited=True)
    try:
        draws = settings.selection.samples(as_draws(idata))
        report = check_draws(draws, settings, full_history=True, entry_point=entry_point)
    except ChainstopError as error:
        note = f"{change}, but this report is on the variables as they were sampled. {error}"
        return replace(sampled, warnings=[*sampled.warnings, note])
    notes = [*report.warnings, *live.notes, *live.draws.notes]
    if not sampled.converged:
        notes += [*sampled.warnings, f"{change}. The verdict is on the variables as sampled."]
        report = replace(
            report,
            status=sampled.status,
            cause=sampled.cause,
            message=sampled.message,
            draws_needed=sampled.draws_needed,
        )
    elif not report.converged:
        notes.append(f"{change}. The run was stopped because the variables as sampled had passed.")
    # A variable that was dropped afterwards has been judged, as it was sampled.
    unjudged = {name: n for name, n in report.unjudged.items() if name in draws.posterior}
    return replace(
        report,
        settings=sampled.settings,
        unjudged={**sampled.unjudged, **unjudged},
        stopped_by=sampled.stopped_by,
        burn=sampled.burn,
        warmup=sampled.warmup,
        warnings=list(dict.fromkeys(notes)),
    )


def shares_draws(live: LiveRun | Judged, idata: Any) -> bool:
    """Whether `idata` holds some of the run's draws, as a slice of them does."""
    posterior, judged = posterior_of(idata), live.draws
    return any(
        np.isin(posterior[name].values.flat[-1:], judged.posterior[name]).any()
        for name in judged.free & set(posterior.data_vars)
    )


def sampled_without_callbacks(idata: Any) -> bool:
    """Whether `idata` looks like the work of differential evolution or an external sampler."""
    library = posterior_of(idata).attrs.get("inference_library", "pymc")
    if "sample_stats" not in idata:
        return library != "pymc"
    return library != "pymc" or "lambda" in idata["sample_stats"].data_vars


def _compared(live: LiveRun | Judged, judged: Mapping[str, Any], group: Any) -> dict[str, bool]:
    """For each array that both have, whether `group` holds the run's last draws of it."""
    last = slice(live.length - group.sizes["draw"], live.length)
    return {
        name: {"chain", "draw"} <= set(group[name].dims)
        and group[name].dtype.kind in "biufc"
        and np.array_equal(
            array[:, last], group[name].transpose("chain", "draw", ...).values, equal_nan=True
        )
        for name, array in judged.items()
        if name in group.data_vars
    }


def _moves(array: Any) -> bool:
    return bool(np.any((array != array[:, :1]) & np.isfinite(array)))
