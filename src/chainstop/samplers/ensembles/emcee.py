"""`run_emcee`: run one or several emcee ensembles until they converge."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Unpack

from chainstop.arguments import whole_number
from chainstop.errors import InputError, require
from chainstop.keywords import Keywords, shows_settings
from chainstop.runs.live import Run
from chainstop.samplers.ensembles.emcee_ensemble import Ensemble
from chainstop.samplers.ensembles.emcee_executor import Dispatcher
from chainstop.samplers.ensembles.emcee_independence import (
    require_separate,
    separate_moves,
    separate_streams,
)
from chainstop.samplers.ensembles.emcee_steps import Round, take_steps
from chainstop.samplers.ensembles.names import Columns, name_columns
from chainstop.samplers.ensembles.walkers import Walkers
from chainstop.samplers.interrupts import interrupts_held
from chainstop.settings import parse_settings
from chainstop.verdict.entry_point import EntryPoint

#: Steps are stored about this often, which bounds what a killed process loses from its file.
_ROUND_SECONDS = 1.0
_KEYWORDS = (
    "max_draws", "thin_by", "parameter_names", "executor", "tune", "skip_initial_state_check",
)  # fmt: skip

#: Takes at most so many steps with each of some ensembles.
Stepper = Callable[[Sequence[Ensemble], int], Round]


@shows_settings
def run_emcee(
    sampler: Any,
    start: Any = None,
    *,
    max_draws: int = 100_000,
    thin_by: int = 1,
    parameter_names: Sequence[str] | Mapping[str, int | Sequence[int]] | None = None,
    executor: Executor | None = None,
    tune: bool = False,
    skip_initial_state_check: bool = False,
    **settings: Unpack[Keywords],
) -> Run:
    """Run emcee until it converges, with the draws that ``run_mcmc`` would give.

    The cap, ``max_time`` and Ctrl-C end the run with every walker at the same length. If sampling
    raises, the exception carries the run so far as ``chainstop_run``.

    Args:
        sampler: An ``emcee.EnsembleSampler``, or a list of them for several ensembles.
        start: ``(walker, parameter)`` positions or an ``emcee.State``, or a list with one for each
            sampler. None continues from the steps that a sampler holds, which count towards the
            result; a sampler that holds steps accepts no start but the last of them.
        max_draws: A cap on stored steps per walker, burn-in and resumed steps included.
        thin_by: Store one step in this many.
        parameter_names: Names for the result, as a list or as a dict of columns. The default is
            the sampler's own, or else ``var_0``, ``var_1``, ...
        executor: Advances the ensembles in parallel, with the same draws as in series. A dask
            client is accepted too.
        tune, skip_initial_state_check: As in ``emcee.EnsembleSampler.sample``.
    """
    started = time.monotonic()
    parsed = parse_settings(settings, also_known=_KEYWORDS)
    max_draws = whole_number("max_draws", max_draws, 1)
    options = {"thin_by": whole_number("thin_by", thin_by, 1), "tune": tune}
    samplers, starts = _paired(sampler, start)
    require_separate(samplers)
    columns = _columns(samplers, parameter_names)
    ensembles = [
        Ensemble(
            one,
            first,
            f" of ensemble {index}" if len(samplers) > 1 else "",
            check_start=not skip_initial_state_check,
        )
        for index, (one, first) in enumerate(zip(samplers, starts, strict=True))
    ]
    dispatcher = None if executor is None else Dispatcher(executor, samplers, _ROUND_SECONDS)
    lengths = [ensemble.length for ensemble in ensembles]
    existing = max(min(lengths), min(max(lengths), max_draws))
    walkers = Walkers(
        parsed,
        columns,
        [one.nwalkers for one in samplers],
        max_draws=max_draws,
        existing=existing,
        started=started,
        entry_point=EntryPoint("emcee", thin_by),
    )
    deadline = started + (parsed.max_time or math.inf)

    def step(some: Sequence[Ensemble], count: int) -> Round:
        left = deadline - time.monotonic()
        take = dispatcher.take_steps if dispatcher else take_steps
        # A round on an executor is kept short by its count, which all ensembles must share.
        seconds = left if dispatcher else min(left, _ROUND_SECONDS)
        return take([e.sampler for e in some], [e.state for e in some], count, seconds, **options)

    def blobs() -> list[Any]:
        return [ensemble.backend.get_blobs() for ensemble in ensembles]

    def sample() -> None:
        try:
            separate_moves(samplers)
            walkers.live.notes += separate_streams(ensembles)
            for ensemble in ensembles:
                ensemble.take_over()
            _resume(ensembles, walkers, step, existing)
            _sample(ensembles, walkers, step)
        finally:
            with interrupts_held(deliver=False):
                for ensemble in ensembles:
                    ensemble.release()

    return walkers.drive(sample, blobs, "run_emcee", lambda: min(e.length for e in ensembles))


def _resume(ensembles: Sequence[Ensemble], walkers: Walkers, step: Stepper, existing: int) -> None:
    """Bring every ensemble up to `existing` steps, and judge those."""
    try:
        for ensemble in ensembles:
            while ensemble.length < existing and not walkers.live.out_of_time:
                taken = step([ensemble], existing - ensemble.length)
                if taken.steps[0]:
                    with interrupts_held():
                        ensemble.store(taken.steps[0], ensemble.as_stored(taken.steps[0]))
                if taken.error is not None:
                    raise taken.error
    finally:
        if shared := min(ensemble.length for ensemble in ensembles):
            with interrupts_held(insistent=True):
                walkers.feed([ensemble.stored(shared) for ensemble in ensembles])


def _sample(ensembles: Sequence[Ensemble], walkers: Walkers, step: Stepper) -> None:
    """Take rounds of steps, none past a possible stop, so that no backend outruns it."""
    live = walkers.live
    while not live.stopped_by and not live.out_of_time:
        taken = step(ensembles, live.next_feed - walkers.fed)
        if count := min(map(len, taken.steps)):
            with interrupts_held(insistent=True, deliver=taken.error is None):
                blocks = [
                    e.as_stored(s[:count]) for e, s in zip(ensembles, taken.steps, strict=True)
                ]
                try:
                    with interrupts_held():
                        for ensemble, steps, block in zip(
                            ensembles, taken.steps, blocks, strict=True
                        ):
                            ensemble.store(steps[:count], block)
                finally:
                    # Even if a backend failed, the result has these steps.
                    walkers.feed(blocks)
        if taken.error is not None:
            raise taken.error
    live.stopped_by = live.stopped_by or "time"


def _paired(sampler: Any, start: Any) -> tuple[list[Any], list[Any]]:
    """The samplers and their starts, as lists of one length."""
    emcee = require("emcee", "emcee")
    several = isinstance(sampler, list | tuple)
    samplers = list(sampler) if several else [sampler]
    if not samplers:
        raise InputError("run_emcee needs at least one sampler, but the list is empty.")
    for one in samplers:
        if not isinstance(one, emcee.EnsembleSampler):
            library = type(one).__module__.partition(".")[0]
            raise InputError(
                "run_emcee needs an emcee.EnsembleSampler, or a list of them, not "
                + ("zeus's. Use run_zeus." if library == "zeus" else f"{type(one).__name__}.")
            )
    if start is None or not several:
        return samplers, [start] * len(samplers)
    listed = isinstance(start, list | tuple) or getattr(start, "ndim", None) == 3
    if not listed or len(start) != len(samplers):
        raise InputError(
            f"Each sampler needs its own start: pass a list of {len(samplers)}, not "
            f"{f'of {len(start)}' if listed else 'a single start'}."
        )
    return samplers, list(start)


def _columns(samplers: Sequence[Any], names: Any) -> Columns:
    """The names of the parameters, on which all the samplers must agree."""
    first = samplers[0]
    own = getattr(first, "parameter_names", None)
    for index, one in enumerate(samplers):
        if one.ndim != first.ndim:
            raise InputError(
                f"Ensemble {index} has {one.ndim} parameters but ensemble 0 has {first.ndim}. "
                "All ensembles must sample the same posterior."
            )
        if names is None and getattr(one, "parameter_names", None) != own:
            raise InputError(
                f"Ensembles 0 and {index} have different parameter_names. All ensembles must "
                "sample the same parameters, in the same order."
            )
    return name_columns(own if names is None else names, first.ndim)
