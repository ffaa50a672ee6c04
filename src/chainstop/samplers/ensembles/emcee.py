"""`run_emcee`: run one or several emcee ensembles until they converge."""

import math
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any, Unpack

import numpy as np

from chainstop.errors import InputError, SettingError, warn
from chainstop.errors.arguments import whole_number
from chainstop.runs.live import Run
from chainstop.samplers.ending import interrupts_held
from chainstop.samplers.ensembles import emcee_ensemble
from chainstop.samplers.ensembles.emcee_ensemble import Ensemble
from chainstop.samplers.ensembles.emcee_store import Recorder
from chainstop.samplers.ensembles.variables import Columns, Names, name_columns
from chainstop.samplers.ensembles.walkers import EnsembleRun, require_sampler
from chainstop.settings.keywords import Keywords, shows_settings
from chainstop.settings.parsing import parse_settings
from chainstop.verdict.entry_point import EntryPoint

#: Steps are stored about this often, which bounds what a killed process loses from its file.
ROUND_SECONDS = 1.0
#: On an executor a round has at most this many times the steps of the last, whose pace may mislead.
_GROWTH = 8
#: There a round may be long enough for its work to outweigh its transport by this factor.
_WORK_PER_TRANSPORT = 10
_LONGEST_ROUND = 30.0


