"""Keeping a run of nutpie in its checkpoint. nutpie cannot give its state, so this is its draws."""

from __future__ import annotations

import json
import time
from collections.abc import Callable

from chainstop.runs.live import LiveRun
from chainstop.samplers.checkpoint.writer import Checkpoint, described
from chainstop.samplers.interrupts import CtrlC
from chainstop.samplers.nutpie.sampler import BackgroundChains
from chainstop.samplers.nutpie.trace import Layout, Snapshot

#: Seconds between looks at the clock and the signals while asleep.
_NAP = 0.02


class SnapshotKeeper:
    """Stores the rows that every chain has.

    Args:
        catch_up: Gives the live run the draws that it lacks.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        layout: Layout,
        live: LiveRun,
        sampler: BackgroundChains,
        catch_up: Callable[[], None],
    ) -> None:
        self._checkpoint, self._layout, self._live = checkpoint, layout, live
        self._catch_up = catch_up
        settings, self._returns = sampler.settings, sampler.returns
        if hasattr(settings, "as_dict"):  # later releases, which record this in their result
            self._state = {"tune": settings.as_dict()["settings"]["num_tune"]}
            checkpoint.start("nutpie", inference_library_settings=json.dumps(settings.as_dict()))
        else:
            self._state = {"tune": settings.num_tune}
            checkpoint.start("nutpie")

    def step(self, snapshot: Snapshot) -> None:
        """Write if it is time."""
        checkpoint = self._checkpoint
        if checkpoint.wait <= 0:
            checkpoint.begin(snapshot.taken)
            self.write(snapshot)
            checkpoint.sigterm.deliver()

    def write(self, snapshot: Snapshot) -> None:
        checkpoint, live = self._checkpoint, self._live
        with checkpoint.failing_softly():
            if live.resumed:
                if not live.stopped_by:
                    self._catch_up()
                checkpoint.write_kept(live.draws, live.length)
                return
            tune = min(snapshot.tuning)
            rows = tune + (live.length if live.stopped_by else snapshot.length)
            if rows > checkpoint.contents.shortest:
                checkpoint.write(
                    lambda chain, span: self._layout.rows(snapshot, chain, span),
                    [rows] * len(snapshot.rows),
                    state=self._state,
                    tune=tune,
                    returns=self._returns,
                    **described(self._layout.template),
                )

    def sleep(self, seconds: float, ctrl_c: CtrlC) -> None:
        """Sleep, but wake when a write is due."""
        until = time.monotonic() + seconds
        while not ctrl_c.pressed and (left := until - time.monotonic()) > 0:
            time.sleep(min(left, _NAP))
            if self._checkpoint.wait <= 0:
                return
