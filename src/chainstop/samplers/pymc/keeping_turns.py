"""A checkpoint's hold on chains that take turns on one core."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from chainstop.samplers.checkpoint.writer import Checkpoint
from chainstop.samplers.pymc.growing import make_room
from chainstop.samplers.pymc.internals import override
from chainstop.samplers.pymc.keeper import Keeper
from chainstop.samplers.pymc.run import PymcRun
from chainstop.samplers.pymc.step_state import go_on_from, let_go, place_of


class TurnKeeper(Keeper):
    """Takes the chains' places as any of them is about to record a draw.

    Args:
        steps: Each chain's step method.
    """

    def __init__(self, run: PymcRun, checkpoint: Checkpoint, steps: Sequence[Any]) -> None:
        super().__init__(run, checkpoint)
        self._steps = steps
        #: By chain, its length with its latest draw, that draw, and a way to record it.
        self._latest: dict[int, tuple[int, Any, Callable[[], None]]] = {}

    def go_on(self) -> bool:
        """Restore the stored chains, and return whether there were any."""
        sampling, places = self._run.sampling, self.restore()
        for chain, place in places.items():
            go_on_from(self._steps[chain], place, sampling.tune)
        if places:
            self.checkpoint.callback(let_go, self._steps[0])
            override(sampling.bars, "update", partial(self._update_bar, sampling.bars.update))
        return bool(places)

    def before_record(self, chain: int, point: Any, *rest: Any, **more: Any) -> None:
        """Take note of a chain's new draw, and write if it is time."""
        trace = self._run.sampling.traces[chain]
        if trace.draw_idx < self._run.sampling.total:
            record = partial(type(trace).record, trace, point, *rest, **more)
            self._latest[chain] = trace.draw_idx + 1, point, record
        if trace.draw_idx + 1 == self._run.sampling.total:  # a restored leader takes one too many
            self._take_places()
        if self.step(self._take_places):
            raise KeyboardInterrupt

    def finish(self) -> None:
        """Write all that there is, before the traces are cut to one length."""
        self._take_places()
        self.write()

    def _take_places(self) -> None:
        with self.checkpoint.failing_softly():
            for chain, (length, point, record) in self._latest.items():
                trace = self._run.sampling.traces[chain]
                if self.has_moved(chain, length):
                    if trace.draw_idx < length:  # its step is past the draw, so that is needed now
                        make_room(trace, length)
                        record()
                        trace.draw_idx -= 1
                    self.places[chain] = place_of(self._steps[chain], point, length)

    def _update_bar(self, update: Callable[..., None], *, chain_idx: int, **shown: Any) -> None:
        """PyMC counts the leader's draws from its own start."""
        draw = len(self._run.sampling.traces[chain_idx]) - 1
        update(
            chain_idx=chain_idx, **shown | {"draw": draw, "tuning": draw < self._run.sampling.tune}
        )
