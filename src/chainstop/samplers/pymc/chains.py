"""Chains of PyMC's step methods, which take their draws in turns, here or in worker processes."""

import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from multiprocessing.connection import wait
from typing import Any

import cloudpickle
import numpy as np
from pymc.sampling.parallel import ParallelSamplingError
from pymc.util import random_generator_from_state
from threadpoolctl import threadpool_limits

from chainstop.checkpoint.signals import ENDINGS, WARNINGS
from chainstop.errors import describe
from chainstop.samplers.pymc.completion import complete
from chainstop.samplers.pymc.steps import ChainState, SharedValues, chain_state, set_state
from chainstop.samplers.pymc.turns import complete_each, step_for_chain


@dataclass
class Turn:
    """Some draws of one chain, each a point and its statistics, and what ended them early."""

    draws: list[tuple[dict[str, Any], Any]] = field(default_factory=list)
    seconds: float = 0.0
    state: ChainState | None = None
    state_seconds: float = 0.0
    error: Exception | None = None


@dataclass
class Chain:
    """One chain, which draws exactly as ``pm.sample`` would have it draw.

    Attributes:
        rng: The state of its generator, in the form that survives pickling.
        planned: The most draws of warm-up, and after it.
        state: Where to go on from, if not from `point`.
        keep_state: Whether each turn ends with the chain's state.
        reset: Whether to forget earlier tuning first, as ``pm.sample`` does on one core.
    """

    step: Any
    point: dict[str, Any]
    rng: Any
    planned: tuple[int, int]
    state: ChainState | None = None
    keep_state: bool = False
    reset: bool = False
    length: int = -1

    def take(self, end: int, tune: int) -> Turn:
        """Draw until the chain is `end` long. The first `tune` draws of a chain are warm-up."""
        turn = Turn()
        try:
            if self.length < 0:
                self._begin()
            began = time.perf_counter()
            while self.length < end:
                if self.length == tune:
                    self.step.stop_tuning()
                self.point, stats = self.step.step(self.point)
                turn.draws.append(({name: np.array(x) for name, x in self.point.items()}, stats))
                self.length += 1
            turn.seconds = time.perf_counter() - began
            if self.keep_state:
                turn.state = chain_state(self.step, self.point, end)
                turn.state_seconds = time.perf_counter() - began - turn.seconds
        except Exception as error:
            turn.error = error
        return turn

    @property
    def is_cut_short(self) -> bool:
        """Whether the chain has begun, but has not reached the last draw that was planned."""
        return 0 < self.length < sum(self.planned)

    def complete(self, kept: int) -> list[str]:
        """Let the step method do the work of a last draw that it has not reached."""
        if not self.is_cut_short:
            return []
        return complete(self.step, kept)

    def _begin(self) -> None:
        step = self.step
        rng = random_generator_from_state(self.rng)
        self.length = 0
        if hasattr(step, "setup_chain"):
            step.setup_chain(rng, *self.planned)
        else:
            step.set_rng(rng)
        if self.reset:
            step.tune = bool(self.planned[0])
            if hasattr(step, "reset_tuning"):
                step.reset_tuning()
            if hasattr(step, "iter_count"):
                step.iter_count = 0
        if self.state:
            set_state(step, self.state)
            self.point = {name: self.state["point"][name].copy() for name in self.point}
            self.length = self.state["length"]


class LocalChains:
    """Chains in this process. Each has a copy of the step method, but for the last.

    Attributes:
        busy: The chains whose turns have been requested, and not yet collected.
    """

    cores = 1

    def __init__(self, chains: Sequence[Chain], model: Any) -> None:
        self.busy: dict[int, tuple[int, int]] = {}
        self._chains = list(chains)
        shared: list[Any] = []
        for at, chain in enumerate(chains[:-1]):
            step, shared = step_for_chain(chain.step, model)
            self._chains[at] = replace(chain, step=step)
        self._shared = [SharedValues(shared) for _ in chains]

    def request(self, chain: int, end: int, tune: int) -> None:
        self.busy[chain] = end, tune

    def collect(self) -> tuple[int, Turn]:
        chain, arguments = self.busy.popitem()
        with self._shared[chain]:
            return chain, self._chains[chain].take(*arguments)

    def complete(self, kept: int) -> list[str]:
        pairs = zip(self._chains, self._shared, strict=True)
        steps = [(chain.step, shared) for chain, shared in pairs if chain.is_cut_short]
        return complete_each(steps, kept)

    def close(self) -> None:
        """There is nothing to end."""


