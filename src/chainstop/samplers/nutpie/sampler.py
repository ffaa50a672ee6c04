"""nutpie's background sampler, run so that all chains advance and no failure loses their draws."""

import json
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from chainstop.draws import Draws
from chainstop.errors import InputError, SettingError, describe, warn
from chainstop.samplers.nutpie.internals import Converter, calling
from chainstop.samplers.nutpie.trace import Layout, Snapshot
from chainstop.samplers.protocol import Block
from chainstop.stats.layout import available_cores

#: Seconds between looks at the trace, unless they are costly, and between looks at the clock.
_INTERVAL, _NAP = 0.25, 0.01
#: Once a chain has died, the shortest is taken to be that one if it rests for this many seconds.
_DEAD_AFTER = 1.0
#: If the shortest chain rests for this long, the others are let go. It may have died unseen.
_STALLED_AFTER = 30.0
#: About how many numbers nutpie records beside each draw.
_STATISTICS = 20


class ChainError(RuntimeError):
    """One of nutpie's threads failed."""


class NutpieSampler:
    """A `Sampler` for a compiled model. Each chain has a thread, so that none waits in a queue.

    A chain that hits an error dies in silence, and nutpie tells of it only when the run ends, by
    throwing away every chain's draws. So the draws are always taken from a copy, and one spare
    chain is left in the queue: if it ever starts, a thread has come free.

    Args:
        cores: How many CPUs the threads share, or None for all.
        options: Other keywords of ``nutpie.sample``.
    """

    _snapshot: Snapshot

    def __init__(
        self, compiled: Any, cap: int, chains: int, cores: int | None, options: Mapping[str, Any]
    ) -> None:
        import nutpie

        self._chains, self._asked = chains, cap
        self.length, self.cap = 0, min(cap, _most_draws(compiled, chains))
        self.notes: list[str] = []
        self._failure: ChainError | None = None
        self._running, self._look_cost = True, 0.0
        self._began = self._ended = time.monotonic()
        # nutpie's own bars would show the spare, without which a held chain might wait for ever.
        spare, self._gate = not options["progress_bar"], Gate(chains)
        gated = calling(compiled, self._gate.on_draw) if spare else None
        self._gated = gated is not None
        if listener := options.get("progress_callback"):
            options = {**options, "progress_callback": lambda each: listener(each[:chains])}
        try:
            with _confined(cores if cores and cores < chains else None):
                self._sampler = nutpie.sample(
                    gated or compiled,
                    draws=self.cap + 1,  # so that a chain at the cap is held like any other
                    chains=chains + spare,
                    cores=chains,
                    blocking=False,
                    return_raw_trace=True,
                    **options,
                )
        except (AttributeError, OverflowError, RuntimeError, TypeError, ValueError) as error:
            raise _refusal(compiled, error) from error
        try:
            self._release(0)
            self._convert = Converter(self._sampler)
            self._look()
            if not hasattr(self, "_snapshot"):
                raise SettingError(f"nutpie could not start: {self._failure}")
            self._layout = Layout(compiled, self._snapshot, options)
        except BaseException:
            self.close()
            raise
        self.template = self._layout.template
        attrs = {"inference_library": "nutpie", "inference_library_version": nutpie.__version__}
        if hasattr(settings := self._convert.settings, "as_dict"):  # as in later releases
            attrs["inference_library_settings"] = json.dumps(settings.as_dict())
            self.tune: int = settings.as_dict()["settings"]["num_tune"]
        else:
            self.tune = settings.num_tune
        self.attrs: Mapping[str, str] = attrs

    @property
    def seconds(self) -> float:
        """The time that sampling took, once it has ended."""
        return self._ended - self._began

    def advance(self, limit: int, halting: Callable[[], bool]) -> Block | None:
        if self._ready <= self.length:
            self._sample(limit, halting)
        if self._ready <= self.length:
            return None
        start = self.length
        self.length = min(self._ready, self.tune) if start < self.tune else self._ready
        return self._layout.block(self._snapshot, start, self.length)

    def tune_longer(self) -> bool:
        return False

    def close(self) -> None:
        if not hasattr(self, "_sampler"):
            return
        self._ended = time.monotonic()
        with self._noting_failure():
            self._sampler.pause()
        self._gate.open_to(math.inf)
        with self._noting_failure():
            self._sampler.cancel()
        del self._sampler
        if self.cap < self._asked and self.length and self.length == self.tune + self.cap:
            self.notes.append("The cap was lowered to the draws that this machine's memory holds.")

    def idata(self, draws: Draws) -> Any:
        """What ``nutpie.sample`` would return, had each chain ended with these `draws`."""
        tuned = min(self.tune, self.length)

        def cut(warmup: bool) -> Any:
            return self._snapshot.cut(0 if warmup else tuned, tuned + draws.length)

        return self._convert(cut, self._chains, draws.length)

    def warmup(self) -> Block:
        """The tuning draws that every chain has."""
        return self._layout.block(self._snapshot, 0, min(self.tune, self.length))

    @property
    def _ready(self) -> int:
        """The rows that every chain had at the last look."""
        return min(*self._snapshot.rows, self.tune + self.cap)

    def _sample(self, limit: int, halting: Callable[[], bool]) -> None:
        """Let the chains run until the shortest has a new draw to show, or `halting` is true."""
        began = time.monotonic()
        interval = max(_INTERVAL, 10 * self._look_cost)
        if not self._gated:  # the clock alone then keeps the chains from running far past the stop
            interval = min(interval, max(_NAP, (began - self._began) / 4))
        elif self.length > self.tune:
            # Each look copies the whole trace, so it may be cheaper to risk some draws too many.
            worth = 5 * self._look_cost * self.length / (began - self._began)
            limit = max(limit, self.length + int(min(worth, (self.length - self.tune) / 12)))
        while self._ready <= self.length:
            rested, held, before = time.monotonic() - began, False, self._snapshot
            until = time.monotonic() + interval
            if not halting():
                self._release(math.inf if rested > _STALLED_AFTER else limit)
            while not (held or halting() or time.monotonic() >= until):
                held = self._gate.wait(_NAP)
            if (halted := halting()) or not self._gated:
                self._release(0)
            self._look()
            if halted or self._ready > self.length:
                return
            lost = before.spare_started and max(before.rows) <= self.tune + self.cap
            # Asking whether it has ended can cost the trace, so ask only when the copy has it all.
            ended = self._snapshot.rows == before.rows and self._has_ended()
            if held or ended or (lost and rested > _DEAD_AFTER):
                self.close()
                raise self._failure or ChainError("a chain ended early")

    def _release(self, limit: float) -> None:
        """Let the chains run to `limit` rows. Without a gate, they can only run or be paused."""
        if self._gated:
            self._gate.open_to(limit)
            return
        with self._noting_failure():
            (self._sampler.resume if limit else self._sampler.pause)()

    def _look(self) -> None:
        """Copy the trace. If nutpie has failed and dropped its own, the last copy stands."""
        if self._running:
            start = time.monotonic()
            with self._noting_failure():
                draws, stats = self._sampler.inspect().get_arrow_trace()
                self._snapshot = Snapshot.of(draws, stats, self._chains)
            self._look_cost = time.monotonic() - start

    def _has_ended(self) -> bool:
        with self._noting_failure(), suppress(TimeoutError):  # its way of saying no
            return bool(self._sampler.is_finished)
        return self._failure is not None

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


