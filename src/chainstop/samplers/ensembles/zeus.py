"""`ZeusStop`, a callback for zeus, and `run_zeus`, which drives the sampler itself."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack
from types import FrameType
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from chainstop.errors import InputError
from chainstop.errors.arguments import whole_number
from chainstop.report import Report, ShowsReport
from chainstop.runs.live import Run
from chainstop.samplers.ending import interrupts_held
from chainstop.samplers.ensembles.variables import Names, name_columns
from chainstop.samplers.ensembles.walkers import EnsembleRun, checked_start, require_sampler
from chainstop.settings.keywords import Keywords, shows_settings, takes_any_setting
from chainstop.settings.parsing import parse_settings
from chainstop.verdict.entry_point import EntryPoint
from chainstop.verdict.writing import unchecked_report

_FIRST_ROWS = 64


class ZeusRun(EnsembleRun):
    """Follows zeus's growing chain, and takes its new steps only when a check is due."""

    _seen: tuple[NDArray[Any], NDArray[Any]] | None = None

    def see(self, chain: NDArray[Any], log_prob: NDArray[Any]) -> bool:
        """Note the ``(step, walker, ...)`` chain so far, and return whether to halt."""
        self._seen = chain, log_prob
        if len(chain) >= self.next_check or self.out_of_time:
            self.catch_up()
        return self.stopped_by is not None

    def catch_up(self, *, finish: bool = False) -> None:
        """Take the steps that were only seen so far."""
        if self._seen and not self.stopped_by and len(self._seen[0]) > (fed := self.draws.length):
            self.feed_steps([(self._seen[0][fed:], self._seen[1][fed:])])
        if finish:
            self.finish("interrupt")


@shows_settings
class ZeusStop(ShowsReport):
    """A callback for zeus's ``run_mcmc(start, nsteps, callbacks=...)``, whose `nsteps` is the cap.

    Steps that the sampler already holds count towards the result. Each ``run_mcmc`` is judged
    afresh.

    Args:
        parameter_names: Names for the result, as a list or as a dict of columns.
    """

    @takes_any_setting
    def __init__(self, *, parameter_names: Names = None, **settings: Unpack[Keywords]) -> None:
        self._settings = parse_settings(settings, also_known=["parameter_names"])
        self._names = parameter_names
        self._run: ZeusRun | None = None
        self._loop: FrameType | None = None
        self._iteration = 0

    def __call__(self, iteration: int, chain: NDArray[Any], log_prob: NDArray[Any]) -> bool:
        """Take the ``(step, walker, parameter)`` chain so far, and return whether to stop."""
        loop = next((f for f, _ in walk_stack(sys._getframe()) if _is_run_mcmc(f)), None)
        if self._run is None or loop is not self._loop or iteration <= self._iteration:
            if self._run is not None:
                self._run.catch_up(finish=True)
            self._run = self._follow(loop, chain)
        self._loop, self._iteration = loop, iteration
        if halt := self._run.see(chain, log_prob):
            self._run.finish()
        return halt

    def _follow(self, loop: FrameType | None, chain: NDArray[Any]) -> ZeusRun:
        # zeus tells a callback neither its cap nor its blobs, but the calling frame has both.
        sampler: Any = loop and loop.f_locals.get("self")
        try:
            store, cap = sampler.samples, len(chain) - 1 + sampler.nsteps // sampler.ncheckpoint
        except AttributeError:
            store = cap = None
        return ZeusRun(
            self._settings,
            name_columns(self._names, chain.shape[2]),
            [chain.shape[1]],
            lambda: [getattr(store, "blobs", None)],
            max_draws=cap,
            existing=len(chain),
            entry_point=EntryPoint("ZeusStop"),
        )

    @property
    def report(self) -> Report:
        """The report on the draws so far."""
        if self._run is None:
            return unchecked_report(self._settings, "No check ran: zeus never called ZeusStop.")
        return self._caught_up(self._run).report

    @property
    def idata(self) -> Any:
        """The draws so far, with burn-in split off and the report attached."""
        if self._run is None:
            raise InputError("There are no draws yet: zeus never called ZeusStop.")
        return self._caught_up(self._run).with_blobs()

    def _caught_up(self, run: ZeusRun) -> ZeusRun:
        running = (frame for top in sys._current_frames().values() for frame, _ in walk_stack(top))
        # Ctrl-C and errors leave run_mcmc without a word to its callbacks.
        run.catch_up(finish=self._loop is not None and self._loop not in running)
        return run


