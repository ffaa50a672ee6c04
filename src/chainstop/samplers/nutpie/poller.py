"""When to look at nutpie's trace, and when to give up on a chain."""

from __future__ import annotations

import math
import time

from chainstop.runs.live import LiveRun
from chainstop.samplers.interrupts import CtrlC
from chainstop.samplers.nutpie.keeper import SnapshotKeeper
from chainstop.samplers.nutpie.sampler import BackgroundChains, ChainError
from chainstop.samplers.nutpie.trace import Layout, Snapshot

#: Bounds, in seconds, on the wait between looks at the trace. A costly look stretches the upper.
_SHORTEST_WAIT, _LONGEST_WAIT = 0.01, 2.0
#: Once a chain has died, the shortest is taken to be that one if it rests for this many seconds.
_DEAD_AFTER = 1.0
#: With a CPU to spare, the chains may grow by this factor while their draws are being checked.
_HEAD_START = 1.25


class TracePoller:
    """Looks at the trace now and then, and feeds the live run the draws that every chain has.

    When it looks decides only how many draws are wasted, never where the run stops.

    Args:
        timed_tuning: Whether ``max_time`` may end the run before its first check.
    """

    def __init__(
        self,
        sampler: BackgroundChains,
        layout: Layout,
        live: LiveRun,
        cap: int,
        started: float,
        *,
        timed_tuning: bool = False,
    ) -> None:
        self._sampler, self._layout, self._live, self._cap = sampler, layout, live, cap
        settings, self._timed_tuning = live.settings, timed_tuning
        self._deadline = started + (settings.max_time or math.inf)
        burn = settings.burn if isinstance(settings.burn, int) else 0
        checks = max(settings.longest_streak, math.ceil(settings.least_live / settings.every))
        self._first_check = min(cap, settings.every)
        least = burn + checks * settings.every - live.resumed
        self._first_possible_stop = min(cap, max(least, self._first_check))
        self._pace = math.inf  # seconds per draw of the slowest chain, erring on the fast side
        self._keeper = live.checkpoint and SnapshotKeeper(
            live.checkpoint, layout, live, sampler, self._keep_latest
        )

    @property
    def _fed(self) -> int:
        """The sampler's draws that the live run has."""
        return self._live.length - self._live.resumed

    def follow(self, ctrl_c: CtrlC) -> None:
        """Sample until the live run halts or Ctrl-C is pressed, and leave no chain running."""
        try:
            self._poll(ctrl_c)
        finally:
            try:
                if not self._live.stopped_by:
                    self._sampler.look()
                    self._keep_latest()
            finally:
                failure = self._sampler.close()
                if self._keeper:
                    self._keeper.write(self._sampler.latest)
        if self._live.stopped_by == "cap" and self._sampler.capped_by_memory:
            self._live.notes.append(
                "The cap was lowered to the draws that this machine's memory holds."
            )
        # A chain that died beyond the stop is as good as one that was halted there.
        if failure and self._live.stopped_by not in ("criteria", "cap", "gave_up"):
            raise failure
        if not self._live.stopped_by and not ctrl_c.pressed:
            raise ChainError("a chain ended early")

    def _poll(self, ctrl_c: CtrlC) -> None:
        sampler = self._sampler
        before, moved = sampler.latest, time.monotonic()
        sampler.resume()
        ctrl_c.sleep(_SHORTEST_WAIT)
        while not ctrl_c.pressed:
            snapshot = sampler.look()
            if min(snapshot.rows) > min(before.rows):
                moved = snapshot.taken
                self._pace = min(
                    snapshot.sampled_for / min(snapshot.rows),
                    (snapshot.sampled_for - before.sampled_for)
                    / (min(snapshot.rows) - min(before.rows)),
                )
            # A thread came free, though even now no chain is at the cap.
            lost = before.spare_started and max(snapshot.lengths) < self._cap
            dead = lost and snapshot.taken - moved > _DEAD_AFTER
            # Asking can cost the trace, so ask only when this copy has all that is to be had.
            ended = (dead or snapshot.rows == before.rows) and sampler.ended()
            if self._keeper:
                self._keeper.step(snapshot)
            if self._feed(snapshot) or dead or ended:
                return
            before = snapshot
            if self._keeper:
                self._keeper.sleep(self._wait(snapshot), ctrl_c)
            else:
                ctrl_c.sleep(self._wait(snapshot))

    def _feed(self, snapshot: Snapshot) -> bool:
        live = self._live
        # The live run halts for time only when it is fed.
        overdue = self._timed_tuning and snapshot.taken >= self._deadline
        if snapshot.length < self._first_check and not overdue:
            return False
        # Draws made during these checks may be past the stop, and may slow the checks down.
        enough = snapshot.length * (1 if self._sampler.crowded else _HEAD_START)
        with self._sampler.paused_after(self._until(max(self._first_possible_stop, enough))):
            block = self._layout.draws(snapshot, self._fed)
            return live.feed(block.posterior, block.sample_stats)

    def _until(self, length: float) -> float:
        """A forecast of the seconds of sampling until every chain has `length` draws."""
        latest = self._sampler.latest
        if length <= latest.length:
            return 0.0
        return (length - latest.length) * self._pace - (self._sampler.seconds - latest.sampled_for)

    def _keep_latest(self) -> None:
        snapshot = self._sampler.latest
        if snapshot.length > self._fed:
            block = self._layout.draws(snapshot, self._fed)
            self._live.keep(block.posterior, block.sample_stats)

    def _wait(self, snapshot: Snapshot) -> float:
        """Seconds until the next look, which will copy the whole trace."""
        now, sampling, cost = time.monotonic(), self._sampler.seconds, snapshot.cost
        # However costly a look is, the trace grows by at most half before the next.
        least = min(2 * cost, sampling / 2)
        if snapshot.length < self._first_possible_stop:
            wait = self._until(self._first_possible_stop)
            if wait > 20 * cost:  # an extra look costs less than an error in this forecast
                wait *= 0.75
            wait = max(wait, least)
        else:
            # Over a run of T seconds, looks w apart cost cT/w and overshoot by about w.
            best = min(math.sqrt(2 * cost * sampling), sampling / 2)
            wait = max(self._until(self._live.next_check), best)
            wait = min(wait, max(self._until(self._cap), least))
        # The pace changes during tuning, so no wait may be longer than the run so far.
        wait = min(wait, sampling, max(_LONGEST_WAIT, 20 * cost))
        if now < self._deadline:
            wait = min(wait, self._deadline - now)
        return max(wait, _SHORTEST_WAIT)
