"""One ``pm.sample`` being judged: feeding the rule from the traces, and ending them level."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from chainstop.errors import describe
from chainstop.report.views.live import open_status
from chainstop.runs.live import LiveRun
from chainstop.samplers.ending import ended_in_tuning, interrupts_held
from chainstop.samplers.protocol import Arrays, require_names
from chainstop.samplers.pymc.internals import (
    Sampling,
    calling_way,
    return_tuning_draws,
)
from chainstop.samplers.pymc.traces import TraceReader
from chainstop.samplers.pymc.turns import end_of_turn
from chainstop.settings.parsing import Settings
from chainstop.stats.layout import available_cores
from chainstop.verdict.entry_point import EntryPoint


class PymcRun:
    """The side of a run that does not depend on how its chains are made to keep pace.

    Making one changes nothing in PyMC.

    Attributes:
        due: The length, tuning included, that every trace must reach for the next checks.
    """

    def __init__(
        self,
        sampling: Sampling,
        settings: Settings,
        on_end: Callable[[list[Any]], None],
    ) -> None:
        self.sampling = sampling
        self._on_end = on_end
        require_names(sampling.loop, "start")
        self._reader = TraceReader(sampling.traces, sampling.loop["start"])
        self.live = LiveRun(
            settings,
            self._reader.template(sampling.idata_kwargs),
            max_draws=sampling.total - sampling.tune,
            status=open_status(settings.progress, beside=sampling.rich_bars),
            # PyMC's workers wait for each check, so their cores are free meanwhile.
            workers=min(sampling.cores, len(sampling.traces), available_cores()),
            entry_point=EntryPoint(calling_way("callback")),
        )
        self.due = sampling.tune + self.live.next_check
        # PyMC raises if there are no draws, and ArviZ warns if there are fewer than chains.
        self._least_to_halt = sampling.tune + len(sampling.traces)
        self.ended = False
        self._mid_check = False
        self._already_handling = sys.exception()

    @property
    def shortest(self) -> int:
        """The length of the shortest trace, tuning included."""
        return min(map(len, self.sampling.traces))

    def turn_end(self, length: int, least: int = 1) -> int:
        """The length at which a chain that is now `length` long should let another go on.

        Turns start short, in tuning and again after it, since an interrupted run keeps only what
        every chain has reached.
        """
        tune = self.sampling.tune
        so_far = length - tune if length >= tune else length
        return end_of_turn(length, max(so_far, least), edges=(tune, self.due))

    def check(self) -> bool:
        """Make the checks that every chain has reached, and return whether to halt."""
        live = self.live
        shortest = self.shortest
        overdue = shortest >= self._least_to_halt and live.out_of_time
        if overdue or shortest >= self.due:
            # A check that is cut short could leave its running sums half updated.
            with interrupts_held(insistent=True):
                self._mid_check = True
                live.feed(*self._block(shortest))
                self.due = self.sampling.tune + live.next_feed
                self._mid_check = False
        return live.stopped_by is not None

    def _block(self, length: int) -> tuple[Arrays, Arrays]:
        """The draws that the live run lacks, up to a trace `length` long."""
        if not self.live.length:
            self.live.learn(self._reader.roles(self.sampling.tune))
        block = self._reader.block(self.sampling.tune + self.live.length, length)
        return block.posterior, block.sample_stats

    def unwinding(self) -> BaseException | None:
        """The exception, if any, that is now ending PyMC's loop."""
        error = sys.exception()
        return None if error is self._already_handling else error

    def end(self, release: Callable[[], None]) -> None:
        """Level the traces, `release` the chains and report, once, whatever ended the run.

        PyMC is past its own handler by now, so a Ctrl-C that escaped would take the draws with it.
        """
        if self.ended:
            return
        error = self.unwinding()
        with suppress(KeyboardInterrupt), interrupts_held(insistent=True):
            self.ended = True
            try:
                self._level(judge=not isinstance(error, Exception))
            finally:
                self._on_end(self.sampling.traces)
                release()
                if isinstance(error, Exception):
                    self.live.notes.append(f"Sampling failed with {describe(error)}")
                self.live.finish(None if isinstance(error, Exception) else "interrupt")

    def _level(self, *, judge: bool) -> None:
        live = self.live
        sampling = self.sampling
        length = self.shortest
        sampling.cut(length)
        try:
            self.due = self.sampling.tune + live.next_check
            if judge and length >= self.due and not self._mid_check:
                self.check()
        finally:
            if live.stopped_by is None and length > self.sampling.tune + live.length:
                live.keep(*self._block(length))
            sampling.cut(min(length, self.sampling.tune + live.length))
        if length <= sampling.tune < sampling.total and judge:
            ended_in_tuning(live)
            return_tuning_draws()
