"""`sample`: one way from a request to its result, for fresh, resumed and checkpointed runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from os import PathLike
from typing import Any, Unpack

from chainstop.errors import log
from chainstop.report.views.live import open_status
from chainstop.runs.live import LiveRun, Run
from chainstop.samplers.ending import clock_start, run_to_end
from chainstop.samplers.loop import feed, follow
from chainstop.samplers.protocol import Block, CannotSteerError, Sampler
from chainstop.samplers.sampling.arguments import parse_request
from chainstop.samplers.sampling.continuation import Continuation
from chainstop.samplers.sampling.patching import innermost
from chainstop.samplers.sampling.plan import Plan, ignored_arguments
from chainstop.samplers.sampling.planning import make_plan
from chainstop.samplers.sampling.previous import PreviousRun
from chainstop.samplers.sampling.reading import read_previous
from chainstop.samplers.sampling.request import Request
from chainstop.samplers.sampling.results import checked_afterwards, live_result, stored_result
from chainstop.samplers.sampling.saving import Saver, open_checkpoint
from chainstop.samplers.sampling.starting import start_sampler
from chainstop.settings.keywords import Keywords, shows_settings
from chainstop.stats.layout import available_cores
from chainstop.verdict.stored_settings import other_settings


class LendsSettings(ABC):
    """A `Stop`, as `sample` sees one that is given as its ``callback``."""

    @abstractmethod
    def _sample_once(self, given: Mapping[str, Any]) -> Any:
        """Run one call of `sample` with this object's settings, and return its result."""


@shows_settings
def sample(  # type: ignore[misc]  # var_names is PyMC's here
    draws: int | None = None,
    *,
    resume: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_every: float = 30,
    var_names: Sequence[str] | None = None,
    **settings: Unpack[Keywords],
) -> Any:
    """``pm.sample``, until the chains have converged.

    It uses the sampler that ``pm.sample`` would, and returns what that returns, with the report
    attached: read it with `Report.from_idata`. With ``tune="auto"``, warm-up too lasts only as
    long as it helps. If sampling fails, the exception carries the run so far as ``chainstop_run``.

    Args:
        draws: The cap on draws per chain after tuning, 20,000 by default.
        resume: An earlier run of this model, or its path, to add draws to.
        checkpoint: A folder in which to save the run as it goes, and to go on from after a kill.
        checkpoint_every: Seconds between those saves.
        var_names: As in ``pm.sample``: the variables to store. Only those are judged.
        **settings: The other arguments of ``pm.sample``, and the settings below.
    """
    given: dict[str, Any] = {
        "draws": draws,
        "var_names": var_names,
        "resume": resume,
        "checkpoint": checkpoint,
        "checkpoint_every": checkpoint_every,
        **settings,
    }
    callback = given.get("callback")
    if isinstance(callback, LendsSettings):
        given["callback"] = None
        # With a callback, pm.sample would keep to its own step methods.
        given["nuts_sampler"] = given.get("nuts_sampler") or "pymc"
        return callback._sample_once(given)
    if enclosing := innermost():
        return enclosing(given)
    return run_request(parse_request(given)).idata


def run_request(request: Request, on_live: Callable[[LiveRun], None] = lambda _: None) -> Run:
    """Do what `request` asks. docs/architecture.md follows these steps.

    Args:
        on_live: Is given the live run, if there is one, before its first draw.
    """
    with ExitStack() as exits:
        # The previous run, which is empty unless resume= or the checkpoint holds one.
        checkpoint = None
        if request.checkpoint:
            checkpoint = exits.enter_context(open_checkpoint(request))
        previous, notes = read_previous(request, checkpoint.head if checkpoint else None)
        if run := stored_result(request, previous, checkpoint, notes):
            return run

        # The sampler, started where that run ended.
        previous, plan = make_plan(request, previous)
        notes += ignored_arguments(request, previous, sampling=True)
        notes += _tell_of_other_settings(request, previous)
        saver = None
        if checkpoint:
            saver = Saver(request, previous, checkpoint, plan.options)
        try:
            sampler = start_sampler(request, previous, plan)
        except CannotSteerError as obstacle:
            return checked_afterwards(request, previous, saver, notes, str(obstacle))
        exits.callback(sampler.close)

        # The live run, which judges the previous draws and then each block, as the saver stores it.
        live = _open_live(request, previous, plan, sampler)
        live.add_notes(notes)
        on_live(live)
        sampling = partial(_sample, request, previous, plan, sampler, live, saver)

        # The result, however sampling ends.
        result = partial(live_result, request, plan, sampler, live, saver)
        blame = plan.sampler if plan.adapter.wraps_errors else None
        return run_to_end(live, sampling, result, blame)


def _tell_of_other_settings(request: Request, previous: PreviousRun) -> list[str]:
    """Log now, and not hours later in the report, that the previous run had other settings."""
    if previous.draws is None:
        return []
    notes = other_settings(previous.draws, request.settings)
    for note in notes:
        log(note)
    return notes


def _open_live(request: Request, previous: PreviousRun, plan: Plan, sampler: Sampler) -> LiveRun:
    """Open the live run that will judge the previous draws and the sampler's."""
    settings = request.settings
    # The previous draws have been checked already, unless the run is going on exactly.
    existing = previous.length + 1 if isinstance(sampler, Continuation) else 0
    return LiveRun(
        settings,
        sampler.template,
        max_draws=sampler.cap,
        existing=existing,
        not_before=previous.length,
        status=open_status(settings.progress, terminal_taken=plan.adapter.shows_bars(plan.nuts)),
        started=clock_start(request.started, settings.max_time),
        workers=min(plan.cores, available_cores()),
        entry_point=request.entry_point,
    )


def _sample(
    request: Request,
    previous: PreviousRun,
    plan: Plan,
    sampler: Sampler,
    live: LiveRun,
    saver: Saver | None,
) -> None:
    """Give the live run the previous draws, and then new ones until it halts."""
    if isinstance(sampler, Continuation):
        live.show("The chains are settling at their last draws.")
        feed(sampler.earlier, sampler, live)
    elif previous.rows and sampler.length > sampler.tune:
        feed(previous.rows.take(slice(sampler.tune, sampler.length)), sampler, live)
    warmup = _warmup_to_review(previous, plan, sampler)
    if saver:
        saver.start()
    follow(
        sampler,
        live,
        auto_tune=warmup,
        # A MultiTrace has no place for warm-up alone.
        least_draws=0 if request["return_inferencedata"] else plan.chains,
        on_block=partial(saver.add, sampler) if saver else None,
        signals=saver.checkpoint.signals if saver else None,
    )


def _warmup_to_review(previous: PreviousRun, plan: Plan, sampler: Sampler) -> list[Block] | None:
    """The warm-up so far, which may be empty, or None if its length is not ours to choose."""
    if plan.tune != "auto" or not sampler.tune:
        return None
    if previous.rows:
        return [previous.rows.take(slice(min(sampler.length, sampler.tune)))]
    if plan.points:  # the chains only settle
        return None
    return []
