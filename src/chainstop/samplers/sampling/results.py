"""What `sample` returns: the draws with their report, whether it sampled live or not at all."""

import json
import logging
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from chainstop.checkpoint.writer import Checkpoint
from chainstop.draws import Draws
from chainstop.draws.convert import group_names, group_of
from chainstop.draws.idata import posterior_of, set_group, to_idata
from chainstop.errors import describe, log, warn
from chainstop.plugins.calling import Observers
from chainstop.report import CriterionResult, Report
from chainstop.runs.live import LiveRun, Run, attach_report, store_report, warn_unless_converged
from chainstop.runs.saved import check_draws, load
from chainstop.samplers.protocol import Sampler
from chainstop.samplers.pymc.attach import is_trace
from chainstop.samplers.sampling.joining import joined
from chainstop.samplers.sampling.model_record import record_model
from chainstop.samplers.sampling.plan import Plan, ignored_arguments
from chainstop.samplers.sampling.previous import SETUP_ATTR, PreviousRun
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.sampling.saving import Saver, result_terms
from chainstop.verdict.writing import unchecked_report
from chainstop.wording import count

#: The most coordinates of a model whose record is put in an attribute.
_MOST_RECORDED = 2000


def live_result(
    request: Request, plan: Plan, sampler: Sampler, live: LiveRun, saver: Saver | None
) -> Any:
    """The sampler's own result for a live run that has finished, with the report attached."""
    if saver:  # first, since nothing that follows may cost the checkpoint its draws
        saver.checkpoint.write()
    draws = live.kept
    idata = sampler.idata(draws) if sampler.length else to_idata(draws)
    live.add_notes(sampler.notes)
    if not is_trace(idata):
        # A run that ended in warm-up gets a posterior of no draws.
        for name in ("posterior", "sample_stats"):
            if name not in group_names(idata) and f"warmup_{name}" in group_names(idata):
                set_group(idata, name, group_of(idata, f"warmup_{name}").isel(draw=slice(0)))
        posterior_of(idata).attrs[SETUP_ATTR] = _setup(request, plan, draws)
        live.attach(idata)
    if saver and (failures := saver.finish(Run(idata, live.report))):
        live.add_notes(failures)
        if not is_trace(idata):
            store_report(idata, live.report)
    return idata


def stored_result(
    request: Request, previous: PreviousRun, checkpoint: Checkpoint | None, notes: list[str]
) -> Run | None:
    """The previous run with its report, if the request asks for no more than that has."""
    draws = previous.draws
    if not draws or not request["return_inferencedata"]:
        return None
    # A run that can go on exactly must stop where it would have, which only a live run knows.
    if previous.state and previous.result is None:
        return None
    report = _check(request, draws)
    if previous.result is not None and previous.terms == result_terms(request):
        stored = Report.from_idata(previous.result)
        if _judged_alike(stored, report):
            notes = notes + ignored_arguments(request, previous, sampling=False)
            stored = _with_notes(stored, notes)
            warn_unless_converged(stored)
            return Run(store_report(previous.result, stored), stored)
    rule = request.settings.rule_for(draws)
    live_floor = max(rule.least_live, rule.every * rule.longest_streak)
    passes = report.converged and (not previous.state or report.draws >= live_floor)
    if not passes and draws.length < request.cap:
        return None
    notes = notes + ignored_arguments(request, previous, sampling=False)
    if draws.length > request.cap or not report.converged:
        notes.append(
            f"No draws were added or dropped: the run has {count(draws.length, 'draw')} per chain, "
            f"and draws={request.cap} caps the total."
        )
        log(notes[-1])
    else:
        log("this run passes already, so no draws were added.", logging.INFO)
    idata, more = joined(request, previous, draws)
    saver = None
    if checkpoint and previous.result is None:  # a finished one is left as it is
        saver = Saver(request, previous, checkpoint, dict(previous.options))
    return _conclude(request, idata, draws, _with_notes(report, notes + more), saver)


def _judged_alike(stored: Report, fresh: Report) -> bool:
    """Whether a `stored` verdict was reached under the rule that gives this `fresh` one.

    The settings are not enough, since a plugin or a criterion may have changed behind its name.
    """
    if stored.settings != fresh.settings or stored.criteria.keys() != fresh.criteria.keys():
        return False
    if stored.converged and not fresh.converged:
        return False
    same_check = (stored.draws, stored.every) == (fresh.draws, fresh.every)
    for name, then in stored.criteria.items():
        now = fresh.criteria[name]
        if _limits(then) != _limits(now):
            return False
        if same_check and not np.isclose(then.value, now.value, rtol=1e-6, equal_nan=True):
            return False
    return True


def _limits(result: CriterionResult) -> tuple[str, float, int]:
    return result.comparison, result.threshold, result.consecutive


def checked_afterwards(
    request: Request, previous: PreviousRun, saver: Saver | None, notes: list[str], obstacle: str
) -> Run:
    """Sample without checks, because of `obstacle`, and then judge all the draws."""
    import pymc

    from chainstop.samplers.sampling.unstoppable import sample_in_one_piece

    if saver:
        warn(f"The checkpoint is written only when this run ends, as {obstacle}.")
    result, more, complete = sample_in_one_piece(request, previous, obstacle)
    try:
        data = result
        if isinstance(result, pymc.backends.base.MultiTrace):
            data = pymc.to_inference_data(result, model=request.model)
        draws = load(data, request.settings)
        report = replace(_check(request, draws), stopped_by="cap" if complete else "interrupt")
        return _conclude(request, result, draws, _with_notes(report, notes + more), saver)
    except (Exception, KeyboardInterrupt) as error:
        message = f"The draws are intact, but their check ended with {describe(error)}"
        report = unchecked_report(request.settings, message, notes=notes + more)
        warn_unless_converged(report)
        if not is_trace(result) and "posterior" in result:
            store_report(result, report)
        return Run(result, report)


def _check(request: Request, draws: Draws) -> Report:
    settings = request.settings
    draws = load(draws, settings)
    return check_draws(draws, settings, entry_point=request.entry_point, ending=True)


def _conclude(
    request: Request, idata: Any, draws: Draws, report: Report, saver: Saver | None
) -> Run:
    """End a run that was judged all at once, as a live run ends."""
    if not is_trace(idata):
        attach_report(idata, report, draws)
        if saver:
            saver.add_whole(draws, posterior_of(idata).attrs)
            report = _with_notes(report, saver.finish(Run(idata, report)))
            store_report(idata, report)
    Observers(request.settings.registry.observers, {}).finished(report)
    warn_unless_converged(report)
    return Run(idata, report)


def _with_notes(report: Report, notes: list[str]) -> Report:
    return replace(report, warnings=list(dict.fromkeys([*report.warnings, *notes])))


def _setup(request: Request, plan: Plan, draws: Draws) -> str:
    """What a later ``resume=`` needs: the options and, if ``lp`` is too little, a record.

    ``lp`` does not show where a potential is infinite, and not every step method records it.
    """
    model = request.model
    lp = draws.sample_stats.get("lp")
    setup: dict[str, Any] = {"options": plan.options}
    if draws.length and (model.potentials or lp is None or not lp.any()):
        with suppress(Exception):  # as when var_names leaves out a free variable
            free = {rv.name: draws.posterior[rv.name] for rv in model.free_RVs}
            if sum(x[0, 0].size for x in free.values()) <= _MOST_RECORDED:
                setup["record"] = record_model(request.evaluator, free, tuned=True)
    return json.dumps(setup)
