"""`ZeusStop`, a callback for zeus, and `run_zeus`, which drives the sampler itself."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from types import FrameType
from typing import Any, Unpack

from numpy.typing import NDArray

from chainstop.arguments import whole_number
from chainstop.errors import InputError, require
from chainstop.keywords import Keywords, shows_settings, takes_any_setting
from chainstop.report import Report
from chainstop.runs.live import Run
from chainstop.samplers.ensembles.names import name_columns
from chainstop.samplers.ensembles.walkers import Walkers, checked_start
from chainstop.samplers.ensembles.zeus_store import growing_store
from chainstop.settings import parse_settings
from chainstop.verdict.entry_point import EntryPoint
from chainstop.verdict.writing import unchecked_report
from chainstop.views.holder import ShowsReport

Names = Sequence[str] | Mapping[str, int | Sequence[int]] | None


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
        self._growing: _GrowingChain | None = None
        self._loop: FrameType | None = None
        self._iteration = 0

    def __call__(self, iteration: int, chain: NDArray[Any], log_prob: NDArray[Any]) -> bool:
        """Take the ``(step, walker, parameter)`` chain so far, and return whether to stop."""
        loop = next(filter(_is_run_mcmc, _callers(sys._getframe())), None)
        growing = self._growing
        if growing is None or loop is not self._loop or iteration <= self._iteration:
            if growing is not None:
                growing.end()
            growing = self._growing = self._follow(loop, chain)
        self._loop, self._iteration = loop, iteration
        if halt := growing.see(chain, log_prob):
            growing.end()
        return halt

    def _follow(self, loop: FrameType | None, chain: NDArray[Any]) -> _GrowingChain:
        # zeus tells a callback neither its cap nor its blobs, but the calling frame has both.
        sampler = loop.f_locals.get("self") if loop else None
        try:
            cap = len(chain) - 1 + sampler.nsteps // sampler.ncheckpoint  # type: ignore[union-attr]
        except AttributeError:
            cap = None
        columns = name_columns(self._names, chain.shape[2])
        walkers = Walkers(
            self._settings,
            columns,
            [chain.shape[1]],
            max_draws=cap,
            existing=len(chain),
            entry_point=EntryPoint("ZeusStop"),
        )
        return _GrowingChain(walkers, sampler)

    @property
    def report(self) -> Report:
        """The report on the draws so far."""
        if self._growing is None:
            return unchecked_report(self._settings, "No check ran: zeus never called ZeusStop.")
        return self._caught_up(self._growing).live.report

    @property
    def idata(self) -> Any:
        """The draws so far, with burn-in split off and the report attached."""
        if self._growing is None:
            raise InputError("There are no draws yet: zeus never called ZeusStop.")
        return self._caught_up(self._growing).idata(self._growing.blobs)

    def _caught_up(self, growing: _GrowingChain) -> Walkers:
        growing.catch_up()
        running = (frame for top in sys._current_frames().values() for frame in _callers(top))
        if self._loop is not None and self._loop not in running:
            # Ctrl-C and errors leave run_mcmc without a word to its callbacks.
            growing.end()
        return growing.walkers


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
    start = _start(sampler, start)
    existing = sampler.samples.length
    columns = name_columns(parameter_names, sampler.ndim)
    walkers = Walkers(
        parsed,
        columns,
        [sampler.nwalkers],
        max_draws=max_draws,
        existing=existing,
        started=started,
        entry_point=EntryPoint("zeus", thin_by),
    )
    growing = _GrowingChain(walkers, sampler)

    def halts() -> bool:
        held = sampler.samples.length
        return held > 0 and growing.see(sampler.get_chain(), sampler.get_log_prob())

    def sample() -> None:
        try:
            if not halts():
                with growing_store(sampler):
                    # One generator for the whole run: zeus restarts its tuning with each.
                    count = max_draws - existing
                    for _ in sampler.sample(
                        start, iterations=count, thin_by=thin_by, progress=False
                    ):
                        if halts():
                            break
        finally:
            halts()
            growing.catch_up()

    return walkers.drive(sample, growing.blobs, "run_zeus", lambda: sampler.samples.length)


class _GrowingChain:
    """zeus's chain so far, which is passed on only when a check is due."""

    def __init__(self, walkers: Walkers, sampler: Any) -> None:
        self.walkers = walkers
        self._store = getattr(sampler, "samples", None)
        self._seen: tuple[NDArray[Any], NDArray[Any]] | None = None

    def see(self, chain: NDArray[Any], log_prob: NDArray[Any]) -> bool:
        live = self.walkers.live
        self._seen = chain, log_prob
        if len(chain) >= live.next_check or live.out_of_time:
            self.catch_up()
        return live.stopped_by is not None

    def catch_up(self) -> None:
        fed = self.walkers.fed
        if self._seen and len(self._seen[0]) > fed and not self.walkers.live.stopped_by:
            chain, log_prob = self._seen
            self.walkers.feed([(chain[fed:], log_prob[fed:])])

    def end(self) -> None:
        self.catch_up()
        self.walkers.live.finish("interrupt")

    def blobs(self) -> list[Any]:
        return [getattr(self._store, "blobs", None)]


def _start(sampler: Any, start: Any) -> Any:
    if not isinstance(sampler, require("zeus", "zeus").EnsembleSampler):
        library = type(sampler).__module__.partition(".")[0]
        raise InputError(
            "run_zeus needs one zeus.EnsembleSampler, not "
            + ("emcee's. Use run_emcee." if library == "emcee" else f"{type(sampler).__name__}.")
        )
    if start is None and sampler.state_X is not None:
        return None
    steps = sampler.samples.length
    return checked_start(start, sampler, steps, sampler.get_chain()[-1] if steps else None)


def _callers(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _is_run_mcmc(frame: FrameType) -> bool:
    return frame.f_code.co_name == "run_mcmc" and frame.f_globals["__name__"] == "zeus.ensemble"