@shows_settings
def run_zeus(
    sampler: Any,
    start: Any = None,
    *,
    max_draws: int = 100_000,
    thin_by: int = 1,
    parameter_names: Names = None,
    **settings: Unpack[Keywords],
) -> Run:
    """Run zeus until it converges, with the draws that ``run_mcmc`` would give.

    The cap, ``max_time`` and Ctrl-C end the run with every walker at the same length. If sampling
    raises, the exception carries the run so far as ``chainstop_run``.

    Args:
        sampler: A ``zeus.EnsembleSampler``.
        start: ``(walker, parameter)`` positions. None continues from the steps that the sampler
            holds, which count towards the result.
        max_draws: A cap on stored steps per walker, burn-in and resumed steps included.
        thin_by: Store one step in this many.
        parameter_names: Names for the result, as a list or as a dict of columns.
    """
    started = time.monotonic()
    parsed = parse_settings(settings, also_known=["max_draws", "thin_by", "parameter_names"])
    max_draws = whole_number("max_draws", max_draws, 1)
    thin_by = whole_number("thin_by", thin_by, 1)
    require_sampler(sampler, "zeus", "one zeus.EnsembleSampler")
    store, existing = sampler.samples, sampler.samples.length
    if start is not None or sampler.state_X is None:
        start = checked_start(start, sampler, existing, sampler.chain[-1] if existing else None)
    run = ZeusRun(
        parsed,
        name_columns(parameter_names, sampler.ndim),
        [sampler.nwalkers],
        lambda: [getattr(store, "blobs", None)],
        max_draws=max_draws,
        existing=existing,
        started=started,
        entry_point=EntryPoint("zeus", thin_by),
    )

    def halts() -> bool:
        return store.length > 0 and run.see(sampler.get_chain(), sampler.get_log_prob())

    def sample() -> None:
        # One generator for the whole run: zeus restarts its tuning with each.
        options = {"iterations": max_draws - existing, "thin_by": thin_by, "progress": False}
        try:
            if not halts():
                with _growing_store(sampler):
                    for _ in sampler.sample(start, **options):
                        if halts():
                            break
        finally:
            halts()
            run.catch_up()

    return run.drive(sample, lambda: store.length)


def _is_run_mcmc(frame: FrameType) -> bool:
    return frame.f_code.co_name == "run_mcmc" and frame.f_globals["__name__"] == "zeus.ensemble"


@contextmanager
def _growing_store(sampler: Any) -> Iterator[None]:
    """Let zeus's store double as it fills, since it would allocate the whole cap at once."""
    store = sampler.samples
    extend, save, before = store.extend, store.save, store.length

    def extend_a_little(rows: int, blobs: Any) -> None:
        with interrupts_held():
            extend(min(rows, _FIRST_ROWS), blobs)

    def save_with_room(positions: Any, log_prob: Any, blobs: Any) -> None:
        if store.length == len(store.samples):
            with interrupts_held():
                extend(store.length, blobs)
        save(positions, log_prob, blobs)

    store.extend, store.save = extend_a_little, save_with_room
    try:
        yield
    finally:
        with interrupts_held(deliver=False):
            del store.extend, store.save
            _settle(sampler, store.length - before)


def _settle(sampler: Any, added: int) -> None:
    """Leave the sampler as it would be after a run of just the `added` steps."""
    store = sampler.samples
    for name in ("samples", "logp", "blobs"):
        if hasattr(store, name):
            setattr(store, name, getattr(store, name)[: store.length].copy())
    if added:
        # zeus's own estimates of τ and efficiency take these for the length of the run.
        sampler.nsteps = sampler.iteration = added * sampler.ncheckpoint
        sampler.neval = sampler.neval[: sampler.nsteps].copy()
    if store.length:
        # A step that was cut short has already changed some of the state.
        sampler.state_X, sampler.state_Z = np.copy(store.samples[-1]), np.copy(store.logp[-1])
        sampler.state_blobs = np.copy(store.blobs[-1]) if hasattr(store, "blobs") else None
