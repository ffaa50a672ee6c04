"""Fulfilling a request that has a checkpoint, from opening it to storing the result."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from chainstop.draws import as_draws
from chainstop.draws.convert import RUN_ATTR
from chainstop.draws.idata import REPORT_ATTR, posterior_of
from chainstop.errors import SettingError, warn
from chainstop.readers.binary.checkpoint import read_head
from chainstop.report import Report
from chainstop.runs.live import LiveRun, Run, warn_unless_converged
from chainstop.runs.saved import check_draws
from chainstop.samplers.checkpoint.folder import require_ours
from chainstop.samplers.checkpoint.writer import Checkpoint
from chainstop.samplers.pymc.attach import is_trace
from chainstop.samplers.sampling.checkpoint.going_on import going_on
from chainstop.samplers.sampling.checkpoint.result import packed, unpacked
from chainstop.samplers.sampling.checkpoint.terms import require_same_run, result_terms, setup_of
from chainstop.samplers.sampling.choice import choose
from chainstop.samplers.sampling.request import Request
from chainstop.wording import listing, plain

_log = logging.getLogger("chainstop")

#: The endings after which the same line has nothing to add.
_FINAL = ("criteria", "cap", "gave_up")


def checkpointed(request: Request, fulfil: Callable[[Request], Run]) -> Run:
    """Have `fulfil`, which knows nothing of checkpoints, do what is left of `request`."""
    assert request.checkpoint is not None
    _refuse_trees(request.model)
    require_ours(path := request.checkpoint.absolute())
    setup, terms = setup_of(request), result_terms(request)
    with Checkpoint(path, request.checkpoint_every) as checkpoint:
        checkpoint.open()

        def follow(live: LiveRun) -> None:
            live.checkpoint = checkpoint

        request = replace(request, checkpoint=None, on_live=(*request.on_live, follow))
        if any(checkpoint.contents.lengths):
            require_same_run(checkpoint, setup, request)
            if run := _finished(checkpoint, request, terms):
                return run
            _log.info("chainstop: going on from %s, with %s.", plain(path), checkpoint.holding)
            same_release = checkpoint.setup["model"]["libraries"] == setup["model"]["libraries"]
            request = going_on(request, checkpoint, same_release=same_release)
            checkpoint.setup = {**checkpoint.setup, "model": setup["model"]}
        else:
            _begin(checkpoint, request, setup)
        run = fulfil(request)
        with checkpoint.failing_softly():
            _finish(checkpoint, run, terms)
        return _with_any_failure(run, checkpoint)


def _refuse_trees(model: Any) -> None:
    if trees := [rv.name for rv in model.free_RVs if "BART" in type(rv.owner.op).__name__]:
        raise SettingError(
            plain(f"checkpoint= cannot store the trees of {listing(trees)}, so no run could go on.")
        )


def _begin(checkpoint: Checkpoint, request: Request, setup: dict[str, Any]) -> None:
    choice = choose(request)
    if choice.obstacle and request.resume is None:
        warn(plain(f"The checkpoint is written only when this run ends, as {choice.obstacle}."))
    library = choice.sampler
    checkpoint.setup = setup
    attrs = {"inference_library": library, "inference_library_version": version(library)}
    checkpoint.contents = replace(checkpoint.contents, attrs=attrs)
    checkpoint.write()


def _finished(checkpoint: Checkpoint, request: Request, terms: str) -> Run | None:
    """The stored result, if this request would end with it."""
    contents, result = read_head(checkpoint.path, "result")
    if not result or not result["idata"] or result["terms"] != terms:
        return None
    idata = unpacked(result["idata"], checkpoint.path, contents)
    report = Report.from_idata(idata)
    # A criterion of the user's own may have changed behind its name.
    if report.converged and not check_draws(as_draws(idata), request.settings).converged:
        return None
    warn_unless_converged(report)
    return Run(idata, report)


def _finish(checkpoint: Checkpoint, run: Run, terms: str) -> None:
    """Store what the run returns, with any draws that its sampler kept to itself."""
    report, tune = run.report, checkpoint.contents.tune
    if is_trace(run.idata) or not report.draws or (checkpoint.failure and checkpoint.started):
        return
    kept = tune + report.burn, tune + report.burn + report.draws
    if not checkpoint.started and checkpoint.contents.shortest < kept[1]:
        checkpoint.contents, kept = (
            replace(checkpoint.contents, lengths=[], tune=0),
            (0, report.draws),
        )
        checkpoint.write_kept(as_draws(run.idata), report.draws)
    contents = replace(checkpoint.contents, kept=kept)
    if report.stopped_by in _FINAL and contents.shortest >= kept[1]:
        checkpoint.write(
            state=checkpoint.state,
            result={"terms": terms, "idata": packed(run.idata, checkpoint.path, contents)},
            kept=kept,
            facts=posterior_of(run.idata).attrs.get(RUN_ATTR, contents.facts),
        )


def _with_any_failure(run: Run, checkpoint: Checkpoint) -> Run:
    if not checkpoint.failure:
        return run
    note = plain(
        f"The checkpoint {checkpoint.path} could not be completed ({checkpoint.failure}), and "
        f"holds {checkpoint.holding}. Every draw is in the result: save that elsewhere."
    )
    warn(note)
    report = replace(run.report, warnings=[*run.report.warnings, note])
    if not is_trace(run.idata) and "posterior" in run.idata:
        posterior_of(run.idata).attrs[REPORT_ATTR] = report.to_json()
    return Run(run.idata, report)
