"""``watch``: the rule's own checks, on draws as they reach the disk."""

import os
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from chainstop import readers
from chainstop.checkpoint import format as checkpoint
from chainstop.cli import console
from chainstop.cli.invocation import Invocation
from chainstop.cli.judging import INTERRUPTED, Answer, verdict
from chainstop.draws import Draws
from chainstop.draws.hdf5 import members, opened
from chainstop.errors import ChainstopError, InputError
from chainstop.readers.binary import hdf5
from chainstop.readers.binary.zarr_store import STATE
from chainstop.report import StoppedBy
from chainstop.report.data import ReportData
from chainstop.report.views.live import LiveStatus, PanelStatus, open_status
from chainstop.report.views.live_screens import Footer, is_terminal
from chainstop.runs.live import LiveRun
from chainstop.verdict.entry_point import EntryPoint
from chainstop.wording import number

#: Sleeping this many times as long as a read took leaves the machine to the sampler.
_REST = 4
#: Seconds for which a file must stay unreadable and unchanged for that to be its final state.
_SETTLED = 3.0
_LONGEST_NAP = 3600.0
#: Seconds of silence that end a run, by default: one that looks complete, and any other.
_AFTER_COMPLETE, _AFTER_PARTIAL = 5.0, 60.0
#: A slow sampler is given this many times its longest pause so far.
_PAUSES = 10
_STAN_FOOTER = b"Elapsed Time:"


def run(invocation: Invocation) -> Answer:
    watcher = Watcher(invocation)
    try:
        stopped_by = watcher.follow()
    except BaseException as error:
        if watcher.live is None or not isinstance(error, KeyboardInterrupt):
            watcher.close_status()
            raise
        stopped_by = "interrupt"
    assert watcher.live is not None
    watcher.live.notes += watcher.notes
    answer = verdict(invocation, watcher.live.finish(stopped_by))
    if stopped_by == "interrupt":
        return Answer(answer.text, INTERRUPTED)
    # A `LiveRun` swallows what goes wrong inside the checks, to protect a sampler.
    if watcher.live.failure:
        raise ChainstopError(watcher.live.failure)
    return answer


class Watcher:
    """Feeds a `LiveRun` the draws that it has not seen, and starts again if the run does."""

    def __init__(self, invocation: Invocation) -> None:
        self.live: LiveRun | None = None
        self.notes: list[str] = []
        self._invocation, self._started = invocation, time.monotonic()
        self._status: LiveStatus | None = None
        self._fed = 0
        self._last: dict[str, Any] = {}

    def follow(self) -> StoppedBy | None:
        """Look at the files until the rule halts, time runs out or the run ends."""
        options, settings, growth = self._invocation.options, self._invocation.settings, Growth()
        deadline = self._started + (settings.max_time or np.inf)
        problem: InputError | None = None
        announced, broken = settings.progress is False, False
        while True:
            began, reading, paths = time.monotonic(), 0.0, self._invocation.paths()
            missing = not all(os.path.exists(path) for path in paths)  # noqa: PTH110
            changed = growth.changed(paths, has_draws=self.live is not None)
            finished = not missing and growth.is_finished()
            # A queue, a compilation or a warm-up can take any time.
            before_draws = _SETTLED if broken else np.inf
            patience = options.idle or (growth.patience() if self.live else before_draws)
            silent = not changed and growth.quiet >= patience
            # A coarse clock can hide a last write, so the files are read once more before the end.
            if changed or finished or silent:
                try:
                    draws = readers.load(paths, settings.registry.readers)
                    reading = time.monotonic() - began
                    if self._feed(draws):
                        return None
                    problem, broken = None, False
                except InputError as error:
                    broken = not (missing or isinstance(error, readers.NoDrawsYet))
                    waiting = not broken or (changed and problem is not None)
                    if waiting and not (announced or finished or self.live):
                        announced = True
                        console.say(f"waiting for draws ({str(error).rstrip('.')})")
                    problem = error
            now = time.monotonic()
            if problem and (finished or silent or (now >= deadline and self.live is None)):
                raise problem
            if silent and not finished:
                self.notes.append(
                    f"The files did not change for {number(patience)} s, so the run was taken to "
                    "have ended. --idle sets how long to wait."
                )
            if finished or silent or now >= deadline:
                return "cap" if finished or silent else "time"
            time.sleep(min(max(options.interval, _REST * reading), deadline - now, _LONGEST_NAP))

    def close_status(self) -> None:
        if self._status:
            with suppress(OSError):
                self._status.close(None)

    def _feed(self, draws: Draws) -> bool:
        """Check what is new in `draws`, the whole run so far. Returns whether to stop."""
        if self.live is not None and not self._continues(draws):
            self.close_status()
            console.say("the files now hold other chains or draws; checking from the start")
            self.live, self._fed = None, 0
        settings, new = self._invocation.settings, slice(self._fed, draws.length)
        posterior, stats = _block(draws.posterior, new), _block(draws.sample_stats, new)
        if self.live is None:
            shown = settings.progress in (None, True) and is_terminal(sys.stderr)
            panel = _Transient(Footer(sys.stderr)) if shown else None
            self._status = panel or open_status(settings.progress)
            self.live = LiveRun(
                settings,
                replace(draws, notes=()),
                existing=draws.earliest_stop or 0,
                status=self._status,
                started=self._started,
                entry_point=EntryPoint("watch"),
            )
        # What the readers say of unfinished files goes out of date with every read.
        self.notes = list(draws.notes)
        if new.start == new.stop:
            return False
        stop = self.live.feed(posterior, stats)
        self._fed, self._last = draws.length, _block(posterior, slice(-1, None))
        return stop or self.live.failure is not None

    def _continues(self, draws: Draws) -> bool:
        if draws.length < self._fed or draws.posterior.keys() != self._last.keys():
            return False
        found = _block(draws.posterior, slice(self._fed - 1, self._fed))
        return all(
            np.array_equal(values, self._last[name], equal_nan=values.dtype.kind == "f")
            for name, values in found.items()
        )


