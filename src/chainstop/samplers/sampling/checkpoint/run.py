"""Fulfilling a request that has a checkpoint, from opening it to storing the result."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from chainstop.draws import as_draws
from chainstop.draws.convert import RUN_ATTR, group_names
from chainstop.draws.idata import REPORT_ATTR, posterior_of
from chainstop.errors import SettingError, warn
from chainstop.readers.binary.checkpoint import read_head
from chainstop.report import Report
from chainstop.runs.live import LiveRun, Run, warn_unless_converged
from chainstop.runs.saved import check_draws
from chainstop.samplers.checkpoint.writer import Checkpoint
from chainstop.samplers.pymc.attach import is_trace
from chainstop.samplers.sampling.checkpoint.free_variables import drop, with_free_variables
from chainstop.samplers.sampling.checkpoint.going_on import going_on, source_offset
from chainstop.samplers.sampling.checkpoint.result import packed, unpacked
from chainstop.samplers.sampling.checkpoint.stored_run import as_source
from chainstop.samplers.sampling.checkpoint.terms import require_same_run, result_terms, setup_of
from chainstop.samplers.sampling.choice import choose
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.sampling.resume.earlier import read_earlier
from chainstop.wording import listing, plain

_log = logging.getLogger("chainstop")

#: The endings after which the same line has nothing to add.
_FINAL = ("criteria", "cap", "gave_up")


def checkpointed(request: Request, fulfil: Callable[[Request], Run]) -> Run:
    """Have `fulfil`, which knows nothing of checkpoints, do what is left of `request`."""
    assert request.checkpoint is not None
    _refuse_trees(request.model)
    path, setup, terms = request.checkpoint.absolute(), setup_of(request), result_terms(request)
    if isinstance(request.resume, str | PathLike) and _same_place(request.resume, path):
        request = replace(request, resume=None)
    request = replace(request, resume=as_source(request.resume, request.model))
    with Checkpoint(path, request.checkpoint_every) as checkpoint:
        # A finished run is only read, so it needs neither the lock nor leave to write.
        if checkpoint.read():
            require_same_run(checkpoint, setup, request)
            if run := _finished(checkpoint, request, terms):
                return run
        seen = checkpoint.contents.parts
        checkpoint.claim()
        if checkpoint.read() and checkpoint.contents.parts != seen:
            require_same_run(checkpoint, setup, request)
        request, extra = with_free_variables(request)
        request = _prepared(checkpoint, request, setup)
        checkpoint.contents = replace(checkpoint.contents, extra=extra)

        def follow(live: LiveRun) -> None:
            live.checkpoint = checkpoint

        # A resumed run counts its earlier time by itself.
        earlier = checkpoint.contents.seconds if request.resume is None else 0.0
        run = fulfil(replace(request, checkpoint=None, on_live=(*request.on_live, follow)))
        if earlier and not is_trace(run.idata):
            _add_sampling_time(run.idata, earlier)
        with checkpoint.failing_softly():
            _store_the_rest(checkpoint, run)
        drop(run, extra)
        with checkpoint.failing_softly():
            _store_result(checkpoint, run, terms)
        return _with_any_failure(run, checkpoint)


def _add_sampling_time(idata: Any, seconds: float) -> None:
    for attrs in (idata[name].attrs for name in group_names(idata)):
        if "sampling_time" in attrs:
            attrs["sampling_time"] += seconds


def _same_place(given: Any, path: Path) -> bool:
    return Path(given).expanduser().resolve() == path.resolve()


def _refuse_trees(model: Any) -> None:
    if trees := [rv.name for rv in model.free_RVs if "BART" in type(rv.owner.op).__name__]:
        raise SettingError(
            plain(f"checkpoint= cannot store the trees of {listing(trees)}, so no run could go on.")
        )


def _prepared(checkpoint: Checkpoint, request: Request, setup: dict[str, Any]) -> Request:
    """What is left of `request`."""
    if any(checkpoint.contents.lengths):
        if not request.keywords.get("quiet"):
            where = plain(checkpoint.path)
            _log.info("chainstop: going on from %s, which holds %s.", where, checkpoint.holding)
        same_release = checkpoint.setup["model"]["libraries"] == setup["model"]["libraries"]
        checkpoint.setup = {**checkpoint.setup, "model": setup["model"]}
        return going_on(request, checkpoint, same_release=same_release)
    checkpoint.setup = setup
    checkpoint.write()
    # The sampler that PyMC chooses by itself can be stopped, and asking which that is takes time.
    chosen = any(request.keywords.get(name) for name in ("nuts_sampler", "step", "trace"))
    if chosen and (obstacle := choose(request).obstacle):
        warn(plain(f"The checkpoint is written only when this run ends, as {obstacle}."))
    return request


def _finished(checkpoint: Checkpoint, request: Request, terms: str) -> Run | None:
    """The stored result, if this request would end with it."""
    contents, result = read_head(checkpoint.path, "result")
    if not result or not result["idata"] or result["terms"] != terms:
        return None
    if request.resume is not None:
        source_offset(read_earlier(request.resume, request.settings), checkpoint)
    idata = unpacked(result["idata"], checkpoint.path, contents)
    report = Report.from_idata(idata)
    # A criterion of the user's own may have changed behind its name.
    if report.converged and not check_draws(as_draws(idata), request.settings).converged:
        return None
    warn_unless_converged(report)
    return Run(idata, report)


def _store_the_rest(checkpoint: Checkpoint, run: Run) -> None:
    """Store the draws of a run that no adapter has watched."""
    contents, report = checkpoint.contents, run.report
    if checkpoint.started or is_trace(run.idata):
        return
    if report.draws and contents.shortest < contents.tune + report.burn + report.draws:
        attrs = posterior_of(run.idata).attrs
        library = {key: str(attrs[key]) for key in attrs if key.startswith("inference_library")}
        checkpoint.contents = replace(contents, lengths=[], tune=0, attrs=library)
        checkpoint.write_kept(as_draws(run.idata), report.draws)


def _store_result(checkpoint: Checkpoint, run: Run, terms: str) -> None:
    contents, report = checkpoint.contents, run.report
    if report.stopped_by not in _FINAL or is_trace(run.idata) or checkpoint.failure:
        return
    # A run that was stored only at its end is without its burn-in.
    start = min(contents.tune + report.burn, contents.shortest - report.draws)
    if start < contents.tune or (checkpoint.started and start < contents.tune + report.burn):
        return
    contents = replace(contents, kept=(start, start + report.draws))
    checkpoint.write(
        state=checkpoint.state,
        result={"terms": terms, "idata": packed(run.idata, checkpoint.path, contents)},
        kept=contents.kept,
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
