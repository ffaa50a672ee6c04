"""Keeping a ``pm.sample`` in its checkpoint, and bringing it back from there.

Each chain is stored up to a `Place` of its own, from which it goes on as if it had never stopped.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from chainstop.errors import InputError
from chainstop.readers.binary.checkpoint import read_rows
from chainstop.samplers.checkpoint.writer import Checkpoint, described
from chainstop.samplers.interrupts import interrupts_held
from chainstop.samplers.pymc.run import PymcRun
from chainstop.samplers.pymc.step_state import Place, outline
from chainstop.samplers.pymc.stored_traces import StoredTraces
from chainstop.wording import listing

#: The share of the interval for which a write waits for a slow chain.
_PATIENCE = 0.05


class Keeper:
    """The side of checkpointing that does not depend on where the chains run.

    Attributes:
        places: The latest known of each chain.
        asked: The chains whose places the next write is waiting for.
    """

    def __init__(self, run: PymcRun, checkpoint: Checkpoint) -> None:
        self._run, self.checkpoint, sampling = run, checkpoint, run.sampling
        self._traces = StoredTraces(sampling.traces, list(run.live.draws.posterior), sampling.tune)
        self._outline = outline(sampling.loop["step"])
        self.places: list[Place | None] = [None] * len(sampling.traces)
        self.asked: set[int] = set()
        self._patient_until, self._ending = 0.0, False
        # A chain's state is whole only between draws, so both signals wait for that.
        self._ctrl_c = checkpoint.enter_context(interrupts_held(polled=True))
        checkpoint.start("pymc")

    def restore(self) -> dict[int, Place]:
        """Refill the traces, and return the place of each chain that is to go on from one."""
        checkpoint, sampling = self.checkpoint, self._run.sampling
        state, contents = checkpoint.state or {}, checkpoint.contents
        if "places" not in state:
            return {}
        self._require_same("step methods", state["steps"], self._outline)
        for group, names in self._traces.names.items():
            self._require_same("stored variables", sorted(contents.variables[group]), sorted(names))
        self.places = list(state["places"])
        lengths = [min(length, sampling.total) for length in contents.lengths]
        chains = read_rows(checkpoint.path, contents, [(0, n) for n in lengths])
        found = {}
        for chain, (place, length) in enumerate(zip(self.places, lengths, strict=True)):
            if place:
                self._traces.refill(chain, chains[chain], length)
                found[chain] = Place(length=length, point=place["point"], step=place["step"])
                self._advance_bar(chain, length)
        return found

    def step(self, ask: Callable[[], None], *, halting: bool = False) -> bool:
        """Do what is due between two draws, and return whether the run may now halt.

        Args:
            ask: Fills in `places`, or adds to `asked` the chains that have yet to answer.
        """
        checkpoint = self.checkpoint
        ending = halting or self._ctrl_c.pressed or checkpoint.sigterm.waiting
        if (ending and not self._ending) or (not ending and checkpoint.wait <= 0):
            checkpoint.begin()
            self._patient_until = time.monotonic() + _PATIENCE * checkpoint.every
            self._ending = ending
            ask()
        if not self._patient_until:
            return False
        if self.asked:
            if time.monotonic() >= self._patient_until:
                self._patient_until = float("inf")
                self.write()
            return False
        self._patient_until, self._ending = 0.0, False
        self.write()
        checkpoint.sigterm.deliver()
        return halting or self._ctrl_c.pressed

    def write(self) -> None:
        """Store each chain up to its place, if any has moved."""
        run, checkpoint = self._run, self.checkpoint
        with self.checkpoint.failing_softly():
            if run.live.resumed:  # the traces hold only the end of the run
                run.catch_up()
                checkpoint.write_kept(run.live.draws, run.live.length)
                return
            lengths = [place["length"] if place else 0 for place in self.places]
            if any(lengths) and lengths != checkpoint.contents.lengths:
                state: dict[str, Any] = {"steps": self._outline, "places": list(self.places)}
                draws = run.labels()
                checkpoint.write(
                    self._traces.rows,
                    lengths,
                    state=state,
                    tune=run.sampling.tune,
                    **described(draws),
                )

    def has_moved(self, chain: int, length: int) -> bool:
        place = self.places[chain]
        return length > (place["length"] if place else 0)

    def _require_same(self, what: str, stored: list[str], now: list[str]) -> None:
        if stored != now:
            raise InputError(
                f"The checkpoint {self.checkpoint.path} was written with other {what}: "
                f"{listing(stored) or 'none'}, not {listing(now) or 'none'}. Run the line that "
                "wrote it, or give checkpoint= a new path."
            )

    def _advance_bar(self, chain: int, length: int) -> None:
        sampling = self._run.sampling
        with suppress(Exception):
            sampling.bars.completed_draws += length
            tasks = sampling.rich_bars.task_ids
            sampling.rich_bars.advance(tasks[min(chain, len(tasks) - 1)], length)