def _block(arrays: Mapping[str, Any], draws: slice) -> dict[str, Any]:
    return {name: np.array(array[:, draws]) for name, array in arrays.items()}


class _Transient(PanelStatus):
    """Leaves the screen clear, since the report that follows says it all again."""

    def close(self, report: ReportData | None) -> None:  # noqa: ARG002
        self._screen.leave([])


class Growth:
    """Follows the sizes and times of files, which costs their writer nothing."""

    def __init__(self) -> None:
        self._state: dict[Path, tuple[int, int, int]] | None = None
        self._changed = time.monotonic()
        self._pause = self._longest_pause = 0.0

    def changed(self, paths: Sequence[Path], *, has_draws: bool) -> bool:
        """Whether anything is new. Pauses count only once there are draws, as warm-up is long."""
        state = {}
        for file in _files(paths):
            with suppress(OSError):
                status = file.stat()
                state[file] = status.st_ino, status.st_size, status.st_mtime_ns
        if state == self._state:
            # Only silence that was seen counts: the time between two looks is ours.
            self._pause = self.quiet
            return False
        if has_draws:
            self._longest_pause = max(self._longest_pause, self._pause)
        self._state, self._changed, self._pause = state, time.monotonic(), 0.0
        return True

    @property
    def quiet(self) -> float:
        """Seconds since the last change that was seen."""
        return time.monotonic() - self._changed

    def is_finished(self) -> bool:
        """Whether a checkpoint is finished, or every chain has the footer that CmdStan writes."""
        if contents := self._checkpoint():
            return contents.kept is not None
        # A chain that has only just started is still empty, but a folder's log is no chain.
        heads = {file: _bytes(file, 0) for file in self._state or () if file.is_file()}
        chains = [
            file for file, head in heads.items() if b"stan_version" in head or file.suffix == ".csv"
        ]
        return bool(chains) and all(_STAN_FOOTER in _bytes(file, -1024) for file in chains)

    def patience(self) -> float:
        """Return the seconds of silence after which a run with draws is taken to have ended."""
        if contents := self._checkpoint():
            return max(_AFTER_PARTIAL, 3 * contents.every, 3 * self._longest_pause)
        paused = _PAUSES * self._longest_pause
        if self.quiet < max(_AFTER_COMPLETE, paused):  # spares opening the files
            return max(_AFTER_PARTIAL, paused)
        complete = all(map(_looks_complete, self._state or ()))
        return max(_AFTER_COMPLETE if complete else _AFTER_PARTIAL, paused)

    def _checkpoint(self) -> checkpoint.Contents | None:
        for file in self._state or ():
            if file.name == checkpoint.HEAD:
                with suppress(Exception):  # it is damaged, as reading it will say
                    return checkpoint.read_head(file.parent).contents
        return None


def _files(paths: Sequence[Path]) -> list[Path]:
    files = []
    for path in paths:
        with suppress(OSError):
            if checkpoint.is_checkpoint(path):
                files.append(path / checkpoint.HEAD)
                continue
            files += sorted(path.iterdir()) if path.is_dir() else [path]
            # A ZarrTrace grows too deep in its folder to show there, but counts its draws here.
            files += sorted(path.glob(f"{STATE}/draw_idx/**/*"))
    return files


def _bytes(file: Path, offset: int) -> bytes:
    """Read up to 1 kB from the start of a file or, given a negative `offset`, from its end."""
    with suppress(OSError):
        if file.is_file():
            with file.open("rb") as handle:
                handle.seek(max(0, handle.seek(0, os.SEEK_END) + offset) if offset else 0)
                return handle.read(1024)
    return b""


def _looks_complete(file: Path) -> bool:
    """Whether it is HDF5 with no rows waiting to be filled. emcee may yet be asked for more."""
    if not hdf5.is_hdf5(_bytes(file, 0)):
        return False
    with suppress(Exception), opened(file) as root:  # a torn read can raise anything
        groups = [g for g in members(root, "Group").values() if "iteration" in g.attrs]
        return all(group.attrs["iteration"] >= len(group["chain"]) for group in groups)
    return False