class WorkerChains:
    """Chains in a process each, of which the caller keeps up to `cores` busy.

    Workers ignore the signals that end a job, since the checkpoint needs their draws first. Only
    their pipes are relied on, because such a signal kills a fork server.
    """

    def __init__(self, chains: Sequence[Chain], cores: int, context: Any, blas: int | None) -> None:
        self.cores = cores
        self.busy: dict[int, tuple[int, int]] = {}
        self._pipes: list[Any] = []
        self._processes: list[Any] = []
        forks = context.get_start_method() == "fork"
        step = chains[0].step if forks else cloudpickle.dumps(chains[0].step)
        try:
            for chain in chains:
                ours, theirs = context.Pipe()
                arguments = theirs, replace(chain, step=step), None if forks else blas
                process = context.Process(target=_serve, args=arguments, daemon=True)
                process.start()
                theirs.close()
                self._pipes.append(ours)
                self._processes.append(process)
        except BaseException:
            self.close()
            raise

    def request(self, chain: int, end: int, tune: int) -> None:
        self.busy[chain] = end, tune
        with suppress(OSError):  # it has gone, as `collect` will find
            self._pipes[chain].send(("take", end, tune))

    def collect(self) -> tuple[int, Turn]:
        """Wait for the next turn to end."""
        chain = self._pipes.index(wait([self._pipes[at] for at in self.busy])[0])
        try:
            turn = self._pipes[chain].recv()
        except (EOFError, OSError):
            turn = Turn(error=RuntimeError("its process ended, perhaps for lack of memory"))
        del self.busy[chain]
        if cause := turn.error:
            turn.error = ParallelSamplingError(f"Chain {chain} failed with: {cause}", chain)
            turn.error.__cause__ = cause
        return chain, turn

    def complete(self, kept: int) -> list[str]:
        problems = []
        for pipe in self._pipes:
            try:
                pipe.send(("complete", kept))
                while isinstance(reply := pipe.recv(), Turn):  # one that was in progress
                    pass
                problems += reply
            except (EOFError, OSError):
                problems.append("its process had ended")
        return problems

    def close(self) -> None:
        """End the workers: the idle ones in good order, so that they flush what they wrote."""
        for chain, (pipe, process) in enumerate(zip(self._pipes, self._processes, strict=True)):
            with suppress(OSError):
                if chain in self.busy:
                    process.kill()
                else:
                    pipe.send(None)
        while self._processes:
            process = self._processes.pop()
            process.join(2)
            process.kill()
            process.join()
            self._pipes.pop().close()


def _serve(pipe: Any, chain: Chain, blas: int | None) -> None:
    """The life of a worker: it calls the methods of its chain that the pipe names."""
    for number in (signal.SIGINT, *ENDINGS, *WARNINGS):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with blas_limit(blas), suppress(EOFError, OSError):
        try:
            if isinstance(chain.step, bytes):
                chain.step = cloudpickle.loads(chain.step)
        except Exception as error:
            pipe.send(Turn(error=RuntimeError(f"the model could not be unpickled ({error})")))
            return
        while message := pipe.recv():
            reply = getattr(chain, message[0])(*message[1:])
            if getattr(reply, "error", None):
                reply.error = _portable(reply.error)
            pipe.send_bytes(cloudpickle.dumps(reply))


def blas_limit(threads: int | None) -> Any:
    """A context in which BLAS uses that many `threads`, or as many as it likes."""
    return threadpool_limits(threads) if threads else nullcontext()


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)


def _portable(error: Exception) -> Exception:
    """`error` with its traceback as text, or a stand-in if it cannot cross a pipe."""
    text = "".join(traceback.format_exception(error))
    try:
        error = cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(describe(error))
    error.add_note(f"In the worker process:\n{text}")
    return error
