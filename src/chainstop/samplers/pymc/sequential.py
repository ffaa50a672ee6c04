"""Making the chains take turns on one core.

PyMC runs each chain to the cap before it starts the next, so no check could see them all. Here
the chain that PyMC is running leads, and every so often the later ones are brought level with it,
each by PyMC's own generator and with its own copy of the step method. When PyMC comes to those
chains itself, they are turned away at their first draw.
"""

import inspect
from contextlib import suppress
from functools import partial
from typing import Any

from chainstop.samplers.protocol import require_names
from chainstop.samplers.pymc.completion import complete, warn_incomplete
from chainstop.samplers.pymc.internals import override, restore
from chainstop.samplers.pymc.run import PymcRun
from chainstop.samplers.pymc.steps import SharedValues
from chainstop.samplers.pymc.turns import TimedTurn, complete_each, step_for_chain

#: Seconds after which a slow leader's turn ends early.
_TURN_SECONDS = 0.25


class _LaterChain:
    """A later chain, set up as PyMC would set it up when its time came."""

    def __init__(self, run: PymcRun, chain: int, callback: Any) -> None:
        from pymc.sampling import mcmc

        sampling = run.sampling
        loop = sampling.loop
        self._sampling = sampling
        self._chain = chain
        self.trace = sampling.traces[chain]
        self.step, shared = step_for_chain(loop["step"], self.trace.model)
        self.step.sampling_state = loop["initial_step_state"]
        self.shared = SharedValues(shared)
        require_names(mcmc, "_iter_sample")
        self.draws = mcmc._iter_sample(
            draws=sampling.total,
            step=self.step,
            start=loop["start"][chain],
            trace=self.trace,
            chain=chain,
            tune=sampling.tune,
            rng=loop["rngs"][chain],
            model=self.trace.model,
            callback=callback,
        )

    def catch_up(self, length: int) -> None:
        with self.shared:
            for draw in range(len(self.trace), length):
                stats = next(self.draws)
                tuning = draw < self._sampling.tune
                self._sampling.bars.update(
                    chain_idx=self._chain, is_last=False, draw=draw, stats=stats, tuning=tuning
                )


class Turns:
    """Steers a run on one core. Making one changes nothing; `take_over` does."""

    def __init__(self, run: PymcRun, leader: int, stop: object) -> None:
        self._run = run
        sampling = run.sampling
        require_names(sampling.loop, "initial_step_state start rngs callback")
        require_names(sampling.bars, "update __exit__")
        require_names(
            inspect.signature(sampling.bars.update).parameters,
            "chain_idx is_last draw stats tuning",
        )
        self._leader = sampling.traces[leader]
        self._record = self._leader.record
        self._close = self._leader.close
        # A Stop has nothing to do at a follower's draw, but a callback around it may have.
        callback = None if sampling.loop["callback"] is stop else sampling.loop["callback"]
        later = range(leader + 1, len(sampling.traces))
        self._followers = [_LaterChain(run, chain, callback) for chain in later]
        # PyMC moves on from a chain that is interrupted, even before our first call.
        self._interrupted = any(len(t) < sampling.total for t in sampling.traces[:leader])
        self._following = False
        self._turn = TimedTurn(end=0, seconds=0)

    def take_over(self) -> None:
        # Working from the trace, and not from the callback, means that a callback wrapped around
        # ours is never re-entered, and sees each draw exactly once.
        override(self._leader, "close", self._end_then_close)
        override(self._leader, "record", self._lead)
        for follower in self._followers:
            record = partial(self._follow, follower, follower.trace.record)
            override(follower.trace, "record", record)

    def on_draw(self, _draw: Any) -> None:
        """There is nothing to do here, since the leader's trace sets the pace."""

    def _lead(self, *args: Any, **kwargs: Any) -> None:
        length = self._leader.draw_idx
        if self._turn.is_over(length):
            if self._interrupted or self._bring_level():
                raise KeyboardInterrupt
            self._turn = TimedTurn(self._run.turn_end(length), _TURN_SECONDS)
        self._record(*args, **kwargs)

    def _follow(self, follower: _LaterChain, record: Any, *args: Any, **kwargs: Any) -> None:
        if self._following:
            record(*args, **kwargs)
            return
        self._run.end(self._release)
        restore(follower.trace, "record")
        # The user's step is left as a run without us leaves it: in the last chain's state.
        # Not every step can give its state: one made by init="jitter+adapt_diag_grad" raises.
        with suppress(Exception):
            self._run.sampling.loop["step"].sampling_state = follower.step.sampling_state
        raise KeyboardInterrupt

    def _bring_level(self) -> bool:
        """Bring the followers to the leader's length, check, and return whether to halt."""
        try:
            self._following = True
            for follower in self._followers:
                follower.catch_up(len(self._leader))
        finally:
            self._following = False
        return self._run.check()

    def _end_then_close(self) -> None:
        # PyMC closes the trace however its loop ends, and swallows an interrupt from here.
        try:
            at_cap = len(self._leader) == self._run.sampling.total
            if at_cap and not (self._run.ended or self._interrupted or self._run.unwinding()):
                self._bring_level()
        finally:
            self._run.end(self._release)
            self._close()

    def _release(self) -> None:
        restore(self._leader, "record", "close")
        for follower in self._followers:
            follower.draws.close()
        # While the bars run, they take over stderr and may swallow the warning.
        self._run.sampling.bars.__exit__(None, None, None)
        self._complete_steps()

    def _complete_steps(self) -> None:
        run = self._run
        if run.shortest < run.sampling.total:
            kept = max(run.shortest - run.sampling.tune, 0)
            problems = complete(run.sampling.loop["step"], kept)
            problems += complete_each([(each.step, each.shared) for each in self._followers], kept)
            warn_incomplete(problems, run.live.notes)
