"""nutpie's background sampler, run so that all chains advance and no failure loses their draws."""

from __future__ import annotations

import copy
import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from chainstop.errors import SettingError, describe, warn
from chainstop.samplers.ending import TOO_FEW_DRAWS
from chainstop.samplers.nutpie.trace import Snapshot
from chainstop.stats.layout import available_cores

#: A look that takes this share of the time sampled so far is made with the chains paused.
_COSTLY = 0.1
#: About how many numbers nutpie records beside each draw.
_STATISTICS = 20


class ChainError(RuntimeError):
    """One of nutpie's threads failed."""


class BackgroundChains:
    """Starts the chains, one thread each: nutpie would leave any beyond its `cores` in a queue.

    A chain that hits an error dies in silence, and nutpie tells of it only when the run ends, by
    throwing away every chain's draws. So the draws are always taken from a copy, and one spare
    chain is left in the queue: if it ever starts, a thread has come free.

    The chains wait for the first `resume`.

    Attributes:
        latest: The last `look`.
        draws: The cap in force: the one asked for, unless it is `capped_by_memory`.
        cores: The CPUs that the chains keep busy.
        crowded: Whether the chains leave no CPU idle.
    """

    latest: Snapshot

    def __init__(
        self, compiled: Any, draws: int, chains: int, cores: int | None, options: Mapping[str, Any]
    ) -> None:
        import nutpie

        self._chains = chains
        self.draws = min(draws, _most_draws(compiled, chains))
        self.capped_by_memory = self.draws < draws
        self.cores = min(chains, cores or chains, available_cores())
        self.crowded = self.cores == available_cores()
        # nutpie's own bars would show the spare.
        spare = not options["progress_bar"]
        if listener := options.get("progress_callback"):
            options = {**options, "progress_callback": lambda each: listener(each[:chains])}
        self._failure: ChainError | None = None
        self._running = True
        self._banked, self._since = 0.0, time.monotonic()
        self._paused = False
        try:
            with _confined(cores if cores and cores < chains else None):
                self._sampler = nutpie.sample(
                    compiled,
                    draws=self.draws,
                    chains=chains + spare,
                    cores=chains,
                    blocking=False,
                    return_raw_trace=True,
                    **options,
                )
        except (AttributeError, OverflowError, RuntimeError, TypeError, ValueError) as error:
            raise SettingError(f"nutpie refused its settings: {_brief(error)}") from error
        self._pause()
        # nutpie's conversion needs its settings, but not its threads or their trace.
        self._converter = copy.copy(self._sampler)
        del self._converter._sampler
        self._converter._return_raw_trace = False

    def result(self, length: int) -> Any:
        """What ``nutpie.sample`` would return, had each chain ended `length` draws after tuning.

        With none, it has the tuning draws that every chain reached, asked for or not.
        """
        converter = self._converter
        converter._save_warmup = converter._save_warmup or not length
        converter._settings.num_chains, converter._settings.num_draws = self._chains, length
        # It returns unconstrained tuning draws even where the others are discarded.
        warmup = converter._save_warmup or getattr(converter, "_store_unconstrained", False)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", TOO_FEW_DRAWS)
            return converter._extract(self.latest.cut(length, warmup=warmup))

    @property
    def returns(self) -> dict[str, Any]:
        """Whether `result` has warm-up, and which group, if any, has the unconstrained values."""
        converter, group = self._converter, "posterior"
        if hasattr(converter._compiled_model, "reparameterized_names"):
            group = "unconstrained_posterior" if converter._store_unconstrained else ""
        return {"warmup": bool(converter._save_warmup), "unconstrained": group}

    @property
    def settings(self) -> Any:
        """nutpie's settings for this run, with its defaults filled in."""
        return self._converter._settings

    @property
    def seconds(self) -> float:
        """Time spent sampling, without pauses."""
        return self._banked + (0 if self._paused else time.monotonic() - self._since)

    def look(self) -> Snapshot:
        """A copy of the trace, or the last copy if nutpie has failed and dropped its own."""
        if self._running:
            # Chains that draw about as fast as we copy would multiply the trace during each look.
            hold = not self._paused and self.latest.cost > _COSTLY * self.latest.sampled_for
            if hold:
                self._pause()
            start, sampled_for = time.monotonic(), self.seconds
            with self._noting_failure():
                draws, stats = self._sampler.inspect().get_arrow_trace()
                self.latest = Snapshot.of(draws, stats, self._chains, start, sampled_for)
            if hold:
                self.resume()
        if not hasattr(self, "latest"):
            raise SettingError(f"nutpie could not start: {self.close()}")
        return self.latest

    def ended(self) -> bool:
        """Whether every thread is done. Asking makes nutpie drop the trace if one of them died."""
        with self._noting_failure(), suppress(TimeoutError):  # its way of saying no
            return bool(self._sampler.is_finished)
        return self._failure is not None

    @contextmanager
    def paused_after(self, seconds: float) -> Iterator[None]:
        """Pause the chains for whatever part of the block lies beyond `seconds`."""
        timer = threading.Timer(min(max(seconds, 0), threading.TIMEOUT_MAX), self._pause)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self.resume()

    def resume(self) -> None:
        if self._paused:
            self._since, self._paused = time.monotonic(), False
            with self._noting_failure():
                self._sampler.resume()

    def _pause(self) -> None:
        self._banked, self._paused = self.seconds, True
        with self._noting_failure():
            self._sampler.pause()

    def close(self) -> ChainError | None:
        """Halt the chains and wait for them. Returns the error that any of them met."""
        if hasattr(self, "_sampler"):
            self._banked, self._paused = self.seconds, True
            with self._noting_failure():
                self._sampler.cancel()
            self._running = False
            del self._sampler
        return self._failure

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            # A Rust panic is not an Exception, and its class cannot be imported.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            self._running = False
            self._failure = self._failure or ChainError(_brief(error))


def _most_draws(compiled: Any, chains: int) -> int:
    """Draws per chain that would fill the machine's memory, or PyMC's usual number if that is more.

    nutpie reserves addresses for its whole cap, and aborts the process if the system refuses them.
    """
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        values = sum(map(math.prod, compiled.shapes.values()))
    except (AttributeError, OSError, TypeError, ValueError):
        return sys.maxsize
    return max(memory // (8 * (values + _STATISTICS) * max(chains, 2)), 1000)


def _brief(error: BaseException) -> str:
    """An error of nutpie's, without its Rust and Python tracebacks."""
    text = describe(error).partition(" Stack backtrace:")[0].partition(", traceback: ")[0]
    return text.removeprefix("PanicException: called `Result::unwrap()` on an `Err` value: ")


@contextmanager
def _confined(cores: int | None) -> Iterator[None]:
    """Keep the threads that are started in this block to `cores` CPUs."""
    if cores is None or cores >= available_cores():
        yield
    elif not hasattr(os, "sched_setaffinity"):
        warn(f"cores={cores} has no effect on this system: all chains run at once.")
        yield
    else:
        allowed = sorted(os.sched_getaffinity(0))
        first = os.getpid() * cores % len(allowed)  # so that separate jobs tend to spread out
        os.sched_setaffinity(0, (2 * allowed)[first : first + cores])
        try:
            yield
        finally:
            os.sched_setaffinity(0, allowed)
