"""Telling, from outside, whether a run's files are still being written."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from chainstop.checkpoint import format as checkpoint
from chainstop.hdf5 import members, opened
from chainstop.readers.binary import hdf5
from chainstop.readers.binary.zarr_store import STATE

#: Seconds of silence that end a run, by default: one that looks complete, and any other.
_AFTER_COMPLETE, _AFTER_PARTIAL = 5.0, 60.0
#: A slow sampler is given this many times its longest pause so far.
_PAUSES = 10
_STAN_FOOTER = b"Elapsed Time:"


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