@shows_settings
def run_emcee(
    sampler: Any,
    start: Any = None,
    *,
    max_draws: int = 100_000,
    thin_by: int = 1,
    parameter_names: Names = None,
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
    parsed = parse_settings(settings, also_known=run_emcee.__kwdefaults__ or ())
    max_draws = whole_number("max_draws", max_draws, 1)
    options = {"thin_by": whole_number("thin_by", thin_by, 1), "tune": tune}
    samplers, starts = _paired(sampler, start)
    emcee_ensemble.require_separate(samplers)
    columns = _columns(samplers, parameter_names)
    whose = " of ensemble {}" if len(samplers) > 1 else ""
    ensembles = [
        Ensemble(one, first, whose.format(index), check_start=not skip_initial_state_check)
        for index, (one, first) in enumerate(zip(samplers, starts, strict=True))
    ]
    # A round on an executor is kept short by its count, which all ensembles must share.
    take = take_steps if executor is None else Dispatcher(executor, samplers)
    longest = ROUND_SECONDS if executor is None else math.inf
    lengths = [ensemble.length for ensemble in ensembles]
    existing = max(min(lengths), min(max(lengths), max_draws))
    run = EnsembleRun(
        parsed,
        columns,
        [one.nwalkers for one in samplers],
        lambda: [ensemble.backend.get_blobs() for ensemble in ensembles],
        max_draws=max_draws,
        existing=existing,
        started=started,
        entry_point=EntryPoint("emcee", thin_by),
    )

    def advance(some: Sequence[Ensemble], count: int, judge: EnsembleRun | None) -> None:
        left = started + (parsed.max_time or math.inf) - time.monotonic()
        try:
            take([ensemble.sampler for ensemble in some], count, min(left, longest), **options)
        except BaseException:
            _keep(some, judge, failing=True)
            raise
        _keep(some, judge, failing=False)

    def sample() -> None:
        try:
            emcee_ensemble.separate_moves(samplers)
            run.notes += emcee_ensemble.separate_streams(ensembles)
            for ensemble in ensembles:
                ensemble.take_over()
            _resume(ensembles, run, advance, existing)
            while not run.stopped_by and not run.out_of_time:
                # No round goes past a possible stop, so no backend outruns it.
                advance(ensembles, run.next_feed - run.draws.length, run)
            run.stopped_by = run.stopped_by or "time"
        finally:
            with interrupts_held(deliver=False):
                for ensemble in ensembles:
                    ensemble.release()

    return run.drive(sample, lambda: min(ensemble.length for ensemble in ensembles))


def _resume(
    ensembles: Sequence[Ensemble], run: EnsembleRun, advance: Callable[..., None], existing: int
) -> None:
    """Bring every ensemble up to `existing` steps, and judge those."""
    try:
        for ensemble in ensembles:
            while ensemble.length < existing and not run.out_of_time:
                advance([ensemble], existing - ensemble.length, None)
    finally:
        if n := min(ensemble.length for ensemble in ensembles):
            with interrupts_held(insistent=True):
                run.feed_steps([(e.get_chain()[:n], e.get_log_prob()[:n]) for e in ensembles])


def _keep(ensembles: Sequence[Ensemble], judge: EnsembleRun | None, *, failing: bool) -> None:
    """Store the steps that every ensemble has taken, and pass them to any `judge`."""
    if count := min(len(ensemble.steps) for ensemble in ensembles):
        with interrupts_held(insistent=True, deliver=not failing):
            blocks = [ensemble.as_stored(count) for ensemble in ensembles]
            try:
                with interrupts_held():
                    for ensemble in ensembles:
                        ensemble.store(count)
            finally:
                if judge:  # even if a backend failed, the result has these steps
                    judge.feed_steps(blocks)


def _paired(sampler: Any, start: Any) -> tuple[list[Any], list[Any]]:
    """The samplers and their starts, as lists of one length."""
    several = isinstance(sampler, list | tuple)
    samplers = list(sampler) if several else [sampler]
    if not samplers:
        raise InputError("run_emcee needs at least one sampler, but the list is empty.")
    for one in samplers:
        require_sampler(one, "emcee", "an emcee.EnsembleSampler, or a list of them")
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


def take_steps(samplers: Sequence[Any], count: int, seconds: float, **options: Any) -> None:
    """Step `samplers`, whose backends are recorders, in turn: `count` times, or for `seconds`."""
    deadline = time.monotonic() + seconds
    options |= {"iterations": count, "skip_initial_state_check": True}
    for _ in zip(*(one.sample(one.backend.state, **options) for one in samplers), strict=True):
        if time.monotonic() >= deadline:
            break


class Dispatcher:
    """Sends each ensemble to the executor for a round at a time.

    Only a sampler without its backend goes out, and only the round's steps come back.
    """

    def __init__(self, executor: Any, samplers: Sequence[Any]) -> None:
        if hasattr(executor, "get_executor"):  # a dask client
            executor = executor.get_executor(pure=False)
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise SettingError(
                "executor must be a concurrent.futures executor or a dask client, not "
                f"{executor!r}. A pool belongs in emcee.EnsembleSampler(pool=...)."
            )
        self._executor, self._count = executor, 1
        self._threads = isinstance(executor, ThreadPoolExecutor)
        if not self._threads and any(sampler.pool is not None for sampler in samplers):
            warn("A sampler's pool cannot follow it to the executor, so the pool goes unused.")

    def __call__(self, samplers: Sequence[Any], count: int, seconds: float, **options: Any) -> None:
        """Like `take_steps`, but `count` is lowered to what should fit in a round."""
        count, started = min(count, self._count), time.monotonic()
        futures = []
        try:
            for sampler in samplers:
                # Bound to the function, or dask would take it apart in search of futures.
                task = partial(_work, self._stand_in(sampler), **options)
                futures.append(self._executor.submit(task, count, seconds))
            steps, moves, work, errors = zip(*(future.result() for future in futures), strict=True)
        except BaseException as failure:
            for future in futures:
                future.cancel()
            if isinstance(failure, Exception):
                failure.add_note(
                    "chainstop: the executor failed. It must be running and, unless it uses "
                    "threads, able to pickle the log probability, its arguments and the moves."
                )
            raise
        self._pace(count, max(work), time.monotonic() - started)
        for sampler, its_steps, its_moves in zip(samplers, steps, moves, strict=True):
            sampler.backend.steps = its_steps
            for move, tuned in zip(sampler._moves, its_moves, strict=True):
                vars(move).update(vars(tuned))
        for error in errors:
            if error is not None:
                raise error

    def _stand_in(self, sampler: Any) -> Any:
        # Copying or pickling an emcee sampler takes the pool away from the original.
        twin = object.__new__(type(sampler))
        vars(twin).update(vars(sampler), _previous_state=None, _random=None)
        twin.backend = Recorder(None, sampler.backend.length, sampler.backend.state)
        twin.pool = sampler.pool if self._threads else None
        return twin

    def _pace(self, count: int, work: float, elapsed: float) -> None:
        target = max(ROUND_SECONDS, min(_WORK_PER_TRANSPORT * (elapsed - work), _LONGEST_ROUND))
        fitting = count * target / max(work, 1e-6)
        self._count = int(max(1, min(fitting, max(self._count, _GROWTH * count))))


def _work(sampler: Any, count: int, seconds: float, **options: Any) -> tuple[Any, ...]:
    """Returns the steps, the moves as tuned, the seconds taken, and any error that ended them."""
    started, error = time.monotonic(), None
    # A thread may outlive an interrupted run, and must not then draw on the sampler's generator.
    sampler._random, sampler.backend.steps = np.random.RandomState(0), []
    try:
        take_steps([sampler], count, seconds, **options)
    except BaseException as raised:
        error, frames = raised, traceback.format_tb(raised.__traceback__)
        error.add_note(f"On the executor:\n{''.join(frames).rstrip()}")
    return sampler.backend.steps, sampler._moves, time.monotonic() - started, error