def _refusal(compiled: Any, error: Exception) -> Exception:
    """The error for a run that nutpie would not start, which names the labels if they are why."""
    for dim, labels in (compiled.coords or {}).items():
        if f"Coordinate {dim} " in str(error):
            return InputError(
                f"nutpie cannot take the labels of {dim}, which are of type "
                f"{type(labels[0]).__name__}. Convert them to text, numbers or "
                'pandas.to_datetime(...), or sample with nuts_sampler="pymc".'
            )
    return SettingError(f"nutpie refused its settings: {_brief(error)}")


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


class Gate:
    """Keeps fast chains from running past the stop while the slowest one is getting there.

    Each chain has a thread of its own, which calls `on_draw` before it records a draw.
    """

    def __init__(self, chains: int) -> None:
        self._chains, self._limit = chains, 0.0
        self._counts: dict[int, int] = {}
        self._changed = threading.Condition()

    def on_draw(self) -> None:
        thread = threading.get_ident()
        count = self._counts[thread] = self._counts.get(thread, 0) + 1
        if count > self._limit:
            with self._changed:
                self._changed.notify_all()
                self._changed.wait_for(lambda: count <= self._limit)

    def open_to(self, limit: float) -> None:
        """Let each chain go on until it has recorded `limit` draws, tuning included."""
        with self._changed:
            self._limit = limit
            self._changed.notify_all()

    def wait(self, seconds: float) -> bool:
        """Wait up to `seconds` for every chain to be held, and return whether they all are."""
        with self._changed:
            return self._changed.wait_for(self._all_held, seconds)

    def _all_held(self) -> bool:
        return sum(count > self._limit for count in list(self._counts.values())) >= self._chains
